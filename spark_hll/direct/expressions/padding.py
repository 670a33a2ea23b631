"""Pad strings with spaces, as Spark does when it reads or compares a CHAR(n) column."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_hll.core.arrays import Bytes, Ints
from spark_hll.core.arrow_buffers import binary_array, byte_strings, nulls
from spark_hll.core.ragged import ragged_range

# Spark takes a character's length from its first byte. Unlike Arrow, it accepts invalid UTF-8.
_CHARACTER_BYTES = np.ones(256, np.int64)
_CHARACTER_BYTES[0xC2:0xE0], _CHARACTER_BYTES[0xE0:0xF0], _CHARACTER_BYTES[0xF0:0xF5] = 2, 3, 4


def pad(strings: pa.Array, width: int, truncate: bool) -> pa.Array:
    """Pad to `width` characters. With `truncate` this is `rpad`, which cuts longer strings."""
    data, offsets = byte_strings(strings)
    characters, lengths = _prefixes(data, offsets, width)
    if truncate and (lengths < np.diff(offsets)).any():
        kept = data[ragged_range(offsets[:-1], lengths)]
        cut = binary_array(kept, np.append(0, np.cumsum(lengths)), nulls(strings))
        strings = cut.view(pa.string())
    if (characters == width).all():
        return strings
    return pc.binary_join_element_wise(strings, pc.binary_repeat(" ", width - characters), "")


def _prefixes(data: Bytes, offsets: Ints, width: int) -> tuple[Ints, Ints]:
    """The characters and the bytes in the first `width` characters of each string."""
    starts, ends = offsets[:-1], offsets[1:]
    if data.max(initial=0) < 0x80:
        lengths = np.minimum(ends - starts, width)
        return lengths, lengths
    positions, characters = starts.copy(), np.zeros(len(starts), np.int64)
    while len(rows := np.flatnonzero((positions < ends) & (characters < width))):
        positions[rows] += _CHARACTER_BYTES[data[positions[rows]]]
        characters[rows] += 1
    return characters, np.minimum(positions, ends) - starts
