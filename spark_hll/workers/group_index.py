"""Give each group a number, across batches.

Two rows get the same number exactly if Spark would group them together, except that strings are
compared by their bytes whatever their collation.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spark_hll.core import compiled
from spark_hll.core.arrays import Ints
from spark_hll.core.arrow_buffers import fixed_values, nulls
from spark_hll.core.hashing.keys import digests

_NO_TABLE = np.zeros(0, np.int32)
_NEW = -2  # Marks a table entry that is about to get its number.


class Groups:
    """The groups seen so far, numbered from 0. Without grouping columns there is one group."""

    def __init__(self, columns: int) -> None:
        self._numberings = [_Numbering() for _ in range(columns)]
        # For the first two columns together, then the first three, and so on.
        self._prefixes = [_Numbering() for _ in range(columns - 1)]
        self._values: list[list[pa.Array]] = [[] for _ in range(columns)]
        self._count = 0 if columns else 1

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        """The memory held, plus that of the hash tables that are built for each batch."""
        value_bytes = sum(piece.nbytes for pieces in self._values for piece in pieces)
        return int(3 * value_bytes + 48 * self._count * len(self._numberings))

    @property
    def wanted_rows(self) -> int:
        """Hashing a batch also costs a pass over the known values, so batches grow with them."""
        hashed = [len(own) for own in self._numberings + self._prefixes if not own.has_table]
        return max(self._count, 16 * max(hashed, default=0))

    def columns(self) -> list[pa.Array]:
        """Each grouping column, with a row for each group."""
        return [pa.concat_arrays(pieces) for pieces in self._values]

    def number(self, columns: Sequence[pa.Array], rows: int) -> Ints:
        """The group of each row."""
        if not columns:
            return np.broadcast_to(np.int64(0), rows)
        numbers = self._numberings[0].number(columns[0])
        for column, own, prefix in zip(
            columns[1:], self._numberings[1:], self._prefixes, strict=True
        ):
            numbers = prefix.number(pa.array(numbers << 32 | own.number(column)))
        count = len((self._prefixes or self._numberings)[-1])
        if count > self._count:
            examples = np.empty(count - self._count, np.int64)
            new_rows = np.flatnonzero(numbers >= self._count)
            examples[numbers[new_rows] - self._count] = new_rows
            for pieces, column in zip(self._values, columns, strict=True):
                pieces.append(_normalized(column.take(examples)))
            self._count = count
        return numbers


class _Numbering:
    """Numbers for the distinct values of one column."""

    def __init__(self) -> None:
        self._known: pa.Array | None = None
        # The numbers of the integers from `_low` on, and -1 for those that are not known.
        self._table, self._low = _NO_TABLE, 0

    def __len__(self) -> int:
        return 0 if self._known is None else len(self._known)

    @property
    def has_table(self) -> bool:
        return self._table is not _NO_TABLE

    def number(self, values: pa.Array) -> Ints:
        if pa.types.is_dictionary(values.type):
            return self._number_entries(*_entries_and_positions(values))
        integral = pa.types.is_signed_integer(values.type) or pa.types.is_date32(values.type)
        if integral and not values.null_count:
            raw = _integers(values)
            if (numbers := self._known_numbers(raw)) is not None:
                return numbers
            low, high = int(raw.min()), int(raw.max())
            if high - low < max(4 * len(raw), len(self._table)):
                return self._number_range(values, low, high)
        return self._number_values(values)

    def _known_numbers(self, integers: NDArray[Any]) -> Ints | None:
        """In one compiled pass, if the table has them all."""
        if integers.itemsize < 4 or not (loop := compiled.loop("look_up", len(integers))):
            return None
        numbers = np.empty(len(integers), np.int64)
        return numbers if loop(self._table, self._low, integers, numbers) else None

    def _number_range(self, values: pa.Array, low: int, high: int) -> Ints:
        """Integers of a short range are looked up in a table, which is faster than hashing."""
        known = pa.array([], values.type) if self._known is None else self._known
        if low < self._low or high >= self._low + len(self._table):
            self._table, self._low = _table_of(known, low, high), low
        positions = np.subtract(_integers(values), self._low, dtype=np.int64)
        numbers: NDArray[np.int32] = self._table.take(positions)
        if len(unknown := np.flatnonzero(numbers < 0)):
            self._table[positions[unknown]] = _NEW
            new = np.flatnonzero(self._table == _NEW)
            self._table[new] = len(known) + np.arange(len(new))
            added = pa.array((self._low + new).astype(_integers(values).dtype), values.type)
            known = pa.concat_arrays([known, added])
            numbers[unknown] = self._table.take(positions[unknown])
        self._known = known
        return numbers.astype(np.int64)

    def _number_values(self, values: pa.Array) -> Ints:
        dtype = values.type
        # Arrow cannot hash nested or null types. And unlike Spark, it tells −0.0 and NaNs apart.
        if pa.types.is_nested(dtype) or pa.types.is_null(dtype) or pa.types.is_floating(dtype):
            words = pa.py_buffer(digests(values))
            values = pa.Array.from_buffers(pa.binary(16), len(values), [None, words])
        # Arrow numbers values as they first appear, so the known ones keep their numbers.
        pieces = [values] if self._known is None else [self._known, values]
        encoded = pc.dictionary_encode(pa.chunked_array(pieces), "encode").chunks[-1]
        self._known, self._table = encoded.dictionary, _NO_TABLE
        return fixed_values(encoded.indices, np.int32).astype(np.int64)

    def _number_entries(self, entries: pa.Array, positions: Ints) -> Ints:
        """Number `entries[positions]`. Unused entries must not become groups."""
        used = np.zeros(len(entries), bool)
        used[positions] = True
        numbers: Ints = np.empty(len(entries), np.int64)
        numbers[used] = self._number_values(entries.filter(pa.array(used)))
        return np.asarray(numbers.take(positions))


def _table_of(known: pa.Array, low: int, high: int) -> NDArray[np.int32]:
    """For each integer from `low` to `high`, its position in `known`, or -1."""
    integers, table = _integers(known), np.full(high - low + 1, -1, np.int32)
    inside = np.flatnonzero((integers >= low) & (integers <= high) & ~nulls(known))
    table[integers[inside].astype(np.int64) - low] = inside
    return table


def _integers(values: pa.Array) -> NDArray[Any]:
    return fixed_values(values, f"i{values.type.bit_width // 8}")


def _entries_and_positions(values: pa.DictionaryArray) -> tuple[pa.Array, Ints]:
    entries, indices = values.dictionary, values.indices.cast(pa.int64())
    if indices.null_count:
        indices = indices.fill_null(len(entries))
        entries = pa.concat_arrays([entries, pa.nulls(1, entries.type)])
    return entries, indices.to_numpy()


def _normalized(values: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_floating(values.type):
        return pc.add(values, pa.scalar(0, values.type))  # −0.0 + 0.0 is 0.0
    return values
