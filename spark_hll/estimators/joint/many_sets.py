"""Up to five sets: the size of every region of their Venn diagram, and of sums of regions."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from spark_hll.core.arrays import Bools, Floats
from spark_hll.core.schemes import Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.joint import batches, fit
from spark_hll.estimators.joint.two_sets import joint_estimate
from spark_hll.estimators.options import ENDS, POINT_FIELDS, check_confidence, check_set_count
from spark_hll.estimators.single.estimate import estimate, estimate_with_bounds
from spark_hll.estimators.venn_masks import sum_selected


def venn(sets: Sequence[Sketches], confidence: float = 0.95) -> tuple[Floats, Floats, Floats]:
    """The size of each region and the ends of its interval, each (rows, 2^len(sets) − 1).

    Column r − 1 holds the elements that are in exactly the sets whose bits are set in r.
    """
    size, lower, upper = _regions(sets, check_confidence(confidence))
    return size.T, lower.T, upper.T


def intersection(sets: Sequence[Sketches], without: Sequence[Sketches] = ()) -> Floats:
    """Estimate the elements that are in all of `sets` and in none of `without`."""
    check_set_count(len(sets))
    size: Floats = _regions([*sets, *without], None)[0, (1 << len(sets)) - 2]
    return size


def region_sums(sets: Sequence[Sketches], selections: Bools, confidence: float = 0.95) -> Floats:
    """Sums of regions, and the ends of their intervals: (3, selections, rows)."""
    check_set_count(len(sets))
    confidence = check_confidence(confidence)
    if len(sets) == 1:
        return np.where(selections, _regions(sets, confidence), 0)

    def of_coupons(counts: Floats, collisions: Collisions) -> list[Floats]:
        sizes = sum_selected(selections, sparse.region_sizes(counts, collisions))
        return [sizes, *sparse.sum_intervals(selections, counts, collisions, confidence)]

    def of_registers(evidence: fit.Evidence) -> list[Floats]:
        fitted = fit.maximum_likelihood(evidence, with_covariance=True)
        of_sets = evidence.set_intervals(confidence)
        ends = [fitted.sum_interval(selected, of_sets, confidence) for selected in selections]
        return [sum_selected(selections, fitted.sizes), *np.stack(ends, axis=1)]

    shape = 3, len(selections)
    return batches.compare(sets, batches.aligned_rows(sets), shape, of_coupons, of_registers)


def _regions(sets: Sequence[Sketches], confidence: float | None) -> Floats:
    """The sizes, then the lower and upper ends unless `confidence` is None: (…, regions, rows)."""
    check_set_count(len(sets))
    if len(sets) == 1:
        if confidence is None:
            return estimate(sets[0])[None, None]
        return np.array(estimate_with_bounds(sets[0], confidence))[:, None]
    suffixes = [""] if confidence is None else ["", *ENDS]
    if len(sets) == 2:
        fields = joint_estimate(sets[0], sets[1], "ml", confidence)
        return np.array([[fields[name + end] for name in POINT_FIELDS[:3]] for end in suffixes])
    return batches.compare(
        sets,
        batches.aligned_rows(sets),
        (len(suffixes), 2 ** len(sets) - 1),
        partial(_coupon_regions, confidence=confidence),
        partial(_register_regions, confidence=confidence),
    )


def _coupon_regions(
    counts: Floats, collisions: Collisions, confidence: float | None
) -> list[Floats]:
    sizes = sparse.region_sizes(counts, collisions)
    if confidence is None:
        return [sizes]
    return [sizes, *sparse.region_intervals(counts, collisions, confidence)]


def _register_regions(evidence: fit.Evidence, confidence: float | None) -> list[Floats]:
    fitted = fit.maximum_likelihood(evidence, confidence is not None)
    if confidence is None:
        return [fitted.sizes]
    return [fitted.sizes, *fitted.region_intervals(evidence.set_intervals(confidence), confidence)]
