"""What a command reads: Parquet, Delta, CSV, JSON Lines or catalog tables, as one DataFrame."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Sequence
from functools import reduce
from pathlib import PurePosixPath
from urllib.parse import unquote

from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.streaming.readwriter import DataStreamReader
from pyspark.sql.types import DateType, StringType, TimestampType

import spark_hll as hll
from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.casts import convert, sketches_of_text
from spark_hll.cli.input.text_files import COMPRESSIONS, TextFile, partition_values, read_text
from spark_hll.core.schemes import Scheme
from spark_hll.spark.arguments import ColumnOrName, quoted, resolve
from spark_hll.storage.globs import escaped
from spark_hll.storage.parquet_roots import list_roots
from spark_hll.storage.path import Location
from spark_hll.storage.table_formats import DELTA_LOG, TableError, explaining_missing_delta

_FORMATS = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    **dict.fromkeys([".csv", ".tsv", ".txt"], "csv"),
    **dict.fromkeys([".jsonl", ".ndjson", ".json"], "jsonl"),
}
# Rows that an update writes anew come again, which does no harm. All that has arrived is one batch,
# so that the watermark cannot pass events that are still waiting.
_DELTA_STREAM = {"ignoreChanges": "true", "maxFilesPerTrigger": str(2**31 - 1)}
_NAME_IT = "name the sketches with --sketch, or what to count with --key."


class Input:
    """The inputs of a command line. Finding and checking the files needs no Spark."""

    def __init__(self, args: Namespace) -> None:
        self._args = args
        paths = [] if args.format == "table" else args.input
        roots = list(map(Location.parse, paths))
        # A Delta table's log lists its files, which are all Parquet.
        self._deltas = [root for root in roots if (root / DELTA_LOG).is_folder()]
        self._files = {root: root.data_files() for root in roots if root not in self._deltas}
        for root, files in self._files.items():
            if not root.exists():
                raise CommandError(
                    f"{root} does not exist; for a catalog table, pass --format table."
                )
            if not any(info.size for info in files.values()):
                raise CommandError(f"{root} is empty: export it again or leave it out.")
        seen_by_spark = {root: spark_files(root) for root in self._files}
        self.format: str = args.format or self._format_by_suffix()
        if self.format == "delta":
            for root in self._files:
                raise CommandError(f"{root} has no {DELTA_LOG}: leave out --format.")
            self.format = "parquet"
        if self._deltas and self.format != "parquet":
            raise CommandError(f"{self._deltas[0]} is a Delta table: leave out --format.")
        for root, files in self._files.items() if self.format == "parquet" else ():
            for file, info in files.items():
                if info.size and file.path not in seen_by_spark[root]:
                    raise CommandError(
                        f"Spark would skip {file}, for it enters only folders named column=value: "
                        f"pass the folders by name, as in {root}/*."
                    )

    def locations(self, spark: SparkSession) -> list[Location]:
        """Every file and folder that is read, so that none gets written to."""
        if self.format == "table":
            uris = [uri for name in self._args.input for uri in spark.table(name).inputFiles()]
            folders = {uri.rpartition("/")[0] for uri in uris}
            return [Location.parse(unquote(folder)) for folder in folders]
        listed = [place for root, files in self._files.items() for place in (root, *files)]
        return [*self._deltas, *listed]

    def sketch(
        self, spark: SparkSession, key: list[str], by: list[str], scheme: Scheme
    ) -> DataFrame:
        """The sketches of the input's events, read directly wherever that can be done."""
        as_it_is = not (self._args.type or self._args.where or self._args.time or scheme.is_foreign)
        if self.format == "parquet" and len(self._files) == 1 and not self._deltas and as_it_is:
            (root,) = self._files
            return hll.sketch_parquet(spark, root.pattern, key, by=by, precision=scheme.precision)
        frames = self.read_each(spark, [*key, *by])
        if self._args.unit == "hour":
            frames = [_in_hours(events, self._args.time) for events in frames]
        return sketch_each(frames, key, by, scheme)

    def read_sketches(self, spark: SparkSession, labels: list[str] | None) -> DataFrame:
        """The stored sketches, decoded if they are text, and at least these labels, or else all."""
        name = self._args.sketch
        if self.format in ("csv", "jsonl"):
            every = self._text_files()[0].columns_beside(name, _NAME_IT)
            labels = every if labels is None else labels
        stored = _union(self.read_each(spark, [*(labels or []), name]))
        found = [field for field in stored.schema if field.name.casefold() == name.casefold()]
        if not found:
            raise CommandError(f"there is no column {name!r} among {stored.columns}: {_NAME_IT}")
        if isinstance(found[0].dataType, StringType):
            return stored.withColumn(found[0].name, sketches_of_text(quoted(found[0].name)))
        return stored

    def read_each(self, spark: SparkSession, columns: list[str]) -> list[DataFrame]:
        """At least these columns, after --type and --where. A union could not be read directly."""
        if self.format == "table":
            frames = [spark.table(name) for name in self._args.input]
        elif self.format == "parquet":
            frames = [*self._read_parquet(spark), *self._read_deltas(spark, spark.read)]
        else:
            frames = [self._read_text(spark, columns)]
        _check_types(frames)
        return list(map(self._prepare, frames))

    def read_stream(self, spark: SparkSession) -> DataFrame:
        """The input and all that is added to it later, after --type and --where."""
        name, *others = self._args.input
        if others or self.format not in ("parquet", "table"):
            raise CommandError("stream reads one folder of Parquet files or one table.")
        if self.format == "table":
            return self._prepare(spark.readStream.options(**_DELTA_STREAM).table(name))
        if self._deltas:
            reader = spark.readStream.options(**_DELTA_STREAM)
            return self._prepare(self._read_deltas(spark, reader)[0])
        schema = self._read_parquet(spark)[0].schema
        return self._prepare(spark.readStream.schema(schema).parquet(Location.parse(name).pattern))

    def _prepare(self, df: DataFrame) -> DataFrame:
        args = self._args
        conversions = list(args.type or [])
        if args.time:
            # Dates stay dates, so that hours of them are refused.
            by_hour = args.unit == "hour" and not isinstance(resolve(df, args.time).type, DateType)
            conversions.append((args.time, "timestamp" if args.window or by_hour else "date"))
        for name, to in conversions:
            df = convert(df, name, to, args.date_format, args.epoch)
        return df.where(args.where) if args.where else df

    def _format_by_suffix(self) -> str:
        examples = {_format_of(file): file for files in self._files.values() for file in files}
        examples |= dict.fromkeys(["parquet"], self._deltas[0]) if self._deltas else {}
        if None in examples:
            raise CommandError(f"the suffix of {examples[None]} names no format: pass --format.")
        if len(examples) > 1:
            listed = " and ".join(map(str, examples.values()))
            raise CommandError(f"{listed} differ in format: pass the files of one format by name.")
        return str(next(iter(examples)))

    def _read_parquet(self, spark: SparkSession) -> list[DataFrame]:
        # Spark finds partition columns under one folder at a time, and takes loose files together.
        groups = [[root] for root, files in self._files.items() if root not in files]
        loose = [root for root, files in self._files.items() if root in files]
        # Without mergeSchema, one file's columns would stand for all.
        reader = spark.read.option("mergeSchema", True)
        patterns = [[root.pattern for root in group] for group in (*groups, loose) if group]
        return [reader.parquet(*group) for group in patterns]

    def _read_deltas(
        self, spark: SparkSession, reader: DataFrameReader | DataStreamReader
    ) -> list[DataFrame]:
        with explaining_missing_delta(spark):
            return [reader.format("delta").load(root.uri) for root in self._deltas]

    def _text_files(self) -> list[TextFile]:
        args, is_csv = self._args, self.format == "csv"
        return [
            TextFile(
                file, info.size, partition_values(file, root), is_csv, args.encoding, args.delimiter
            )
            for root, listing in self._files.items()
            for file, info in listing.items()
        ]

    def _read_text(self, spark: SparkSession, columns: list[str]) -> DataFrame:
        args, files = self._args, self._text_files()
        wanted = [*columns, *(name for name, _ in args.type or [])]
        wanted += [name for name in files[0].columns(wanted) if _mentions(args.where or "", name)]
        # Spark takes names that differ only in case for one column.
        distinct = {name.casefold(): name for name in reversed(wanted)}
        return read_text(spark, files, list(distinct.values()))


def spark_files(root: Location) -> set[str]:
    """The paths that Spark would read. Files that a table's log governs are refused."""
    try:
        (found,) = list_roots(root.filesystem, escaped(root.path))
    except TableError as error:
        advice = "pass a Delta table's own folder, or a name in the catalog with --format table."
        raise CommandError(f"{error.cause}: {advice}") from None
    return {one.file.path for one in found.listed}


def sketch_each(
    frames: list[DataFrame], key: list[str], by: Sequence[ColumnOrName], scheme: Scheme
) -> DataFrame:
    """The sketches of the rows of all these."""
    each = [
        hll.sketch(one, key, by=by, precision=scheme.precision, format=scheme.name, direct=True)
        for one in frames
    ]
    return each[0] if len(each) == 1 else hll.merge(_union(each), by=each[0].columns[:-1])


def _in_hours(events: DataFrame, name: str) -> DataFrame:
    """Or else each instant would get a sketch."""
    time, name, kind = resolve(events, name)
    is_instant = isinstance(kind, TimestampType)
    return events.withColumn(name, F.date_trunc("hour", time)) if is_instant else events


def _mentions(condition: str, name: str) -> bool:
    return bool(name and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", condition, re.IGNORECASE))


def _format_of(file: Location) -> str | None:
    name = PurePosixPath(file.name.lower())
    return _FORMATS.get((name.with_suffix("") if name.suffix in COMPRESSIONS else name).suffix)


def _union(frames: list[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.unionByName(second), frames)


def _check_types(frames: list[DataFrame]) -> None:
    """A union would turn one side's numbers into text, and so into other keys."""
    kinds: dict[str, str] = {}
    for name, kind in (pair for frame in frames for pair in frame.dtypes):
        if kinds.setdefault(name.casefold(), kind) != kind:
            raise CommandError(
                f"column {name!r} is {kinds[name.casefold()]} in one input and {kind} in another: "
                "sketch each on its own, with --type if need be, and merge the sketches."
            )
