"""Spark SQL's operators on Arrow arrays and scalars. Both operands have the same type.

Unlike in Arrow, NaN equals NaN and is above every number, and IN can give NULL.
"""

from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from spark_hll.core.arrow_buffers import whole

_UNKNOWN = pa.scalar(None, pa.bool_())
# Arrow's IS NULL and NOT are the same as Spark's.
is_null, negate = pc.is_null, pc.invert


def equal(a: Any, b: Any) -> pa.Array:
    """`a = b`"""
    if types.is_floating(a.type):
        return pc.or_(pc.equal(a, b), pc.and_(pc.is_nan(a), pc.is_nan(b)))
    return pc.equal(a, b)


def less(a: Any, b: Any) -> pa.Array:
    """`a < b`"""
    if types.is_floating(a.type):
        return pc.or_(pc.less(a, b), pc.and_not(pc.is_nan(b), pc.is_nan(a)))
    return pc.less(a, b)


def same(a: Any, b: Any) -> pa.Array:
    """`a <=> b`"""
    return pc.coalesce(equal(a, b), pc.and_(pc.is_null(a), pc.is_null(b)))


def is_in(a: pa.Array, values: pa.Array) -> pa.Array:
    """`a IN (values)`, for one value or more."""
    found = pc.is_in(_comparable(a), value_set=_comparable(values))
    known = pc.and_(a.is_valid(), found) if values.null_count else a.is_valid()
    return pc.if_else(known, found, _UNKNOWN)


def all_of(*conditions: Any) -> pa.Array:
    """`a AND b AND …`"""
    return reduce(pc.and_kleene, conditions)


def any_of(*conditions: Any) -> pa.Array:
    """`a OR b OR …`"""
    return reduce(pc.or_kleene, conditions)


def widen(a: pa.Array, to: pa.DataType) -> pa.Array:
    """A cast that keeps the order of values, and rounds only when `to` is a float."""
    if types.is_decimal(a.type) and types.is_floating(to):
        a = a.cast(pa.string())  # Arrow rounds correctly when it parses, but not when it divides.
    return a.cast(to, safe=not types.is_floating(to))


def struct_or_null(missing: Any, *fields: Any, dtype: pa.DataType) -> pa.Array:
    """`IF(missing, NULL, named_struct(…))`"""
    struct = pc.make_struct(*fields, field_names=[field.name for field in dtype])
    return pc.if_else(missing, pa.scalar(None, dtype), struct)


def by_arrow(*columns: Any, expression: Any, names: list[str]) -> pa.Array:
    """Evaluate a pyarrow expression that has no equivalent in Spark SQL."""
    from pyarrow import dataset  # It is slow to import.

    rows = max((len(array) for array in columns if isinstance(array, pa.Array)), default=1)
    arrays = [array if isinstance(array, pa.Array) else pa.repeat(array, rows) for array in columns]
    table = pa.table([*arrays, pa.nulls(rows)], [*names, ""])
    return whole(dataset.dataset(table).to_table({"": expression}, use_threads=False)[0])


def _comparable(values: pa.Array) -> pa.Array:
    """Normalise NaN and −0.0, because Arrow's `is_in` compares floats by their bits."""
    if not types.is_floating(values.type):
        return values
    zero, nan = pa.scalar(0, values.type), pa.scalar(float("nan"), values.type)
    return pc.if_else(pc.is_nan(values), nan, pc.add(values, zero))
