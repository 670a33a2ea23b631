"""From a name or a path to the table that is there, or is to be."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import NamedTuple

from pyspark.sql import SparkSession

from spark_hll.spark.arguments import name_parts
from spark_hll.spark.sessions import hadoop_setting, spark_context
from spark_hll.storage.filesystems import has_scheme
from spark_hll.storage.lock import locked
from spark_hll.storage.path import Location
from spark_hll.storage.table_formats import (
    DELTA_LOG,
    TableError,
    explaining_missing_delta,
    refuse_table_at,
)
from spark_hll.tables.base import Table
from spark_hll.tables.catalog_table import Entry
from spark_hll.tables.merge_statement import Lake
from spark_hll.tables.parquet_folder import Folder

FORMATS = ("delta", "iceberg", "parquet")
_PART = r"`(?:[^`]|``)+`|\w+"
_NAME = re.compile(rf"(?:{_PART})(?:\.(?:{_PART}))*")


def is_path(table: str) -> bool:
    """Whether text has a slash outside backquotes."""
    return "/" in re.sub("`[^`]*`", "", table)


class Target(NamedTuple):
    """The parts of a name, or else a path as Spark must be given it."""

    spark: SparkSession
    parts: list[str]
    path: str
    using: str | None

    @classmethod
    def of(cls, spark: SparkSession, table: str | os.PathLike[str], using: str | None) -> Target:
        if not isinstance(table, str | os.PathLike):
            raise TypeError(f"table must be a name or a path, not {type(table).__name__}")
        using = using.lower() if isinstance(using, str) else using
        if using not in (None, *FORMATS):
            raise ValueError(f"using must be one of {', '.join(FORMATS)}, not {using!r}")
        if not isinstance(table, str) or is_path(table):
            return cls(spark, [], _for_spark(spark, table), using)
        if not _NAME.fullmatch(table):
            raise ValueError(
                f"{table!r} is no table's name; put its odd parts in backquotes, or for a folder "
                f"write {'./' + table!r}"
            )
        parts = name_parts(table)
        if len(parts) == 2 and "/" in parts[1] and parts[0].lower() in FORMATS:
            return cls(spark, [], _for_spark(spark, parts[1]), using or parts[0].lower())
        return cls(spark, parts, "", using)

    @contextmanager
    def opened(self) -> Iterator[Table]:
        """The table as it is now, with other writers kept out if it is on a local disk.

        Delta and Iceberg need that too: their commits on such a disk are not atomic.
        """
        with explaining_missing_delta(self.spark):
            if self.parts:
                entry = Entry.named(self.spark, self.parts, self.using)
                with locked(entry.local_folder()):
                    yield Lake(entry)
            else:
                folder = self._folder()
                with locked(folder) as is_locked:
                    found = self._at_path(folder, is_locked)
                    with found.unless_overtaken() if isinstance(found, Folder) else nullcontext():
                        yield found

    def _folder(self) -> Location | None:
        """None where only Spark can go, which is enough for Delta."""
        try:
            folder = Location.parse(self.path, partial(hadoop_setting, self.spark))
            folder.info()
        except (OSError, ValueError):
            if self.using == "delta" or Entry.is_delta_at(self.spark, self.path):
                return None
            raise
        return folder if has_scheme(self.path) else folder.without_scheme()

    def _at_path(self, folder: Location | None, is_locked: bool) -> Table:
        if self.using == "iceberg":
            raise ValueError(
                "an Iceberg table goes by its name in a catalog, as in lake.db.history"
            )
        if folder is None or (folder / DELTA_LOG).exists():
            if self.using == "parquet":
                raise ValueError(f"{self.path} is a Delta table; leave out using")
            return Lake(Entry.delta_at(self.spark, self.path))
        if folder.exists() and not folder.is_folder():
            raise ValueError(f"{folder} is a file; a table of sketches needs a folder")
        try:
            refuse_table_at(folder.filesystem, folder.path)
        except TableError as error:
            raise ValueError(
                f"{error.cause}; give a Delta table's own folder, an Iceberg table's name in its "
                "catalog, or another folder"
            ) from None
        found = Folder(self.spark, folder, is_locked=is_locked)
        if self.using == "delta" and not found.is_empty():
            raise ValueError(f"{folder} is a Parquet folder; leave out using, or CONVERT TO DELTA")
        # A Connect server may have a table where this machine has nothing.
        is_unseen = found.is_empty() and not spark_context(self.spark)
        if self.using == "delta" or (is_unseen and Entry.is_delta_at(self.spark, self.path)):
            return Lake(Entry.delta_at(self.spark, self.path))
        return found


def _for_spark(spark: SparkSession, path: str | os.PathLike[str]) -> str:
    """Text means what it means to `spark.read`, and a Path is local."""
    text = os.fspath(path)
    if has_scheme(text):
        return text.rstrip("/")
    default = hadoop_setting(spark, "fs.defaultFS") or "file:"
    if isinstance(path, str) and not default.startswith("file:"):
        if not text.startswith("/"):
            raise ValueError(f"Spark's paths lie on {default}; give {text!r} from its root")
        return re.sub("(?<=[^:/])/$|(?<=:)/+$", "", default) + text.rstrip("/")
    # On a Connect server, /Volumes and the like are no local paths.
    return "file://" * bool(spark_context(spark)) + Location.parse(text).path
