"""The sufficient statistic of several sketches: how their registers compare, level by level.

Seen from a level k, a register sorts the sketches into those tied at k, those higher and those
lower. The statistic counts the registers for each level and each pattern (tied, higher) with at
least one sketch tied. Its shape is (rows, patterns, q + 2).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from spark_hll.core.arrays import Bytes, Floats, Ints, row_slices
from spark_hll.core.histogram import register_counts
from spark_hll.core.registers import CACHED_REGISTERS
from spark_hll.estimators.histograms import Summary, summarize_histograms
from spark_hll.estimators.subsets import region_masks, sum_selected

# The patterns of two sketches, which are the paper's C_1^>, C_2^>, C^=, C_2^< and C_1^<.
A_ABOVE, B_ABOVE, EQUAL, B_BELOW, A_BELOW = range(5)


class Patterns(NamedTuple):
    code: Ints
    """One ternary digit for each sketch: 0 lower, 1 tied, 2 higher."""
    tied: Ints
    higher: Ints


@cache
def patterns(sets: int) -> Patterns:
    """The patterns of this many sketches, in the order of the statistic."""
    codes = np.arange(3**sets)
    digits = codes[:, None] // 3 ** np.arange(sets) % 3
    bits = 1 << np.arange(sets)
    tied, higher = (digits == 1) @ bits, (digits == 2) @ bits
    return Patterns(codes[tied > 0], tied[tied > 0], higher[tied > 0])


def count_patterns(sets: Sequence[Bytes], q: int) -> Ints:
    """The statistic of any number of register matrices (rows, m)."""
    rows, m = sets[0].shape
    code, tied, _ = patterns(len(sets))
    bins = 3 ** len(sets) * (q + 2)
    counts = np.zeros((rows, len(code), q + 2), np.int64)
    for block in row_slices(rows, max(m, bins), CACHED_REGISTERS):
        for own in sets:
            level = own[block]
            pattern = np.zeros_like(level)
            for other in reversed(sets):
                pattern *= np.uint8(3)
                pattern += (other[block] >= level).view(np.uint8)
                pattern += (other[block] > level).view(np.uint8)
            cells = pattern.astype(np.uint16) * np.uint16(q + 2) + level
            counts[block] += register_counts(cells, bins).reshape(len(level), -1, q + 2)[:, code]
    # Each of the tied sketches has reported the same pattern.
    counts //= np.array([mask.bit_count() for mask in tied.tolist()])[:, None]
    return counts


def summarize(counts: Ints, sets: int, m: int) -> tuple[Summary, Floats]:
    """Summarize the union of the sets in each mask, and give each region's exposure.

    The exposure is the chance that one more element in the region would raise some register.
    Both are (regions, rows).
    """
    _, tied, higher = patterns(sets)
    masks = region_masks(sets)[:, None]
    is_highest = (masks & tied != 0) & (masks & higher == 0)
    is_lowest = (masks & tied != 0) & (masks & ~(tied | higher) == 0)
    of_patterns = summarize_histograms(counts)
    unions = Summary(*(sum_selected(is_highest, part.T) for part in of_patterns))
    exposure = sum_selected(is_lowest, (of_patterns.zeros + of_patterns.harmonic).T) / m
    return unions, exposure
