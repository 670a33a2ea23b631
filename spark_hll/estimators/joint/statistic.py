"""The sufficient statistic of several sketches: how their registers compare, level by level.

In one register and at one level k, each sketch is tied (its value is k), higher or lower. That is a
*pattern*. The statistic counts the registers for each level and each pattern in which at least one
sketch is tied. Its shape is (rows, patterns, q + 2).
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spark_hll.core import compiled
from spark_hll.core.arrays import Bools, Bytes, Floats, Ints, row_slices
from spark_hll.core.registers import CACHED_REGISTERS, STORED_Q, register_counts
from spark_hll.estimators.single.formulas import Summary, summarize_histograms
from spark_hll.estimators.venn_masks import region_masks, sum_selected

# The patterns of two sketches, which are the paper's C_1^>, C_2^>, C^=, C_2^< and C_1^<.
A_ABOVE, B_ABOVE, EQUAL, B_BELOW, A_BELOW = range(5)
# A tuple of register values has a code of 16 bits.
_MAX_TUPLES = (1 << 16) - 1
# The registers in one matrix product. Two counts of up to this many fit in one float32.
_PRODUCT_REGISTERS = (1 << 12) - 1

Cells: TypeAlias = NDArray[np.uint16]


class Patterns(NamedTuple):
    code: Ints  # One ternary digit for each sketch: 0 lower, 1 tied, 2 higher
    tied: Ints  # A bit mask of sketches, as is `higher`
    higher: Ints


@cache
def patterns(sets: int) -> Patterns:
    """The patterns of this many sketches, in the order of the statistic."""
    codes = np.arange(3**sets)
    digits = codes[:, None] // 3 ** np.arange(sets) % 3
    bits = 1 << np.arange(sets)
    tied, higher = (digits == 1) @ bits, (digits == 2) @ bits
    return Patterns(codes[tied > 0], tied[tied > 0], higher[tied > 0])


def explaining_regions(sets: int) -> Bools:
    """Which regions have a tied sketch of each pattern, and no lower one: (regions, patterns)."""
    _, tied, higher = patterns(sets)
    masks = region_masks(sets)[:, None]
    explains: Bools = (masks & tied != 0) & (masks & ~(tied | higher) == 0)
    return explains


def summarize(counts: Ints, sets: int, m: int) -> tuple[Summary, Floats]:
    """Summarize the union of the sets in each mask, and give each region's exposure.

    The exposure is the chance that one more element in the region would raise some register.
    Both are (regions, rows).
    """
    _, tied, higher = patterns(sets)
    masks = region_masks(sets)[:, None]
    is_highest = (masks & tied != 0) & (masks & higher == 0)
    of_patterns = summarize_histograms(counts)
    unions = Summary(*(sum_selected(is_highest, part.T) for part in of_patterns))
    raising_chances = (of_patterns.zeros + of_patterns.harmonic).T
    return unions, sum_selected(explaining_regions(sets), raising_chances) / m


def count_patterns(sets: Sequence[Bytes], q: int) -> Ints:
    """The statistic of any number of register matrices (rows, m), compared row by row."""
    rows, m = sets[0].shape
    # One extra pattern collects the duplicates that `_cells` discards.
    shape = len(patterns(len(sets)).code) + 1, q + 2
    bins = shape[0] * shape[1]
    counts = np.zeros((rows, bins), np.int64)
    if len(sets) == 2 and q <= STORED_Q and (loop := compiled.loop("count_pairs", 2 * rows * m)):
        cells = np.minimum(_cells_of_tuples(2, STORED_Q + 2, q), bins - 1)
        loop(*map(np.ascontiguousarray, sets), cells, counts)
    else:
        for block in row_slices(rows, max(m, bins), CACHED_REGISTERS):
            counts[block] = _count_block([matrix[block] for matrix in sets], q, bins)
    return counts.reshape(rows, *shape)[:, :-1]


def _count_block(sets: Sequence[Bytes], q: int, bins: int) -> Ints:
    levels = max(int(matrix.max()) for matrix in sets) + 1
    if levels ** len(sets) <= min(2 * sets[0].shape[1], _MAX_TUPLES):
        return _count_by_tuples(sets, levels, q, bins)
    return np.asarray(sum(register_counts(cells, bins) for cells in _cells(sets, q)))


def _count_by_tuples(sets: Sequence[Bytes], levels: int, q: int, bins: int) -> Ints:
    """Count each tuple of register values, then find the patterns of the few that occur."""
    rows, tuples = len(sets[0]), levels ** len(sets)
    table = _tuple_counts(sets, levels)
    found = np.flatnonzero(table != 0)
    row = found // tuples
    cells = _cells_of_tuples(len(sets), levels, q).take(found - row * tuples, axis=1) + row * bins
    weights = np.tile(table.take(found), len(sets))
    return np.bincount(cells.ravel(), weights, rows * bins).astype(np.int64).reshape(rows, bins)


def _tuple_counts(sets: Sequence[Bytes], levels: int) -> Ints:
    codes = sets[0].astype(np.uint16)
    for other in sets[1:]:
        codes *= np.uint16(levels)
        codes += other
    return register_counts(codes, levels ** len(sets))


@lru_cache(maxsize=64)
def _cells_of_tuples(sets: int, levels: int, q: int) -> Cells:
    return np.array(list(_cells(list(np.indices([levels] * sets, np.uint8).reshape(sets, -1)), q)))


def _cells(sets: Sequence[Bytes], q: int) -> Iterator[Cells]:
    """For each sketch, the cell of the flattened statistic that each of its registers counts in.

    Tied sketches have the same pattern, so only the first counts. The others go to the extra one.
    """
    code, tied, _ = patterns(len(sets))
    for number, level in enumerate(sets):
        seen = np.zeros_like(level)
        for other in reversed(sets):
            seen *= np.uint8(3)
            seen += (other >= level).view(np.uint8)
            seen += (other > level).view(np.uint8)
        is_first = tied & -tied == 1 << number
        first_cells = np.full(3 ** len(sets), len(code) * (q + 2), np.uint16)
        first_cells[code[is_first]] = np.flatnonzero(is_first) * (q + 2)
        cells = first_cells.take(seen)
        cells += level
        yield cells


class BlockStatistic:
    """`count_patterns` for every pair (a[i], b[j]), by two matrix products at each level."""

    def __init__(self, a: Bytes, b: Bytes, q: int) -> None:
        self._histograms_a = register_counts(a, q + 2)
        self._histograms_b = register_counts(b, q + 2)
        self._levels = np.flatnonzero(self._histograms_a.any(0) | self._histograms_b.any(0))
        # EQUAL, B_BELOW and A_BELOW: (levels, 3, len(a), len(b))
        self._products = np.zeros((len(self._levels), 3, len(a), len(b)), np.int32)
        for columns in row_slices(a.shape[1], 1, _PRODUCT_REGISTERS):
            self._add(np.ascontiguousarray(a[:, columns].T), np.ascontiguousarray(b[:, columns].T))

    def _add(self, a: Bytes, b: Bytes) -> None:
        """Count some of the registers, given as (registers, sketches)."""
        lowest = np.minimum(a.min(axis=1), b.min(axis=1))
        reached_by_both = np.minimum(a.max(axis=1), b.max(axis=1))
        for level, products in zip(self._levels.tolist(), self._products, strict=True):
            # Usually only a few registers matter at a level, so we multiply only those.
            relevant = (lowest <= level) & (level <= reached_by_both)
            of_a, of_b = a[relevant], b[relevant]
            a_tied, b_tied = _indicator(of_a == level), _indicator(of_b == level)
            b_tied_or_higher = _indicator(of_b > level)
            b_tied_or_higher *= 1 << 12
            b_tied_or_higher += b_tied
            both_counts = (a_tied.T @ b_tied_or_higher).astype(np.int32)
            products[0] += both_counts & _PRODUCT_REGISTERS
            products[1] += (_indicator(of_a > level).T @ b_tied).astype(np.int32)
            products[2] += both_counts >> 12

    def take(self, left: Ints, right: Ints) -> Ints:
        """The statistic of the pairs (a[left[i]], b[right[i]])."""
        counts = np.zeros((len(left), 5, self._histograms_a.shape[1]), np.int64)
        counts[:, EQUAL:, self._levels] = self._products[:, :, left, right].T
        counts[:, A_ABOVE] = self._histograms_a[left] - counts[:, EQUAL] - counts[:, A_BELOW]
        counts[:, B_ABOVE] = self._histograms_b[right] - counts[:, EQUAL] - counts[:, B_BELOW]
        return counts


def _indicator(mask: Bools) -> NDArray[np.float32]:
    """Ones and zeros for BLAS. Their sums stay below 2^24, so they are exact."""
    return mask.view(np.uint8).astype(np.float32)
