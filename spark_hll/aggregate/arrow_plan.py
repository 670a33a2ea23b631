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
from spark_hll.direct.reader.reader import read_shares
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


class Recipe(NamedTuple):
    """What to make of rows (labels, then the parts of each key). Each key has its scheme.

    With a `confidence`, the one key's sketches are wanted only for their counts. Where that spares
    a pass through Python, the result then has a struct of those in place of each sketch.
    """

    labels: Sequence[T.StructField]
    key_widths: Sequence[int]
    schemes: Sequence[Scheme]
    confidence: float | None = None


def sketch_rows(rows: DataFrame, recipe: Recipe) -> DataFrame:
    """A row (labels, sketches) for each group."""
    return _aggregate(rows, _fold(iter, recipe), recipe)


def sketch_files(
    spark: SparkSession, scan: Scan, files: Files, read_share: float, recipe: Recipe
) -> DataFrame:
    """`sketch_rows`, for rows that tasks read themselves. `read_share` of the files is read."""
    dealt, count = splits.dealt(spark, files, read_share)
    fold = _fold(partial(read_shares, scan=scan), recipe)
    return _aggregate(dealt, fold, recipe, reducers=count if count <= _FEW_TASKS else None)


def merge_rows(
    rows: DataFrame, labels: Sequence[T.StructField], budget: int = aggregation.MEMORY_BUDGET
) -> DataFrame:
    """From rows (labels, sketches) to one for each group."""
    count = len(rows.columns) - len(labels)
    recipe = Recipe(labels, [1] * count, [Scheme(DEFAULT_PRECISION)] * count)
    return _aggregate(
        rows, partial(aggregation.merge_partition, labels=len(labels), budget=budget), recipe
    )


def _fold(rows_of: _Step, recipe: Recipe) -> _Step:
    labels, widths, schemes = len(recipe.labels), recipe.key_widths, recipe.schemes
    return lambda batches: aggregation.sketch_partition(rows_of(batches), labels, widths, schemes)


def _aggregate(
    df: DataFrame, fold: _Step, recipe: Recipe, reducers: int | None = None
) -> DataFrame:
    """Fold each partition into partial sketches, and merge those into one row for each group.

    Both have labels and then sketches, named by position.
    """
    label_types = [field.dataType for field in recipe.labels]
    labels, types = len(label_types), [*label_types, *[T.BinaryType()] * len(recipe.key_widths)]
    names, collated = column_names(len(types)), any(map(is_collated, label_types))
    # Otherwise there is more to do after the reducers, which needs the sketches.
    confidence = recipe.confidence if labels and not collated else None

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
    for field, label in zip(schema.fields, recipe.labels, strict=False):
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

    return merged.select(*names[:labels], *map(finished, names[labels:], recipe.schemes))
