"""What --type, --time and --where do to the rows of an input, and what to tell the user of it."""

import re
from argparse import Namespace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DateType, TimestampNTZType

from spark_hll.analysis import time_checks
from spark_hll.analysis.periods import Calendar, starts_of
from spark_hll.analysis.units import OWN_PERIODS, Starts
from spark_hll.cli.console import note
from spark_hll.cli.errors import CommandError
from spark_hll.cli.input import time_doubts
from spark_hll.cli.input.casts import convert
from spark_hll.cli.input.times import TimeOptions
from spark_hll.cli.input.where import filtered
from spark_hll.cli.input.where.tokens import column_names, tokens_of
from spark_hll.spark import description
from spark_hll.spark.arguments import resolve

# The name of a stream's metric, whose only value lists a batch's doubts.
_DOUBTS = "_spark_hll_doubts"
_PRINTED_NOTES = 5


class Preparation:
    """`is_text` says that the input is CSV or JSON, whose readers look for doubts themselves."""

    def __init__(self, args: Namespace, *, is_text: bool) -> None:
        self._args, self._is_text = args, is_text
        self._types: list[tuple[str, str]] = args.type or []
        self.options = TimeOptions(args.date_format, args.epoch, dict(args.zone or []))
        self.in_where = list(column_names(tokens_of(args.where or "")))
        self.converted = [name for name, _ in self._types]
        times = [name for name, to in self._types if to in ("date", "timestamp")]
        self._times = [*times, args.time] if args.time and args.unit != OWN_PERIODS else times
        # What the metadata of the stored times says, once they have been read.
        self.stored_starts = Starts()
        self.times = set(map(str.casefold, self._times))
        # Sentences about files, and the names of time doubts. Jobs add to it as they run.
        self.notes: set[str] = set()
        self._told: set[str] = set()

    def apply(self, df: DataFrame) -> DataFrame:
        """The rows that are to be counted."""
        self._check_zones(df.sparkSession)
        if self._args.time and not self._args.key:
            self._check_stored_times(df)
        doubts = None if self._is_text else self._doubts(df)
        if doubts is not None and df.isStreaming:
            df = df.observe(
                _DOUBTS, F.array_join(F.flatten(F.collect_set(doubts)), " ").alias(_DOUBTS)
            )
        elif doubts is not None:
            # A time that is misread may fail the condition for just that reason.
            is_filtered = self.times.isdisjoint(map(str.casefold, self.in_where))
            marked = df.withColumn(_DOUBTS, doubts)
            rows = self._selected(marked) if is_filtered else marked
            self.notes.update(
                row[0] for row in rows.select(F.explode(_DOUBTS)).distinct().collect()
            )
        return self._selected(df)

    def note_doubts_in(self, metrics: str) -> None:
        """Take the doubts of a stream's batch from the text of its observed metrics."""
        self.notes.update(time_doubts.patterns(self.options).keys() & re.findall(r"\w+", metrics))

    def print_notes(self) -> None:
        """Warn of the files that can be read in two ways."""
        texts = sorted(self.notes - time_doubts.patterns(self.options).keys())
        for text in texts[:_PRINTED_NOTES]:
            note(f"Warning: {text}")
        if len(texts) > _PRINTED_NOTES:
            note(f"Warning: {len(texts) - _PRINTED_NOTES:,} more files can be read in two ways.")

    def print_doubts(self, spark: SparkSession) -> None:
        """Warn of each doubt about times, but only once."""
        new = self.notes.intersection(time_doubts.patterns(self.options)) - self._told
        self._told |= new
        for text in time_doubts.explained(spark, new, self.options):
            note(f"Warning: {text}")

    def _selected(self, df: DataFrame) -> DataFrame:
        args, exact_times = self._args, {}
        for name, to in self._conversions(df):
            dtype, tested = resolve(df, name).type, set(map(str.casefold, self.in_where))
            if to == "date" and name.casefold() in tested and not isinstance(dtype, DateType):
                if not isinstance(dtype, TimestampNTZType):
                    df = convert(df, name, "timestamp", self.options)
                exact = exact_times[name.casefold()] = f"_spark_hll_time_{len(df.columns)}"
                df = df.withColumn(exact, resolve(df, name).column)
            df = convert(df, name, to, self.options)
        if not args.where:
            return df
        typed = set(map(str.casefold, self.converted))
        untyped = [name for name in df.columns if self._is_text and name.casefold() not in typed]
        rows = filtered(df, args.where, untyped, exact_times)
        return rows.drop(*exact_times.values()) if exact_times else rows

    def _conversions(self, df: DataFrame) -> list[tuple[str, str]]:
        args = self._args
        if not args.time:
            return self._types
        if args.unit == OWN_PERIODS:
            return [*self._types, (args.time, "bigint")]
        # A date column stays a date, so that the analysis refuses --unit hour for it.
        by_hour = args.unit == "hour" and not isinstance(resolve(df, args.time).type, DateType)
        return [*self._types, (args.time, "timestamp" if args.window or by_hour else "date")]

    def _doubts(self, df: DataFrame) -> Column | None:
        each = [time_doubts.doubt_of(resolve(df, name), self.options) for name in self._times]
        possible = [doubt for doubt in each if doubt is not None]
        return F.array_compact(F.array(*possible)) if possible else None

    def _check_stored_times(self, df: DataFrame) -> None:
        """The analysis cannot, because we cut the time anew."""
        args, time = self._args, resolve(df, self._args.time)
        if args.sketch.casefold() in map(str.casefold, df.columns):
            cut = description.cut_of(df, time, args.sketch)
            time_checks.warn_of_zones(df.sparkSession, cut, time, args.unit)
            self.stored_starts = self.stored_starts.or_else(starts_of(cut))
            starts = Starts(args.week_start, args.year_start).or_else(self.stored_starts)
            time_checks.warn_of_rows(cut, time.name, Calendar.of(args.unit, time.type, starts))

    def _check_zones(self, spark: SparkSession) -> None:
        for name, zone in self.options.zones.items():
            time = F.try_to_timestamp(F.lit(f"2024-01-01 00:00:00 {zone}"))
            if spark.range(1).where(time.isNotNull()).isEmpty():
                raise CommandError(
                    f"--zone {name}={zone} names no zone: give an offset such as +01:00, or a "
                    "region such as Europe/London."
                )
