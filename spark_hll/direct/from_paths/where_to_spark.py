"""Apply the `where` of `sketch_parquet` to a DataFrame, when Spark reads the files."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from spark_hll.direct.expressions import operators
from spark_hll.direct.expressions.tree import Call, ColumnRef, Expression, Literal, holds, joined
from spark_hll.spark.arguments import quoted
from spark_hll.workers.arrow_batches import Batches, column_names
from spark_hll.workers.import_cache import as_task

_OPERATORS: dict[Any, Callable[..., Column]] = {
    operators.equal: operator.eq,
    operators.less: operator.lt,
    operators.negate: operator.invert,
    operators.is_null: F.isnull,
    operators.all_of: lambda *parts: _balanced(operator.and_, parts),
    operators.any_of: lambda *parts: _balanced(operator.or_, parts),
}
_MAX_PUSHED_FILTERS = 100
_spark_type = partial(from_arrow_type, prefer_timestamp_ntz=True)


def filtered(df: DataFrame, condition: Expression, wanted: Sequence[str]) -> DataFrame:
    """The rows that meet the condition, with at least the wanted columns.

    Spark evaluates the parts that exist in SQL, so it can prune by them. A task does the rest.
    """
    conjunction = joined(operators.all_of, [condition])
    parts = [_to_spark(part, df.schema) for part in filter(_is_sql, conjunction.arguments)]
    if len(parts) > _MAX_PUSHED_FILTERS:
        # Spark's optimizer would make one deep chain of them again, but not inside a COALESCE.
        others = _balanced(operator.and_, parts[_MAX_PUSHED_FILTERS:])
        parts[_MAX_PUSHED_FILTERS:] = [F.coalesce(others, F.lit(False))]
    df = df.where(_balanced(operator.and_, parts)) if parts else df
    return df if _is_sql(conjunction) else _filtered_in_task(df, conjunction, list(wanted))


def _filtered_in_task(df: DataFrame, condition: Expression, wanted: list[str]) -> DataFrame:
    computed: dict[ColumnRef, Column] = {}

    def with_sql_as_columns(expression: Expression) -> Expression:
        if isinstance(expression, Call) and not _is_sql(expression):
            arguments = tuple(map(with_sql_as_columns, expression.arguments))
            return replace(expression, arguments=arguments)
        column = ColumnRef(str(len(computed)), expression.type)
        computed[column] = _to_spark(expression, df.schema)
        return column

    task_condition, inputs = with_sql_as_columns(condition), list(computed)

    def keep_rows(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            arrays = zip(inputs, batch.columns[len(wanted) :], strict=True)
            columns = {column: array.cast(column.type) for column, array in arrays}
            kept = batch.filter(holds(task_condition, columns, batch.num_rows))
            yield pa.RecordBatch.from_arrays(kept.columns[: len(wanted)], wanted)

    rows = df.select(*map(quoted, wanted), *computed.values())
    schema = T.StructType(rows.schema.fields[: len(wanted)])
    return rows.toDF(*column_names(len(rows.columns))).mapInArrow(as_task(keep_rows), schema)


def _is_sql(expression: Expression) -> bool:
    if not isinstance(expression, Call):
        return True
    return expression.function is not operators.by_arrow and all(map(_is_sql, expression.arguments))


def _to_spark(expression: Expression, schema: T.StructType) -> Column:
    if isinstance(expression, Literal):
        return _literals(expression.value)[0]
    if isinstance(expression, ColumnRef):
        column, dtype = quoted(expression.name), schema[expression.name].dataType
        for step in expression.steps:
            assert isinstance(dtype, T.StructType)
            column, dtype = column.getField(dtype[step].name), dtype[step].dataType
        return column
    arguments = [_to_spark(argument, schema) for argument in expression.arguments]
    if expression.function in _OPERATORS:
        return _OPERATORS[expression.function](*arguments)
    if expression.function is operators.is_in:
        return arguments[0].isin(_literals(expression.options["values"]))
    return arguments[0].cast(_spark_type(expression.type))


def _balanced(join: Callable[..., Column], parts: Sequence[Column]) -> Column:
    """Join conditions in a shallow tree. A chain of thousands would overflow Spark's stack."""
    if not (half := len(parts) // 2):
        return parts[0]
    return join(_balanced(join, parts[:half]), _balanced(join, parts[half:]))


def _literals(values: pa.Array) -> list[Column]:
    """Most values are sent as text, which Python's time zone and rounding cannot change."""
    dtype = values.type
    if not (pa.types.is_binary(dtype) or pa.types.is_duration(dtype) or pa.types.is_null(dtype)):
        values = values.cast(pa.string())
    sent = [bytearray(value) if isinstance(value, bytes) else value for value in values.to_pylist()]
    return [F.lit(value).cast(_spark_type(dtype)) for value in sent]
