"""A Parquet table of sketches, partitioned by day, that can be added to at any time.

Merging a sketch twice changes nothing, so no log of what was added is needed. Each day is one
file, which one rename replaces: after a crash a day is old or new, and a rerun finishes the rest.
"""

from __future__ import annotations

import time
from typing import Any

from pyarrow import fs
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.cli._errors import CommandError
from spark_hll.cli._inputs import spark_files
from spark_hll.spark.arguments import quoted
from spark_hll.spark.builtins import header_byte
from spark_hll.tables.locations import SCRATCH_PREFIX, Location, scratch_in

DAY = "day"
SKETCH = "sketch"
_RECIPE = "spark_hll.recipe"
_ABANDONED_AFTER_SECONDS = 24 * 3600

Listing = dict[Location, fs.FileInfo]


def add_sketches(table: Location, sketches: DataFrame, recipe: dict[str, Any]) -> int:
    """Merge sketches into the table, and return how many days they fell on.

    `recipe` holds what must be the same for old and new sketches to be merged with good sense.
    """
    spark, schema = sketches.sparkSession, sketches.schema
    _check_fit(table, sketches, recipe)
    _remove_abandoned_scratch(table)
    with scratch_in(table) as scratch:
        # Written down first, so that the events are read once and the folders tell their days.
        arrived, merged = scratch / "arrived", scratch / "merged"
        sketches.write.partitionBy(DAY).parquet(arrived.uri)
        days = [folder.name for folder in arrived.children() if folder.is_folder()]
        if not days:
            return 0
        old = {day: (table / day).data_files() for day in days}

        rows = spark.read.schema(schema).parquet(arrived.pattern)
        if paths := [file.pattern for listing in old.values() for file in listing]:
            reader = spark.read.schema(schema).option("basePath", table.uri)
            rows = rows.unionByName(reader.parquet(*paths))
        groups = [DAY, *(name for name in sketches.columns if name not in (DAY, SKETCH))]
        (
            hll.merge(rows, SKETCH, by=groups)
            .withMetadata(SKETCH, {_RECIPE: recipe})
            .repartition(DAY)
            .sortWithinPartitions(*map(quoted, groups))
            .write.option("maxRecordsPerFile", 0)
            .partitionBy(DAY)
            .parquet(merged.uri)
        )
        for day in days:
            (file,) = (merged / day).data_files()
            _publish(file, table / day, old[day])
    return len(days)


def stored_recipe(spark: SparkSession, table: Location) -> dict[str, Any] | None:
    """What a table was built with: None if it is new, and nothing if something else wrote it."""
    stored = _first_file(spark, table)
    return None if stored is None else _noted_recipe(stored)


def _publish(file: Location, folder: Location, merged_in: Listing) -> None:
    """Put a day's new file in the place of the files whose sketches it contains."""
    # A file that another run has replaced meanwhile holds more than we merged, and stays.
    superseded = [old for old, info in merged_in.items() if _is_unchanged(old, info)]
    for old in superseded:
        # Spark would hold the new file against the old one's checksum.
        (old.parent / f".{old.name}.crc").delete()
    # On HDFS, a rename onto a file first deletes it, and a crash between would lose the day.
    can_replace = superseded and folder.filesystem.type_name != "hdfs"
    file.move_to(superseded.pop() if can_replace else folder / file.name)
    for old in superseded:
        old.delete()


def _is_unchanged(file: Location, before: fs.FileInfo) -> bool:
    now = file.info()
    return (now.size, now.mtime_ns) == (before.size, before.mtime_ns)


def _check_fit(table: Location, sketches: DataFrame, recipe: dict[str, Any]) -> None:
    """Refuse sketches that would drop a column of the table, coarsen it or count keys twice."""
    stored = _first_file(sketches.sparkSession, table)
    if stored is None:
        return
    columns = sketches.drop(DAY).dtypes
    if _comparable(stored.dtypes) != _comparable(columns):
        raise CommandError(
            f"{table} has the columns {dict(stored.dtypes)} and this run has {dict(columns)}: "
            "use the --by, --type and --window that it was built with, or another folder."
        )
    for name, value in _recipe_of(stored).items():
        if value not in (None, recipe[name]):
            raise CommandError(
                f"{table} was built with the {name} {value} and this run has {recipe[name]}: "
                "use the same, or another folder."
            )


def _first_file(spark: SparkSession, table: Location) -> DataFrame | None:
    files = table.data_files()
    if not files:
        return None
    spark_files(table)
    for file in files:
        if file.parent.parent != table or not file.parent.name.startswith(f"{DAY}="):
            raise CommandError(
                f"{table} is no table of daily sketches, for it holds {file}: "
                "choose another folder for --into."
            )
    return spark.read.parquet(next(iter(files)).pattern)


def _noted_recipe(stored: DataFrame) -> dict[str, Any]:
    notes = (field.metadata for field in stored.schema if field.name.casefold() == SKETCH)
    return dict(next(notes, {}).get(_RECIPE, {}))


def _recipe_of(stored: DataFrame) -> dict[str, Any]:
    """Of a table that something else wrote, only the precision can be known."""
    return _noted_recipe(stored) or {
        "precision": stored.agg(F.max(header_byte(F.col(SKETCH), "p"))).collect()[0][0]
    }


def _comparable(columns: list[tuple[str, str]]) -> set[tuple[str, str]]:
    return {(name.casefold(), kind) for name, kind in columns}


def _remove_abandoned_scratch(table: Location) -> None:
    """A killed run leaves its scratch folder. A recent one may belong to a run that is alive."""
    for folder in table.children():
        changed = folder.info().mtime if folder.name.startswith(SCRATCH_PREFIX) else None
        if changed and time.time() - changed.timestamp() > _ABANDONED_AFTER_SECONDS:
            folder.delete()
