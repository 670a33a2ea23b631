"""What the other systems share: one hash of 64 bits gives both the register and its value.

The index is at one end of the hash. The value is the position of the first one bit after it, so it
changes with the precision, and sketches fold by a different rule from ours.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bools, Bytes, Coupons, Ints, Words
from spark_hll.core.arrow_buffers import byte_strings, fixed_values, is_bytes, nulls
from spark_hll.core.hashing import keys
from spark_hll.core.hashing.murmur3 import Seed, hash_bytes, hash_words
from spark_hll.core.registers import COUPON_PRECISION, first_one_bit
from spark_hll.core.schemes import Scheme

if TYPE_CHECKING:
    from typing_extensions import Self

_ONE = np.uint64(1)
CAST_ADVICE = (
    "cast it to bigint, string or binary, as in the other system; join columns with concat_ws"
)


class Foreign(Scheme):
    """A format overrides `coupons_of` and `hashes_of`, and the hash if that is not Murmur3."""

    index_is_high: ClassVar[bool]

    @property
    def q(self) -> int:
        return 64 - self.precision

    def hash_integers(self, values: Ints) -> Words:
        return hash_words(values.view(np.uint64), Seed.ZERO)[0]

    def hash_strings(self, data: Bytes, offsets: Ints) -> Words:
        return hash_bytes(data, offsets, Seed.ZERO)[0]

    def coupons_of(self, hashes: Words) -> Coupons:
        """The part of each hash that the system stores for a small set."""
        raise NotImplementedError

    def hashes_of(self, coupons: Coupons) -> Words:
        """For each coupon, one of the hashes that give it."""
        raise NotImplementedError

    def for_key(self, dtypes: Sequence[pa.DataType]) -> Self:
        dtype, *others = (t.value_type if pa.types.is_dictionary(t) else t for t in dtypes)
        if others or not (pa.types.is_integer(dtype) or is_bytes(dtype) or pa.types.is_null(dtype)):
            key = ", ".join(map(str, [dtype, *others]))
            raise TypeError(f"the format {self.name} has no hash for a key of {key}; {CAST_ADVICE}")
        return self if pa.types.is_null(dtype) else self.for_integers(pa.types.is_integer(dtype))

    def for_integers(self, are_integers: bool) -> Self:
        """The scheme of a sketch that has counted integers, or else text."""
        return self

    def key_coupons(
        self, parts: Sequence[pa.Array], lowest_register: Callable[[], int]
    ) -> Iterator[tuple[slice | Ints, Coupons]]:
        (column,) = parts
        lookup = None
        if pa.types.is_dictionary(column.type) and not column.dictionary.null_count:
            is_short = len(column.dictionary) <= len(column)
            lookup = self._hash(column.dictionary) if is_short else None
        for start in range(0, len(column), keys.BLOCK_ROWS):
            block = column.slice(start, keys.BLOCK_ROWS)
            block = keys.decoded(block) if lookup is None else block.indices
            rows: slice | Ints = slice(start, start + len(block))
            if block.null_count:
                rows, block = start + np.flatnonzero(~nulls(block)), block.drop_null()
            hashes = self._hash(block) if lookup is None else lookup.take(block.to_numpy())
            if lowest := lowest_register():  # There is one group, so row numbers do not matter.
                hashes = hashes[self._may_exceed(hashes, lowest)]
                rows = slice(len(hashes))
            yield rows, self.coupons_of(hashes)

    def native_coupons(self, coupons: Coupons) -> Coupons:
        return self.native_coupons_of_hashes(self.hashes_of(coupons))

    def native_coupons_of_hashes(self, hashes: Words) -> Coupons:
        """`native_coupons`, computed directly from the hashes."""
        p, rest = np.uint64(self.precision), np.uint64(64 - self.precision)
        if self.index_is_high:
            indices, values = hashes >> rest, first_one_bit(hashes << p | _ONE << p - _ONE)
        else:
            indices = hashes & (_ONE << p) - _ONE
            values = _lowest_one_bit(hashes >> p | _ONE << rest)
        values <<= np.uint32(COUPON_PRECISION)
        values |= indices.astype(np.uint32)
        return values

    def folded_coupons(self, coupons: Coupons, source: Self) -> Coupons:
        return self.coupons_of(source.hashes_of(coupons))

    def folded_registers(self, registers: Bytes, source: Self) -> Bytes:
        """The dropped index bits become the first bits that are searched for a one."""
        dropped, kept = source.precision - self.precision, 1 << self.precision
        bits = np.arange(1, 1 << dropped, dtype=np.uint64)
        if self.index_is_high:
            by_bits = registers.reshape(len(registers), kept, 1 << dropped).swapaxes(1, 2)
            values = first_one_bit(bits << np.uint64((64 - dropped) % 64))
        else:
            by_bits, values = (
                registers.reshape(len(registers), 1 << dropped, kept),
                _lowest_one_bit(bits),
            )
        are_zeros, have_a_one = by_bits[:, 0], by_bits[:, 1:]
        found = ((have_a_one > 0) * values.astype(np.uint8)[:, None]).max(axis=1, initial=0)
        folded: Bytes = np.where(are_zeros > 0, are_zeros + np.uint8(dropped), found)
        return np.minimum(folded, np.uint8(self.q + 1))

    def _hash(self, column: pa.Array) -> Words:
        if is_bytes(column.type):
            return self.hash_strings(*byte_strings(column))
        try:
            return self.hash_integers(fixed_values(column.cast(pa.int64()), np.int64))
        except pa.ArrowInvalid:
            raise ValueError(f"a key is too large for a bigint; {CAST_ADVICE}") from None

    def _may_exceed(self, hashes: Words, value: int) -> Bools:
        """Which hashes have at least `value` zeros after their index."""
        zeros = min(value, 64 - self.precision)
        shift = 64 - self.precision - zeros if self.index_is_high else self.precision
        return np.asarray(hashes & np.uint64((1 << zeros) - 1 << shift) == 0)


def _lowest_one_bit(words: Words) -> Coupons:
    """Trailing zeros + 1, read from the exponent of that bit as a float. No word is 0 or 2^63."""
    exponents = (words & -words).view(np.int64).astype(np.float32).view(np.uint32)
    exponents >>= np.uint32(23)
    exponents -= np.uint32(126)
    return exponents
