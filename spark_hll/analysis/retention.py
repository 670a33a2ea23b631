"""Retention: how much of a period's set is seen again some periods later."""

from collections.abc import Iterable
from functools import partial
from itertools import groupby

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.analysis.growth import newcomers
from spark_hll.analysis.inputs import Timeline, check_same_groups
from spark_hll.analysis.periods import Calendar, check_periods
from spark_hll.spark.arguments import ColumnOrName, Columns, aliased, warn
from spark_hll.spark.group_by import map_runs
from spark_hll.workers import kernels
from spark_hll.workers.cohort_pairs import compare_returns
from spark_hll.workers.window_merges import merging_repeats

_COHORTS = ("active", "new")
# A task holds a tile of three times as many sketches at once.
_TILE_PERIODS = 64
_RESULT = ("start", "period", "size", "retained", "lower", "upper", "rate")


def retention(
    df: DataFrame,
    time: ColumnOrName,
    *,
    periods: Iterable[int],
    unit: str = "day",
    cohort: str = "active",
    other: DataFrame | None = None,
    sketch: ColumnOrName = "sketch",
    by: Columns = (),
) -> DataFrame:
    """For each start and offset, how much of the start's set is seen that many periods later.

    A later period that the table lacks has retained nothing. One that is not over by the table's
    last day has no row yet.

    Parameters
    ----------
    df, time, unit, sketch, by
        As in `rolling`.
    periods : list of int
        Offsets, in the unit.
    cohort : str
        `active` follows all who were seen in the start period, `new` those first seen in it.
    other : DataFrame
        A table with the same columns in which to look for the return, as for purchases after
        sign-ups. Its last day is then the one that counts.

    Returns
    -------
    DataFrame
        The `by` columns, `start`, `period`, `size` (of the cohort), `retained`, its 95%
        interval `lower` and `upper`, and `rate`, which is `retained / size`.

    Examples
    --------
    >>> row = hll.retention(hll.sketch(visits, "user", by="day"), "day", periods=[1]).first()
    >>> row.size, row.retained, round(row.rate, 2)
    (3, 1, 0.33)
    """
    offsets = list(periods) if isinstance(periods, Iterable) else []
    if not offsets:
        raise ValueError(f"periods must list offsets, such as [1, 7, 28], not {periods!r}")
    offsets = sorted({check_periods(offset, "a period", least=0) for offset in offsets})
    if cohort not in _COHORTS:
        raise ValueError(f"cohort must be 'active' or 'new', not {cohort!r}")
    timeline = Timeline.of(df, time, sketch, by, unit)
    returns = timeline if other is None else Timeline.of(other, time, sketch, by, unit)
    _check_comparable(timeline, returns)
    keys = timeline.sets.keys
    names = timeline.sets.result_names(*_RESULT)

    compare = partial(compare_returns, offsets=np.array(offsets), only_new=cohort == "new")
    figures = ["size", *kernels.COHORT_FIELDS]
    types = [*timeline.sets.key_types, T.LongType(), T.IntegerType()]
    cohorts = None
    if cohort == "new":
        cohorts = newcomers(timeline)
    elif other is not None:
        cohorts = timeline.periods()
    pairs = map_runs(
        _tiles(cohorts, returns, offsets),
        [*keys, "band", "block"],
        ["place"],
        lambda columns, starts: compare(columns[2:], starts),
        [*types, *[T.LongType()] * len(figures)],
        prepare=merging_repeats,
    ).toDF(*keys, "start", "offset", *figures)
    if unit == "day":
        _warn_of_whole_periods(timeline)

    # The joint estimate gives the share; one size for all of a start's periods gives the count.
    size, shared = F.col("size"), F.col("intersection")
    share = F.try_divide(shared, shared + F.col("only_a"))
    retained = F.round(size * F.coalesce(share, F.lit(0))).cast("long")
    lower = F.least("intersection_lower", retained)
    upper = F.greatest("intersection_upper", retained)
    offset = F.coalesce("offset", F.lit(0))  # So that Spark knows that it is never NULL.
    results = [offset, size, retained, lower, upper, F.try_divide(retained, size)]
    start = timeline.marked(timeline.calendar.start(F.col("start")), "start")
    groups = aliased(list(map(F.col, keys)), names[: len(keys)])
    return pairs.select(*groups, start, *aliased(results, names[len(keys) + 1 :]))


def _tiles(cohorts: DataFrame | None, returns: Timeline, offsets: list[int]) -> DataFrame:
    """The rows of `compare_returns`, after the `band` and the `block` of their tile.

    Offsets are cut into bands and cohorts into blocks. A tile has the cohorts of one block, and
    the periods that the offsets of one band lead to. So it is small, whatever the offsets are.
    Without `cohorts`, the periods are their own, and a sketch goes to a tile once for both parts.
    """
    keys, period = returns.sets.keys, F.col("period")
    bands = [list(band) for _, band in groupby(offsets, lambda offset: offset // _TILE_PERIODS)]
    ends = ", ".join(f"named_struct('band', {one[0]}, 'greatest', {one[-1]})" for one in bands)
    in_bands = F.expr(f"inline(array({ends}))")
    least, greatest, last = F.col("band"), F.col("greatest"), F.col("last")

    def block_of(start: Column) -> Column:
        return F.floor(start / _TILE_PERIODS)

    def tile_rows(rows: DataFrame, blocks: Column, reach: Column, place: Column) -> DataFrame:
        before = F.col("before") if "before" in rows.columns else F.lit(None).cast("binary")
        size = F.col("size") if "size" in rows.columns else F.lit(None).cast("long")
        parts = {"least": least, "reach": reach, "before": before, "size": size, "place": place}
        named = aliased(list(parts.values()), list(parts))
        in_blocks = rows.withColumn("block", F.explode(blocks))
        return in_blocks.select("band", "block", *keys, *named, "sketch")

    end = returns.sets.rows.agg(returns.calendar.last_whole(F.col("label")).alias("last"))
    own, reach, place = block_of(period), F.least(greatest, last - period), 2 * period
    led_from = F.sequence(block_of(period - greatest), block_of(period - least))
    if cohorts is None:
        both = returns.periods().crossJoin(end).select("*", in_bands)
        at_home = F.when(F.col("block") == own, reach)
        return tile_rows(both, F.array_union(F.array(own), led_from), at_home, place + 1)
    starts = cohorts.crossJoin(end).select("*", in_bands).where(period + least <= last)
    later = returns.periods().select("*", in_bands)
    return tile_rows(starts, F.array(own), reach, place).union(
        tile_rows(later, led_from, F.lit(None), place + 1)
    )


def _check_comparable(timeline: Timeline, returns: Timeline) -> None:
    check_same_groups(timeline.sets, returns.sets)
    ours, theirs = timeline.calendar.kind, returns.calendar.kind
    if timeline.calendar.unit == "hour" and ours != theirs:
        raise TypeError(
            f"the time is {ours.simpleString()} in df and {theirs.simpleString()} in other, whose "
            "hours differ; cast one to the other's type"
        )


def _warn_of_whole_periods(timeline: Timeline) -> None:
    """Rows of months or weeks look like days with nobody in between. This runs a small job."""
    time, times = F.col("label"), timeline.sets.rows.select("label")
    starts = {
        one: Calendar(one, timeline.calendar.kind).is_start(time) for one in ("month", "week")
    }
    if not times.where(~starts["month"] & ~starts["week"]).isEmpty():
        return
    found = times.agg(*(F.bool_and(one) & (F.min(time) < F.max(time)) for one in starts.values()))
    for unit, is_whole in zip(starts, found.collect()[0], strict=True):
        if is_whole:
            warn(
                f"every time in {timeline.sets.label.name!r} starts a {unit}, but the periods are "
                f"counted in days; if the rows are whole {unit}s, pass unit={unit!r} "
                f"(--unit {unit}), and periods such as 1, 2, 3"
            )
            return
