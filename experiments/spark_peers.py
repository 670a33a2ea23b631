"""Real keys in a local Spark: our counts and intersections beside those of its own functions."""

import math
import os
import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from experiments.report import Report, percent, progress
from experiments.trials import relative_rmse
from spark_hll import functions as H

COUNT_PRECISION = 12
COUNT_SIZES = (100, 1000, 10_000, 20_000, 100_000)
COUNT_TRIALS = 400
PARTS = 4

OVERLAP_PRECISION = 14
# The theta sketches that are next smaller and next larger than ours when stored.
THETA_LG_ENTRIES = (10, 11)
OVERLAP_TRIALS = 200
LARGE = 100_000
OVERLAPS = (
    *((LARGE, LARGE, shared) for shared in (LARGE, 10_000, 3000, 1000, 100)),
    (1000, LARGE, 1000),
)


def count_estimates(spark: SparkSession, n: int, trials: int) -> pd.DataFrame:
    """Count `trials` disjoint sets of n keys in three ways."""
    keys = spark.range(n * trials).selectExpr("id", f"id div {n} as trial", f"id % {PARTS} as part")
    parts = hll.sketch(keys, "id", by=["trial", "part"], precision=COUNT_PRECISION)
    ours = hll.merge(parts, by="trial").select("trial", H.estimate("sketch").alias("ours"))
    builtin = (
        keys.groupBy("trial", "part")
        .agg(F.hll_sketch_agg("id", COUNT_PRECISION).alias("sketch"))
        .groupBy("trial")
        .agg(F.hll_sketch_estimate(F.hll_union_agg("sketch")).alias("builtin"))
    )
    # Spark takes the precision ceil(2 log2(1.106 / rsd)).
    rsd = 1.107 / math.sqrt(1 << COUNT_PRECISION)
    approximate = keys.groupBy("trial").agg(
        F.approx_count_distinct("id", rsd).alias("approx_count_distinct")
    )
    return _collect(ours.join(builtin, "trial").join(approximate, "trial").drop("trial"))


def overlap_estimates(
    spark: SparkSession, cases: Sequence[tuple[int, int, int]], trials: int
) -> pd.DataFrame:
    """Intersect pairs of sizes (only_a, only_b, intersection) with HLL and with theta sketches."""
    # Each region of a given size is sketched once in a trial, and serves every case that has it.
    regions = sorted({region for sizes in cases for region in enumerate(sizes)})
    starts = np.cumsum([0, *(size for _, size in regions)]).tolist()
    region = sum((F.col("id") % starts[-1] >= start).cast("int") for start in starts[1:])
    keys = spark.range(trials * starts[-1]).withColumns(
        {"trial": F.expr(f"id div {starts[-1]}"), "region": F.lit(0) + region}
    )
    by = ["trial", "region"]
    theta = F.expr(f"theta_sketch_agg(id, {max(THETA_LG_ENTRIES)}) as theta")
    sketches = hll.sketch(keys, "id", by=by, precision=OVERLAP_PRECISION)
    sketches = sketches.join(keys.groupBy(*by).agg(theta), by).localCheckpoint()

    def side(own: int, name: str) -> DataFrame:
        members = [
            (case, regions.index((part, sizes[part])))
            for case, sizes in enumerate(cases)
            for part in (own, 2)
        ]
        chosen = sketches.join(spark.createDataFrame(members, "case int, region int"), "region")
        return chosen.groupBy("case", "trial").agg(
            H.merge_agg("sketch").alias(name),
            *(F.expr(f"theta_union_agg(theta, {lg}) as {name}{lg}") for lg in THETA_LG_ENTRIES),
        )

    pairs = side(0, "a").join(side(1, "b"), ["case", "trial"])
    return _collect(
        pairs.select(
            "case",
            H.intersection_size("a", "b").alias("ml"),
            H.joint("a", "b", "inclusion_exclusion")["intersection"].alias("inclusion_exclusion"),
            *(
                F.expr(f"theta_sketch_estimate(theta_intersection(a{lg}, b{lg})) as theta{lg}")
                for lg in THETA_LG_ENTRIES
            ),
            F.length("b").alias("bytes"),
            *(F.length(f"b{lg}").alias(f"bytes{lg}") for lg in THETA_LG_ENTRIES),
        )
    )


def _collect(df: DataFrame) -> pd.DataFrame:
    return pd.DataFrame(df.collect(), columns=df.columns, dtype=float)


def run(report: Report) -> None:
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    spark = (
        SparkSession.builder.master("local[2]")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    try:
        _tabulate_counts(report, spark)
        _tabulate_overlaps(report, spark)
    finally:
        spark.stop()


def _tabulate_counts(report: Report, spark: SparkSession) -> None:
    rows = []
    for n in progress(COUNT_SIZES, "counts in Spark"):
        estimates = count_estimates(spark, n, report.trials(COUNT_TRIALS)).to_numpy().T
        errors = [(relative_rmse(column, n), column.mean() / n - 1) for column in estimates]
        rows.append([f"{n:,}", *(f"{rmse:.2%} ({percent(mean, 2)})" for rmse, mean in errors)])
    header = ["distinct keys", "spark-hll", "merged `hll_sketch_agg`", "`approx_count_distinct`"]
    report.table("spark counts", header, rows)


def _tabulate_overlaps(report: Report, spark: SparkSession) -> None:
    if not spark.catalog.functionExists("theta_sketch_agg"):
        raise SystemExit(f"theta sketches need Spark 4.1 or later, not {spark.version}")
    estimates = overlap_estimates(spark, OVERLAPS, report.trials(OVERLAP_TRIALS))
    methods = ["ml", "inclusion_exclusion", *(f"theta{lg}" for lg in THETA_LG_ENTRIES)]
    rows = []
    for case, sizes in enumerate(OVERLAPS):
        found = estimates[estimates["case"] == case][methods].to_numpy().T
        errors = [percent(relative_rmse(column, sizes[2])) for column in found]
        rows.append([*(f"{size:,}" for size in sizes), *errors])
    ours, *thetas = (f"{size / 1000:.1f} kB" for size in estimates.filter(like="bytes").mean())
    header = ["only A", "only B", "A ∩ B", f"joint ML, {ours}", f"inclusion–exclusion, {ours}"]
    report.table("spark overlaps", [*header, *(f"theta, {size}" for size in thetas)], rows)
