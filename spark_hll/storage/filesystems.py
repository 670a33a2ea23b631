"""From a path as Spark users write it to a pyarrow file system and a path on it."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyarrow import fs
from pyspark.sql import SparkSession

from spark_hll.spark.sessions import spark_context
from spark_hll.storage.globs import escaped

Lookup = Callable[[str], str | None]

URI = re.compile(r"(?P<scheme>\w[\w+.-]+):(?://(?P<host>[^/?]*))?(?P<path>[/?].*)?", re.DOTALL)
# A question mark is otherwise a wildcard, or part of a name.
_OPTIONS = re.compile(
    r"\?(region|scheme|endpoint_override|allow_\w+|tls_\w+|smart_defaults|location|project_id"
    r"|retry_limit_seconds|user|replication|buffer_size|default_block_size|kerb_ticket|\w+_authority"
    r"|enable_tls|credential_kind|tenant_id|client_\w+|background_writes|s[a-z]{1,4}(?=.*sig=))=.*"
)
_S3A_SETTINGS = {
    "endpoint": "endpoint_override",
    "endpoint.region": "region",
    "access.key": "access_key",
    "secret.key": "secret_key",
    "session.token": "session_token",
}
_S3_KEYS = {"access_key", "secret_key", "session_token"}


def has_scheme(location: str) -> bool:
    """Whether a location names its store."""
    return bool(URI.fullmatch(location))


def locate(location: str | os.PathLike[str], settings: Lookup) -> tuple[Any, str]:
    """The file system, which workers get a copy of, and the path, with any wildcards left in."""
    text = os.fspath(location)
    uri = URI.fullmatch(text)
    if not uri or uri["scheme"] == "file":
        path = uri["path"] or "/" if uri else text
        return fs.LocalFileSystem(), Path(os.path.normpath(Path(path).absolute())).as_posix()
    scheme = "s3" if uri["scheme"] in ("s3a", "s3n") else uri["scheme"]
    host, path = uri["host"] or "", uri["path"] or ""
    query = found[0] if (found := _OPTIONS.search(path)) else ""
    path = path.removesuffix(query).rstrip("/")
    if scheme == "s3" and not query and (options := _s3_options(host, settings)):
        if options.keys() <= _S3_KEYS:
            options["region"] = fs.resolve_s3_region(host)
        return fs.S3FileSystem(**options), host + path
    try:
        store, root = fs.FileSystem.from_uri(f"{scheme}://{host}/{query}")
    except ValueError as error:
        raise ValueError(
            f"pyarrow cannot open {scheme}: paths ({error}); give a mounted path such as /dbfs/… "
            "or /Volumes/…, or use hll.sketch(spark.read.parquet(…), …)"
        ) from None
    return store, root.rstrip("/") + path


def spark_name(
    spark: SparkSession, location: str | os.PathLike[str], pattern: str, matches: list[str]
) -> str | None:
    """What Spark calls a location, whose pattern has these matches. None if it has no name."""
    text = os.fspath(location)
    uri = URI.fullmatch(text)
    is_literal = matches == [pattern]
    if uri and uri["scheme"] != "file":
        return None if _OPTIONS.search(text) else escaped(text) if is_literal else text
    # On a Connect server, /Volumes and the like are no local paths.
    return "file://" * bool(uri or spark_context(spark)) + (
        escaped(pattern) if is_literal else pattern
    )


def _s3_options(bucket: str, settings: Lookup) -> dict[str, str]:
    """What the session has set for Hadoop's S3A, for this bucket or for all."""

    def get(name: str) -> str | None:
        return settings(f"fs.s3a.bucket.{bucket}.{name}") or settings(f"fs.s3a.{name}")

    options = {option: value for name, option in _S3A_SETTINGS.items() if (value := get(name))}
    # Spark fills these in by itself. pyarrow does better, for it then finds the bucket's region.
    if options.get("endpoint_override") == "s3.amazonaws.com":
        del options["endpoint_override"]
    if options.keys() <= _S3_KEYS and options.get("access_key") == os.getenv("AWS_ACCESS_KEY_ID"):
        return {}
    if "endpoint_override" in options and (get("connection.ssl.enabled") or "").lower() == "false":
        options["scheme"] = "http"
    return options
