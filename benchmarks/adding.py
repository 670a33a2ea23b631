"""`hll.merge_into`: one more day in a long history, beside the same in a short one."""

import shutil
import uuid
from collections.abc import Callable
from itertools import count

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from benchmarks.lake import WAREHOUSE
from benchmarks.timing import Timing, race

_GROUPS, _USERS, _COMMITS = 20, 50_000, 10


def a_day(spark: SparkSession, kind: str, days: int) -> dict[str, Timing]:
    """Time the call for a history of ten days, and for one of `days`. Each round adds a new day."""
    sketches = [(n, hll.Sketch().update(range(n, n + _USERS)).to_bytes()) for n in range(_GROUPS)]
    one_day = spark.createDataFrame(sketches, "site int, sketch binary").localCheckpoint()
    home = f"adding_{uuid.uuid4().hex}"

    def batch(start: int, stop: int) -> DataFrame:
        day = F.date_add(F.lit("2020-01-01"), F.col("id").cast("int")).alias("day")
        return spark.range(start, stop).select(day).crossJoin(one_day)

    def history(name: str, length: int) -> Callable[[], tuple[str, int]]:
        table = f"ice.{home}.{name}" if kind == "Iceberg" else str(WAREHOUSE / home / name)
        for start in range(0, length, step := length // _COMMITS):
            hll.merge_into(batch(start, start + step), table, partition_by="day", using=kind)
        new_days = count(length)

        def add() -> tuple[str, int]:
            day = next(new_days)
            hll.merge_into(batch(day, day + 1), table)
            return table, day + 1

        return add

    def check(_: str, result: tuple[str, int]) -> None:
        table, length = result
        assert spark.read.format(kind.lower()).load(table).count() == length * _GROUPS

    try:
        rivals = {"small": history("small", 10), "large": history("large", days)}
        return race(rivals, check, seconds_each=30)
    finally:
        shutil.rmtree(WAREHOUSE / home, ignore_errors=True)
