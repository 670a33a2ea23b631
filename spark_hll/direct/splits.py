"""Cut files into input splits, and assign one to each task."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from spark_hll.direct.reader.reader import read_splits
from spark_hll.direct.scan_spec import Files, InputSplit, Scan
from spark_hll.spark.jvm.py4j_batch import OBJECT, Java
from spark_hll.spark.sessions import parallelism, spark_context
from spark_hll.workers.arrow_batches import Batches

# Opening a file costs about as much as reading this many bytes.
_OPEN_COST = 64 << 10
# Each task builds and shuffles a sketch of every group, so few long tasks beat many short ones.
_MIN_TASK_BYTES, _MAX_TASK_BYTES = 1 << 20, 1 << 30
# Columns that compress very well still have rows to hash.
_MIN_READ_FRACTION = 1 / 16
_SCHEMA = "number int, split binary"


class Assignment(NamedTuple):
    """`rows` has a packed input split in each partition, and `read` gives a task the scan's rows.

    With `scan=`, it reads another scan of the same files.
    The file systems travel inside `read`: Spark shows a function only by its name.
    """

    rows: DataFrame
    task_count: int
    cores: int
    read: Callable[..., Batches]


def assign(spark: SparkSession, scan: Scan, files: Files, read_fraction: float) -> Assignment:
    """Spread a scan that reads this fraction of the files' bytes over the session's cores."""
    stores: dict[bytes, int] = {}
    cores = parallelism(spark)
    size = sum(file.size + _OPEN_COST for file in files.files)
    splits = cut(files, task_count(size, read_fraction, cores), read_fraction)
    packed = [split.pack(stores) for split in splits]
    rows = _local_table(spark, list(enumerate(packed)))
    if len(packed) > cores:
        rows = rows.repartitionByRange(len(packed), "number")
    read = partial(read_splits, scan=scan, stores=list(stores))
    return Assignment(rows.select("split"), len(packed), cores, read)


def cut(files: Files, count: int, read_fraction: float = 1) -> list[InputSplit]:
    """Cut the bytes of all the files, taken in order, into input splits of equal size.

    A row group belongs to the split that holds its middle, so no footer is needed here.
    """
    edges = np.cumsum([0, *(file.size + _OPEN_COST for file in files.files)])
    splits = []
    for number in range(count):
        start, stop = (int(edges[-1]) * end // count for end in (number, number + 1))
        overlapping = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start))
        spans = [range(start - edge, stop - edge) for edge in edges[overlapping].tolist()]
        splits.append(InputSplit(files.take(overlapping.tolist()), spans, read_fraction))
    return splits


def task_count(size: int, read_fraction: float, cores: int) -> int:
    """The smallest multiple of `cores` that keeps each task short; fewer for a small input."""
    waves = math.ceil(size * max(read_fraction, _MIN_READ_FRACTION) / (cores * _MAX_TASK_BYTES))
    return max(1, min(waves * cores, size // _MIN_TASK_BYTES))


def _local_table(spark: SparkSession, rows: list[tuple[int, bytes]]) -> DataFrame:
    """Spark spreads a local relation over its cores, and sends each task only its own rows."""
    if not spark_context(spark):
        return spark.createDataFrame([(n, bytearray(split)) for n, split in rows], _SCHEMA)
    # Here createDataFrame would make an RDD, which costs every task another Python worker.
    java = Java(spark)
    factory = java["org.apache.spark.sql.RowFactory"]
    java_rows = [factory.create(java.array(OBJECT, row)) for row in rows]
    schema = java["org.apache.spark.sql.types.StructType"].fromDDL(_SCHEMA)
    return DataFrame(java.session.createDataFrame(java_rows, schema), spark)
