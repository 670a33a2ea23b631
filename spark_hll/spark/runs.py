"""Bring the rows of each group to Python side by side, many groups to a batch.

Spark's `applyInPandas` calls Python once for each group. Here Spark sorts the rows and marks where
each group's run starts, so groups are exactly those of GROUP BY and one call serves thousands.
"""

from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.spark.arguments import schema_by_position
from spark_hll.workers.arrow_batches import Batches, record_batch
from spark_hll.workers.import_cache import as_task
from spark_hll.workers.runs import RunFunction, over_runs


def map_runs(
    df: DataFrame,
    keys: Sequence[str],
    order: Sequence[str],
    function: RunFunction,
    types: Sequence[T.DataType],
    check_length: Callable[[int], None] = lambda length: None,
    prepare: Callable[[Batches], Batches] = iter,
) -> DataFrame:
    """Apply a function to whole runs.

    Before one is all in memory, `prepare` can shorten it and `check_length` can refuse it.
    """
    return _mark_runs(df, keys, order).mapInArrow(
        as_task(lambda batches: over_runs(prepare(batches), function, check_length)),
        schema_by_position(types),
    )


def scan_runs(
    df: DataFrame,
    keys: Sequence[str],
    order: str,
    scan: Callable[[Batches], Iterator[list[pa.Array]]],
    types: Sequence[T.DataType],
) -> DataFrame:
    """Stream runs of any length through a function, with a last column that marks their starts."""
    return _mark_runs(df, keys, [order]).mapInArrow(
        as_task(lambda batches: map(record_batch, scan(batches))), schema_by_position(types)
    )


def _mark_runs(df: DataFrame, keys: Sequence[str], order: Sequence[str]) -> DataFrame:
    """Shuffle and sort into runs of equal keys, and add a last column that marks their starts.

    Without keys there is one run, and no mark on it.
    """
    if not keys:
        return df.repartition(1).sortWithinPartitions(*order).withColumn("starts", F.lit(False))
    # Unlike row_number, a running count needs no order, and Spark sorts by one key much faster.
    window = Window.partitionBy(*keys).rowsBetween(Window.unboundedPreceding, Window.currentRow)
    position = F.count(F.lit(1)).over(window.orderBy(*order) if order else window)
    return df.withColumn("starts", position == 1)
