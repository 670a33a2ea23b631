"""Growth accounting: each period's set beside the last period's and all before."""

from collections.abc import Iterator

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from spark_hll.analysis.inputs import Timeline
from spark_hll.analysis.periods import Moment
from spark_hll.estimators import GROWTH_FIELDS
from spark_hll.spark.arguments import ColumnOrName, Columns
from spark_hll.spark.group_by import scan_runs
from spark_hll.workers import kernels
from spark_hll.workers.arrow_batches import Batches
from spark_hll.workers.window_merges import histories


def growth(
    df: DataFrame,
    time: ColumnOrName,
    *,
    unit: str = "day",
    since: Moment | None = None,
    sketch: ColumnOrName = "sketch",
    by: Columns = (),
) -> DataFrame:
    """For each period from a group's first to the table's last, where its values came from.

    The arguments are those of `rolling`. All before `since` is still read, as the history.

    Returns
    -------
    DataFrame
        The `by` columns, the time column with each period's start, and these, each also with the
        ends of its 95% interval as `_lower` and `_upper`:

        - `active`, the sum of the next three
        - `new`: never seen before
        - `retained`: also seen in the last period
        - `returned`: seen before, but not in the last period
        - `churned`: seen in the last period, and not in this one

    Examples
    --------
    >>> days = hll.growth(hll.sketch(visits, "user", by="day"), "day", since="2024-01-02")
    >>> days.select("active", "new", "retained", "returned", "churned").first()
    Row(active=2, new=1, retained=1, returned=0, churned=2)
    """
    timeline = Timeline.of(df, time, sketch, by, unit)
    first, keys = timeline.number_of(since), timeline.sets.keys
    # An idle period has a row too, or nobody would be seen to leave.
    lump_until = None if first is None else first - 2
    rows = timeline.periods(lump_until=lump_until, fill=True, in_format=False)
    types = [*timeline.sets.key_types, *[T.LongType()] * (1 + len(GROWTH_FIELDS))]
    figures = scan_runs(rows, keys, "period", _accounts, types)
    return timeline.named(figures.toDF(*keys, "period", *GROWTH_FIELDS), first, *GROWTH_FIELDS)


def newcomers(timeline: Timeline) -> DataFrame:
    """The keys, `period`, its `sketch`, the union `before` it, and the `size` of its new values."""
    rows, keys = timeline.periods(), timeline.sets.keys
    types = [*timeline.sets.key_types, T.LongType(), T.BinaryType(), T.BinaryType(), T.LongType()]
    return scan_runs(rows, keys, "period", _newcomers, types).toDF(*rows.columns, "before", "size")


def _accounts(batches: Batches) -> Iterator[list[pa.Array]]:
    for *labels, now, last, before in histories(batches):
        yield [*labels, *kernels.growth(now, last, before).values()]


def _newcomers(batches: Batches) -> Iterator[list[pa.Array]]:
    for *labels, now, last, before in histories(batches):
        yield [*labels, now, before, kernels.growth(now, last, before)["new"]]
