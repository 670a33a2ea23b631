"""`direct=True`: Spark says which files and rows, and tasks read them."""

from collections.abc import Callable, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from spark_hll.spark import reduction
from spark_hll.spark.scans import plans, shares
from spark_hll.spark.scans.samples import Sample


def sketch_directly(
    rows: DataFrame,
    labels: Sequence[T.StructField],
    key_widths: Sequence[int],
    precision: int,
    by_spark: Callable[[DataFrame], DataFrame],
) -> DataFrame:
    """As `reduction.sketch_rows`, or else `NeedsSpark`. `by_spark` is the usual route."""
    scan, table = plans.describe(rows)
    sample = Sample.of_listed(table.files)
    sample.check(scan)
    dealt = shares.dealt(rows.sparkSession, table.files, sample.read_share(scan))
    sketches = reduction.sketch_files(dealt, scan, labels, key_widths, precision)
    if table.rest is None:
        return sketches
    return reduction.merge_rows(sketches.union(by_spark(table.rest)), labels)
