"""Refuse the files of a table whose log says which of them are current."""

import posixpath
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyarrow import fs
from pyspark.sql import SparkSession

from spark_hll.storage.listing import all_entries, is_hidden

_ICEBERG = "an Iceberg table"
_LOGS = {
    "_delta_log": "a Delta table",
    ".hoodie": "a Hudi table",
    "_spark_metadata": "the output of a streaming query",
    "metadata": _ICEBERG,
}
_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[0-9a-f-]{36})(\.gz)?\.metadata\.json(\.gz)?")


class TableError(ValueError):
    """A path that is a table, or lies in one. `cause` is the message without its advice."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}; load it with Spark and use hll.sketch with direct=True")
        self.cause = cause


def refuse_tables(store: Any, folders: set[str], roots: set[str], entries: Iterable[Any]) -> None:
    """Refuse these folders if they are a table's. `entries` are all that lies under the roots."""
    for entry in [*entries, *_logs_above(store, roots)]:
        log, _, name = entry.path.rpartition("/")
        table, _, log_name = log.rpartition("/")
        kind = _LOGS.get(log_name)
        if not kind or (kind == _ICEBERG and not _ICEBERG_METADATA.fullmatch(name)):
            continue
        if any(_governs(table, kind, folder) for folder in folders):
            raise TableError(
                f"{table} is {kind}, whose log says which files and rows are current, so its "
                "files alone would give a wrong count"
            )


def refuse_table_at(store: Any, folder: str) -> None:
    """Refuse a folder that is a table's or lies in one, without listing it."""
    refuse_tables(store, {folder}, {f"{folder}/file"}, [])


def _governs(table: str, kind: str, folder: str) -> bool:
    if folder == table:
        return True
    below = folder.removeprefix(f"{table}/").split("/")
    if not folder.startswith(f"{table}/") or any(map(is_hidden, below)):
        return False
    return kind != _ICEBERG or below[0] == "data" or "=" in below[0]


def _logs_above(store: Any, folders: set[str]) -> Iterator[Any]:
    """A table's log lies at its root, which may be above the path that was given."""
    above: set[str] = set()
    for folder in map(posixpath.dirname, folders):
        while folder.strip("/") and folder not in above:
            above.add(folder)
            folder = posixpath.dirname(folder)
    for folder in above:
        with suppress(OSError):  # Access to the data need not include the folders above it.
            for log in store.get_file_info([f"{folder}/{name}" for name in _LOGS]):
                if log.type == fs.FileType.Directory:
                    yield from all_entries(store, log.path)


DELTA_LOG = "_delta_log"
_LACKS_DELTA = re.compile(r"find (the )?data source: delta|DELTA_CONFIGURE_SPARK_SESSION", re.I)


@contextmanager
def explaining_missing_delta(spark: SparkSession) -> Iterator[None]:
    """Turn Spark's complaint that it knows no Delta into one line on how to get it."""
    try:
        yield
    except Exception as error:
        if not _LACKS_DELTA.search(str(error)):
            raise
        version = ".".join(spark.version.split(".")[:2])
        artifact = "delta-spark_2.12" if version < "4" else f"delta-spark_{version}_2.13"
        raise ValueError(
            f"this session lacks Delta; start Spark with --packages io.delta:{artifact}:VERSION "
            "--conf spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension --conf "
            "spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog, "
            f"with the VERSION for Spark {version} from docs.delta.io/releases"
        ) from None
