"""`where` of `sketch_parquet`, with the meaning that it would have in Spark SQL."""

from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import types
from pyspark.sql import SparkSession

from spark_hll.core.arrow_buffers import is_bytes
from spark_hll.direct import jvm_timezones
from spark_hll.direct.expressions import casts, operators
from spark_hll.direct.expressions.timezones import INSTANT, WALL_TIME, Zone
from spark_hll.direct.expressions.tree import (
    Call,
    Column,
    Expression,
    Literal,
    compared,
    joined,
    negated,
)
from spark_hll.direct.from_paths.column_lookup import Catalog
from spark_hll.direct.from_paths.where_parser import (
    Function,
    Name,
    Node,
    Syntax,
    names_in,
    operands,
)
from spark_hll.direct.spark_types import arrow_type
from spark_hll.spark.arguments import check_type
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
# Of two, Spark converts the earlier to the later.
_TIMES = [pa.date32(), WALL_TIME, INSTANT]
_MOST_DIGITS = 38
_UNKNOWN = Literal(pa.nulls(1, pa.bool_()))


def syntax_of(where: Any) -> Syntax:
    """Take a pyarrow expression or pandas' `filters` lists."""
    from pyarrow.compute import Expression

    if not isinstance(where, Expression | list):
        raise TypeError(
            "where must be a pyarrow expression, such as pc.field('year') >= 2024, or a list "
            f"such as [('year', '>=', 2024)], not {type(where).__name__}"
        )
    return Syntax(pq.filters_to_expression(_with_large_integers(where)))


def condition(
    spark: SparkSession, syntax: Syntax, catalog: Catalog, zone: Callable[[], Zone]
) -> Expression:
    """The filter on these columns. `zone` is asked only if a column must be converted by it."""
    try:
        return _Binder(spark, syntax, catalog, zone).condition(syntax.root)
    except (ValueError, TypeError, pa.ArrowException) as error:
        if isinstance(error, NeedsSpark):
            raise
        kinds = ", ".join(f"{one.name}: {arrow_type(one.dataType)}" for one in catalog.fields)
        cause = str(error).splitlines()[0]
        raise ValueError(f"where does not fit the columns ({kinds}): {cause}") from None


class _Binder:
    def __init__(
        self, spark: SparkSession, syntax: Syntax, catalog: Catalog, zone: Callable[[], Zone]
    ) -> None:
        self._spark, self._syntax, self._catalog, self._zone = spark, syntax, catalog, zone

    def condition(self, node: Node) -> Expression:
        bound = self._bind(node)
        if bound.type not in (pa.bool_(), pa.null()):
            raise TypeError(f"a condition must be true or false, not of type {bound.type}")
        return bound if bound.type == pa.bool_() else _UNKNOWN

    def _bind(self, node: Node) -> Expression:
        if isinstance(node, Name):
            return self._column(node.parts)
        if not isinstance(node, Function):
            return Literal(_plain(node))
        return self._as_in_sql(node) or self._by_arrow(node)

    def _column(self, parts: tuple[str, ...]) -> Column:
        found = self._catalog.find_parts(parts)
        # As a key is checked, because Arrow would compare collated strings by their bytes too.
        check_type(found.selected.name, found.selected.dataType, as_key=True)
        return found.column

    def _as_in_sql(self, call: Function) -> Expression | None:
        first = call.arguments[0] if call.arguments else None
        if call.name in _CHAINS:
            return joined(_CHAINS[call.name], map(self.condition, operands(call)))
        if call.name in _SIGNS:
            a, b = map(self._bind, call.arguments)
            return self._comparison(a, b, _SIGNS[call.name])
        if call.name == "invert":
            return negated(self.condition(first))
        if call.name == "is_in":
            return self._in(self._bind(first), _plain(call.options.field("value_set").flatten()))
        counts_nan = (
            call.name == "is_null" and call.options and call.options[0]["nan_is_null"].as_py()
        )
        if call.name in ("is_null", "is_valid") and not counts_nan:
            is_null = Call(operators.is_null, (self._bind(first),))
            return is_null if call.name == "is_null" else negated(is_null)
        return None

    def _comparison(self, a: Expression, b: Expression, sign: str) -> Expression | None:
        if pa.null() in (a.type, b.type):
            return _UNKNOWN
        if (kind := _common_type(a.type, b.type)) is None:
            return None
        return compared(self._cast(a, kind), sign, self._cast(b, kind))

    def _in(self, tested: Expression, values: pa.Array) -> Expression | None:
        if not len(values):
            return Literal(pa.array([False]))
        if pa.null() in (tested.type, values.type):
            return _UNKNOWN
        if (kind := _common_type(tested.type, values.type)) is None:
            return None
        options = {"values": self._converted(values, kind)}
        return Call(operators.is_in, (self._cast(tested, kind),), options=options)

    def _cast(self, value: Expression, to: pa.DataType) -> Expression:
        if isinstance(value, Literal):
            return Literal(self._converted(value.value, to))
        cast = casts.cast(value, to, self._zone)
        assert cast, "a common type is one that both sides widen to"
        return cast

    def _converted(self, values: pa.Array, to: pa.DataType) -> pa.Array:
        if to == INSTANT != values.type:
            return jvm_timezones.instants(self._spark, values.cast(pa.string()).to_pylist())
        return operators.widen(values, to)

    def _by_arrow(self, call: Function) -> Expression:
        """What Spark SQL has no word for keeps the meaning that it has in Arrow."""
        names = list(dict.fromkeys(name.parts[0] for name in names_in(call)))
        columns = tuple(self._column((name,)) for name in names)
        options = {"expression": self._syntax.expression(call), "names": names}
        trial = operators.by_arrow(*(pa.nulls(1, column.type) for column in columns), **options)
        return Call(operators.by_arrow, columns, trial.type, options)


def _common_type(a: pa.DataType, b: pa.DataType) -> pa.DataType | None:
    """The type in which Spark compares two; None if it is not one of those that we know."""
    exact = [found for found in map(casts.digits, (a, b)) if found]
    floats = [kind for kind in (a, b) if kind in (pa.float32(), pa.float64())]
    if a == b and not types.is_nested(a):
        return a
    if floats and len(floats) + len(exact) == 2:
        return pa.float64()
    if len(exact) == 2:
        if types.is_integer(a) and types.is_integer(b):
            return pa.int64()
        whole, fraction = map(max, zip(*exact, strict=True))
        return (
            pa.decimal128(whole + fraction, fraction) if whole + fraction <= _MOST_DIGITS else None
        )
    if a in _TIMES and b in _TIMES:
        return max(a, b, key=_TIMES.index)
    return pa.binary() if {a, b} == {pa.string(), pa.binary()} else None


def _plain(values: pa.Array) -> pa.Array:
    """Literals in a type that Spark has, if one holds them."""
    kind = values.type
    if types.is_dictionary(kind):
        return _plain(values.dictionary_decode())
    if types.is_unsigned_integer(kind):
        return values.cast(pa.decimal128(20, 0))
    if is_bytes(kind):
        return values.cast(pa.string() if "string" in str(kind) else pa.binary())
    if types.is_timestamp(kind):
        with suppress(pa.ArrowInvalid):
            return values.cast(INSTANT if kind.tz else WALL_TIME)
    return values.cast(pa.date32()) if types.is_date(kind) else values


def _with_large_integers(where: Any) -> Any:
    """Arrow takes no Python integer past bigint, which an unsigned column can hold."""
    if isinstance(where, list | tuple | set | frozenset):
        return (tuple if isinstance(where, tuple) else list)(map(_with_large_integers, where))
    return Decimal(where) if isinstance(where, int) and not -(2**63) <= where < 2**63 else where
