"""The growing sketches of many groups: coupons while a group is small, then registers."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from spark_hll.core import compiled
from spark_hll.core.arrays import (
    Bools,
    Bytes,
    Coupons,
    Ints,
    Words,
    enlarged,
    gains_huge_pages,
    slices_by_weight,
)
from spark_hll.core.coupon_buffer import (
    BLOCK_ROWS,
    CouponBuffer,
    coupons_of,
    groups_of,
    tag_coupons,
)
from spark_hll.core.ragged import positions_in_runs, run_starts, take_runs
from spark_hll.core.registers import count_nonzero, raise_registers
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketches import Sketches

_SLICE_BYTES = 4 << 20
# Up to this many groups are merged one after another, which keeps each in the CPU's cache.
_FEW_GROUPS = 32
# Above this, finding the lowest register for each block costs more than it saves.
_MAX_SCANNED_PRECISION = 20
# We sample one buffered coupon in this many, to see whether any group is near its limit.
_SAMPLE_STEP = 61


class Accumulator:
    """Sketches of one scheme for the groups 0, 1, 2, …

    Sorting is the most expensive step, so new coupons are only buffered. From time to time, groups
    with too many coupons move to registers. The rest are sorted when the sketches are read.
    """

    def __init__(self, scheme: Scheme, groups: int = 0) -> None:
        self.scheme, self.precision = scheme, scheme.precision
        self._registers: Bytes = np.zeros((0, 1 << self.precision), np.uint8)
        self._register_rows: Ints = np.full(groups, -1)  # -1 while a group has coupons
        self._buffer, self._size_after_compaction = CouponBuffer(scheme.coupon_type), 0
        # Where each group starts in the buffer. None unless it is sorted and deduplicated.
        self._offsets: Ints | None = None
        self._has_sorted_runs = True  # True while only whole sketches have been added.

    def __len__(self) -> int:
        return len(self._register_rows)

    @property
    def nbytes(self) -> int:
        """The peak memory that the present state will need."""
        return self._registers.nbytes + self._register_rows.nbytes + self._buffer.nbytes

    def grow(self, groups: int) -> None:
        """Add empty groups until there are this many."""
        if groups > len(self):
            self._register_rows = np.append(self._register_rows, np.full(groups - len(self), -1))
            self._offsets = None

    def add(self, groups: Ints, coupons: Coupons) -> None:
        """Insert each coupon in its group. In our own format, a zero is skipped."""
        self._has_sorted_runs = False
        self._add(groups, coupons)

    def add_keys(self, parts: Sequence[pa.Array], groups: Ints | None = None) -> None:
        """Count each row's key, of one or more columns, in its group: by default, group 0."""
        groups = np.broadcast_to(np.int64(0), len(parts[0])) if groups is None else groups
        self.scheme = self.scheme.for_key([part.type for part in parts])
        for rows, coupons in self.scheme.key_coupons(parts, self._lowest_register):
            self.add(groups[rows], coupons)

    def add_sketches(self, groups: Ints, sketches: Sketches) -> None:
        """Merge each sketch into its group. Its precision may be higher than ours."""
        registers, coupons, source = sketches.registers, sketches.coupons, sketches.scheme
        if source != self.scheme:
            registers = self.scheme.folded_registers(registers, source)
            coupons = self.scheme.folded_coupons(coupons, source)
        if sketches.dense.any():
            self._add_registers(*_max_by_group(groups[sketches.dense], registers))
        self._add(np.repeat(groups, sketches.coupon_counts), coupons)

    def sizes(self) -> Ints:
        """About how many bytes each group's sketch takes, with the memory to encode it."""
        coupon_counts = np.diff(self._finalize())
        return np.where(
            self._register_rows >= 0, 2048 + (1 << self.precision), 64 + 4 * coupon_counts
        )

    def sketches(self, part: slice | Ints = slice(None)) -> Sketches:
        """A copy of some groups' sketches."""
        offsets, rows = self._finalize(), self._register_rows[part]
        starts = offsets[:-1][part]
        counts = offsets[1:][part] - starts
        if isinstance(part, slice):
            first = offsets[part.indices(len(self))[0]]
            coupons = coupons_of(self._buffer.tagged[first : first + counts.sum()])
        else:
            coupons = take_runs(self._buffer.coupons, starts, counts)
        dense = rows >= 0
        return Sketches.of(self.scheme, dense, self._registers[rows[dense]], counts, coupons)

    def _lowest_register(self) -> int:
        """Lets hashing skip the keys that cannot raise a single, full sketch. Otherwise 0."""
        is_single = len(self) == len(self._registers) == 1
        is_worth_it = is_single and self.precision <= _MAX_SCANNED_PRECISION
        return int(self._registers.min()) if is_worth_it else 0

    def _add(self, groups: Ints, coupons: Coupons) -> None:
        for start in range(0, len(coupons), BLOCK_ROWS):
            block = groups[start : start + BLOCK_ROWS], coupons[start : start + BLOCK_ROWS]
            tagged = _insert(self.scheme, self._registers, self._register_rows, *block)
            if not len(tagged):
                continue
            self._buffer.add(tagged)
            self._offsets = None
            # Compacting only when the buffer has doubled keeps the total work linear.
            if len(self._buffer) >= BLOCK_ROWS + 2 * self._size_after_compaction:
                self._compact()

    def _add_registers(self, groups: Ints, registers: Bytes) -> None:
        new = groups[self._register_rows[groups] < 0]
        if len(new):
            count, width = self._registers.shape
            self._register_rows[new] = count + np.arange(len(new))
            shape = count + len(new), width
            if not count or gains_huge_pages(self._registers, shape):
                self._registers = enlarged(self._registers, shape)
            else:
                # In place, so that memory never holds two copies. No view of it outlives a call.
                self._registers.resize(shape, refcheck=False)
            self._offsets = None
        rows = self._register_rows[groups]
        if len(new) < len(groups):
            registers = np.maximum(self._registers[rows], registers)
        self._registers[rows] = registers

    def _compact(self) -> None:
        """Move the groups with more non-zero registers than the coupon limit out of the buffer."""
        if len(self._registers) or self._may_have_large_groups():
            counts, limit = self._buffer.counts(len(self)), self.scheme.coupon_limit
            large = np.flatnonzero((counts > limit) | (counts > 0) & (self._register_rows >= 0))
            staying = self._try_registers(large) if len(large) else large
            # Many coupons that fill few registers must be duplicates.
            if counts[staying].sum() > 2 * limit * len(staying):
                self._buffer.deduplicate()
        self._size_after_compaction = len(self._buffer)

    def _may_have_large_groups(self) -> bool:
        """Judged by a sample. A group that it misses still moves to registers in `_finalize`."""
        most = np.bincount(groups_of(self._buffer.tagged[::_SAMPLE_STEP]), minlength=1).max()
        return bool((most + 1) * _SAMPLE_STEP >= self.scheme.coupon_limit)

    def _try_registers(self, groups: Ints) -> Ints:
        """Move those of these groups that need registers to registers, and return the others."""
        trial_rows = np.full(len(self), -1)
        trial_rows[groups] = np.arange(len(groups))
        trial = np.zeros((len(groups), 1 << self.precision), np.uint8)
        self._insert_buffer(trial, trial_rows)
        moving = count_nonzero(trial) > self.scheme.coupon_limit
        moving |= self._register_rows[groups] >= 0
        if moving.any():
            self._add_registers(groups[moving], trial if moving.all() else trial[moving])
            self._drop_inserted_coupons()
        return groups.compress(~moving)

    def _insert_buffer(self, registers: Bytes, rows_of_groups: Ints) -> None:
        for block in self._buffer.blocks():
            tagged = self._buffer.tagged[block]
            _insert(self.scheme, registers, rows_of_groups, groups_of(tagged), coupons_of(tagged))

    def _drop_inserted_coupons(self) -> None:
        buffer, has_coupons = self._buffer, self._register_rows < 0
        buffer.keep(lambda block: has_coupons.take(groups_of(buffer.tagged[block])))

    def _finalize(self) -> Ints:
        """Sort and deduplicate the buffer, and return the offsets of the groups in it."""
        if self._offsets is None:
            buffer = self._buffer
            self._compact()
            buffer.sort(has_sorted_runs=self._has_sorted_runs)
            if self.scheme.is_foreign:
                buffer.keep(self._is_highest_of_its_id)
            counts = buffer.sorted_counts(len(self))
            outgrown = np.flatnonzero(self._have_outgrown(counts))
            if len(outgrown):
                self._add_registers(outgrown, np.zeros((1, 1), np.uint8))
                self._insert_buffer(self._registers, self._register_rows)
                self._drop_inserted_coupons()
                counts[outgrown] = 0
            self._size_after_compaction = len(buffer)
            self._offsets = np.append(0, np.cumsum(counts))
        return self._offsets

    def _is_highest_of_its_id(self, block: slice) -> Bools:
        """For a block of the sorted buffer. One more row shows whether its last run continues."""
        tagged = self._buffer.tagged[block.start : block.stop + 1]
        ids = self.scheme.coupon_ids(coupons_of(tagged))
        starts = run_starts(ids) | run_starts(groups_of(tagged))
        return np.roll(starts, -1)[: block.stop - block.start]

    def _have_outgrown(self, counts: Ints) -> Bools:
        """Which groups need registers. A scheme may copy the coupons, so we ask block by block."""
        outgrown, start = np.zeros(len(counts), bool), 0
        for groups in slices_by_weight(counts, BLOCK_ROWS):
            tagged = self._buffer.tagged[start : start + counts[groups].sum()]
            outgrown[groups] = self.scheme.outgrown(counts[groups], partial(coupons_of, tagged))
            start += len(tagged)
        return outgrown


def _insert(
    scheme: Scheme, registers: Bytes, rows_of_groups: Ints, groups: Ints, coupons: Coupons
) -> Words:
    """Insert the coupons of the groups that have a row in `registers`. Give the others, tagged."""
    if not scheme.is_foreign and (loop := compiled.loop("insert_coupons", len(coupons))):
        tagged, coupons = np.empty(len(coupons), np.uint64), np.ascontiguousarray(coupons)
        groups = groups.astype(np.int64, copy=False)
        return tagged[: loop(registers, rows_of_groups, groups, coupons, tagged)]
    if len(registers) == len(rows_of_groups):
        rows = 0 if len(registers) == 1 else rows_of_groups.take(groups)
        raise_registers(registers, rows, scheme.native_coupons(coupons))
        return np.zeros(0, np.uint64)
    tagged = tag_coupons(groups, coupons)
    others = None if scheme.is_foreign or coupons.all() else coupons != 0
    if len(registers):
        rows = rows_of_groups.take(groups)
        held = np.flatnonzero(rows >= 0)
        raise_registers(registers, rows[held], scheme.native_coupons(coupons[held]))
        others = rows < 0 if others is None else others & (rows < 0)
    return tagged if others is None else tagged.compress(others, axis=0)


def results(
    accumulators: Sequence[Accumulator], groups: Ints | None = None
) -> Iterator[tuple[slice | Ints, list[Sketches]]]:
    """The sketches of accumulators that share their groups, a few megabytes at a time."""
    sizes = np.sum([accumulator.sizes() for accumulator in accumulators], axis=0)
    for part in slices_by_weight(sizes if groups is None else sizes[groups], _SLICE_BYTES):
        chosen = part if groups is None else groups[part]
        yield chosen, [accumulator.sketches(chosen) for accumulator in accumulators]


def _max_by_group(groups: Ints, registers: Bytes) -> tuple[Ints, Bytes]:
    """The distinct groups, and the maximum of each one's registers. Many merge in a tree."""
    order = np.argsort(groups, kind="stable")
    first = run_starts(groups[order])
    if first.all():
        return groups, registers
    if first.sum() <= _FEW_GROUPS:
        runs = np.split(order, np.flatnonzero(first)[1:])
        return groups[order[first]], np.array([registers[run].max(axis=0) for run in runs])
    groups, registers = groups[order], registers[order]
    places = positions_in_runs(first)
    step = 1
    while len(sources := np.flatnonzero(places % (2 * step) == step)):
        merged = registers[sources]
        registers[sources - step] = np.maximum(merged, registers[sources - step], out=merged)
        step *= 2
    return groups[first], registers[first]
