"""Cut files into shares, and give each task its own."""

import math

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from spark_hll.direct.scan_spec import Files, InputSplit
from spark_hll.spark.jvm.py4j_batch import OBJECT, Java
from spark_hll.spark.sessions import parallelism, spark_context

# Opening a file costs about as much as reading this many bytes.
_OPEN_COST = 64 << 10
_LEAST_TASK_BYTES, _MOST_TASK_BYTES = 1 << 20, 256 << 20
# Columns that compress to next to nothing still have rows to hash.
_LEAST_READ_SHARE = 1 / 16
_SCHEMA = "number int, share binary"


def assign(spark: SparkSession, files: Files, read_fraction: float) -> tuple[DataFrame, int]:
    """A partition for each share, which holds it as bytes, and how many there are."""
    cores = parallelism(spark)
    size = sum(file.size + _OPEN_COST for file in files.files)
    packed = [share.pack() for share in cut(files, task_count(size, read_fraction, cores))]
    rows = _local_table(spark, list(enumerate(packed)))
    if len(packed) > cores:
        rows = rows.repartitionByRange(len(packed), "number")
    return rows.select("share"), len(packed)


def cut(files: Files, count: int) -> list[InputSplit]:
    """Lay the files end to end, and cut them into equal shares.

    A row group belongs to the share that holds its middle, so no footer is needed here.
    """
    edges = np.cumsum([0, *(file.size + _OPEN_COST for file in files.files)])
    shares = []
    for number in range(count):
        start, stop = (int(edges[-1]) * end // count for end in (number, number + 1))
        mine = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start))
        spans = [range(start - edge, stop - edge) for edge in edges[mine].tolist()]
        shares.append(InputSplit(files.take(mine.tolist()), spans))
    return shares


def task_count(size: int, read_fraction: float, cores: int) -> int:
    """Whole waves of tasks, as few as keep each task short, and none with next to nothing."""
    waves = math.ceil(size * max(read_fraction, _LEAST_READ_SHARE) / (cores * _MOST_TASK_BYTES))
    return max(1, min(waves * cores, size // _LEAST_TASK_BYTES))


def _local_table(spark: SparkSession, rows: list[tuple[int, bytes]]) -> DataFrame:
    """Spark deals the rows of such a table out to its cores, and sends no task the others."""
    if not spark_context(spark):
        return spark.createDataFrame([(n, bytearray(share)) for n, share in rows], _SCHEMA)
    # Here createDataFrame would make an RDD, which costs every task another Python worker.
    java = Java(spark)
    made = [java["org.apache.spark.sql.RowFactory"].create(java.array(OBJECT, row)) for row in rows]
    schema = java["org.apache.spark.sql.types.StructType"].fromDDL(_SCHEMA)
    return DataFrame(java.session.createDataFrame(made, schema), spark)
