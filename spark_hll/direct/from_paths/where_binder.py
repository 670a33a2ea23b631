"""Bind a parsed `where` to a table's columns, with the meaning that it has in Spark SQL."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
from pyarrow import types
from pyspark.sql import SparkSession

from spark_hll.core.arrow_buffers import is_bytes
from spark_hll.direct import jvm_timezones
from spark_hll.direct.expressions import casts, operators
from spark_hll.direct.expressions.timezones import INSTANT, WALL_TIME, Zone
from spark_hll.direct.expressions.tree import (
    Call,
    ColumnRef,
    Expression,
    Literal,
    compared,
    flattened,
    joined,
    negated,
)
from spark_hll.direct.from_paths.column_lookup import TableColumns
from spark_hll.direct.from_paths.where_parser import FunctionCall, Node, ParsedWhere
from spark_hll.direct.spark_types import arrow_type
from spark_hll.workers.fallback import NeedsSpark

_SIGNS = {
    "equal": "=",
    "not_equal": "!=",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
}
_CHAINS = {"and_kleene": operators.all_of, "or_kleene": operators.any_of}
# To compare two of these types, Spark casts to the one that comes later in the list.
_TIME_TYPES = [pa.date32(), WALL_TIME, INSTANT]
_MAX_DECIMAL_DIGITS = 38
_NULL = Literal(pa.nulls(1, pa.bool_()))


def bind(
    spark: SparkSession, where: ParsedWhere, columns: TableColumns, zone: Callable[[], Zone]
) -> Expression:
    """The condition on these columns. `zone` is called only if a column's cast needs it."""
    try:
        return _Binder(spark, where, columns, zone).condition(where.root)
    except NeedsSpark:
        raise
    except (ValueError, TypeError, pa.ArrowException) as error:
        schema = ", ".join(f"{f.name}: {arrow_type(f.dataType)}" for f in columns.fields)
        cause = str(error).splitlines()[0]
        raise ValueError(f"where does not fit the columns ({schema}): {cause}") from None


@dataclass
class _Binder:
    spark: SparkSession
    where: ParsedWhere
    columns: TableColumns
    zone: Callable[[], Zone]

    def condition(self, node: Node) -> Expression:
        bound = self._bind(node)
        if bound.type not in (pa.bool_(), pa.null()):
            raise TypeError(f"a condition must be true or false, not of type {bound.type}")
        return bound if bound.type == pa.bool_() else _NULL

    def _bind(self, node: Node) -> Expression:
        if isinstance(node, FunctionCall):
            return self._with_sql_meaning(node) or self._with_arrow_meaning(node)
        return self._column(node) if isinstance(node, list) else Literal(_in_spark_type(node))

    def _column(self, parts: list[str]) -> ColumnRef:
        # Checked like a key, because Arrow would compare collated strings by their bytes.
        return self.columns.find_nested(parts, as_key=True).expression

    def _with_sql_meaning(self, call: FunctionCall) -> Expression | None:
        """None if we do not know this function, on these types, from Spark SQL."""
        first = call.arguments[0] if call.arguments else None
        if call.name in _CHAINS:
            operands: list[Node] = flattened(call, call.arguments_if_same)
            return joined(_CHAINS[call.name], map(self.condition, operands))
        if call.name in _SIGNS:
            left, right = map(self._bind, call.arguments)
            return self._comparison(left, _SIGNS[call.name], right)
        if call.name == "invert":
            return negated(self.condition(first))
        if call.name == "is_in":
            values = call.options.field("value_set").flatten()
            return self._is_in(self._bind(first), _in_spark_type(values))
        if call.name == "is_valid":
            return negated(Call(operators.is_null, (self._bind(first),)))
        if call.name == "is_null" and not (call.options and call.options[0]["nan_is_null"].as_py()):
            return Call(operators.is_null, (self._bind(first),))
        return None

    def _with_arrow_meaning(self, call: FunctionCall) -> Expression:
        expression, names = self.where.subexpression(call)
        columns = tuple(self._column([name]) for name in names)
        options = {"expression": expression, "names": names}
        # A trial on one row of NULLs checks the arguments, and gives the result's type.
        trial = operators.by_arrow(*(pa.nulls(1, column.type) for column in columns), **options)
        return Call(operators.by_arrow, columns, trial.type, options)

    def _comparison(self, left: Expression, sign: str, right: Expression) -> Expression | None:
        if pa.null() in (left.type, right.type):
            return _NULL
        if (dtype := _common_type(left.type, right.type)) is None:
            return None
        return compared(self._cast(left, dtype), sign, self._cast(right, dtype))

    def _is_in(self, tested: Expression, values: pa.Array) -> Expression | None:
        if not len(values):
            return Literal(pa.array([False]))
        if pa.null() in (tested.type, values.type):
            return _NULL
        if (dtype := _common_type(tested.type, values.type)) is None:
            return None
        options = {"values": self._cast_literals(values, dtype)}
        return Call(operators.is_in, (self._cast(tested, dtype),), options=options)

    def _cast(self, value: Expression, dtype: pa.DataType) -> Expression:
        if isinstance(value, Literal):
            return Literal(self._cast_literals(value.value, dtype))
        cast = casts.cast(value, dtype, self.zone)
        assert cast, "both sides can be cast to their common type"
        return cast

    def _cast_literals(self, values: pa.Array, dtype: pa.DataType) -> pa.Array:
        if dtype == INSTANT and values.type != INSTANT:
            return jvm_timezones.instants(self.spark, values.cast(pa.string()).to_pylist())
        return operators.widen(values, dtype)


def _common_type(a: pa.DataType, b: pa.DataType) -> pa.DataType | None:
    """The type in which Spark compares values of two types; None if we do not know it."""
    exact_digits = [digits for digits in map(casts.digits, (a, b)) if digits]
    floats = [dtype for dtype in (a, b) if dtype in (pa.float32(), pa.float64())]
    if a == b and not types.is_nested(a):
        return a
    if floats and len(floats) + len(exact_digits) == 2:
        return pa.float64()
    if types.is_integer(a) and types.is_integer(b):
        return pa.int64()
    if len(exact_digits) == 2:
        whole, scale = map(max, zip(*exact_digits, strict=True))
        return pa.decimal128(whole + scale, scale) if whole + scale <= _MAX_DECIMAL_DIGITS else None
    if a in _TIME_TYPES and b in _TIME_TYPES:
        return max(a, b, key=_TIME_TYPES.index)
    return pa.binary() if {a, b} == {pa.string(), pa.binary()} else None


def _in_spark_type(values: pa.Array) -> pa.Array:
    """Cast literals to a type that Spark has, if that keeps their values."""
    dtype = values.type
    if types.is_dictionary(dtype):
        return _in_spark_type(values.dictionary_decode())
    if types.is_unsigned_integer(dtype):
        return values.cast(pa.decimal128(20, 0))
    if is_bytes(dtype):
        return values.cast(pa.string() if "string" in str(dtype) else pa.binary())
    if types.is_timestamp(dtype):
        with suppress(pa.ArrowInvalid):  # Nanoseconds would be lost.
            return values.cast(INSTANT if dtype.tz else WALL_TIME)
    return values.cast(pa.date32()) if types.is_date(dtype) else values
