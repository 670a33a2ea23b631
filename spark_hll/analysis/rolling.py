"""Unions over time: of the last few periods, and of all so far."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.analysis.inputs import Timeline
from spark_hll.analysis.periods import Moment, check_periods
from spark_hll.spark.arguments import ColumnOrName, Columns
from spark_hll.spark.group_by import map_runs, scan_runs
from spark_hll.workers.window_merges import merging_repeats, running_unions, sliding_windows


def rolling(
    df: DataFrame,
    time: ColumnOrName,
    *,
    days: int | None = None,
    periods: int | None = None,
    unit: str = "day",
    fill: bool = False,
    since: Moment | None = None,
    sketch: ColumnOrName = "sketch",
    by: Columns = (),
) -> DataFrame:
    """For each period in the table, the sketch of the `periods` periods that end with it.

    Parameters
    ----------
    df : DataFrame
        A table of sketches.
    time : name or Column
        Dates or timestamps. Rows with a NULL time are left out.
    days, periods : int
        The length of the window, in days or in the unit. Periods that the table lacks count too.
    unit : str
        `hour`, `day`, `week`, `month`, `quarter` or `year`, in the session's time zone. Weeks start
        on Monday. Finer rows are merged into their period.
    fill : bool
        Give each group a row for every period from its first to the table's last.
    since : date, datetime, text or Column
        Start the result with the period that holds this time. Its window still reaches back, as it
        would not after a filter on `df`, and no earlier sketch is read.
    sketch, by
        The sketch column, and what to group by.

    Returns
    -------
    DataFrame
        The `by` columns, the time column with each period's start, and the sketch column.

    Examples
    --------
    >>> daily = hll.sketch(visits, "user", by="day")
    >>> weekly = hll.rolling(daily, "day", days=7)
    >>> [row[0] for row in weekly.orderBy("day").select(H.estimate("sketch")).collect()]
    [3, 4]
    >>> hll.rolling(daily, "day", periods=1, unit="month").select(H.estimate("sketch")).first()[0]
    4
    """
    length = _window_length(days, periods, unit)
    timeline = Timeline.of(df, time, sketch, by, unit)
    first, keys = timeline.number_of(since), timeline.sets.keys
    read_from = None if first is None else first - (length - 1)
    rows = timeline.periods(read_from=read_from, fill=fill, may_repeat=length > 1)
    if length > 1:
        # Each period goes to its own block, and to the next, whose windows reach back to it.
        block = F.floor(F.col("period") / length)
        blocks = F.explode(F.array(block, block + 1)).alias("block")
        rows = map_runs(
            rows.select(*keys, blocks, "period", "sketch"),
            [*keys, "block"],
            ["period"],
            partial(sliding_windows, length=length),
            _types(rows),
            prepare=merging_repeats,
        ).toDF(*rows.columns)
    return timeline.named(rows, first, timeline.sets.sketch.name)


def cumulative(
    df: DataFrame,
    time: ColumnOrName,
    *,
    unit: str = "day",
    reset: str | None = None,
    fill: bool = False,
    since: Moment | None = None,
    sketch: ColumnOrName = "sketch",
    by: Columns = (),
) -> DataFrame:
    """For each period in the table, the sketch of all up to its end.

    With `reset`, a longer unit, the union starts anew in each of those periods: `reset="month"`
    gives the month to date. The other arguments and the result are those of `rolling`.

    Examples
    --------
    >>> so_far = hll.cumulative(hll.sketch(visits, "user", by="day"), "day", reset="month")
    >>> [row[0] for row in so_far.orderBy("day").select(H.estimate("sketch")).collect()]
    [3, 4]
    """
    timeline = Timeline.of(df, time, sketch, by, unit)
    calendar, first, keys = timeline.calendar, timeline.number_of(since), timeline.sets.keys
    run, read_from = F.lit(0), None
    if reset is not None:
        resets = calendar.coarser(reset, "reset")
        run = resets.number(calendar.first_moment(F.col("period")))
        if first is not None:
            reset_at = resets.first_moment(resets.number(calendar.first_moment(first)))
            read_from = calendar.number(reset_at)
    lump_until = None if first is None else first - 1
    rows = timeline.periods(read_from=read_from, lump_until=lump_until, fill=fill)
    in_runs = rows.select(run.alias("run"), *rows.columns)
    unions = scan_runs(in_runs, [*keys, "run"], "period", running_unions, _types(in_runs))
    result = unions.toDF(*in_runs.columns).drop("run")
    return timeline.named(result, first, timeline.sets.sketch.name)


def _window_length(days: int | None, periods: int | None, unit: str) -> int:
    if (days is None) == (periods is None):
        raise ValueError("give the window's length once: as days=7, or as periods=3 with a unit")
    if days is None:
        return check_periods(periods, "periods", least=1)
    if unit != "day":
        raise ValueError(f"days counts days; for the unit {unit!r}, give the length as periods")
    return check_periods(days, "days", least=1)


def _types(rows: DataFrame) -> list[T.DataType]:
    return [field.dataType for field in rows.schema]
