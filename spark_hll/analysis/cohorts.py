"""Retention: how much of a period's set is seen again some periods later."""

from collections.abc import Iterable

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_hll import functions as H
from spark_hll.analysis.accounting import newcomers
from spark_hll.analysis.calendar import Calendar, check_periods
from spark_hll.analysis.inputs import check_same_groups, join_on
from spark_hll.analysis.timelines import Timeline
from spark_hll.spark import udfs
from spark_hll.spark.arguments import ColumnOrName, Columns, aliased, warn
from spark_hll.spark.builtins import or_empty
from spark_hll.workers import kernels

_COHORTS = ("active", "new")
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

    first, later = F.col("sketch"), or_empty(F.col("later"))
    if cohort == "new":
        cohorts, size = newcomers(timeline), F.col("size")
        joint = udfs.apply(kernels.newcomers_again, first, later, F.col("before"))
    else:
        cohorts, size, joint = timeline.periods(), H.estimate(first), H.joint(first, later)
    starts = (
        cohorts.withColumnRenamed("period", "start")
        .crossJoin(returns.sets.rows.agg(returns.calendar.last_whole(F.col("label")).alias("last")))
        .withColumn("offset", F.explode(F.array(*map(F.lit, offsets))))
        .withColumn("period", F.col("start") + F.col("offset"))
        .where(F.col("period") <= F.col("last"))
    )
    seen_later = returns.periods().withColumnRenamed("sketch", "later")
    pairs = join_on(starts, seen_later, [*keys, "period"], "left")
    pairs = pairs.withColumns({"size": size, "joint": joint})
    if unit == "day":
        _warn_of_whole_periods(timeline)

    # The joint estimate gives the share; one size for all of a start's periods gives the count.
    size, joint = F.col("size"), F.col("joint")
    share = F.try_divide(joint["intersection"], joint["intersection"] + joint["only_a"])
    retained = F.round(size * F.coalesce(share, F.lit(0))).cast("long")
    lower = F.least(joint["intersection_lower"], retained)
    upper = F.greatest(joint["intersection_upper"], retained)
    figures = [F.col("offset"), size, retained, lower, upper, F.try_divide(retained, size)]
    start = timeline.marked(timeline.calendar.start(F.col("start")), "start")
    groups = aliased(list(map(F.col, keys)), names[: len(keys)])
    return pairs.select(*groups, start, *aliased(figures, names[len(keys) + 1 :]))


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
