"""A Parquet folder, in which each partition is one file.

Merging a sketch twice changes nothing, so no log of what was added is needed. Under a lock, one
rename replaces a partition's file: after a crash it is old or new, and a rerun finishes the rest.
Without one, a new file is added before those that it contains are deleted, which loses nothing
whatever other writers do.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import starmap

from pyarrow import fs
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import types as T

from spark_hll.aggregate import api
from spark_hll.spark.arguments import quoted
from spark_hll.storage.path import SCRATCH_PREFIX, Location, scratch_in
from spark_hll.tables import validation
from spark_hll.tables.base import OVERTAKEN, Layout
from spark_hll.tables.hive_partitions import Listing, Partition, Tree, partitions_of
from spark_hll.tables.incoming import Batch

_ABANDONED_AFTER_SECONDS = 24 * 3600


class Folder:
    """A `Table`. `is_locked` says that no other writer is at work in it."""

    def __init__(self, spark: SparkSession, root: Location, *, is_locked: bool) -> None:
        self._spark, self._root, self._is_locked = spark, root, is_locked
        self._tree = Tree(root)
        self._listings: dict[Partition, Listing] | None = None

    def __str__(self) -> str:
        return str(self._root)

    @cached_property
    def layout(self) -> Layout | None:
        if not self._tree.example:
            return None
        names, fields = self._tree.columns, self._schema_of([self._tree.example]).fields
        untyped = [T.StructField(name, T.NullType()) for name in names]
        return Layout(T.StructType([f for f in fields if f.name not in names] + untyped), names)

    def is_empty(self) -> bool:
        """Whether it has no file yet."""
        return not self._tree.example

    @contextmanager
    def unless_overtaken(self) -> Iterator[None]:
        """Ask for a new attempt if a step fails while another writer has replaced a file."""
        try:
            yield
        except Exception as error:
            if self._is_locked or all(starmap(_is_unchanged, self._tree.seen())):
                raise
            raise OSError(OVERTAKEN) from error

    def rows(self) -> DataFrame:
        return self._reader().parquet(self._root.pattern)

    def touched(self, batch: Batch) -> DataFrame:
        files = self._touched_files(batch)
        if not files:
            return batch.rows.limit(0)
        # A column that only some files have would be lost in the rewrite.
        stored, given = (
            T.StructType([field for field in schema if field.name not in batch.partition_by])
            for schema in (self._schema_of(list(files)), batch.rows.schema)
        )
        validation.check_columns(self, stored, given)
        return self._read(list(files), batch)

    def some(self, batch: Batch) -> DataFrame:
        return self._read([self._tree.example] if self._tree.example else [], batch)

    def add(self, batch: Batch) -> None:
        old = self._touched(batch)
        if not old:
            return
        self._remove_abandoned_scratch()
        files = self._touched_files(batch)
        with scratch_in(self._root) as scratch:
            _write(batch, self._read(list(files), batch) if files else None, scratch / "merged")
            written = Tree(scratch / "merged").listings(set(old))
            if not all(written.values()):
                raise ValueError(
                    f"Spark has written to {self._root}, and this process does not see the files; "
                    "use a folder that all machines share, or a Delta table"
                )
            for partition, listing in written.items():
                self._publish(listing, scratch / "merged", old[partition])
        if not self._is_locked and any(
            len(now) > len(written[partition])
            for partition, now in Tree(self._root).listings(set(old)).items()
        ):
            raise OSError(f"{OVERTAKEN}, and rows repeat until this call is made again")

    def _publish(self, new: Listing, staging: Location, merged_in: Listing) -> None:
        """Put a partition's new files in the place of those whose sketches they contain."""
        # A file that a writer without the lock has replaced holds more than we merged, and stays.
        superseded = [old for old, info in merged_in.items() if _is_unchanged(old, info)]
        for file in new:
            if len(superseded) == 1 and _are_equal(file, superseded[0]):
                superseded.pop()
            elif superseded and self._is_locked:
                # Spark would hold the new file against the old one's checksum.
                _checksum_of(superseded[-1]).delete()
                file.move_to(superseded.pop())
            else:
                file.move_to(self._root / file.path.removeprefix(f"{staging.path}/"))
        for old in superseded:
            old.delete()
            _checksum_of(old).delete()

    def _touched(self, batch: Batch) -> dict[Partition, Listing]:
        if self._listings is None:
            self._listings = self._tree.listings(partitions_of(batch, self._tree))
        return self._listings

    def _touched_files(self, batch: Batch) -> Listing:
        return {file: info for one in self._touched(batch).values() for file, info in one.items()}

    def _reader(self) -> DataFrameReader:
        # Whatever the session says: a file that was skipped would be replaced, and lost.
        return self._spark.read.options(ignoreCorruptFiles=False, ignoreMissingFiles=False)

    def _schema_of(self, files: list[Location]) -> T.StructType:
        reader = self._reader().option("mergeSchema", True)
        return reader.parquet(*(file.pattern for file in files)).schema

    def _read(self, files: list[Location], batch: Batch) -> DataFrame:
        """With the batch's types, for Spark would take the folder `id=007` for the number 7."""
        reader = self._reader().schema(batch.rows.schema).option("basePath", self._root.uri)
        return reader.parquet(*(file.pattern for file in files))

    def _remove_abandoned_scratch(self) -> None:
        """A killed run leaves its scratch folder. A recent one may belong to a living run."""
        for folder in self._root.children():
            changed = folder.info().mtime if folder.name.startswith(SCRATCH_PREFIX) else None
            if changed and time.time() - changed.timestamp() > _ABANDONED_AFTER_SECONDS:
                folder.delete()


def _write(batch: Batch, stored: DataFrame | None, folder: Location) -> None:
    """One sorted file for each partition, so that the same rows give the same file."""
    rows = batch.rows
    if stored is not None:
        rows = api.merge(rows.unionByName(stored), list(batch.recipes), by=batch.labels)
    rows, partitions = batch.with_recipes(rows), list(map(quoted, batch.partition_by))
    rows = rows.repartition(*partitions) if partitions else rows.repartition(1)
    if batch.labels:
        rows = rows.sortWithinPartitions(*partitions, *map(quoted, batch.labels))
    rows.write.option("maxRecordsPerFile", 0).partitionBy(*batch.partition_by).parquet(folder.uri)


def _checksum_of(file: Location) -> Location:
    return file.parent / f".{file.name}.crc"


def _is_unchanged(file: Location, before: fs.FileInfo) -> bool:
    now = file.info()
    return (now.size, now.mtime_ns) == (before.size, before.mtime_ns)


def _are_equal(first: Location, second: Location) -> bool:
    if first.info().size != second.info().size:
        return False
    with first.open() as one, second.open() as other:
        return all(
            block == other.read(len(block)) for block in iter(lambda: one.read(1 << 22), b"")
        )
