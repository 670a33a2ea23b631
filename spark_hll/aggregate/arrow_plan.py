"""The Arrow aggregator's plan: partial sketches in each partition, one shuffle, one reduction."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.core.registers import DEFAULT_PRECISION
from spark_hll.core.schemes import Scheme
from spark_hll.direct import splits
from spark_hll.direct.reader.reader import read_splits
from spark_hll.direct.scan_spec import Files, Scan
from spark_hll.spark import native_aggregates
from spark_hll.spark.arguments import is_collated, schema_by_position
from spark_hll.spark.group_by import map_runs
from spark_hll.spark.udfs import COUNTS_TYPE
from spark_hll.workers import aggregation, shuffle_packing
from spark_hll.workers.arrow_batches import Batches, column_names
from spark_hll.workers.import_cache import as_task

_Step = Callable[[Batches], Batches]
# So few tasks get as many reducers: a shuffle file for each of Spark's 200 would slow a short job.
_FEW_TASKS = 16


class AggregationSpec(NamedTuple):
    """What to make of rows (labels, then the parts of each key). Each key has its scheme.

    With a `confidence`, the one key's sketches are wanted only for their counts. Where that spares
    a pass through Python, the result then has a struct of those in place of each sketch.
    """

    labels: Sequence[T.StructField]
    key_widths: Sequence[int]
    schemes: Sequence[Scheme]
    confidence: float | None = None


def sketch_rows(rows: DataFrame, spec: AggregationSpec) -> DataFrame:
    """A row (labels, sketches) for each group."""
    return _aggregate(rows, _fold(iter, spec), spec)


def sketch_files(
    spark: SparkSession, scan: Scan, files: Files, read_fraction: float, spec: AggregationSpec
) -> DataFrame:
    """`sketch_rows`, for rows that tasks read themselves. `read_fraction` of the files is read."""
    assigned, count = splits.assign(spark, files, read_fraction)
    fold = _fold(partial(read_splits, scan=scan), spec)
    return _aggregate(assigned, fold, spec, reducers=count if count <= _FEW_TASKS else None)


def merge_rows(
    rows: DataFrame, labels: Sequence[T.StructField], budget: int = aggregation.MEMORY_BUDGET
) -> DataFrame:
    """From rows (labels, sketches) to one for each group."""
    count = len(rows.columns) - len(labels)
    spec = AggregationSpec(labels, [1] * count, [Scheme(DEFAULT_PRECISION)] * count)
    return _aggregate(
        rows, partial(aggregation.merge_partition, labels=len(labels), budget=budget), spec
    )


def _fold(rows_of: _Step, spec: AggregationSpec) -> _Step:
    labels, widths, schemes = len(spec.labels), spec.key_widths, spec.schemes
    return lambda batches: aggregation.sketch_partition(rows_of(batches), labels, widths, schemes)


def _aggregate(
    df: DataFrame, fold: _Step, spec: AggregationSpec, reducers: int | None = None
) -> DataFrame:
    """Fold each partition into partial sketches, and merge those into one row for each group.

    Both have labels and then sketches, named by position.
    """
    label_types = [field.dataType for field in spec.labels]
    labels, types = len(label_types), [*label_types, *[T.BinaryType()] * len(spec.key_widths)]
    names, collated = column_names(len(types)), any(map(is_collated, label_types))
    # Otherwise there is more to do after the reducers, which needs the sketches.
    confidence = spec.confidence if labels and not collated else None

    def send(batches: Batches) -> Iterator[pa.RecordBatch]:
        return shuffle_packing.pack(fold(batches), labels)

    def receive(batches: Batches) -> Iterator[pa.RecordBatch]:
        merged = aggregation.reduce_buckets(shuffle_packing.unpack(batches, labels), labels)
        return aggregation.count_sketches(merged, confidence) if confidence else merged

    parcel = [T.IntegerType(), *map(T.ArrayType, label_types), *2 * types[labels:]]
    sent = df.mapInArrow(as_task(send), schema_by_position(parcel))
    if labels:
        sent = sent.repartition(reducers, "_0") if reducers else sent.repartition("_0")
    sent = sent.sortWithinPartitions("_0") if labels else sent.repartition(1)
    schema = schema_by_position([*label_types, COUNTS_TYPE] if confidence else types)
    for field, label in zip(schema.fields, spec.labels, strict=False):
        field.nullable = label.nullable
    merged = sent.mapInArrow(as_task(receive), schema)
    if confidence:
        return merged
    if collated:
        # So far each spelling is a group. Only Spark knows which of them are equal.
        merged = map_runs(
            merged, names[:labels], [], partial(aggregation.merge_runs, labels=labels), types
        )

    def finished(name: str, scheme: Scheme) -> Column:
        # An aggregate gives a row even when there was no input.
        column = F.col(name) if labels else F.first(name)
        return native_aggregates.or_empty(column, scheme).alias(name)

    return merged.select(*names[:labels], *map(finished, names[labels:], spec.schemes))
