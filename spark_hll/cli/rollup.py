"""`rollup` and `stream`: two ways to add events to the same table of sketches."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.streaming.query import StreamingQuery
from pyspark.sql.types import StringType

import spark_hll as hll
from spark_hll import functions as H
from spark_hll.cli.console import note
from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.casts import refuse
from spark_hll.cli.input.sources import Input, sketch_each
from spark_hll.cli.output import refuse_to_touch
from spark_hll.cli.windows import WINDOW_START, Windowing
from spark_hll.spark.arguments import check_type, quoted, resolve
from spark_hll.spark.group_by import aggregated
from spark_hll.spark.key_checks import key_type
from spark_hll.spark.native_aggregates import any_key
from spark_hll.storage.path import Location
from spark_hll.tables import validation
from spark_hll.tables.incoming import KEY_TYPE, PRECISION, RECIPE, TIME_ZONE, Batch, holding
from spark_hll.tables.resolve import Target, is_path

_TIME = "_spark_hll_time"
# Each batch rewrites the days that it touches, so there is no gain in running them back to back.
_BATCH_INTERVAL = "30 seconds"
_REPORT_SECONDS = 5


def rollup(spark: SparkSession, source: Input, args: Namespace) -> None:
    """Add a batch of events, however late and however often."""
    _check_groups(args)
    history = History(spark, args, source.locations(spark))
    frames = source.read_each(spark, [*args.key, *args.by, args.time])
    sketches = _sketches(frames, args, history.windowing)
    history.expect(frames[0], sketches)
    history.add(sketches, tell_if_idle=True)


def stream(spark: SparkSession, source: Input, args: Namespace) -> None:
    """Add events as they arrive. A batch that is replayed after a crash changes nothing."""
    checkpoint, inputs = Location.parse(args.checkpoint), source.locations(spark)
    refuse_to_touch([*inputs, *map(Location.parse, filter(None, [args.into]))], checkpoint)
    _check_groups(args)
    history = History(spark, args, inputs)
    assert history.windowing
    events, windowing = source.read_stream(spark), history.windowing
    # Spark can keep no state for foreign sketches, and needs none: each batch is merged in.
    rows = events if args.scheme.is_foreign else _in_windows(events, args, windowing)

    def sketches_of(batch: DataFrame) -> DataFrame:
        return _sketches([batch], args, windowing) if args.scheme.is_foreign else batch

    history.expect(events, sketches_of(spark.createDataFrame([], rows.schema)))
    writer = (
        rows.writeStream.outputMode("update")
        .option("checkpointLocation", checkpoint.uri)
        .foreachBatch(lambda batch, _: history.add(sketches_of(batch), tell_if_idle=False))
    )
    if args.once:
        _follow(writer.trigger(availableNow=True).start())
    else:
        _follow(writer.trigger(processingTime=_BATCH_INTERVAL).start())


def _sketches(frames: list[DataFrame], args: Namespace, windowing: Windowing | None) -> DataFrame:
    """Of events that are at rest, by day or by window."""
    if windowing:
        start = windowing.start(F.col(_TIME))
        frames = [_timed(events, args).withColumn(_TIME, start) for events in frames]
    else:
        frames = [events.withColumn(_TIME, resolve(events, args.time).column) for events in frames]
    period = WINDOW_START if windowing else DAY
    sketches = sketch_each(frames, args.key, [F.col(_TIME).alias(period), *args.by], args.scheme)
    # Events without a time show as a group without one. Looking here keeps the read direct.
    return sketches.withColumn(period, _required(F.col(period), resolve(frames[0], args.time).name))


def _in_windows(events: DataFrame, args: Namespace, windowing: Windowing) -> DataFrame:
    """A stream of the sketches of the windows that change."""
    events, groups = _timed(events, args), [resolve(events, name) for name in args.by]
    events, window = windowing.in_stream(events.withWatermark(_TIME, args.watermark), _TIME)
    windows = aggregated(
        events,
        [window, *(group.column for group in groups)],
        H.sketch_agg(_stream_key(events, args.key), args.scheme.precision).alias(SKETCH),
    )
    start = F.col(windows.columns[0])["start"].alias(WINDOW_START)
    return windows.select(start, *(quoted(group.name) for group in groups), SKETCH)


def _stream_key(events: DataFrame, names: list[str]) -> Column:
    parts = [resolve(events, name) for name in names]
    if len(parts) == 1 and isinstance(parts[0].type, StringType):
        return parts[0].column  # As it is, so that Spark follows its collation.
    for part in parts:
        check_type(part.name, part.type, as_key=True)
    return any_key([(part.column, part.type) for part in parts])


def _check_groups(args: Namespace) -> None:
    if taken := {DAY, SKETCH, WINDOW_START} & {name.casefold() for name in args.by}:
        raise CommandError(f"the table has its own column {taken.pop()!r}: leave it out of --by.")


def _timed(events: DataFrame, args: Namespace) -> DataFrame:
    time, name, _ = resolve(events, args.time)
    return events.withColumn(_TIME, _required(time, name))


def _required(time: Column, name: str) -> Column:
    """Refuse an event without a time, which Spark's windows would drop in silence."""
    message = f'an event has no {name!r}: mend it, or pass --where "{name} IS NOT NULL".'
    return F.coalesce(time, refuse(F.lit(message)))


def _follow(query: StreamingQuery) -> None:
    """Wait for the stream to end, and tell of events that came too late for it."""
    reported, finished = -1, False
    try:
        while not finished:
            finished = bool(query.awaitTermination(_REPORT_SECONDS))
            for batch in query.recentProgress:
                # Spark counts these after it has combined events, so there may be more.
                late = sum(state["numRowsDroppedByWatermark"] for state in batch["stateOperators"])
                if late and batch["batchId"] > reported:
                    reported = batch["batchId"]
                    note(
                        f"Left out {late:,} or more events that were later than --watermark: "
                        "rollup with the same --window adds them."
                    )
    finally:
        query.stop()


DAY = "day"
SKETCH = "sketch"


class History:
    """A table of sketches by day, which has been found to fit the flags."""

    def __init__(self, spark: SparkSession, args: Namespace, inputs: list[Location]) -> None:
        self._args, self._table = args, _table_of(spark, args)
        self._target = Target.of(spark, self._table, args.using)
        if args.into:
            refuse_to_touch(inputs, Location.parse(args.into))
        with self._target.opened() as found:
            self._shown, layout = str(found), found.layout
            self.windowing = (
                Windowing.of(spark, found, SKETCH, args.window) if args.window else None
            )
        self._partition_by = [] if layout else [DAY]
        # To `merge_into`, a window is just a label, and a finer precision is one to fold down.
        window = self.windowing.in_recipe if self.windowing else "none"
        self._recipe: dict[str, Any] = {PRECISION: args.scheme.precision, "window": window}
        stored = layout.recipe(SKETCH) if layout else {}
        for name, value in self._recipe.items():
            if stored.get(name, value) != value:
                raise CommandError(
                    f"{self} was built with the {name} {stored[name]} and this run has {value}: "
                    "use the same, or another table."
                )

    def __str__(self) -> str:
        return self._shown

    def expect(self, events: DataFrame, sketches: DataFrame) -> None:
        """Note how the sketches are made, and refuse them now if they will not fit."""
        self._recipe[KEY_TYPE] = key_type(resolve(events, name).type for name in self._args.key)
        self._recipe[TIME_ZONE] = events.sparkSession.conf.get("spark.sql.session.timeZone")
        try:
            with self._target.opened() as found:
                validation.check(
                    Batch.of(self._as_stored(sketches), SKETCH, self._partition_by), found
                )
        except validation.ColumnError as error:
            raise CommandError(
                f"{error.cause}: use the --by, --type and --window that it was built with, or "
                "another table."
            ) from None

    def add(self, sketches: DataFrame, *, tell_if_idle: bool) -> None:
        """Merge sketches in, and say how many days they fell on."""

        def add_and_count(held: DataFrame) -> int:
            rows, using = self._as_stored(held), self._args.using
            days = rows.select(DAY).distinct().count()
            if days or tell_if_idle:
                hll.merge_into(rows, self._table, partition_by=self._partition_by, using=using)
            return days

        if (days := holding(sketches, add_and_count)) or tell_if_idle:
            note(f"Updated {days:,} {'day' if days == 1 else 'days'} in {self}")

    def _as_stored(self, sketches: DataFrame) -> DataFrame:
        if WINDOW_START in sketches.columns:
            sketches = sketches.withColumn(DAY, F.to_date(WINDOW_START))
        return sketches.withMetadata(SKETCH, {RECIPE: self._recipe})


def _table_of(spark: SparkSession, args: Namespace) -> str:
    """What to call the table for `merge_into`, to which a bare word is a name."""
    if args.into is None:
        if is_path(args.into_table):
            raise CommandError(f"{args.into_table} is a path: pass it as --into.")
        return str(args.into_table)
    with suppress(Exception):  # Most paths do not even parse as a name.
        if not is_path(args.into) and spark.catalog.tableExists(args.into):
            note(
                f"--into is a path, so this goes to the folder ./{args.into}. For the catalog's "
                "table of that name, pass --into-table."
            )
    return Location.parse(args.into).uri
