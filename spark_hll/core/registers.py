"""Coupons and registers: the two forms of a sketch's state.

A coupon is the u32 `value << 26 | slot`, where the slot is the low 26 bits of the hash's first
word and the value is the position of the first one bit in its second. A sketch of precision p
keeps the highest value for each of the 2^p low-bit slots, so coupons are a sketch of precision 26.
No coupon is 0, which therefore stands for a key that is not counted.
"""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_hll.core import compiled
from spark_hll.core.arrays import Bools, Bytes, Coupons, Ints, Words, row_slices


class _NotGiven(int):
    """A default argument that `is` can distinguish from the same number passed by a caller."""


COUPON_PRECISION = 26
MIN_PRECISION = 4
DEFAULT_PRECISION = 14
MAX_STORED_PRECISION = 21
STORED_Q = 62
MAX_LIST_COUPONS = 7
# Registers worked on at a time, so that their temporaries stay in the processor's cache.
CACHED_REGISTERS = 1 << 18
# Default arguments. With another system's format, they mean that system's defaults.
USUAL_PRECISION, USUAL_Q = _NotGiven(DEFAULT_PRECISION), _NotGiven(STORED_Q)

# bincount widens each value to 8 bytes, so it gets smaller blocks.
_BINCOUNT_REGISTERS = 1 << 16
_SLOT_MASK = np.uint32((1 << COUPON_PRECISION) - 1)
_MAXIMUM_AT_IS_FAST = np.lib.NumpyVersion(np.__version__) >= "1.25.0"


def check_precision(precision: object, highest: int = MAX_STORED_PRECISION) -> int:
    """Return the precision as an int, or raise if it is out of range."""
    whole = int(precision) if isinstance(precision, Integral) else 0
    if not MIN_PRECISION <= whole <= highest:
        raise ValueError(
            f"precision must be an integer from {MIN_PRECISION} to {highest}, not {precision!r}; "
            f"the default, {DEFAULT_PRECISION}, has a standard error of 0.8%"
        )
    return whole


def cannot_raise_precision(current: int, wanted: int) -> ValueError:
    """The error for asking for a higher precision than a sketch has."""
    return ValueError(
        f"a sketch of precision {current} cannot be raised to {wanted}; choose a lower precision, "
        "or rebuild it from the values"
    )


def coupon_limit(precision: int) -> int:
    """The most coupons that a sketch holds before it turns to registers, as in DataSketches."""
    return 3 << (precision - 5) if precision >= 8 else MAX_LIST_COUPONS


def coupons_of_hashes(first: Words, second: Words) -> Coupons:
    """Make coupons from the two words of each hash."""
    coupons = first_one_bit(second)
    coupons <<= np.uint32(COUPON_PRECISION)
    coupons |= first.astype(np.uint32) & _SLOT_MASK
    return coupons


def hashes_above(second: Words, value: int) -> Ints | slice:
    """Which hashes can give a register value above `value`, judged by their second words."""
    return np.flatnonzero(second < np.uint64(1 << (64 - value))) if value else slice(None)


def first_one_bit(words: Words) -> Coupons:
    """min(leading zeros, 62) + 1, read from the exponent of the top 24 bits as a float."""
    top = (words >> np.uint64(40)).astype(np.int32)
    exponents = top.astype(np.float32).view(np.uint32)
    exponents >>= np.uint32(23)
    positions: Coupons = np.subtract(np.uint32(127 + 24), exponents, out=exponents)
    if not top.all():
        # Once in 16 million, the top 24 bits are all zero. The added bit caps the result.
        rest = (words[top == 0] | np.uint64(2)) << np.uint64(24)
        positions[top == 0] = np.uint32(24) + first_one_bit(rest)
    return positions


def coupon_values(coupons: Coupons) -> Bytes:
    """The register value that each coupon carries."""
    return (coupons >> np.uint32(COUPON_PRECISION)).astype(np.uint8)


def coupon_slots(coupons: Coupons, precision: int = COUPON_PRECISION) -> Ints:
    """The register that each coupon falls in."""
    return (coupons & np.uint32((1 << precision) - 1)).astype(np.int64)


def raise_registers(registers: Bytes, rows: Ints | int, coupons: Coupons) -> None:
    """Insert each coupon in its row of `registers` (sketches × 2^p, contiguous), in place."""
    precision = registers.shape[1].bit_length() - 1
    cells = coupon_slots(coupons, precision)
    if len(registers) > 1:
        cells += rows << precision
    values = coupon_values(coupons)
    flat = registers.reshape(-1)
    if _MAXIMUM_AT_IS_FAST:
        np.maximum.at(flat, cells, values)
        return
    # If two coupons share a register, the lower may be written last. The next round fixes that.
    while len(higher := np.flatnonzero(values > flat.take(cells))):
        cells, values = cells[higher], values[higher]
        flat[cells] = values


def fold(registers: Bytes, precision: int) -> Bytes:
    """Fold registers (sketches × 2^p) down to a lower precision."""
    count, width = registers.shape
    if width == 1 << precision:
        return registers
    folded: Bytes = registers.reshape(count, width >> precision, 1 << precision).max(axis=1)
    return folded


def register_counts(registers: NDArray[np.unsignedinteger[Any]], values: int) -> Ints:
    """A histogram of each row, whose entries are from 0 to `values` − 1: (rows, values)."""
    rows, width = registers.shape
    counts = np.zeros((rows, values), np.int64)
    loop = compiled.loop("count_values", registers.size) if registers.itemsize <= 2 else None
    if loop and registers.max(initial=0) < values:
        loop(np.ascontiguousarray(registers), counts)
        return counts
    for part in row_slices(rows, width, _BINCOUNT_REGISTERS):
        histograms = counts[part]
        offsets = np.arange(0, histograms.size, values, dtype=np.min_scalar_type(histograms.size))
        for columns in row_slices(width, 1, _BINCOUNT_REGISTERS):
            cells = registers[part, columns] + offsets[:, None]
            histograms += np.bincount(cells.ravel(), minlength=histograms.size).reshape(-1, values)
    return counts


def count_nonzero(registers: Bytes) -> Ints:
    """For each row. Several times as fast as numpy's."""
    counts = np.empty(len(registers), np.int64)
    for rows in row_slices(len(registers), registers.shape[1], CACHED_REGISTERS):
        counts[rows] = count_true(registers[rows] != 0)
    return counts


def count_true(mask: Bools) -> Ints:
    """Count along each row. The first pass adds bytes, which numpy vectorises well."""
    rows, width = mask.shape
    runs = mask.view(np.uint8).reshape(rows, 16, width // 16).sum(axis=1, dtype=np.uint8)
    counts: Ints = runs.sum(axis=1, dtype=np.int64)
    return counts
