"""Estimates from sketches that are still held as coupons, which are all but exact.

A coupon stands for one element, unless two drew the same one. So the coupons are counted, and the
whole number of collisions nearest to their expectation is added: of ours, none up to 14,000.
"""

from collections.abc import Sequence

import numpy as np

from spark_hll.core.arrays import Bools, Coupons, Floats, Ints
from spark_hll.core.coupon_buffer import tag_coupons
from spark_hll.core.ragged import run_starts
from spark_hll.core.schemes import OWN_COLLISIONS, Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators.intervals import Interval, collision_allowance, normal_quantile
from spark_hll.estimators.venn_masks import (
    region_masks,
    regions_of_unions,
    sum_selected,
    unions_of_regions,
)


def odds_of(sketches: Sketches) -> Collisions:
    """How their coupons collide. Where that is not known, `for_estimates` has left them none."""
    return sketches.scheme.collisions or OWN_COLLISIONS


def set_sizes(counts: Floats, odds: Collisions) -> Floats:
    """The size of a set with this many coupons."""
    return counts + np.rint(_collisions(counts, odds))


def size_interval(counts: Floats, odds: Collisions, confidence: float) -> Interval:
    """The interval around `set_sizes`."""
    hidden = _collisions(counts, odds)
    interval = _interval(counts, hidden, hidden * _crowding(counts, odds), confidence)
    return interval.within(counts, np.inf).around(set_sizes(counts, odds))


def count_regions(sets: Sequence[Sketches]) -> Floats:
    """Count the coupons that exactly the sets of each region hold: (regions, rows)."""
    rows, bits = len(sets[0]), len(sets)
    shift = np.uint64(bits)
    entries = np.concatenate(
        [
            tag_coupons(batch.coupon_owners, marks) << shift | np.uint64(1 << bit)
            for bit, (batch, marks) in enumerate(zip(sets, _marks(sets), strict=True))
        ]
    )
    entries.sort()
    starts = np.flatnonzero(run_starts(entries >> shift))
    merged: Ints = np.bitwise_or.reduceat(entries, starts).view(np.int64)
    cells = (merged & ((1 << bits) - 1)) * rows + (merged >> (32 + bits))
    return np.bincount(cells, minlength=rows << bits).reshape(-1, rows)[1:].astype(float)


def region_sizes(counts: Floats, odds: Collisions) -> Floats:
    """Correct the regions' coupon counts for collisions."""
    return np.where(
        counts > 0, np.maximum(counts + np.rint(_region_corrections(counts, odds)), 0), 0
    )


def region_intervals(counts: Floats, odds: Collisions, confidence: float) -> Interval:
    """The intervals around `region_sizes`."""
    return sum_intervals(np.eye(len(counts), dtype=bool), counts, odds, confidence)


def sum_intervals(
    selection: Bools, counts: Floats, odds: Collisions, confidence: float
) -> Interval:
    """For each row of `selection`, the interval around the sum of the regions that it selects."""
    masks, selected = region_masks(len(counts).bit_length()), selection.T.astype(int)
    variances = sum_selected(selection, _collisions(counts, odds))
    # A collision between regions r and s takes a coupon from each and gives one to r | s.
    for r in masks:
        for s in masks[: r - 1]:
            expected = counts[r - 1] * counts[s - 1] * odds.chance
            changes = selected[(r | s) - 1] - selected[r - 1] - selected[s - 1]
            for changed in changes.nonzero()[0]:
                variances[changed] += changes[changed] ** 2 * expected
    variances *= _crowding(counts.sum(axis=0), odds)
    sums, shifts, sizes = (
        sum_selected(selection, of_regions)
        for of_regions in (counts, _region_corrections(counts, odds), region_sizes(counts, odds))
    )
    return _interval(sums, shifts, variances, confidence).within(0, np.inf).around(sizes)


def _collisions(counts: Floats, odds: Collisions) -> Floats:
    """How many elements are expected to hide behind this many distinct coupons."""
    load = _load(counts, odds)
    if odds.is_even:  # Linear counting. The series spares small loads from cancelling.
        large = np.maximum(load, 1e-4)
        growth = np.where(load < large, 1 / 2 + load / 3, (-np.log1p(-large) / large - 1) / large)
        return load * np.maximum(counts - 1, 0) * growth
    # With x = n / 2^26, E(coupons) / 2^26 = x − x²/6 + x³/42 − …; this is the inverse series.
    return load * np.maximum(counts - 1, 0) * (1 / 2 + 2 / 7 * load)


def _load(counts: Floats, odds: Collisions) -> Floats:
    """The chance that one more element draws a coupon that is there already."""
    return np.minimum(counts * odds.chance, 1 - odds.chance / 2)


def _crowding(counts: Floats, odds: Collisions) -> Floats | int:
    """At most this many times their number is the variance of collisions. Ours are too rare."""
    return (1 - _load(counts, odds)) ** -2 if odds.is_even else 1


def _marks(sets: Sequence[Sketches]) -> list[Coupons]:
    """32 bits for each coupon, equal where two stand for the same element."""
    marks = [batch.scheme.marks(batch.coupons) for batch in sets]
    if marks[0].dtype == np.uint32:
        return marks
    numbers = np.unique(np.concatenate(marks), return_inverse=True)[1].astype(np.uint32)
    return np.split(numbers, np.cumsum([len(one) for one in marks[:-1]]))


def _region_corrections(counts: Floats, odds: Collisions) -> Floats:
    return regions_of_unions(_collisions(unions_of_regions(counts), odds))


def _interval(counts: Floats, shifts: Floats, variances: Floats, confidence: float) -> Interval:
    """Whole numbers, and the count itself where no collision is to be feared."""
    allowance = collision_allowance(variances, confidence)
    reach = normal_quantile(confidence) * np.sqrt(variances) + allowance
    lower = counts + np.where(allowance > 0, np.ceil(shifts - reach), 0)
    upper = counts + np.where(allowance > 0, np.floor(shifts + reach), 0)
    return Interval(lower, upper)
