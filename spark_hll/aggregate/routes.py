"""`direct=True`: Spark says which files and rows, and tasks read them."""

from collections.abc import Callable

from pyspark.sql import DataFrame

from spark_hll.aggregate import arrow_plan
from spark_hll.aggregate.arrow_plan import AggregationSpec
from spark_hll.direct.footer_check import Sample
from spark_hll.direct.from_plan import physical_plan


def sketch_directly(
    rows: DataFrame,
    spec: AggregationSpec,
    by_spark: Callable[[DataFrame, AggregationSpec], DataFrame],
) -> DataFrame:
    """As `reduction.sketch_rows`, or else `NeedsSpark`. `by_spark` sketches what is left to it."""
    scan, table = physical_plan.describe(rows)
    sample = Sample.of_listed(table.files)
    sample.check(scan)
    reading = rows.sparkSession, scan, table.files, sample.read_fraction(scan)
    if table.rest is None:
        return arrow_plan.sketch_files(*reading, spec)
    spec = spec._replace(confidence=None)
    both = arrow_plan.sketch_files(*reading, spec).union(by_spark(table.rest, spec))
    return arrow_plan.merge_rows(both, spec.labels)
