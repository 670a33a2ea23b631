"""Two sets: what is only in each, their intersection, their union and their Jaccard index."""

from functools import partial

import numpy as np

from spark_hll.core.arrays import Floats, Ints
from spark_hll.core.schemes import Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.intervals import Interval, normal_quantile
from spark_hll.estimators.joint import batches, fit
from spark_hll.estimators.options import (
    JOINT_FIELDS,
    JOINT_METHODS,
    POINT_FIELDS,
    check_comparable,
    check_confidence,
    check_method,
)
from spark_hll.estimators.venn_masks import ordered_sum, smallest_member, unions_of_regions

_FITS = {"ml": fit.maximum_likelihood, "inclusion_exclusion": fit.inclusion_exclusion}


def joint_estimate(
    a: Sketches, b: Sketches, method: str = "ml", confidence: float | None = 0.95
) -> dict[str, Floats]:
    """The joint fields of a[i] and b[i]; without their intervals if `confidence` is None."""
    check_method(method, JOINT_METHODS)
    return _joint_fields(a, b, batches.aligned_rows([a, b]), method, confidence)


def joint_pairs(
    a: Sketches, b: Sketches, left: Ints, right: Ints, confidence: float | None = 0.95
) -> dict[str, Floats]:
    """The joint fields of a[left[i]] and b[right[i]] by ML, faster than by `joint_estimate`."""
    check_comparable([a, b])
    return _joint_fields(a, b, np.array([left, right], np.int64), "ml", confidence)


def _joint_fields(
    a: Sketches, b: Sketches, rows: Ints, method: str, confidence: float | None
) -> dict[str, Floats]:
    if confidence is not None:
        confidence = check_confidence(confidence)
    names = POINT_FIELDS if confidence is None else JOINT_FIELDS
    from_coupons = partial(_coupon_fields, confidence=confidence)
    from_registers = partial(_register_fields, method=method, confidence=confidence)
    fields = batches.compare([a, b], rows, (len(names),), from_coupons, from_registers)
    return dict(zip(names, fields, strict=True))


def _point_fields(sizes: Floats) -> Floats:
    union, shared = ordered_sum(sizes), sizes[2]
    with np.errstate(invalid="ignore"):
        jaccard = np.where(np.isinf(shared), 1, shared / union)
    return np.array([*sizes, union, jaccard])


def _with_intervals(
    points: Floats, of_regions: Interval, of_union: Interval, of_jaccard: Interval
) -> Floats:
    """Lay out the fields in the order of JOINT_FIELDS."""
    ends = zip(of_regions, of_union, of_jaccard, strict=True)
    interval = Interval(*(np.vstack(parts) for parts in ends)).around(points)
    return np.vstack([points, *np.stack(interval, axis=1)])


def _jaccard_limits(of_regions: Interval, of_union: Interval) -> Interval:
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = of_regions.lower[2] / of_union.upper, of_regions.upper[2] / of_union.lower
    return Interval(lower, upper).within(0, 1)


def _coupon_fields(counts: Floats, collisions: Collisions, confidence: float | None) -> Floats:
    sizes = sparse.region_sizes(counts, collisions)
    points = _point_fields(sizes)
    if confidence is None:
        return points
    of_unions = sparse.size_interval(unions_of_regions(counts), collisions, confidence)
    of_regions = sparse.region_intervals(counts, collisions, confidence)
    of_regions = of_regions.within(0, smallest_member(of_unions.upper[:2]))
    of_union = Interval(of_unions.lower[2], of_unions.upper[2])
    return _with_intervals(points, of_regions, of_union, _jaccard_limits(of_regions, of_union))


def _register_fields(evidence: fit.Evidence, method: str, confidence: float | None) -> Floats:
    fitted = _FITS[method](evidence, confidence is not None)
    points = _point_fields(fitted.sizes)
    if confidence is None:
        return points
    z = normal_quantile(confidence)
    union, jaccard = points[3:]
    of_sets = evidence.set_intervals(confidence)
    of_regions = fitted.region_intervals(of_sets, confidence)
    of_union = fitted.interval(union, fitted.variance(np.ones((3, 1))), np.ones(1), z)
    of_union = of_union.within(of_sets.lower.max(axis=0), ordered_sum(of_sets.upper))
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.array([-jaccard, -jaccard, 1 - jaccard]) / union
        of_jaccard = fitted.interval(jaccard, fitted.variance(slopes), 1 / union, z)
    of_jaccard = of_jaccard.within(*_jaccard_limits(of_regions, of_union))
    return _with_intervals(points, of_regions, of_union, of_jaccard)
