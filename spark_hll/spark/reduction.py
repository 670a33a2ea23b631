"""The Arrow aggregator's plan: partial sketches in each partition, one shuffle, one reduction."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.core.registers import DEFAULT_PRECISION
from spark_hll.spark import builtins
from spark_hll.spark.arguments import is_collated, schema_by_position
from spark_hll.spark.runs import map_runs
from spark_hll.workers import parcels, tasks
from spark_hll.workers.batches import Batches, column_names
from spark_hll.workers.imports import forget_spark_archives
from spark_hll.workers.parquet.reader import read_shares
from spark_hll.workers.parquet.scan import Scan


def sketch_rows(
    rows: DataFrame, labels: int, key_widths: Sequence[int], precision: int
) -> DataFrame:
    """From rows (labels, then the parts of each key) to a row (labels, sketches) for each group."""
    return _sketch(rows, iter, nullable(rows.schema.fields[:labels]), key_widths, precision)


def sketch_files(
    shares: DataFrame,
    scan: Scan,
    labels: Sequence[T.StructField],
    key_widths: Sequence[int],
    precision: int,
) -> DataFrame:
    """`sketch_rows`, for the rows that tasks read from their shares of some files."""
    return _sketch(shares, partial(read_shares, scan=scan), labels, key_widths, precision)


def merge_rows(rows: DataFrame, labels: Sequence[T.StructField]) -> DataFrame:
    """From rows (labels, sketches) to one for each group."""
    fold = partial(tasks.merge_partition, labels=len(labels))
    return _aggregate(rows, fold, labels, len(rows.columns) - len(labels), DEFAULT_PRECISION)


def nullable(labels: Sequence[T.StructField]) -> list[T.StructField]:
    """These labels, for a result in which any may be NULL."""
    return [T.StructField(label.name, label.dataType) for label in labels]


def _sketch(
    df: DataFrame,
    rows_of: Callable[[Batches], Batches],
    labels: Sequence[T.StructField],
    key_widths: Sequence[int],
    precision: int,
) -> DataFrame:
    count = len(labels)

    def fold(batches: Batches) -> Batches:
        return tasks.sketch_partition(rows_of(batches), count, key_widths, precision)

    return _aggregate(df, fold, labels, len(key_widths), precision)


def _aggregate(
    df: DataFrame,
    fold: Callable[[Batches], Batches],
    label_fields: Sequence[T.StructField],
    sketches: int,
    precision: int,
) -> DataFrame:
    """Fold each partition into partial sketches, and merge those into one row for each group.

    Both have labels and then sketches, named by position. `precision` is for a group with none.
    """
    label_types = [field.dataType for field in label_fields]
    labels, types = len(label_types), [*label_types, *[T.BinaryType()] * sketches]
    names = column_names(len(types))

    def send(batches: Batches) -> Iterator[pa.RecordBatch]:
        yield from parcels.pack(fold(batches), labels)
        forget_spark_archives()

    def receive(batches: Batches) -> Iterator[pa.RecordBatch]:
        yield from tasks.reduce_buckets(parcels.unpack(batches), labels)
        forget_spark_archives()

    sent = df.mapInArrow(send, _parcel_schema(label_types, sketches))
    sent = sent.repartition("_0").sortWithinPartitions("_0") if labels else sent.repartition(1)
    schema = schema_by_position(types)
    for field, label in zip(schema.fields, label_fields, strict=False):
        field.nullable = label.nullable
    merged = sent.mapInArrow(receive, schema)
    if any(map(is_collated, label_types)):
        # So far each spelling is a group. Only Spark knows which of them are equal.
        merged = map_runs(
            merged, names[:labels], [], partial(tasks.merge_runs, labels=labels), types
        )

    def finished(name: str) -> Column:
        # An aggregate gives a row even when there was no input.
        column = F.col(name) if labels else F.first(name)
        return builtins.or_empty(column, precision).alias(name)

    return merged.select(*names[:labels], *map(finished, names[labels:]))


def _parcel_schema(label_types: Sequence[T.DataType], sketches: int) -> T.StructType:
    """The schema of what `parcels.pack` yields."""
    columns = [*label_types, *[T.BinaryType()] * sketches]
    return schema_by_position([T.IntegerType(), *map(T.ArrayType, columns)])
