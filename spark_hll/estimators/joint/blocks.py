"""The statistic of two sketches by a faster route, for a block of all pairs."""

import numpy as np
from numpy.typing import NDArray

from spark_hll.core.arrays import Bytes, Ints, row_slices
from spark_hll.core.histogram import register_counts
from spark_hll.estimators.joint.statistic import A_ABOVE, A_BELOW, B_ABOVE, B_BELOW, EQUAL

# Registers multiplied at a time. Two counts of up to this many fit in one float32.
_PRODUCT_REGISTERS = (1 << 12) - 1


class BlockStatistic:
    """The statistic of every pair (a[i], b[j]), from two matrix products at each level."""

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
            # At most levels few registers take part, and the others need not be multiplied.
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


def _indicator(mask: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Ones and zeros for BLAS. Their sums stay below 2^24, so they are exact."""
    return mask.view(np.uint8).astype(np.float32)
