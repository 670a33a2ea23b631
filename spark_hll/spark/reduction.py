"""The Arrow aggregator's plan: partial sketches in each partition, one shuffle, one reduction."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.spark import builtins
from spark_hll.spark.arguments import is_collated, schema_by_position
from spark_hll.spark.runs import map_runs
from spark_hll.workers import parcels, tasks
from spark_hll.workers.batches import Batches, column_names


def sketch_rows(
    rows: DataFrame, labels: int, key_widths: Sequence[int], precision: int
) -> DataFrame:
    """From rows (labels, then the parts of each key) to a row (labels, sketches) for each group."""
    fold = partial(
        tasks.sketch_partition, labels=labels, key_widths=key_widths, precision=precision
    )
    label_types = [field.dataType for field in rows.schema.fields[:labels]]
    return aggregate(rows, fold, label_types, len(key_widths), precision)


def aggregate(
    df: DataFrame,
    fold: Callable[[Batches], Batches],
    label_types: Sequence[T.DataType],
    sketches: int,
    precision: int,
) -> DataFrame:
    """Fold each partition into partial sketches, and merge those into one row for each group.

    Both have labels and then sketches, named by position. `precision` is for a group with none.
    """
    labels, types = len(label_types), [*label_types, *[T.BinaryType()] * sketches]
    names = column_names(len(types))

    def send(batches: Batches) -> Iterator[pa.RecordBatch]:
        return parcels.pack(fold(batches), labels)

    def receive(batches: Batches) -> Iterator[pa.RecordBatch]:
        return tasks.reduce_buckets(parcels.unpack(batches), labels)

    sent = df.mapInArrow(send, _parcel_schema(label_types, sketches))
    sent = sent.repartition("_0").sortWithinPartitions("_0") if labels else sent.repartition(1)
    merged = sent.mapInArrow(receive, schema_by_position(types))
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
