"""Partitions as folders named `column=value`. Only those that are asked for are entered."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import pyarrow.parquet as pq
from pyarrow import fs
from pyspark.sql import functions as F

from spark_hll.spark.arguments import quoted
from spark_hll.storage.listing import NULL_PARTITION, parse_partition, visible_entries
from spark_hll.storage.path import Location
from spark_hll.tables.incoming import Batch

# A partition's values as Spark spells them, or None for NULL.
Partition = tuple[str | None, ...]
Listing = dict[Location, fs.FileInfo]

_COMPARED = 100
_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Tree:
    """The folders of a table. Each is listed once."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self._entries: dict[Location, Listing] = {}

    @cached_property
    def example(self) -> Location | None:
        """A sound file of the last partition that has one, which is as a rule the newest."""
        sound = next(filter(_has_footer, self._files_from_last(self.root)), None)
        return sound or next(self._files_from_last(self.root), None)

    @cached_property
    def columns(self) -> list[str]:
        """The names of the partition columns."""
        return [parse_partition(folder.name)[0] for folder in self._way_to_example()]

    def spellings(self) -> list[list[str]]:
        """For each partition column, some of its values: those on the way to the example."""
        found = ((self._list(folder.parent)) for folder in self._way_to_example())
        return [
            [v for one in each if (v := parse_partition(one.name)[1]) is not None] for each in found
        ]

    def listings(self, partitions: set[Partition]) -> dict[Partition, Listing]:
        """The files of each of these partitions."""
        found: dict[Partition, Listing] = {
            partition: {} for partition in sorted(partitions, key=str)
        }
        folders: list[tuple[Partition, Location]] = [((), self.root)] if self.example else []
        for depth, column in enumerate(self.columns, start=1):
            wanted = {partition[:depth] for partition in partitions}
            below = [
                ((*above, self._value(entry, info, column)), entry)
                for above, folder in folders
                for entry, info in self._list(folder).items()
            ]
            folders = [(values, folder) for values, folder in below if values in wanted]
        for partition, folder in folders:
            for entry, info in self._list(folder).items():
                if not info.is_file:
                    raise self._stray(entry)
                found[partition][entry] = info
        return found

    def seen(self) -> list[tuple[Location, fs.FileInfo]]:
        """The files that have been listed so far."""
        return [one for each in self._entries.values() for one in each.items() if one[1].is_file]

    def _list(self, folder: Location) -> Listing:
        """What Spark would not pass over."""
        if folder not in self._entries:
            self._entries[folder] = {
                replace(folder, path=entry.path): entry
                for entry in visible_entries(folder.filesystem, folder.path)
                if not entry.is_file or entry.size
            }
        return self._entries[folder]

    def _files_from_last(self, folder: Location) -> Iterator[Location]:
        for entry, info in reversed(self._list(folder).items()):
            if info.is_file:
                yield entry
            elif "=" in entry.name:
                yield from self._files_from_last(entry)
            else:
                raise self._stray(entry)

    def _way_to_example(self) -> list[Location]:
        way: list[Location] = []
        folder = self.example.parent if self.example else self.root
        while folder != self.root:
            way, folder = [folder, *way], folder.parent
        return way

    def _value(self, entry: Location, info: fs.FileInfo, column: str) -> str | None:
        name, value = parse_partition(entry.name)
        if info.is_file or name.lower() != column.lower():
            raise self._stray(entry)
        return value

    def _stray(self, entry: Location) -> ValueError:
        return ValueError(
            f"{self.root} is no table of sketches, for it holds {entry}; move that away, or choose "
            "another folder"
        )


def partitions_of(batch: Batch, tree: Tree) -> set[Partition]:
    """Those that a batch falls in. Refuse values that a folder's name would turn into others."""
    names, rows = batch.partition_by, batch.rows
    if not names:
        return {()}
    texts = [quoted(name).cast("string") for name in names]
    # As when clocks are put back, and two timestamps are spelled alike.
    survive = [
        text.cast(rows.schema[name].dataType).eqNullSafe(quoted(name))
        for name, text in zip(names, texts, strict=True)
    ]
    # As bytes, so that no collation makes two spellings one.
    spelled = F.array(*(text.cast("binary") for text in texts))
    found = rows.select(spelled, F.array(*survive)).distinct().collect()
    partitions = set()
    for values, are_kept in found:
        partition = tuple(None if value is None else value.decode() for value in values)
        for name, value, is_kept in zip(names, partition, are_kept, strict=True):
            if value in ("", NULL_PARTITION) or not is_kept:
                raise changed_value(name, value)
        partitions.add(partition)
    for index, stored in enumerate(tree.spellings()):
        _check_spelling(batch, tree, index, stored, {one[index] for one in partitions})
    return partitions


def changed_value(column: str, value: str | None) -> ValueError:
    """The error for a label that a partition cannot keep."""
    return ValueError(
        f"the partition column {column!r} has the value {value!r}, which would come back as "
        f"{'another' if value else 'NULL'}; replace it, or partition by other columns"
    )


def _check_spelling(
    batch: Batch, tree: Tree, index: int, stored: list[str], given: set[str | None]
) -> None:
    """A folder's name has no type, but one label must never get two spellings."""
    name = batch.partition_by[index]
    kind = batch.rows.schema[name].dataType.simpleString()
    if kind == "string":
        are_dates = stored and all(map(_DATE.fullmatch, stored))
        odd = stored if are_dates and not all(map(_DATE.fullmatch, filter(None, given))) else []
    elif kind == "date":
        odd = [value for value in stored if not _DATE.fullmatch(value)]
    else:
        values = batch.rows.sparkSession.range(1).select(
            F.explode(F.array(*map(F.lit, stored[-_COMPARED:])).cast("array<string>")).alias("text")
        )
        respelled = F.expr(f"CAST(try_cast(text AS {kind}) AS string)")
        odd = [row.text for row in values.where(~respelled.eqNullSafe(F.col("text"))).collect()]
    if odd:
        raise ValueError(
            f"{tree.root} has partitions such as {name}={odd[0]}, and this batch's {kind} is "
            "spelled otherwise; cast it to the type that the table was built with"
        )


def _has_footer(file: Location) -> bool:
    try:
        pq.read_metadata(file.path, filesystem=file.filesystem)
    except (OSError, ValueError):
        return False
    return True
