"""A filter of `sketch_parquet` on a DataFrame, for when Spark reads the files."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from spark_hll.direct.expressions import operators
from spark_hll.direct.expressions.tree import Call, Column, Expression, Literal, holds, joined
from spark_hll.spark.arguments import quoted
from spark_hll.workers.arrow_batches import Batches, column_names
from spark_hll.workers.import_cache import as_task

_OPERATORS: dict[Any, Any] = {
    operators.equal: operator.eq,
    operators.less: operator.lt,
    operators.negate: operator.invert,
    operators.is_null: F.isnull,
    operators.all_of: lambda *parts: reduce(operator.and_, parts),
    operators.any_of: lambda *parts: reduce(operator.or_, parts),
}


def filtered(df: DataFrame, condition: Expression, wanted: Sequence[str]) -> DataFrame:
    """At least these columns of the rows that the condition keeps.

    Spark computes, and prunes by, all that it has words for. Any rest is left to a task.
    """
    chain = joined(operators.all_of, [condition])
    for part in filter(_is_sql, chain.arguments):
        df = df.where(_column(part, df.schema))
    if _is_sql(chain):
        return df
    computed: dict[Column, SparkColumn] = {}

    def remainder(expression: Expression) -> Expression:
        if isinstance(expression, Call) and not _is_sql(expression):
            return replace(expression, arguments=tuple(map(remainder, expression.arguments)))
        column = Column(str(len(computed)), expression.type)
        computed[column] = _column(expression, df.schema)
        return column

    rest, tested = remainder(chain), list(computed)

    def keep(batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            arrays = zip(tested, batch.columns[len(wanted) :], strict=True)
            columns = {column: array.cast(column.type) for column, array in arrays}
            kept = batch.filter(holds(rest, columns, batch.num_rows))
            yield pa.RecordBatch.from_arrays(kept.columns[: len(wanted)], list(wanted))

    rows = df.select(*map(quoted, wanted), *computed.values())
    schema = T.StructType(rows.schema.fields[: len(wanted)])
    return rows.toDF(*column_names(len(rows.columns))).mapInArrow(as_task(keep), schema)


def _is_sql(expression: Expression) -> bool:
    if not isinstance(expression, Call):
        return True
    return expression.function is not operators.by_arrow and all(map(_is_sql, expression.arguments))


def _column(expression: Expression, schema: T.StructType) -> SparkColumn:
    if isinstance(expression, Literal):
        return _literals(expression.value)[0]
    if isinstance(expression, Column):
        column, kind = quoted(expression.name), schema[expression.name].dataType
        for step in expression.steps:
            assert isinstance(kind, T.StructType)
            column, kind = column.getField(kind[step].name), kind[step].dataType
        return column
    arguments = [_column(argument, schema) for argument in expression.arguments]
    if expression.function in _OPERATORS:
        result: SparkColumn = _OPERATORS[expression.function](*arguments)
        return result
    if expression.function is operators.is_in:
        return arguments[0].isin(_literals(expression.options["values"]))
    return arguments[0].cast(_spark_type(expression.type))


def _literals(values: pa.Array) -> list[SparkColumn]:
    """Times and fractions go as text, which no zone or rounding of Python's can change."""
    as_they_are = pa.types.is_binary(values.type) or pa.types.is_duration(values.type)
    spelled = values if as_they_are or pa.types.is_null(values.type) else values.cast(pa.string())
    plain = [bytearray(one) if isinstance(one, bytes) else one for one in spelled.to_pylist()]
    return [F.lit(value).cast(_spark_type(values.type)) for value in plain]


def _spark_type(kind: pa.DataType) -> T.DataType:
    return from_arrow_type(kind, prefer_timestamp_ntz=True)
