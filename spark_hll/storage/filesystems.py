"""Turn a path, as Spark users write it, into a pyarrow file system and a path on that."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from pyarrow import fs
from pyspark.sql import SparkSession

from spark_hll.spark.sessions import spark_context
from spark_hll.storage.globs import escaped

Lookup = Callable[[str], str | None]

URI = re.compile(r"(?P<scheme>\w[\w+.-]+):(?://(?P<host>[^/?]*))?(?P<path>[/?].*)?", re.DOTALL)
# The options of pyarrow's URIs. Any other question mark is a wildcard or part of a name.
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
    """Whether a location starts with a scheme, such as `s3a:` or `file:`."""
    return bool(URI.fullmatch(location))


def locate(location: str | os.PathLike[str], settings: Lookup) -> tuple[fs.FileSystem, str]:
    """The file system, which can be sent to workers, and the path, with its wildcards."""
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
    """The path to give Spark for a location whose pattern has these matches.

    None for a URI with pyarrow's options, which Spark cannot open.
    """
    text = os.fspath(location)
    uri = URI.fullmatch(text)
    is_literal = matches == [pattern]
    if uri and uri["scheme"] != "file":
        return None if _OPTIONS.search(text) else escaped(text) if is_literal else text
    prefix = "file://" if uri else local_prefix(spark)
    return prefix + (escaped(pattern) if is_literal else pattern)


def local_prefix(spark: SparkSession) -> str:
    """The scheme for a local path. Connect gets none: /Volumes may not be local on its server."""
    return "file://" if spark_context(spark) else ""


def _s3_options(bucket: str, settings: Lookup) -> dict[str, str]:
    """pyarrow's options from the session's S3A settings, for this bucket or for all buckets."""

    def get(name: str) -> str | None:
        return settings(f"fs.s3a.bucket.{bucket}.{name}") or settings(f"fs.s3a.{name}")

    options = {option: value for name, option in _S3A_SETTINGS.items() if (value := get(name))}
    # Spark sets this endpoint and these keys by itself. Without them, pyarrow finds the region.
    if options.get("endpoint_override") == "s3.amazonaws.com":
        del options["endpoint_override"]
    if options.keys() <= _S3_KEYS and options.get("access_key") == os.getenv("AWS_ACCESS_KEY_ID"):
        return {}
    if "endpoint_override" in options and (get("connection.ssl.enabled") or "").lower() == "false":
        options["scheme"] = "http"
    return options
