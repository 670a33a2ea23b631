"""From a path as Spark users write it to a pyarrow file system and a path on it."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyarrow import fs

Settings = Callable[[str], str | None]

_URI = re.compile(
    r"(?P<scheme>\w[\w+.-]+):(?://(?P<host>[^/?]*))?(?P<path>/.*?)?(?P<query>\?\w+=.*)?"
)
_S3A_SETTINGS = {
    "endpoint": "endpoint_override",
    "endpoint.region": "region",
    "access.key": "access_key",
    "secret.key": "secret_key",
    "session.token": "session_token",
}


def locate(location: str | os.PathLike[str], settings: Settings) -> tuple[Any, str]:
    """The file system, which workers get a copy of, and the path, with any wildcards left in."""
    text = os.fspath(location)
    uri = _URI.fullmatch(text)
    if not uri or uri["scheme"] == "file":
        path = uri["path"] or "/" if uri else text
        return fs.LocalFileSystem(), Path(os.path.normpath(Path(path).absolute())).as_posix()
    scheme = "s3" if uri["scheme"] in ("s3a", "s3n") else uri["scheme"]
    host, path = uri["host"] or "", (uri["path"] or "").rstrip("/")
    if scheme == "s3" and not uri["query"] and (options := _s3_options(host, settings)):
        return fs.S3FileSystem(**options), host + path
    try:
        store, root = fs.FileSystem.from_uri(f"{scheme}://{host}/{uri['query'] or ''}")
    except ValueError as error:
        raise ValueError(
            f"pyarrow cannot open {scheme}: paths ({error}); give a mounted path such as /dbfs/… "
            "or /Volumes/…, or use hll.sketch(spark.read.parquet(…), …)"
        ) from None
    return store, root.rstrip("/") + path


def _s3_options(bucket: str, settings: Settings) -> dict[str, str]:
    """What the session has set for Hadoop's S3A, for this bucket or for all."""
    prefixes = [f"{a}fs.s3a.{b}" for b in (f"bucket.{bucket}.", "") for a in ("", "spark.hadoop.")]
    found = {
        option: next(filter(None, (settings(prefix + name) for prefix in prefixes)), None)
        for name, option in _S3A_SETTINGS.items()
    }
    return {option: value for option, value in found.items() if value}
