"""From Parquet rows to distinct counts: our routes, Spark's, and the cost of only reading."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from benchmarks import data, extra_fast
from benchmarks.timing import Timing, race
from spark_hll import functions as H
from spark_hll.aggregate import in_pipelines
from spark_hll.core.formats import FORMATS
from spark_hll.core.schemes import Scheme
from spark_hll.spark.sessions import BATCH_BYTES_SETTING, NO_BATCH_LIMIT
from spark_hll.workers import kernels
from spark_hll.workers.arrow_batches import Batches, record_batch

CASES = [*(("long", label) for label in data.GROUPS), ("string", "100"), ("uuid", "2,000")]
# Ten times the rows, with and without the extra `fast`. Spark's aggregate has its better setting.
LARGE_CASES = {
    ("long", "100"): ["hll_sketch_agg"],
    ("long", "2,000"): ["tuned"],
    ("long", "100,000"): [],
    ("string", "2,000"): [],
}
FORMAT_CASES = [("long", "100"), ("long", "2,000")]
PIPELINE_KEYS = {"long": "long", "string": "string", "timestamp": "timestamp_seconds(long)"}
Route = Callable[[], pa.Table | None]


def rivals(key: str, label: str) -> list[str]:
    """The routes to time in a case. Up to 128 groups, tuning changes nothing."""
    names = ["sketch_parquet", "hll_sketch_agg", "read"]
    if label not in ("1", "100"):
        names += ["tuned"]
    if key == "long":
        names += ["sketch", "unchecked"]
    if (key, label) == ("long", "2,000"):
        names += ["transfer", "unchecked transfer", "approx", "exact"]
    return names


def with_setting(spark: SparkSession, name: str, value: str, route: Route) -> Route:
    """The route, with a setting that no rival has."""

    def run() -> pa.Table | None:
        spark.conf.set(name, value)
        try:
            return route()
        finally:
            spark.conf.unset(name)

    return run


def tuned(spark: SparkSession, route: Route) -> Route:
    """Spark's aggregate, allowed 200,000 groups instead of 128 before it turns to sorting."""
    threshold = "spark.sql.objectHashAggregate.sortBased.fallbackThreshold"
    return with_setting(spark, threshold, "200000", route)


def measure(
    spark: SparkSession,
    folder: str,
    key: str,
    group: str | None,
    names: Sequence[str],
    precision: int = 14,
) -> dict[str, Timing]:
    """Time these routes from the call to the last estimate, after warming them on a sample."""
    truth = data.exact_counts(folder, group)

    def check(name: str, result: pa.Table | None) -> None:
        if result is not None:
            found = (result.sort_by(group) if group else result)["n"].to_numpy()
            error = np.sqrt(np.mean((found / truth - 1) ** 2))
            assert error <= (0 if name == "exact" else 4 * 1.04 / 2 ** (precision / 2)), name

    full = _routes(spark, folder, key, group, precision)
    sample = _routes(spark, data.sample(folder), key, group, precision)

    def start_workers(name: str) -> None:
        if "fast" in names and name in ("fast", "sketch_parquet", "read"):
            extra_fast.start_workers(spark, with_loops=name == "fast")

    timed, warm_ups = {name: full[name] for name in names}, [sample[name] for name in names]
    return race(timed, check, warm_ups, before_each=start_workers)


def formats(spark: SparkSession, folder: str, key: str, group: str | None) -> dict[str, Timing]:
    """Time a direct read into each format's sketches, at its own default precision."""
    truth, by = data.exact_counts(folder, group), [group] if group else []

    def built(path: str, name: str) -> Route:
        return lambda: hll.sketch(
            spark.read.parquet(path), key, by=by, direct=True, format=name
        ).toArrow()

    def check(name: str, result: pa.Table) -> None:
        sketches = (result.sort_by(group) if group else result)["sketch"].combine_chunks()
        error = np.sqrt(np.mean((kernels.estimate(sketches).to_numpy() / truth - 1) ** 2))
        assert error <= 4 * 1.04 / 2 ** (hll.Sketch(format=name).precision / 2), name

    warm_ups = [built(data.sample(folder), name) for name in FORMATS]
    return race({name: built(folder, name) for name in FORMATS}, check, warm_ups)


def many_keys(spark: SparkSession, folder: str) -> dict[str, Timing]:
    """A direct read of every column as a key of its own, for its memory."""
    events = spark.read.parquet(folder)
    keys, count = {name: name for name in events.columns}, events.count()

    def check(name: str, result: pa.Table) -> None:
        found = kernels.estimate(pa.concat_arrays([one.combine_chunks() for one in result.columns]))
        assert np.allclose(found, count, rtol=5 * 1.04 / 2**7), name

    with extra_fast.in_workers(spark, SPARK_HLL_CASE="many keys"):
        return race({"direct": lambda: hll.sketch_parquet(spark, folder, keys).toArrow()}, check)


def pipeline(spark: SparkSession, folder: str, label: str) -> dict[str, Timing]:
    """The plan that `hll.sketch` has in a pipeline, beside its usual one and `H.sketch_agg`."""
    expression, truth = PIPELINE_KEYS[label], data.exact_counts(folder, "g100")

    def rivals(path: str) -> dict[str, Route]:
        events = spark.read.parquet(path).selectExpr("g100", f"{expression} AS key")
        plans: dict[str, Callable[[], DataFrame]] = {
            "pipeline": lambda: in_pipelines.sketch(
                events, {"sketch": ["key"]}, "g100", Scheme(14)
            ),
            "sketch": lambda: hll.sketch(events, "key", by="g100"),
        }
        if label != "timestamp":
            plans["sketch_agg"] = lambda: events.groupBy("g100").agg(H.sketch_agg("key"))
        return {name: partial(lambda plan: plan().toArrow(), plan) for name, plan in plans.items()}

    def check(name: str, result: pa.Table) -> None:
        found = kernels.estimate(result.sort_by("g100")[1].combine_chunks()).to_numpy()
        assert np.sqrt(np.mean((found / truth - 1) ** 2)) <= 4 * 1.04 / 2**7, name

    return race(rivals(folder), check, rivals(data.sample(folder)).values(), rounds=3)


def _routes(
    spark: SparkSession, path: str, key: str, group: str | None, precision: int
) -> dict[str, Route]:
    by = [group] if group else []

    def estimates(sketches: DataFrame) -> pa.Table:
        return sketches.select(*by, H.estimate("sketch").alias("n")).toArrow()

    def aggregated(column: Column) -> pa.Table:
        return spark.read.parquet(path).groupBy(*by).agg(column.alias("n")).toArrow()

    def plain() -> pa.Table:
        return estimates(hll.sketch(spark.read.parquet(path), key, by=by, precision=precision))

    def built_in() -> pa.Table:
        return aggregated(F.hll_sketch_estimate(F.hll_sketch_agg(key, precision)))

    def transfer() -> None:
        _bare_transfer(spark.read.parquet(path).select(*by, key))

    def direct() -> pa.Table:
        return estimates(hll.sketch_parquet(spark, path, key, by=by, precision=precision))

    def with_numba() -> pa.Table:
        with extra_fast.in_workers(spark, PYTHONPATH=""):
            return direct()

    unchecked = partial(with_setting, spark, BATCH_BYTES_SETTING, NO_BATCH_LIMIT)
    return {
        "sketch_parquet": direct,
        "fast": with_numba,
        "sketch": plain,
        "unchecked": unchecked(plain),
        "hll_sketch_agg": built_in,
        "tuned": tuned(spark, built_in),
        # Spark takes ceil(2 · log2(1.106 / rsd)) as its precision.
        "approx": lambda: aggregated(F.approx_count_distinct(key, 1.107 / 2 ** (precision / 2))),
        "exact": lambda: aggregated(F.count_distinct(key)),
        "read": lambda: _bare_read(spark, path, [*by, key]),
        "transfer": transfer,
        "unchecked transfer": unchecked(transfer),
    }


def _bare_transfer(rows: DataFrame) -> None:
    def count(batches: Batches) -> Iterator[pa.RecordBatch]:
        yield record_batch([pa.array([sum(batch.num_rows for batch in batches)], pa.int64())])

    rows.mapInArrow(count, "_0 long").toArrow()


def _bare_read(spark: SparkSession, path: str, columns: list[str]) -> None:
    files, tasks = sorted(Path(path).glob("*.parquet")), spark.sparkContext.defaultParallelism

    def count(batches: Batches) -> Iterator[pa.RecordBatch]:
        mine = [file for batch in batches for file in files[batch[0][0].as_py() :: tasks]]
        rows = [
            len(batch)
            for file in mine
            for batch in pq.ParquetFile(file, pre_buffer=False).iter_batches(
                1 << 18, columns=columns, use_threads=False
            )
        ]
        yield record_batch([pa.array(rows, pa.int64())])

    spark.range(0, tasks, 1, tasks).mapInArrow(count, "_0 long").toArrow()
