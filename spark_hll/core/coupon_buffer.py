"""A pile of tagged coupons. It is most of a task's memory, so it is changed in place."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bools, Coupons, Ints, Words, row_slices
from spark_hll.core.ragged import run_starts

_HALF = np.uint64(32)


def tag_coupons(owners: Ints, coupons: Coupons) -> Words:
    """Pack `owner << 32 | coupon`, or set the two side by side."""
    tagged = owners.astype(np.uint64)
    if coupons.dtype == np.uint64:
        return np.column_stack([tagged, coupons])
    tagged <<= _HALF
    tagged |= coupons
    return tagged


def owners_of(tagged: Words) -> Ints:
    """The owner of each tagged coupon."""
    return (tagged >> _HALF if tagged.ndim == 1 else tagged[:, 0]).view(np.int64)


def coupons_of(tagged: Words) -> Coupons:
    """A copy of the coupons."""
    return tagged.astype(np.uint32) if tagged.ndim == 1 else tagged[:, 1].copy()


def sorted_distinct_pairs(tagged: Words, *, in_runs: bool) -> Words:
    """Rows of two words in order, each once. `in_runs` says that they are made of sorted runs."""
    leading = tagged[:, 0] << _HALF | tagged[:, 1] >> _HALF
    tagged = tagged.take(leading.argsort(kind="stable" if in_runs else "quicksort"), axis=0)
    owners, coupons = tagged.T
    # Now and then, two hashes of one owner agree in the half that was sorted by.
    if ((coupons[1:] < coupons[:-1]) & (owners[1:] == owners[:-1])).any():
        tagged = tagged.take(np.lexsort([coupons, owners]), axis=0)
    return tagged.compress(run_starts(tagged[:, 0]) | run_starts(tagged[:, 1]), axis=0)


# A temporary of the pile's size costs more than the work on it.
BLOCK_ROWS = 1 << 15
_GROWTH = 1.125
# The table of a hash takes several times the memory of its values.
_MOST_HASHED = 1 << 20
# The end of a longer run is found sooner by a search than by a scan.
_LONG_RUN = 32


class Pile:
    """Views of it are void after any change."""

    def __init__(self, coupon_type: type[np.unsignedinteger[Any]]) -> None:
        self._room = tag_coupons(np.zeros(0, np.int64), np.zeros(0, coupon_type))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def tagged(self) -> Words:
        return self._room[: self._count]

    @property
    def nbytes(self) -> int:
        """With what sorting it takes: a mask, or for pairs of words two copies."""
        return self._room.nbytes + (self._count if self._room.ndim == 1 else 2 * self.tagged.nbytes)

    def blocks(self, rows: int = BLOCK_ROWS) -> Iterator[slice]:
        return row_slices(self._count, 1, rows)

    def add(self, tagged: Words) -> None:
        count = self._count + len(tagged)
        if count > len(self._room):
            self._resize(int(_GROWTH * count))
        self._room[self._count : count] = tagged
        self._count = count

    def keep(self, chosen: Callable[[slice], Bools]) -> None:
        """Drop all but the chosen rows of each block, and give back the memory."""
        count = 0
        for block in self.blocks():
            kept = self._room[block].compress(chosen(block), axis=0)
            self._room[count : count + len(kept)] = kept
            count += len(kept)
        self._count = count
        self._resize(count)

    def sort(self, *, in_runs: bool = False) -> None:
        """In order, each once. `in_runs` says that it is made of sorted runs."""
        if self._room.ndim > 1:
            self._replace(sorted_distinct_pairs(self.tagged, in_runs=in_runs))
            return
        self.tagged.sort(kind="stable" if in_runs else "quicksort")
        if not (firsts := run_starts(self.tagged)).all():
            self.keep(firsts.__getitem__)

    def drop_repeats(self) -> None:
        """Where most are repeats, hashing drops them faster than sorting."""
        if self._room.ndim > 1 or self._count > _MOST_HASHED:
            self.sort()
        else:
            self._replace(np.array(pa.array(self.tagged).unique()))

    def counts(self, owners: int) -> Ints:
        """How many coupons each owner has."""
        counts = np.zeros(owners, np.int64)
        for block in self.blocks(max(BLOCK_ROWS, 2 * owners)):
            counts += np.bincount(owners_of(self._room[block]), minlength=owners)
        return counts

    def sorted_counts(self, owners: int) -> Ints:
        """`counts`, when it is sorted."""
        tagged = self.tagged
        if tagged.ndim == 1 and len(tagged) > _LONG_RUN * owners:
            firsts = tag_coupons(np.arange(owners + 1), np.zeros(1, np.uint32))
            return np.diff(np.searchsorted(tagged, firsts))
        own = tagged.view(np.uint32)[1::2] if tagged.ndim == 1 else tagged[:, 0]
        starts, counts = np.flatnonzero(run_starts(own)), np.zeros(owners, np.int64)
        counts[own[starts]] = np.diff(starts, append=len(own))
        return counts

    def _resize(self, rows: int) -> None:
        shape = (rows, *self._room.shape[1:])
        try:
            self._room.resize(shape)
        except ValueError:  # Something still refers to it, as a debugger may.
            self._room = np.resize(self._room, shape).copy()

    def _replace(self, tagged: Words) -> None:
        self._room, self._count = tagged, len(tagged)
