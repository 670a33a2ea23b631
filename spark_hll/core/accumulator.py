"""The growing sketches of many groups: coupons while a group is small, then registers."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bools, Bytes, Coupons, Ints, Words, slices_by_weight
from spark_hll.core.coupon_buffer import BLOCK_ROWS, Pile, coupons_of, owners_of, tag_coupons
from spark_hll.core.ragged import places_in_runs, ragged_range, run_starts
from spark_hll.core.registers import raise_registers
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketches import Sketches

_SLICE_BYTES = 4 << 20
# So few are merged faster one after another, each staying in the cache.
_FEW_GROUPS = 32
# Above this, finding the lowest register for each block costs more than it saves.
_SCANNED_PRECISION = 20
# One piled coupon in so many tells whether any group is near its limit.
_SAMPLE_STEP = 61


class Accumulator:
    """Sketches of one scheme for the groups 0, 1, 2, …

    Sorting is the dearest step, so coupons are only piled up. Now and then the groups that have
    plainly outgrown them move to registers, and what is left is sorted when it is read.
    """

    def __init__(self, scheme: Scheme, groups: int = 0) -> None:
        self.scheme, self.precision = scheme, scheme.precision
        self._registers: Bytes = np.zeros((0, 1 << self.precision), np.uint8)
        self._register_rows: Ints = np.full(groups, -1)  # -1 while a group has coupons
        self._pile, self._piled_when_thinned = Pile(scheme.coupon_type), 0
        # Where each group starts, while the pile is sorted and has no repeats.
        self._edges: Ints | None = None
        self._in_runs = True  # Only the sorted coupons of sketches have been piled.

    def __len__(self) -> int:
        return len(self._register_rows)

    @property
    def nbytes(self) -> int:
        """The most memory that the present state will need."""
        return self._registers.nbytes + self._register_rows.nbytes + self._pile.nbytes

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

    def sketches(self, part: slice | Ints = slice(None)) -> Sketches:
        """A copy of some groups' sketches."""
        edges, rows = self._settle(), self._register_rows[part]
        starts = edges[:-1][part]
        counts = edges[1:][part] - starts
        if isinstance(part, slice):
            first = edges[part.indices(len(self))[0]]
            tagged = self._pile.tagged[first : first + counts.sum()]
        else:
            tagged = self._pile.tagged.take(ragged_range(starts, counts), axis=0)
        registers = self._registers[rows[rows >= 0]]
        return Sketches.of(self.scheme, rows >= 0, registers, counts, coupons_of(tagged))

    def _lowest_register(self) -> int:
        """A value that most coupons fail to pass once a lone sketch is full; 0 for several."""
        lone = len(self) == len(self._registers) == 1
        return int(self._registers.min()) if lone and self.precision <= _SCANNED_PRECISION else 0

    def _add(self, groups: Ints, coupons: Coupons) -> None:
        for start in range(0, len(coupons), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            if len(self._registers) == len(self):
                rows = 0 if len(self) == 1 else self._register_rows.take(groups[block])
                raise_registers(self._registers, rows, self.scheme.plain(coupons[block]))
                continue
            tagged = tag_coupons(groups[block], coupons[block])
            if not self.scheme.is_foreign and not coupons[block].all():
                tagged = tagged[coupons[block] != 0]
            if len(self._registers):
                others = _absorb(self._registers, self._register_rows, tagged, self.scheme)
                tagged = tagged.compress(others, axis=0)
            self._pile.add(tagged)
            self._edges = None
            # Thinning only when the pile has doubled keeps the total work linear.
            if len(self._pile) >= BLOCK_ROWS + 2 * self._piled_when_thinned:
                self._thin()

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

    def _thin(self) -> None:
        """Move the groups with more non-zero registers than the limit off the pile."""
        if len(self._registers) or self._may_have_large_groups():
            counts, limit = self._pile.counts(len(self)), self.scheme.coupon_limit
            large = np.flatnonzero((counts > limit) | (counts > 0) & (self._register_rows >= 0))
            staying = self._try_registers(large) if len(large) else large
            # Many coupons in few registers are repeats.
            if counts[staying].sum() > 2 * limit * len(staying):
                self._pile.drop_repeats()
        self._piled_when_thinned = len(self._pile)

    def _may_have_large_groups(self) -> bool:
        """By a sample. One that it misses is sorted with the others, to the same end."""
        most = np.bincount(owners_of(self._pile.tagged[::_SAMPLE_STEP]), minlength=1).max()
        return bool((most + 1) * _SAMPLE_STEP >= self.scheme.coupon_limit)

    def _try_registers(self, groups: Ints) -> Ints:
        """Keep registers for those of these groups that need them; return the others."""
        trial_rows = np.full(len(self), -1)
        trial_rows[groups] = np.arange(len(groups))
        trial = np.zeros((len(groups), 1 << self.precision), np.uint8)
        for block in self._pile.blocks():
            _absorb(trial, trial_rows, self._pile.tagged[block], self.scheme)
        moving = np.count_nonzero(trial, axis=1) > self.scheme.coupon_limit
        moving |= self._register_rows[groups] >= 0
        if moving.any():
            self._add_registers(groups[moving], trial if moving.all() else trial[moving])
            pile, has_coupons = self._pile, self._register_rows < 0
            pile.keep(lambda block: has_coupons.take(owners_of(pile.tagged[block])))
        return groups.compress(~moving)

    def _settle(self) -> Ints:
        """Sort the pile and drop its repeats; return where each group starts and the last ends."""
        if self._edges is None:
            pile, scheme = self._pile, self.scheme
            self._thin()
            pile.sort(in_runs=self._in_runs)
            if scheme.is_foreign:
                pile.keep(self._is_highest_of_its_mark)
            counts = pile.sorted_counts(len(self))
            outgrown = np.flatnonzero(self._have_outgrown(counts))
            if len(outgrown):
                self._add_registers(outgrown, np.zeros((1, 1), np.uint8))
                registers, rows = self._registers, self._register_rows
                pile.keep(lambda block: _absorb(registers, rows, pile.tagged[block], scheme))
                counts[outgrown] = 0
            self._piled_when_thinned, self._edges = len(pile), np.append(0, np.cumsum(counts))
        return self._edges

    def _is_highest_of_its_mark(self, block: slice) -> Bools:
        """For a block of the sorted pile. The row after it tells whether its last run goes on."""
        tagged = self._pile.tagged[block.start : block.stop + 1]
        starts = run_starts(self.scheme.marks(coupons_of(tagged))) | run_starts(owners_of(tagged))
        return np.roll(starts, -1)[: block.stop - block.start]

    def _have_outgrown(self, counts: Ints) -> Bools:
        """For each group of the sorted pile. A scheme may look at the coupons, so it gets few."""
        outgrown, start = np.zeros(len(counts), bool), 0
        for groups in slices_by_weight(counts, BLOCK_ROWS):
            tagged = self._pile.tagged[start : start + counts[groups].sum()]
            outgrown[groups] = self.scheme.outgrown(counts[groups], partial(coupons_of, tagged))
            start += len(tagged)
        return outgrown


def _absorb(registers: Bytes, rows_of_groups: Ints, tagged: Words, scheme: Scheme) -> Bools:
    """Insert the coupons of groups that have a row of these registers; mark the others."""
    rows = rows_of_groups.take(owners_of(tagged))
    others = rows < 0
    held = np.flatnonzero(~others) if others.any() else slice(None)
    raise_registers(registers, rows[held], scheme.plain(coupons_of(tagged[held])))
    return others


def results(
    accumulators: Sequence[Accumulator], groups: Ints | None = None
) -> Iterator[tuple[slice | Ints, list[Sketches]]]:
    """The sketches of accumulators that share their groups, a few megabytes at a time."""
    sizes = np.sum([accumulator.sizes() for accumulator in accumulators], axis=0)
    for part in slices_by_weight(sizes if groups is None else sizes[groups], _SLICE_BYTES):
        some = part if groups is None else groups[part]
        yield some, [accumulator.sketches(some) for accumulator in accumulators]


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
