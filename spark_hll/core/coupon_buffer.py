"""The coupons of many groups in one array, each tagged with the number of its group.

A tagged coupon is one word, `group << 32 | coupon`, or for 64-bit coupons a row of two words.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import (
    Bools,
    Coupons,
    Ints,
    Words,
    enlarged,
    gains_huge_pages,
    row_slices,
)
from spark_hll.core.ragged import run_starts

_HALF = np.uint64(32)
# Work goes block by block: allocating a temporary of the whole buffer costs more than filling it.
BLOCK_ROWS = 1 << 15
_GROWTH = 1.125
# A hash table takes several times the memory of its values.
_MAX_HASHED_ROWS = 1 << 20
# Above this many coupons a group, a binary search finds the groups faster than a scan.
_LONG_RUN = 32


def tag_coupons(groups: Ints, coupons: Coupons) -> Words:
    """Tag each coupon with its group."""
    tagged = groups.astype(np.uint64)
    if coupons.dtype == np.uint64:
        return np.column_stack([tagged, coupons])
    tagged <<= _HALF
    tagged |= coupons
    return tagged


def groups_of(tagged: Words) -> Ints:
    """The group of each tagged coupon."""
    return (tagged >> _HALF if tagged.ndim == 1 else tagged[:, 0]).view(np.int64)


def coupons_of(tagged: Words) -> Coupons:
    """A copy of the coupons, without their tags."""
    return tagged.astype(np.uint32) if tagged.ndim == 1 else tagged[:, 1].copy()


def sorted_distinct_pairs(tagged: Words, *, has_sorted_runs: bool) -> Words:
    """Sort and deduplicate tagged coupons of two words."""
    leading = tagged[:, 0] << _HALF | tagged[:, 1] >> _HALF
    tagged = tagged.take(leading.argsort(kind="stable" if has_sorted_runs else "quicksort"), axis=0)
    groups, coupons = tagged.T
    # Rarely, two coupons of one group share the high half that we sorted by.
    if ((coupons[1:] < coupons[:-1]) & (groups[1:] == groups[:-1])).any():
        tagged = tagged.take(np.lexsort([coupons, groups]), axis=0)
    return tagged.compress(run_starts(tagged[:, 0]) | run_starts(tagged[:, 1]), axis=0)


def _selected(tagged: Words, mask: Bools) -> Words:
    """Indexing by a mask is the faster way only where long runs stay."""
    is_nearly_all = tagged.ndim == 1 and np.count_nonzero(mask) > 0.95 * len(mask)
    return tagged[mask] if is_nearly_all else tagged.compress(mask, axis=0)


class CouponBuffer:
    """Most of a task's memory, so it changes in place. Any change invalidates its views."""

    def __init__(self, coupon_type: type[np.unsignedinteger[Any]]) -> None:
        self._storage = tag_coupons(np.zeros(0, np.int64), np.zeros(0, coupon_type))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def tagged(self) -> Words:
        return self._storage[: self._count]

    @property
    def nbytes(self) -> int:
        """Includes the memory that sorting needs: a mask, or two copies for rows of two words."""
        for_sorting = self._count if self._storage.ndim == 1 else 2 * self.tagged.nbytes
        return self._storage.nbytes + for_sorting

    @property
    def coupons(self) -> Coupons:
        """A view without the tags."""
        return self.tagged.view(np.uint32)[::2] if self.tagged.ndim == 1 else self.tagged[:, 1]

    def blocks(self, rows: int = BLOCK_ROWS) -> Iterator[slice]:
        return row_slices(self._count, 1, rows)

    def add(self, tagged: Words) -> None:
        count = self._count + len(tagged)
        if count > len(self._storage):
            self._resize(int(_GROWTH * count))
        self._storage[self._count : count] = tagged
        self._count = count

    def keep(self, is_kept: Callable[[slice], Bools]) -> None:
        """Keep the rows that `is_kept` marks in each block, and free the rest of the memory."""
        count = 0
        for block in self.blocks():
            kept = _selected(self._storage[block], is_kept(block))
            self._storage[count : count + len(kept)] = kept
            count += len(kept)
        self._count = count
        self._resize(count)

    def sort(self, *, has_sorted_runs: bool = False) -> None:
        """Sort and deduplicate. Where the rows are sorted runs already, a merge sort is faster."""
        if self._storage.ndim > 1:
            self._replace(sorted_distinct_pairs(self.tagged, has_sorted_runs=has_sorted_runs))
            return
        self.tagged.sort(kind="stable" if has_sorted_runs else "quicksort")
        if not (firsts := run_starts(self.tagged)).all():
            self.keep(firsts.__getitem__)

    def deduplicate(self) -> None:
        """Where most rows are duplicates, hashing removes them faster than sorting."""
        if self._storage.ndim > 1 or self._count > _MAX_HASHED_ROWS:
            self.sort()
        else:
            self._replace(np.array(pa.array(self.tagged).unique()))

    def counts(self, groups: int) -> Ints:
        """How many coupons each group has."""
        counts = np.zeros(groups, np.int64)
        for block in self.blocks(max(BLOCK_ROWS, 2 * groups)):
            counts += np.bincount(groups_of(self._storage[block]), minlength=groups)
        return counts

    def sorted_counts(self, groups: int) -> Ints:
        """A faster `counts`, for a sorted buffer."""
        tagged = self.tagged
        if tagged.ndim == 1 and len(tagged) > _LONG_RUN * groups:
            firsts = tag_coupons(np.arange(groups + 1), np.zeros(1, np.uint32))
            return np.diff(np.searchsorted(tagged, firsts))
        tags = tagged.view(np.uint32)[1::2] if tagged.ndim == 1 else tagged[:, 0]
        starts, counts = np.flatnonzero(run_starts(tags)), np.zeros(groups, np.int64)
        counts[tags[starts]] = np.diff(starts, append=len(tags))
        return counts

    def _resize(self, rows: int) -> None:
        shape = (rows, *self._storage.shape[1:])
        if gains_huge_pages(self._storage, shape):
            self._storage = enlarged(self._storage, shape)
            return
        try:
            self._storage.resize(shape)
        except ValueError:  # Something still refers to it, as a debugger may.
            self._storage = enlarged(self._storage[:rows], shape)

    def _replace(self, tagged: Words) -> None:
        self._storage, self._count = tagged, len(tagged)
