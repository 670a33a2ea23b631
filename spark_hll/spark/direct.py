"""`direct=True`: Spark says which files and rows, and tasks read them."""

from collections.abc import Callable

from pyspark.sql import DataFrame

from spark_hll.spark import reduction
from spark_hll.spark.reduction import Recipe
from spark_hll.spark.scans import plans
from spark_hll.spark.scans.samples import Sample


def sketch_directly(
    rows: DataFrame, recipe: Recipe, by_spark: Callable[[DataFrame, Recipe], DataFrame]
) -> DataFrame:
    """As `reduction.sketch_rows`, or else `NeedsSpark`. `by_spark` sketches what is left to it."""
    scan, table = plans.describe(rows)
    sample = Sample.of_listed(table.files)
    sample.check(scan)
    reading = rows.sparkSession, scan, table.files, sample.read_share(scan)
    if table.rest is None:
        return reduction.sketch_files(*reading, recipe)
    recipe = recipe._replace(confidence=None)
    both = reduction.sketch_files(*reading, recipe).union(by_spark(table.rest, recipe))
    return reduction.merge_rows(both, recipe.labels)
