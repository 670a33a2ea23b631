"""Find the pyarrow file system for each file in a Spark plan."""

from typing import Any

from spark_hll.direct.scan_spec import File
from spark_hll.storage.filesystems import URI, Lookup, locate
from spark_hll.workers.fallback import NeedsSpark

# The URI schemes that mean the same to Hadoop and to pyarrow.
_SHARED_SCHEMES = ("file", "s3", "s3a", "s3n", "gs", "hdfs", "abfs", "abfss")


class Stores:
    """Turns Spark's file locations into `File`s. Files of one bucket share a file system."""

    def __init__(self, settings: Lookup) -> None:
        self._settings = settings
        self._default = (settings("fs.defaultFS") or "file:///").removesuffix("/")
        self._roots: dict[str, tuple[Any, str]] = {}

    def file(self, location: str, size: int = 0, **attributes: Any) -> File:
        """The file at a location, which is neither a glob nor percent-encoded."""
        uri = URI.fullmatch(self._default + location if location[0] == "/" else location)
        if not uri or uri["scheme"] not in _SHARED_SCHEMES:
            raise NeedsSpark(f"pyarrow cannot open {location}")
        host = uri["host"] or ""
        if uri["scheme"] == "hdfs" and not host:
            host = self._default.partition("hdfs://")[2]
        root = f"{uri['scheme']}://{host}/"
        if root not in self._roots:
            try:
                self._roots[root] = locate(root, self._settings)
            except (OSError, ValueError) as error:
                raise NeedsSpark(f"pyarrow cannot open {root}: {error}") from error
        store, prefix = self._roots[root]
        return File(store, prefix.rstrip("/") + uri["path"], size, **attributes)
