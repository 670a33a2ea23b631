"""The casts that tasks can do exactly as Spark does: those that widen, and those between times."""

from collections.abc import Callable

import pyarrow as pa
from pyarrow import types

from spark_hll.direct.expressions import operators, timezones
from spark_hll.direct.expressions.tree import Call, Expression, Literal

_DIGITS = {pa.int8(): 3, pa.int16(): 5, pa.int32(): 10, pa.int64(): 19}


def cast(
    value: Expression, to: pa.DataType, zone: Callable[[], timezones.Zone]
) -> Expression | None:
    """The value cast to another type, or None if only Spark can do this cast."""
    dtype = value.type
    if dtype == to:
        return value
    if types.is_null(dtype):
        return None if types.is_nested(to) else Literal(pa.nulls(1, to))
    if _widens(dtype, to):
        return Call(operators.widen, (value,), to, {"to": to})
    if (dtype, to) == (timezones.WALL_TIME, pa.date32()):
        return Call(timezones.to_date, (value,), to, {"zone": timezones.UTC})
    function = {
        (timezones.INSTANT, pa.date32()): timezones.to_date,
        (timezones.INSTANT, timezones.WALL_TIME): timezones.to_wall_time,
        (timezones.WALL_TIME, timezones.INSTANT): timezones.to_instant,
        (pa.date32(), timezones.INSTANT): timezones.to_instant,
    }.get((dtype, to))
    return Call(function, (value,), to, {"zone": zone()}) if function else None


def digits(dtype: pa.DataType) -> tuple[int, int] | None:
    """How many digits an integer or decimal type has, before the point and after it."""
    if types.is_decimal(dtype):
        return dtype.precision - dtype.scale, dtype.scale
    return (_DIGITS[dtype], 0) if dtype in _DIGITS else None


def _widens(dtype: pa.DataType, to: pa.DataType) -> bool:
    source, target = digits(dtype), digits(to)
    if source and target:
        fits = source[0] <= target[0] and source[1] <= target[1]
        return fits and (types.is_decimal(to) or types.is_integer(dtype))
    if source:
        return bool(to == pa.float64() or (to == pa.float32() and types.is_integer(dtype)))
    return (dtype, to) in (
        (pa.float32(), pa.float64()),
        (pa.string(), pa.binary()),
        (pa.date32(), timezones.WALL_TIME),
    )
