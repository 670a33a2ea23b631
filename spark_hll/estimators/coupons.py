"""Estimates from sketches that are still held as coupons, which are all but exact.

A coupon stands for one element, unless two drew the same one of 2^26 slots and the same value.
So the coupons are counted, and the whole number of collisions nearest to their expectation is
added: none up to 14,000 coupons.
"""

from collections.abc import Sequence

import numpy as np

from spark_hll.core.arrays import Bools, Floats, Ints, run_starts
from spark_hll.core.registers import COUPON_PRECISION
from spark_hll.core.sketches import Sketches, tag_coupons
from spark_hll.estimators.intervals import Interval, collision_allowance, normal_quantile
from spark_hll.estimators.subsets import (
    region_masks,
    regions_of_unions,
    sum_selected,
    unions_of_regions,
)

# Two elements share a slot with chance 2^−26, and a value with chance Σ 4^−k = 1/3.
COLLISION_CHANCE = 1 / (3 << COUPON_PRECISION)


def set_sizes(counts: Floats) -> Floats:
    """The size of a set with this many coupons."""
    return counts + np.rint(_collisions(counts))


def size_interval(counts: Floats, confidence: float) -> Interval:
    """The interval around `set_sizes`."""
    hidden = _collisions(counts)
    interval = _interval(counts, hidden, hidden, confidence)
    return interval.within(counts, np.inf).around(set_sizes(counts))


def count_regions(sets: Sequence[Sketches]) -> Floats:
    """Count the coupons that exactly the sets of each region hold: (regions, rows)."""
    rows, bits = len(sets[0]), len(sets)
    shift = np.uint64(bits)
    entries = np.concatenate(
        [
            tag_coupons(batch.coupon_owners, batch.coupons) << shift | np.uint64(1 << bit)
            for bit, batch in enumerate(sets)
        ]
    )
    entries.sort()
    starts = np.flatnonzero(run_starts(entries >> shift))
    merged: Ints = np.bitwise_or.reduceat(entries, starts).view(np.int64)
    cells = (merged & ((1 << bits) - 1)) * rows + (merged >> (32 + bits))
    return np.bincount(cells, minlength=rows << bits).reshape(-1, rows)[1:].astype(float)


def region_sizes(counts: Floats) -> Floats:
    """Correct the regions' coupon counts for collisions."""
    return np.where(counts > 0, np.maximum(counts + np.rint(_region_corrections(counts)), 0), 0)


def region_intervals(counts: Floats, confidence: float) -> Interval:
    """The intervals around `region_sizes`."""
    return sum_intervals(np.eye(len(counts), dtype=bool), counts, confidence)


def sum_intervals(selection: Bools, counts: Floats, confidence: float) -> Interval:
    """For each row of `selection`, the interval around the sum of the regions that it selects."""
    masks, selected = region_masks(len(counts).bit_length()), selection.T.astype(int)
    variances = sum_selected(selection, _collisions(counts))
    # A collision between regions r and s takes a coupon from each and gives one to r | s.
    for r in masks:
        for s in masks[: r - 1]:
            expected = counts[r - 1] * counts[s - 1] * COLLISION_CHANCE
            changes = selected[(r | s) - 1] - selected[r - 1] - selected[s - 1]
            for changed in changes.nonzero()[0]:
                variances[changed] += changes[changed] ** 2 * expected
    sums, shifts, sizes = (
        sum_selected(selection, of_regions)
        for of_regions in (counts, _region_corrections(counts), region_sizes(counts))
    )
    return _interval(sums, shifts, variances, confidence).within(0, np.inf).around(sizes)


def _collisions(counts: Floats) -> Floats:
    """How many elements are expected to hide behind this many distinct coupons."""
    # With x = n / 2^26, E(coupons) / 2^26 = x − x²/6 + x³/42 − …; this is the inverse series.
    load = counts * COLLISION_CHANCE
    return load * np.maximum(counts - 1, 0) * (1 / 2 + 2 / 7 * load)


def _region_corrections(counts: Floats) -> Floats:
    return regions_of_unions(_collisions(unions_of_regions(counts)))


def _interval(counts: Floats, shifts: Floats, variances: Floats, confidence: float) -> Interval:
    """Whole numbers, and the count itself where no collision is to be feared."""
    allowance = collision_allowance(variances, confidence)
    reach = normal_quantile(confidence) * np.sqrt(variances) + allowance
    lower = counts + np.where(allowance > 0, np.ceil(shifts - reach), 0)
    upper = counts + np.where(allowance > 0, np.floor(shifts + reach), 0)
    return Interval(lower, upper)
