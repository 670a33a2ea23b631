"""The table of sketches that `rollup` and `stream` add to."""

from argparse import Namespace
from contextlib import suppress

from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DateType

import spark_hll as hll
from spark_hll.analysis.periods import starts_of, with_starts
from spark_hll.analysis.units import Starts
from spark_hll.cli.console import note
from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.casts import command_error
from spark_hll.cli.input.sources import sketch_all
from spark_hll.cli.output import refuse_overlap
from spark_hll.cli.windows import WINDOW_START, Windowing
from spark_hll.spark import description
from spark_hll.spark.arguments import resolve
from spark_hll.spark.caches import with_checkpoint
from spark_hll.spark.description import KEY_TYPE, NO_WINDOW, PRECISION, RECIPE, WINDOW, Cut
from spark_hll.spark.jvm.errors import Py4JError
from spark_hll.storage.filesystems import uri_for_spark
from spark_hll.storage.uri import Uri
from spark_hll.tables import incoming, validation
from spark_hll.tables.base import TargetTable
from spark_hll.tables.resolve import Target, is_path

DAY, SKETCH, TIME = "day", "sketch", "_spark_hll_time"


class History:
    """The table that both commands add to. Opening it checks it against the flags.

    It keeps no session, because Connect sends it to the server with a stream's function.
    """

    def __init__(self, spark: SparkSession, args: Namespace, inputs: list[Uri]) -> None:
        if taken := {DAY, SKETCH, WINDOW_START} & {name.casefold() for name in args.by}:
            raise CommandError(f"the table has its own column {taken.pop()!r}: drop it from --by.")
        self._args, self._table = args, _table_argument(spark, args)
        target = Target.of(spark, self._table, args.using)
        if args.into:
            refuse_overlap(inputs, Uri.parse(args.into))
        with target.opened() as table:
            self.name, definition = str(table), table.definition
            length, self._starts = args.window, _starts(table, args)
            self.windowing = (
                Windowing.of(spark, table, SKETCH, length, self._starts) if length else None
            )
        self.is_new = not definition
        self._partition_by = [DAY] if self.is_new else []
        # `merge_into` would accept another window or a higher precision, so we check both here.
        window = self.windowing.in_metadata if self.windowing else NO_WINDOW
        self._recipe = {PRECISION: args.scheme.precision, WINDOW: window}
        stored = definition.recipe(SKETCH) if definition else {}
        for name, value in self._recipe.items():
            if stored.get(name, value) != value:
                raise CommandError(
                    f"{self.name} was built with the {name} {stored[name]} and this run has "
                    f"{value}: use the same, or another table."
                )

    def sketches_of(self, frames: list[DataFrame]) -> DataFrame:
        """The sketches of a batch of events, by day or by window."""
        args, windows = self._args, self.windowing
        if windows:
            start = windows.start(F.col(TIME))
            frames = [with_time(events, args).withColumn(TIME, start) for events in frames]
        else:
            frames = [df.withColumn(TIME, resolve(df, args.time).column) for df in frames]
        period, time = WINDOW_START if windows else DAY, resolve(frames[0], args.time).name
        sketches = sketch_all(frames, args.key, [F.col(TIME).alias(period), *args.by], args.scheme)
        # We look for NULL times in the result, as a check on the events would stop a direct read.
        return sketches.withColumn(period, _not_null(F.col(period), time))

    def add_events(self, frames: list[DataFrame], *, skip_if_empty: bool) -> None:
        """Sketch a batch of events, check it against the table, and add it."""
        sketches = self.sketches_of(frames)
        self.validate(frames[0], sketches)
        self.add(sketches, skip_if_empty=skip_if_empty)

    def validate(self, events: DataFrame, sketches: DataFrame) -> None:
        """Record how the sketches are built, and refuse them now if they do not match the table."""
        args = self._args
        if found := description.key_type(
            (resolve(events, name).type for name in args.key), args.scheme
        ):
            self._recipe[KEY_TYPE] = found
        rows = self._as_stored(sketches)
        batch = incoming.Batch.of(rows, SKETCH, self._partition_by, args.replace_where)
        try:
            with Target.of(events.sparkSession, self._table, self._args.using).opened() as table:
                validation.check(batch, table)
        except validation.SchemaMismatch as error:
            advice = "use the --by, --type and --window that it was built with, or another table."
            raise CommandError(f"{error.cause}: {advice}") from None

    def add(self, sketches: DataFrame, *, skip_if_empty: bool) -> None:
        """Merge the sketches into the table, and report how many days they updated."""

        def add_and_report(computed: DataFrame) -> None:
            rows, using = self._as_stored(computed), self._args.using
            days, replaced = rows.select(DAY).distinct().count(), self._args.replace_where
            if days or not skip_if_empty:
                hll.merge_into(
                    rows,
                    self._table,
                    partition_by=self._partition_by,
                    using=using,
                    replace_where=replaced,
                )
                updated = f"Updated {days:,} {'day' if days == 1 else 'days'} in {self.name}"
                note(f"{updated}, in place of its rows where {replaced}" if replaced else updated)

        with_checkpoint(sketches, add_and_report)

    def _as_stored(self, sketches: DataFrame) -> DataFrame:
        if WINDOW_START in sketches.columns:
            sketches = sketches.withColumn(DAY, F.to_date(WINDOW_START))
        zone = description.session_zone(sketches.sparkSession)
        for field in (field for field in sketches.schema if field.name in (DAY, WINDOW_START)):
            cut = Cut.of_window(self._recipe[WINDOW], field.dataType, zone)
            sketches = sketches.withMetadata(field.name, with_starts(cut, self._starts).metadata)
        return sketches.withMetadata(SKETCH, {RECIPE: self._recipe})


def _starts(table: TargetTable, args: Namespace) -> Starts:
    """A table keeps the starts of weeks and years that it was made with."""
    given = Starts(args.week_start, args.year_start)
    if not table.definition or not table.definition.recipe(SKETCH):
        return given
    stored = starts_of(table.definition.cut(DAY, DateType(), SKETCH))
    for name, own, value in zip(("week", "year"), stored.or_usual, given, strict=True):
        if value not in (None, own):
            raise CommandError(
                f"{table} was built with --{name}-start {own} and this run has {value}: leave the "
                "flag out, or use another table."
            )
    return stored


def _table_argument(spark: SparkSession, args: Namespace) -> str:
    """The `table` for `merge_into`. --into becomes a URI, as a bare word would be a table name."""
    if args.into is None:
        if is_path(args.into_table):
            raise CommandError(f"{args.into_table} is a path: pass it as --into.")
        return str(args.into_table)
    with suppress(PySparkException, Py4JError):  # Most paths are not valid table names.
        if not is_path(args.into) and spark.catalog.tableExists(args.into):
            note(
                f"--into is a path, so this goes to the folder ./{args.into}. For the catalog's "
                "table of that name, pass --into-table."
            )
    return uri_for_spark(spark, args.into)


def with_time(events: DataFrame, args: Namespace) -> DataFrame:
    time, name, _ = resolve(events, args.time)
    return events.withColumn(TIME, _not_null(time, name))


def _not_null(time: Column, name: str) -> Column:
    """Refuse an event without a time, which Spark's windows would silently drop."""
    message = f'an event has no {name!r}: fix it, or pass --where "{name} IS NOT NULL".'
    return F.coalesce(time, command_error(F.lit(message)))
