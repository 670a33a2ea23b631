"""Plan a direct read of Parquet files on the driver."""

import math
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from spark_hll.core.registers import DEFAULT_PRECISION, check_precision
from spark_hll.spark import aggregator, reduction
from spark_hll.spark.arguments import (
    Columns,
    Keys,
    as_list,
    check_result_names,
    check_type,
    named_keys,
)
from spark_hll.spark.scans import partitions, stores
from spark_hll.spark.scans.catalog import Catalog
from spark_hll.spark.scans.listing import list_files
from spark_hll.spark.scans.schemas import arrow_type
from spark_hll.spark.sessions import parallelism, setting, spark_context
from spark_hll.workers import tasks
from spark_hll.workers.batches import Batches
from spark_hll.workers.parquet.columns import Source
from spark_hll.workers.parquet.scan import File, Scan

Location = str | os.PathLike[str]

_LEAST_TASK_BYTES, _MOST_TASK_BYTES = 1 << 20, 256 << 20
# Columns that compress to next to nothing still have rows to hash.
_LEAST_READ_SHARE = 1 / 16


def sketch_parquet(
    spark: SparkSession,
    path: Location | Sequence[Location],
    key: Keys,
    *,
    by: Columns = (),
    precision: int = DEFAULT_PRECISION,
    where: Any = None,
) -> DataFrame:
    """`sketch(spark.read.parquet(path), …)`, several times faster: tasks read the files themselves.

    Delta, Iceberg and Hudi tables and streaming sinks are refused: their files are not the table.

    Parameters
    ----------
    spark : SparkSession
    path : str, Path or list
        Files, folders or globs that the driver and the executors can all read: local or mounted,
        or on a store of `pyarrow.fs` such as ``s3://`` (also ``s3a://``) or ``gs://``.
    key, by, precision
        As in `sketch`. Only names are read directly; with a Column, Spark reads the files.
    where : pyarrow expression or list, optional
        The rows to count, such as ``[("year", ">=", 2024)]``. It prunes partitions and row groups.

    Examples
    --------
    >>> visits.write.partitionBy("page").parquet("visits")
    >>> home = hll.sketch_parquet(spark, "visits", "user", where=[("page", "=", "home")])
    >>> home.select(H.estimate("sketch")).first()[0]
    3
    """
    precision = check_precision(precision)
    keys, groups = named_keys(key), as_list(by)
    parts = [part for key_parts in keys.values() for part in key_parts]
    locations = [path] if isinstance(path, str | os.PathLike) else list(path)
    files = _list(spark, locations)
    names = [column for column in groups + parts if isinstance(column, str)]
    if len(names) < len(groups + parts):
        if where is not None:
            raise TypeError("with a Column in key or by, use hll.sketch on a filtered DataFrame")
        rows = spark.read.parquet(*(os.fspath(location) for location in locations))
        return aggregator.sketch(rows, key, by=by, precision=precision)

    partitioning = partitions.discover(spark, files)
    catalog = Catalog(files, partitioning.fields)
    paths, fields = zip(*map(catalog.find, names), strict=True)
    for index, field in enumerate(fields):
        check_type(field.name, field.dataType, as_key=index >= len(groups))
    labels = fields[: len(groups)]
    result_names = [*(field.name for field in labels), *keys]
    check_result_names(result_names)

    sources = [
        Source(*one) for one in zip(paths, (arrow_type(f.dataType) for f in fields), strict=True)
    ]
    scan = Scan(files, partitioning.values, sources, where=None)
    if where is not None:
        scan = _filtered(scan, where, catalog)
    read_share = catalog.byte_share({source.path for source in scan.all_sources})
    shares = _task_count(int(scan.edges()[-1]), read_share, parallelism(spark))
    fold = partial(
        tasks.sketch_partition,
        labels=len(groups),
        key_widths=list(map(len, keys.values())),
        precision=precision,
    )

    def task(numbers: Batches) -> Iterator[pa.RecordBatch]:
        mine = [share for batch in numbers for share in batch[0].to_pylist()]
        return fold(rows for share in mine for rows in scan.read(share, shares))

    numbers, label_types = spark.range(0, shares, 1, shares), [field.dataType for field in labels]
    sketches = reduction.aggregate(numbers, task, label_types, len(keys), precision)
    return sketches.toDF(*result_names)


def _list(spark: SparkSession, locations: list[Location]) -> list[File]:
    spark_context(spark)
    located = [stores.locate(location, partial(setting, spark)) for location in locations]
    files = [file for store, pattern in located for file in list_files(store, pattern)]
    if not files:
        raise FileNotFoundError(
            f"there are no data files in {[pattern for _, pattern in located]}; as in Spark, "
            "subfolders are read only if named column=value, or matched by a glob such as /*"
        )
    return sorted(files, key=lambda file: file.path)


def _filtered(scan: Scan, where: Any, catalog: Catalog) -> Scan:
    from spark_hll.spark.scans import filters  # It imports pyarrow.dataset, which is slow.

    parsed = filters.parse(where, catalog)
    kept = filters.surviving_files(parsed, scan.partition_values, len(scan.files))
    rows = pa.array(kept, pa.int64())
    values = {name: column.take(rows) for name, column in scan.partition_values.items()}
    return Scan([scan.files[index] for index in kept], values, scan.sources, parsed)


def _task_count(size: int, read_share: float, cores: int) -> int:
    """Whole waves of tasks, as few as keep each task short, and none with next to nothing."""
    waves = math.ceil(size * max(read_share, _LEAST_READ_SHARE) / (cores * _MOST_TASK_BYTES))
    return max(1, min(waves * cores, size // _LEAST_TASK_BYTES))
