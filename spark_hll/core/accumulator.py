"""The growing sketches of many groups: coupons while a group is small, then registers."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import (
    Bytes,
    Coupons,
    Ints,
    Words,
    places_in_runs,
    run_starts,
    slices_by_weight,
)
from spark_hll.core.registers import raise_registers
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketches import Sketches
from spark_hll.core.tags import (
    coupons_of,
    distinct,
    owners_of,
    run_edges,
    sorted_distinct,
    tag_coupons,
)

_BLOCK_ROWS = 1 << 15
_SLICE_BYTES = 4 << 20
# So few are merged faster one after another, each staying in the cache.
_FEW_GROUPS = 32
# While they are sorted, tagged coupons take this many times their size.
_SORTING_COPIES = 3
# Above this, finding the lowest register for each block costs more than it saves.
_SCANNED_PRECISION = 20


class Accumulator:
    """Sketches of one scheme for the groups 0, 1, 2, …

    Sorting is the dearest step, so coupons are only piled up. Now and then the groups that have
    plainly outgrown them move to registers, and what is left is sorted when it is read.
    """

    def __init__(self, scheme: Scheme, groups: int = 0) -> None:
        self.scheme, self.precision = scheme, scheme.precision
        self._registers: Bytes = np.zeros((0, 1 << self.precision), np.uint8)
        self._register_rows: Ints = np.full(groups, -1)  # -1 while a group has coupons
        self._pile = [tag_coupons(np.zeros(0, np.int64), np.zeros(0, scheme.coupon_type))]
        self._piled = self._piled_when_thinned = 0
        # Where each group starts, while the pile is one sorted array of distinct coupons.
        self._edges: Ints | None = None
        self._in_runs = True  # Only the sorted coupons of sketches have been piled.

    def __len__(self) -> int:
        return len(self._register_rows)

    def __copy__(self) -> "Accumulator":
        twin = Accumulator(self.scheme)
        # Piled arrays are replaced, never changed, so they can be shared.
        vars(twin).update(vars(self), _pile=self._pile.copy())
        twin._registers, twin._register_rows = self._registers.copy(), self._register_rows.copy()
        return twin

    @property
    def nbytes(self) -> int:
        """The most memory that the present state will need."""
        piled = self._piled * self._pile[0].ndim * self._pile[0].itemsize
        return self._registers.nbytes + self._register_rows.nbytes + _SORTING_COPIES * piled

    def grow(self, groups: int) -> None:
        """Add empty groups until there are this many."""
        if groups > len(self):
            self._register_rows = np.append(self._register_rows, np.full(groups - len(self), -1))
            self._edges = None

    def add(self, groups: Ints, coupons: Coupons) -> None:
        """Insert each coupon in its group. Zero is no coupon of ours, and is passed over."""
        self._in_runs = False
        self._add(groups, coupons)

    def add_keys(self, parts: Sequence[pa.Array], groups: Ints | None = None) -> None:
        """Count each row of a key of one or more columns in its group, or in the only one."""
        groups = np.broadcast_to(np.int64(0), len(parts[0])) if groups is None else groups
        self.scheme = self.scheme.for_key([part.type for part in parts])
        for rows, coupons in self.scheme.key_coupons(parts, self._lowest_register):
            self.add(groups[rows], coupons)

    def add_sketches(self, groups: Ints, sketches: Sketches) -> None:
        """Merge each sketch, of this scheme or a finer one, into its group."""
        registers, coupons, source = sketches.registers, sketches.coupons, sketches.scheme
        if source != self.scheme:
            registers = self.scheme.folded_registers(registers, source)
            coupons = self.scheme.folded_coupons(coupons, source)
        if sketches.dense.any():
            self._add_registers(*_max_by_group(groups[sketches.dense], registers))
        self._add(np.repeat(groups, sketches.coupon_counts), coupons)

    def sizes(self) -> Ints:
        """About how many bytes each group's sketch takes, with those needed to encode it."""
        coupon_counts = np.diff(self._settle())
        return np.where(
            self._register_rows >= 0, 2048 + (1 << self.precision), 64 + 4 * coupon_counts
        )

    def sketches(self, part: slice = slice(None)) -> Sketches:
        """A copy of some groups' sketches."""
        start, stop, _ = part.indices(len(self))
        edges = self._settle()[start : stop + 1]
        rows = self._register_rows[part]
        coupons = coupons_of(self._pile[0][edges[0] : edges[-1]])
        registers = self._registers[rows[rows >= 0]]
        return Sketches.of(self.scheme, rows >= 0, registers, np.diff(edges), coupons)

    def _lowest_register(self) -> int:
        """A value that most coupons fail to pass once a lone sketch is full; 0 for several."""
        lone = len(self) == len(self._registers) == 1
        return int(self._registers.min()) if lone and self.precision <= _SCANNED_PRECISION else 0

    def _add(self, groups: Ints, coupons: Coupons) -> None:
        for start in range(0, len(coupons), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            if len(self._registers) == len(self):
                rows = 0 if len(self) == 1 else self._register_rows.take(groups[block])
                raise_registers(self._registers, rows, self.scheme.plain(coupons[block]))
                continue
            tagged = tag_coupons(groups[block], coupons[block])
            if not self.scheme.is_foreign and not coupons[block].all():
                tagged = tagged[coupons[block] != 0]
            self._pile.append(self._absorb(self._registers, self._register_rows, tagged))
            self._piled, self._edges = self._piled + len(self._pile[-1]), None
            # Thinning only when the pile has doubled keeps the total work linear.
            if self._piled >= _BLOCK_ROWS + 2 * self._piled_when_thinned:
                self._set_pile(self._thinned())

    def _add_registers(self, groups: Ints, registers: Bytes) -> None:
        new = groups[self._register_rows[groups] < 0]
        if len(new):
            count, width = self._registers.shape
            self._register_rows[new] = count + np.arange(len(new))
            if count:
                # In place, so that memory never holds two copies. No view of it outlives a call.
                self._registers.resize((count + len(new), width), refcheck=False)
            else:
                # Only for a new array does numpy ask for huge pages, which speed up random updates.
                self._registers = np.empty((len(new), width), np.uint8)
            self._edges = None
        rows = self._register_rows[groups]
        if len(new) < len(groups):
            registers = np.maximum(self._registers[rows], registers)
        self._registers[rows] = registers

    def _set_pile(self, tagged: Words) -> None:
        self._pile, self._piled, self._piled_when_thinned = [tagged], len(tagged), len(tagged)

    def _thinned(self) -> Words:
        """Take the pile, less the coupons of groups with more non-zero registers than the limit."""
        tagged, self._pile = np.concatenate(self._pile), []
        counts = _count_by_group(tagged, len(self))
        limit = self.scheme.coupon_limit
        large = np.flatnonzero((counts > limit) | (counts > 0) & (self._register_rows >= 0))
        if not len(large):
            return tagged
        trial_rows = np.full(len(self), -1)
        trial_rows[large] = np.arange(len(large))
        trial = np.zeros((len(large), 1 << self.precision), np.uint8)
        others = self._absorb(trial, trial_rows, tagged)
        moving = (np.count_nonzero(trial, axis=1) > limit) | (self._register_rows[large] >= 0)
        self._add_registers(large[moving], trial if moving.all() else trial[moving])
        if moving.all():
            return others
        tagged = tagged.compress(self._register_rows.take(owners_of(tagged)) < 0, axis=0)
        # Many coupons in few registers are repeats.
        repeating = counts[large[~moving]].sum() > 2 * limit * (~moving).sum()
        return distinct(tagged) if repeating else tagged

    def _settle(self) -> Ints:
        """Sort the pile and drop its repeats; return where each group starts and the last ends."""
        if self._edges is None:
            tagged = self._highest_of_each_mark(
                sorted_distinct(self._thinned(), in_runs=self._in_runs)
            )
            counts = np.diff(run_edges(tagged, len(self)))
            outgrown = np.flatnonzero(self.scheme.outgrown(counts, lambda: coupons_of(tagged)))
            if len(outgrown):
                self._add_registers(outgrown, np.zeros((1, 1), np.uint8))
                tagged = self._absorb(self._registers, self._register_rows, tagged)
                counts[outgrown] = 0
            self._set_pile(tagged)
            self._edges = np.append(0, np.cumsum(counts))
        return self._edges

    def _highest_of_each_mark(self, tagged: Words) -> Words:
        """Of sorted coupons."""
        if not self.scheme.is_foreign:
            return tagged
        starts = run_starts(self.scheme.marks(coupons_of(tagged))) | run_starts(owners_of(tagged))
        return tagged if starts.all() else tagged[np.roll(starts, -1)]

    def _absorb(self, registers: Bytes, rows_of_groups: Ints, tagged: Words) -> Words:
        """Insert the coupons of groups that have a row of these registers; return the others."""
        if not len(registers) or not len(tagged):
            return tagged
        others = []
        for start in range(0, len(tagged), _BLOCK_ROWS):
            block = tagged[start : start + _BLOCK_ROWS]
            rows = rows_of_groups.take(owners_of(block))
            held = slice(None) if rows.min() >= 0 else np.flatnonzero(rows >= 0)
            raise_registers(registers, rows[held], self.scheme.plain(coupons_of(block[held])))
            others.append(block.compress(rows < 0, axis=0))
        return np.concatenate(others)


def _count_by_group(tagged: Words, groups: int) -> Ints:
    """In blocks, because a temporary of the pile's size costs more than the counting."""
    counts, step = np.zeros(groups, np.int64), max(_BLOCK_ROWS, 2 * groups)
    for start in range(0, len(tagged), step):
        counts += np.bincount(owners_of(tagged[start : start + step]), minlength=groups)
    return counts


def results(accumulators: Sequence[Accumulator]) -> Iterator[tuple[slice, list[Sketches]]]:
    """The sketches of accumulators that share their groups, a few megabytes at a time."""
    sizes = np.sum([accumulator.sizes() for accumulator in accumulators], axis=0)
    for part in slices_by_weight(sizes, _SLICE_BYTES):
        yield part, [accumulator.sketches(part) for accumulator in accumulators]


def _max_by_group(groups: Ints, registers: Bytes) -> tuple[Ints, Bytes]:
    """The distinct groups and the register-wise maximum of each; for many, pair by pair."""
    order = np.argsort(groups, kind="stable")
    first = run_starts(groups[order])
    if first.all():
        return groups, registers
    if first.sum() <= _FEW_GROUPS:
        runs = np.split(order, np.flatnonzero(first)[1:])
        return groups[order[first]], np.array([registers[run].max(axis=0) for run in runs])
    groups, registers = groups[order], registers[order]
    places = places_in_runs(first)
    step = 1
    while len(sources := np.flatnonzero(places % (2 * step) == step)):
        merged = registers[sources]
        registers[sources - step] = np.maximum(merged, registers[sources - step], out=merged)
        step *= 2
    return groups[first], registers[first]
