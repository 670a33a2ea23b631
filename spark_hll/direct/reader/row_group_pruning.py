"""Rule out files and row groups in which a condition cannot hold."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from spark_hll.core.arrays import Bools
from spark_hll.core.arrow_buffers import is_bytes
from spark_hll.direct.expressions import operators
from spark_hll.direct.expressions.tree import Call, ColumnRef, Expression, columns_in, evaluate
from spark_hll.direct.reader.schema_mapping import Match, conformed

_ALWAYS = np.ones(1, bool)


class Range(NamedTuple):
    """A column's statistics in each file or row group. An unknown bound is NULL."""

    low: pa.Array
    high: pa.Array
    has_nulls: Bools = _ALWAYS
    has_values: Bools = _ALWAYS


class Pieces(NamedTuple):
    """Files or row groups. `exact` has the columns that are constant within each of them."""

    exact: Mapping[ColumnRef, pa.Array]
    range_of: Callable[[ColumnRef], Range | None] = lambda column: None

    def may_give(self, condition: Expression, outcome: bool = True) -> Bools:
        """Where the condition may have this outcome for some row. Length 1 means everywhere."""
        if self._is_exact(condition):
            values = pc.equal(evaluate(condition, self.exact), outcome)
            return np.asarray(values.fill_null(False).to_numpy(zero_copy_only=False))
        if not isinstance(condition, Call):
            return _ALWAYS
        function, arguments = condition.function, condition.arguments
        if function is operators.negate:
            return self.may_give(arguments[0], not outcome)
        if function in (operators.all_of, operators.any_of):
            answers = np.broadcast_arrays(*(self.may_give(term, outcome) for term in arguments))
            needs_all = outcome == (function is operators.all_of)
            return np.asarray(np.all(answers, axis=0) if needs_all else np.any(answers, axis=0))
        ranges = [found for found in map(self._range, arguments) if found]
        return _may_give(condition, ranges, outcome) if len(ranges) == len(arguments) else _ALWAYS

    def _is_exact(self, expression: Expression) -> bool:
        return all(column in self.exact for column in columns_in(expression))

    def _range(self, expression: Expression) -> Range | None:
        if self._is_exact(expression):
            values = evaluate(expression, self.exact)
            return Range(values, values)
        if isinstance(expression, Call) and expression.function is operators.widen:
            narrow = self._range(expression.arguments[0])
            return narrow and Range(*(operators.widen(end, expression.type) for end in narrow[:2]))
        return self.range_of(expression) if isinstance(expression, ColumnRef) else None


def row_group_range(groups: list[Any], match: Match) -> Range | None:
    """`statistics_range`, or None if a bound has no value in the table's type."""
    try:
        return statistics_range(groups, match)
    except (ValueError, pa.ArrowException):
        return None


def statistics_range(groups: list[Any], match: Match) -> Range | None:
    """The statistics of a leaf field in these row groups."""
    dtype = match.stored.type
    chunks = [group.column(match.leaf) for group in groups]
    if not _has_order(dtype) or any(chunk.physical_type == "INT96" for chunk in chunks):
        return None
    statistics = [chunk.statistics for chunk in chunks]
    exact = match._replace(wraps=False)
    low, high = (conformed(_bounds(statistics, end, dtype), exact) for end in ("min", "max"))
    if types.is_floating(dtype):
        # Statistics leave NaN out, but for Spark it is the highest value.
        low = pc.if_else(pc.is_nan(low), pa.scalar(None, low.type), low)
        high = pa.nulls(len(high), high.type)
    nulls = np.array([s.null_count if s and s.has_null_count else -1 for s in statistics])
    return Range(low, high, nulls != 0, nulls != [group.num_rows for group in groups])


def _may_give(call: Call, ranges: list[Range], outcome: bool) -> Bools:
    a, b = ranges[0], ranges[-1]
    if call.function is operators.is_null:
        return a.has_nulls if outcome else a.has_values
    if call.function is operators.less:
        return _less_may_be(True, a.low, b.high) if outcome else _less_may_be(False, a.high, b.low)
    if call.function is operators.is_in and outcome:
        values = call.options["values"].drop_null()
        order = pc.sort_indices(values)  # NaN comes last here too.
        b = Range(values.take(order[:1]), values.take(order[-1:])) if len(values) else a
    elif call.function is not operators.equal or not outcome:
        return _ALWAYS
    return _less_may_be(False, a.high, b.low) & _less_may_be(False, b.high, a.low)


def _less_may_be(outcome: bool, a: pa.Array, b: pa.Array) -> Bools:
    if len(a) != len(b):
        a, b = (side[0] if len(side) == 1 else side for side in (a, b))
    found = operators.less(a, b).fill_null(outcome)
    return np.asarray(found.to_numpy(zero_copy_only=False) == outcome)


def _has_order(dtype: pa.DataType) -> bool:
    plain = types.is_primitive(dtype) and dtype != pa.float16()
    return bool(plain or is_bytes(dtype) or types.is_decimal(dtype))


def _bounds(statistics: list[Any], end: str, dtype: pa.DataType) -> pa.Array:
    # Use the raw value where Python's type cannot hold it: a far date, or invalid UTF-8.
    name = f"{end}_raw" if types.is_temporal(dtype) or is_bytes(dtype) else end
    values = [getattr(s, name) if s and s.has_min_max else None for s in statistics]
    return pa.array(values, pa.binary() if is_bytes(dtype) else dtype)
