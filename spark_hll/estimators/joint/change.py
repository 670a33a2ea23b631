"""By how much one set is larger than another. The errors of overlapping sets largely cancel."""

from functools import partial

import numpy as np

from spark_hll.core.arrays import Floats
from spark_hll.core.schemes import Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.intervals import Estimate, Interval, normal_quantile
from spark_hll.estimators.joint import batches, fit
from spark_hll.estimators.options import check_confidence, with_ends
from spark_hll.estimators.venn_masks import unions_of_regions

CHANGE_FIELDS = with_ends(["difference", "ratio"])


def change(a: Sketches, b: Sketches, confidence: float = 0.95) -> dict[str, Floats]:
    """The size of b[i] less that of a[i], and over it. The ratio to an empty set is NaN."""
    confidence = check_confidence(confidence)
    with np.errstate(divide="ignore", invalid="ignore"):
        fields = batches.compare(
            [a, b],
            batches.aligned_rows([a, b]),
            (len(CHANGE_FIELDS),),
            partial(_of_coupons, confidence=confidence),
            partial(_of_registers, confidence=confidence),
        )
    fields[3:, ~np.isfinite(fields[3])] = np.nan
    return dict(zip(CHANGE_FIELDS, fields, strict=True))


def _of_coupons(counts: Floats, collisions: Collisions, confidence: float) -> list[Floats]:
    of_sets = unions_of_regions(counts)[:2]
    sizes = sparse.set_sizes(of_sets, collisions)
    lower, upper = sparse.size_interval(of_sets, collisions, confidence)
    difference, ratio = _as_if_disjoint(sizes, sizes - lower, upper - sizes)
    return [*difference, *ratio]


def _of_registers(evidence: fit.Evidence, confidence: float) -> list[Floats]:
    fitted, z = fit.maximum_likelihood(evidence, with_covariance=True), normal_quantile(confidence)
    only_a, only_b, shared = fitted.sizes
    a, b = sizes = np.array([only_a + shared, only_b + shared])
    of_sets = evidence.set_intervals(confidence)
    margins = (of_sets.upper - of_sets.lower) / 2
    difference, ratio = _as_if_disjoint(sizes, margins, margins)

    def narrowed(widest: Estimate, slopes: Floats, unit: Floats) -> Interval:
        interval = fitted.interval(widest.size, fitted.variance(slopes), unit, z)
        return interval.within(widest.lower, widest.upper)

    of_difference = narrowed(difference, np.array([[-1.0], [1], [0]]), np.ones(1))
    slopes = np.array([-b / a, np.ones_like(a), 1 - b / a]) / a
    of_ratio = narrowed(ratio, slopes, np.maximum(b / a, 1) / a)
    return [difference.size, *of_difference, ratio.size, *of_ratio]


def _as_if_disjoint(sizes: Floats, below: Floats, above: Floats) -> tuple[Estimate, Estimate]:
    """The difference and the ratio, given the margins of the two sizes. Overlap only helps."""
    a, b = sizes
    less, more = np.hypot(above[0], below[1]), np.hypot(below[0], above[1])
    difference = Estimate(b - a, b - a - less, b - a + more)
    ratio = b / a
    less, more = np.hypot(ratio * above[0], below[1]) / a, np.hypot(ratio * below[0], above[1]) / a
    return difference, Estimate(ratio, np.maximum(ratio - less, 0), ratio + more)
