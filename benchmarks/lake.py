"""Delta and Iceberg tables: `direct=True` beside Spark's aggregate, and the time to plan."""

from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from benchmarks import data
from benchmarks.routes import Route, tuned
from benchmarks.timing import Timing, race

ON_SPARK_35 = pyspark.__version__.startswith("3.5")
# Old releases of Delta and Iceberg may not read what new ones write.
WAREHOUSE = data.FOLDER / ("lake35" if ON_SPARK_35 else "lake")
GROUPS = {"100": ["g100"], "2,000": ["g2000"], "30 days × 100": ["day", "g100"]}
DELETED = "Delta, 1% deleted"
ROWS = [*product(("Delta", "Iceberg"), GROUPS), (DELETED, "30 days × 100")]
# On Spark 3.5 the call without `direct` is timed too, and it is at its worst for few groups.
GROUPS_35 = {"10": ["g10"], "100": ["g100"], "2,000": ["g2000"]}
ROWS_35 = list(product(("Delta", "Iceberg"), GROUPS_35))
KINDS = ("Parquet", "Delta", "Iceberg")

_GONE = "pmod(xxhash64(`at`), 100) = 0"
# Any time of the first 22 hours of a day in New York's March, in which the clocks change.
_AT = """timestamp_micros(
    unix_micros(TIMESTAMP '2024-03-01 05:00:00Z')
    + g100k % 30 * 86400000000 + pmod(xxhash64(long, g1m), 79200000000))"""


def measure(spark: SparkSession, rows: int, kind: str, groups: list[str]) -> dict[str, Timing]:
    """Time from naming the table to the last estimate, and check against exact counts."""
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    name = _events(spark, rows, kind)
    by = [F.to_date("at").alias(group) if group == "day" else F.col(group) for group in groups]

    def aggregated(column: Column) -> pa.Table:
        return _collected(spark.table(name).groupBy(by).agg(column.alias("estimate")))

    def in_order(result: pa.Table) -> np.ndarray:
        return np.asarray(result.sort_by([(group, "ascending") for group in groups])["estimate"])

    suffix = "-deleted" if kind == DELETED else ""
    saved = WAREHOUSE / f"exact-{rows}-{'-'.join(groups)}{suffix}.npy"
    if not saved.exists():
        np.save(saved, in_order(aggregated(F.count_distinct("long"))))

    def check(rival: str, result: pa.Table) -> None:
        error = np.sqrt(np.mean((in_order(result) / np.load(saved) - 1) ** 2))
        assert error <= 1.2 * 1.04 / 2**7, rival

    def direct() -> pa.Table:
        return _collected(hll.count_distinct(spark.table(name), "long", by=by, direct=True))

    def plain() -> pa.Table:
        return _collected(hll.count_distinct(spark.table(name), "long", by=by))

    def built_in() -> pa.Table:
        return aggregated(F.hll_sketch_estimate(F.hll_sketch_agg("long", 14)))

    rivals: dict[str, Route] = {"direct": direct, "hll_sketch_agg": built_in}
    if ON_SPARK_35:
        rivals["plain"] = plain
    if groups not in (["g10"], ["g100"]):
        rivals["tuned"] = tuned(spark, built_in)
    # The JVM compiles Delta's planning, which all rivals share, only after several rounds.
    return race(rivals, check, [*rivals.values(), direct, direct])


def planning(spark: SparkSession, files: int, kind: str) -> dict[str, Timing]:
    """Time our whole call, and Spark's planning from the same table to its list of tasks."""
    load = _small_files(spark, files, kind)

    def by_spark() -> object:
        return load().select("day", "user")._jdf.queryExecution().toRdd().getNumPartitions()

    def ours() -> DataFrame:
        return hll.sketch(load(), "user", by="day", direct=True)

    assert hll.Sketch.from_bytes(hll.merge(ours()).collect()[0][0]) == hll.Sketch().update(
        range(files)
    )
    return race({"ours": ours, "spark": by_spark}, lambda name, result: None)


def _collected(result: DataFrame) -> pa.Table:
    """Spark 3.5 has no `toArrow`. Our results are small, so it takes no time to convert them."""
    return pa.Table.from_pandas(result.toPandas()) if ON_SPARK_35 else result.toArrow()


def _events(spark: SparkSession, rows: int, kind: str) -> str:
    """The name of a table with the events of the other benchmarks, as Spark writes it."""
    folder = WAREHOUSE / f"{'deleted' if kind == DELETED else kind.lower()}_{rows}"
    name = f"ice.{folder.name}" if kind == "Iceberg" else f"delta.`{folder}`"
    if not (folder / "_done").exists():
        events = spark.read.parquet(data.events(rows))
        columns = ["long", "g100 % 10 AS g10", "g100", "g2000", f"{_AT} AS at"]
        events = events.selectExpr(*columns).repartition(data.FILES)
        if kind == "Iceberg":
            events.writeTo(name).createOrReplace()
        else:
            writer = events.write.format("delta").mode("overwrite")
            writer.option("delta.enableDeletionVectors", True).save(str(folder))
        if kind == DELETED:
            spark.sql(f"DELETE FROM {name} WHERE {_GONE}")
        (folder / "_done").touch()
    return name


def _small_files(spark: SparkSession, files: int, kind: str) -> Callable[[], DataFrame]:
    """How to load a table of one row to a file, in 100 partitions."""
    folder = WAREHOUSE / f"small_{kind.lower()}_{files}"
    table = f"ice.{folder.name}_table"
    if not (folder / "_done").exists():
        _write_small_files(folder, files)
        if kind == "Delta":
            spark.sql(f"CONVERT TO DELTA parquet.`{folder}` PARTITIONED BY (day int)")
        elif kind == "Iceberg":
            spark.sql(
                f"CREATE TABLE {table} (user long, day int) USING iceberg PARTITIONED BY (day)"
            )
            spark.sql(f"CALL ice.system.add_files('{table}', '`parquet`.`{folder}`')")
        (folder / "_done").touch()
    if kind == "Iceberg":
        return lambda: spark.table(table)
    return lambda: spark.read.format(kind.lower()).load(str(folder))


def _write_small_files(folder: Path, files: int) -> None:
    for number in range(files):
        path = folder / f"day={number % 100}" / f"{number}.parquet"
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"user": [number]}), path)
