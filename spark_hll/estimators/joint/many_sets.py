"""Up to five sets: the size of every region of their Venn diagram, and of sums of regions."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from spark_hll.core.arrays import Bools, Floats, row_slices
from spark_hll.core.schemes import Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.joint import batches, fit
from spark_hll.estimators.joint.two_sets import joint_estimate
from spark_hll.estimators.options import (
    POINT_FIELDS,
    check_aligned,
    check_confidence,
    check_set_count,
)
from spark_hll.estimators.single.estimate import estimate, estimate_with_bounds
from spark_hll.estimators.venn_masks import sum_selected

# A row's likelihood has about 3^sets · 2^sets entries for each level.
_CHUNK_ENTRIES = 1 << 16


def venn(sets: Sequence[Sketches], confidence: float = 0.95) -> tuple[Floats, Floats, Floats]:
    """The size of each region and the ends of its interval, each (rows, 2^len(sets) − 1).

    Column r − 1 holds the elements that are in exactly the sets whose bits are set in r.
    """
    check_set_count(len(sets))
    size, lower, upper = _regions(sets, check_confidence(confidence))
    return size.T, lower.T, upper.T


def intersection(sets: Sequence[Sketches], without: Sequence[Sketches] = ()) -> Floats:
    """Estimate the elements that are in all of `sets` and in none of `without`."""
    check_set_count(len(sets))
    size: Floats = _regions([*sets, *without], None)[0, (1 << len(sets)) - 2]
    return size


def segment(sets: Sequence[Sketches], selected: Bools, confidence: float = 0.95) -> Floats:
    """The sum of some regions, and the ends of its interval: (3, rows)."""
    confidence = check_confidence(confidence)
    if len(sets) == 1:
        return np.where(selected, _regions(sets, confidence)[:, 0], 0)

    def of_coupons(counts: Floats, odds: Collisions) -> list[Floats]:
        sizes = sum_selected(selected[None], sparse.region_sizes(counts, odds))
        return [
            row[0]
            for row in (sizes, *sparse.sum_intervals(selected[None], counts, odds, confidence))
        ]

    def of_registers(evidence: fit.Evidence) -> list[Floats]:
        fitted = fit.maximum_likelihood(evidence, with_covariance=True)
        interval = fitted.sum_interval(selected, evidence.set_intervals(confidence), confidence)
        return [sum_selected(selected[None], fitted.sizes)[0], *interval]

    return _by_form(sets, (3,), of_coupons, of_registers)


def _regions(sets: Sequence[Sketches], confidence: float | None) -> Floats:
    """The sizes, then the lower and upper ends unless `confidence` is None: (…, regions, rows)."""
    if len(sets) == 1:
        if confidence is None:
            return estimate(sets[0])[None, None]
        return np.array(estimate_with_bounds(sets[0], confidence))[:, None]
    suffixes = [""] if confidence is None else ["", "_lower", "_upper"]
    if len(sets) == 2:
        fields = joint_estimate(sets[0], sets[1], "ml", confidence)
        return np.array([[fields[name + end] for name in POINT_FIELDS[:3]] for end in suffixes])
    return _by_form(
        sets,
        (len(suffixes), 2 ** len(sets) - 1),
        partial(_coupon_regions, confidence=confidence),
        partial(_register_regions, confidence=confidence),
    )


def _by_form(
    sets: Sequence[Sketches],
    shape: tuple[int, ...],
    from_coupons: Callable[[Floats, Collisions], list[Floats]],
    from_registers: Callable[[fit.Evidence], list[Floats]],
) -> Floats:
    """Figures of this shape for each row, from its regions' coupons or else from its registers."""
    check_set_count(len(sets))
    check_aligned(sets)
    result = np.empty((*shape, len(sets[0])))
    rows = np.tile(np.arange(len(sets[0])), (len(sets), 1))
    of_coupons, of_registers = batches.split_by_form(sets, rows)
    for piece, counts in batches.coupon_regions(sets, rows[:, of_coupons]):
        result[..., of_coupons[piece]] = from_coupons(counts, sparse.odds_of(sets[0]))
    for piece in row_slices(len(of_registers), 6 ** len(sets), _CHUNK_ENTRIES):
        chosen = rows[:, of_registers[piece]]
        statistic = batches.register_statistic(sets, chosen)
        known = batches.coupon_counts(sets, chosen)
        evidence = fit.Evidence.of(statistic, known, sets[0])
        result[..., of_registers[piece]] = from_registers(evidence)
    return result


def _coupon_regions(counts: Floats, odds: Collisions, confidence: float | None) -> list[Floats]:
    sizes = sparse.region_sizes(counts, odds)
    if confidence is None:
        return [sizes]
    return [sizes, *sparse.region_intervals(counts, odds, confidence)]


def _register_regions(evidence: fit.Evidence, confidence: float | None) -> list[Floats]:
    fitted = fit.maximum_likelihood(evidence, confidence is not None)
    if confidence is None:
        return [fitted.sizes]
    return [fitted.sizes, *fitted.region_intervals(evidence.set_intervals(confidence), confidence)]
