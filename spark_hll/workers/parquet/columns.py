"""Take a column from a file's batch, with the type and values that Spark would read."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from spark_hll.core.buffers import is_bytes

# Before these, Spark 2's calendar and time zones differ from today's.
_FIRST_SAFE_DAY, _FIRST_SAFE_MICROS = -141_427, -2_208_988_800_000_000


class Source(NamedTuple):
    """A column, or a field inside struct columns, and its type in the table."""

    path: tuple[str, ...]
    type: pa.DataType


def constant(value: pa.Scalar, rows: int) -> pa.Array:
    """One value in every row, held once."""
    if not value.is_valid:
        return pa.nulls(rows, value.type)
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), pa.repeat(value, 1))


def column_of(batch: pa.RecordBatch, source: Source, old_calendar: bool) -> pa.Array:
    """The column, which may still be a dictionary; NULLs if the file lacks it."""
    names, columns = batch.schema.names, batch.columns
    for name in source.path:
        column = _named(name, names, columns)
        if column is None:
            return pa.nulls(batch.num_rows, source.type)
        names, columns = _fields(column)
    return _conformed(column, source.type, ".".join(source.path), old_calendar)


def _fields(column: pa.Array) -> tuple[list[str], list[pa.Array]]:
    if not types.is_struct(column.type):
        return [], []
    return [field.name for field in column.type], column.flatten()


def _named(name: str, names: list[str], columns: list[pa.Array]) -> pa.Array | None:
    if name in names:
        return columns[names.index(name)]
    lowered = [other.lower() for other in names]
    return columns[lowered.index(name.lower())] if name.lower() in lowered else None


def _conformed(column: pa.Array, kind: pa.DataType, name: str, old_calendar: bool) -> pa.Array:
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    if types.is_dictionary(column.type):
        if column.type.value_type == kind:
            return column
        column = column.dictionary_decode()
    if types.is_null(column.type):
        return pa.nulls(len(column), kind)
    if not _casts_exactly(column.type, kind):
        raise TypeError(
            f"its column {name!r} holds {column.type}, but other files hold {kind}; cast them "
            "to one type with Spark and use hll.sketch"
        )
    if types.is_struct(kind):
        names, fields = _fields(column)
        found = [_named(field.name, names, fields) for field in kind]
        children = [
            _conformed(
                pa.nulls(len(column)) if one is None else one, field.type, name, old_calendar
            )
            for one, field in zip(found, kind, strict=True)
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=column.is_null())
    if types.is_list(kind):
        offsets = np.append(0, np.cumsum(column.value_lengths().fill_null(0))).astype(np.int32)
        values = _conformed(column.flatten(), kind.value_type, name, old_calendar)
        values = values.cast(kind.value_type)
        return pa.ListArray.from_arrays(offsets, values, mask=column.is_null())
    if column.type != kind:
        column = column.cast(kind)
    if old_calendar and _family(kind) in ("date", "timestamp"):
        _refuse_ancient(column, name)
    return column


def _casts_exactly(source: pa.DataType, target: pa.DataType) -> bool:
    """Whether Arrow's cast keeps every value or else fails."""
    if types.is_floating(source) and types.is_floating(target):
        return bool(source.bit_width <= target.bit_width)
    if types.is_floating(source) or types.is_floating(target):
        return bool(types.is_integer(source) or types.is_integer(target))
    return _family(source) == _family(target)


def _family(kind: pa.DataType) -> str:
    if is_bytes(kind):
        return "bytes"
    if types.is_integer(kind) or types.is_decimal(kind) or types.is_duration(kind):
        return "number"
    if hasattr(kind, "value_type"):
        return "list"
    return str(kind).partition("[")[0].partition("<")[0].rstrip("0123456789")


def has_old_calendar(metadata: Any) -> bool:
    """Whether a file's footer says that Spark wrote it in the calendar of Spark 2."""
    notes = metadata.metadata or {}
    legacy = any(note.startswith(b"org.apache.spark.legacy") for note in notes)
    return legacy or notes.get(b"org.apache.spark.version", b"").startswith(b"2.")


def _refuse_ancient(column: pa.Array, name: str) -> None:
    is_date = types.is_date(column.type)
    earliest = pc.min(column.view(pa.int32() if is_date else pa.int64())).as_py() or 0
    if earliest < (_FIRST_SAFE_DAY if is_date else _FIRST_SAFE_MICROS):
        raise ValueError(
            f"its column {name!r} holds very early dates in Spark's legacy calendar; read it "
            "with Spark and use hll.sketch"
        )
