"""`spark-hll inspect`: what a column of stored sketches holds, and which rows are damaged."""

from __future__ import annotations

from argparse import Namespace

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from spark_hll import functions as H
from spark_hll.cli.console import show, table
from spark_hll.cli.errors import CommandError
from spark_hll.cli.input.sources import Input
from spark_hll.cli.output import print_rows
from spark_hll.core.formats import scheme_of
from spark_hll.spark import udfs
from spark_hll.spark.arguments import resolve_sketch
from spark_hll.spark.group_by import aggregated
from spark_hll.workers import kernels


def inspect(spark: SparkSession, source: Input, args: Namespace) -> None:
    """Print a row for each scheme. With damaged sketches, list their rows and fail."""
    stored = source.read_sketches(spark, labels=None)
    sketch, name, _ = resolve_sketch(stored, args.sketch)
    is_valid = H.is_valid(sketch)
    # Spark runs a UDF on every row, whatever `when` surrounds it, so its input is what is masked.
    sound = F.when(is_valid, sketch)
    facts = stored.select(
        F.when(sketch.isNull(), "null").when(is_valid, "valid").otherwise("damaged").alias("state"),
        F.abs(udfs.apply(kernels.scheme_code, sound)).alias("scheme"),
        F.length(sketch).alias("bytes"),
        H.estimate(sound).alias("estimate"),
    )
    summary = aggregated(
        facts,
        ["state", "scheme"],
        F.count("*").alias("sketches"),
        F.sum("bytes").alias("bytes"),
        F.min("estimate").alias("smallest"),
        F.max("estimate").alias("largest"),
    )
    rows = sorted(summary.collect(), key=lambda row: (row.state != "valid", row.state, row.scheme))
    schemes = [row.scheme and scheme_of(row.scheme) for row in rows]
    # The format is shown where there is another than ours.
    facets = ["name"] * any(one and one.is_foreign for one in schemes) + ["precision"]
    cells = [
        [row.state, *(getattr(scheme, facet, None) for facet in facets), *row[2:]]
        for row, scheme in zip(rows, schemes, strict=True)
    ]
    show(*table(["state", *["format", "precision"][-len(facets) :], *summary.columns[2:]], cells))

    if damaged := sum(row.sketches for row in rows if row.state == "damaged"):
        show("")
        start = F.substring(sketch, 1, 8)
        print_rows(stored.where(sketch.isNotNull() & ~is_valid).withColumn(name, start))
        raise CommandError(f"damaged sketches: {damaged:,}. Build the listed rows again.")
