"""What the estimators need to know of one sketch's registers."""

from typing import NamedTuple

import numpy as np

from spark_hll.core.arrays import Bools, Bytes, Floats, Ints, row_slices
from spark_hll.core.registers import CACHED_REGISTERS


class Summary(NamedTuple):
    """The three numbers of a histogram that every estimator but ML depends on."""

    zeros: Floats
    """C_0"""
    harmonic: Floats
    """Σ C_k 2^−k over 1 ≤ k ≤ q"""
    saturated: Floats
    """C_{q+1}"""


def summarize_histograms(counts: Ints) -> Summary:
    """Summarize histograms that run along the last axis."""
    powers = 0.5 ** np.arange(1, counts.shape[-1] - 1)
    harmonic = (counts[..., 1:-1] * powers).sum(axis=-1)
    return Summary(counts[..., 0].astype(float), harmonic, counts[..., -1].astype(float))


def summarize_registers(registers: Bytes, q: int) -> Summary:
    """Summarize registers directly, which is several times faster than counting each value."""
    sketches, m = registers.shape
    width = min(m, CACHED_REGISTERS)
    pieces = registers.reshape(-1, width)
    zeros, harmonic, saturated = sums = np.zeros((3, len(pieces)))
    for rows in row_slices(len(pieces), width, CACHED_REGISTERS):
        block = pieces[rows]
        exponents = np.uint8(127) - block
        for value, count, extreme in ((0, zeros, block.min()), (q + 1, saturated, block.max())):
            if value == extreme:
                found = block == value
                count[rows] = _count_true(found)
                exponents *= (~found).view(np.uint8)
        harmonic[rows] = _sum_float32_exponents(exponents)
    return Summary(*sums.reshape(3, sketches, m // width).sum(axis=2))


def _count_true(mask: Bools) -> Ints:
    """Count along each row, first in bytes, which numpy adds many at a time."""
    rows, width = mask.shape
    runs = mask.view(np.uint8).reshape(rows, 16, width // 16).sum(axis=1, dtype=np.uint8)
    counts: Ints = runs.sum(axis=1, dtype=np.int64)
    return counts


def _sum_float32_exponents(exponents: Bytes) -> Floats:
    """Σ 2^(e − 127) along each row, where e = 0 adds nothing: e is a float32's exponent field."""
    rows, width = exponents.shape
    bits = exponents.astype(np.uint32)
    bits <<= np.uint32(23)
    # Sixteen powers of two add exactly in a float32 unless they lie twenty levels apart.
    runs = np.ones(16, np.float32) @ bits.view(np.float32).reshape(rows, 16, width // 16)
    sums: Floats = runs.astype(float).sum(axis=1)
    return sums
