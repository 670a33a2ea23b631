"""The part of Protocol Buffers that a sketch needs, one field of many messages at a time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bools, Ints
from spark_hll.core.arrow_buffers import byte_strings
from spark_hll.core.formats.binary_column import Spans, joined, piece
from spark_hll.core.formats.bit_packing import as_varints, varints_at

_VARINT, _FIXED_64, _BLOCK, _FIXED_32 = 0, 1, 2, 5
_MAX_FIELDS = 32


class Fields(NamedTuple):
    """By a field's number: its value if it is a varint, and its offset and size if it has bytes.

    All are 0 where a message lacks the field.
    """

    values: dict[int, Ints]
    offsets: dict[int, Ints]
    sizes: dict[int, Ints]


def parse(spans: Spans, at: Ints, sizes: Ints, wanted: Iterable[int]) -> Fields:
    """Read the wanted fields of the message that each sketch has at an offset."""
    numbers, at, ends = list(wanted), at.copy(), at + sizes
    fields = Fields(*({n: np.zeros(len(spans), np.int64) for n in numbers} for _ in Fields._fields))
    for _ in range(_MAX_FIELDS):
        if not len(rows := np.flatnonzero(at < ends)):
            break
        active = spans.take(rows)
        tags, tag_sizes = varints_at(spans.data, active.starts + at[rows])
        values, value_sizes = varints_at(spans.data, active.starts + at[rows] + tag_sizes)
        wire_types, contents = tags & 7, at[rows] + tag_sizes + value_sizes
        skipped = np.select(
            [wire_types == known for known in (_VARINT, _BLOCK, _FIXED_32, _FIXED_64)],
            [value_sizes, value_sizes + values.clip(0, len(spans.data)), 4, 8],
        )
        is_unknown = (skipped == 0) | (tags < 8) | (wire_types == _BLOCK) & (values < 0)
        active.refuse(is_unknown, "it has a field of an unknown type")
        at[rows] += tag_sizes + skipped
        active.refuse(at[rows] > ends[rows], "it is truncated, shorter than it claims")
        for number in numbers:
            is_value, is_block = tags == number << 3 | _VARINT, tags == number << 3 | _BLOCK
            active.refuse(is_block & (fields.offsets[number][rows] > 0), "it repeats a field")
            fields.values[number][rows[is_value]] = values[is_value]
            fields.offsets[number][rows[is_block]] = contents[is_block]
            fields.sizes[number][rows[is_block]] = values[is_block]
    spans.refuse(at < ends, "it has too many fields")
    return fields


def number(field: int, values: Ints, where: Bools | None = None) -> pa.Array:
    """Write a varint field, in all messages or in those that `where` marks."""
    return _tagged(field << 3 | _VARINT, values, where)


def block(field: int, contents: pa.Array, where: Bools | None = None) -> pa.Array:
    """Write a field of bytes. The contents must be empty outside `where`."""
    sizes = np.diff(byte_strings(contents)[1])
    return joined(_tagged(field << 3 | _BLOCK, sizes, where), contents)


def _tagged(tag: int, values: Ints, where: Bools | None) -> pa.Array:
    chosen = values if where is None else values[where]
    data, sizes = as_varints(np.column_stack([np.full(len(chosen), tag), chosen]).reshape(-1))
    return piece(data, sizes[::2].astype(np.int64) + sizes[1::2], where)
