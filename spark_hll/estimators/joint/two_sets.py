"""Two sets: what is only in each, their intersection, their union and their Jaccard index."""

from collections.abc import Iterator

import numpy as np

from spark_hll.core.arrays import Floats, Ints, row_slices
from spark_hll.core.schemes import Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.intervals import Interval, normal_quantile
from spark_hll.estimators.joint import batches, fit
from spark_hll.estimators.joint.statistic import BlockStatistic
from spark_hll.estimators.options import (
    JOINT_FIELDS,
    JOINT_METHODS,
    POINT_FIELDS,
    check_aligned,
    check_comparable,
    check_confidence,
    check_method,
)
from spark_hll.estimators.venn_masks import ordered_sum, smallest_member, unions_of_regions

_FITS = {"ml": fit.maximum_likelihood, "inclusion_exclusion": fit.inclusion_exclusion}
_SOLVED_TOGETHER = 1024
_BLOCK_SIDE = 256
_BLOCK_REGISTERS = 1 << 24


def joint_estimate(
    a: Sketches, b: Sketches, method: str = "ml", confidence: float | None = 0.95
) -> dict[str, Floats]:
    """The joint fields of a[i] and b[i]; without their intervals if `confidence` is None."""
    check_method(method, JOINT_METHODS)
    check_aligned([a, b])
    return _joint_fields(a, b, np.tile(np.arange(len(a)), (2, 1)), method, confidence)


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
    fields = np.empty((len(names), rows.shape[1]))
    of_coupons, of_registers = batches.split_by_form([a, b], rows)
    for piece, counts in batches.coupon_regions([a, b], rows[:, of_coupons]):
        fields[:, of_coupons[piece]] = _coupon_fields(counts, sparse.odds_of(a), confidence)
    for pairs, statistic in _statistics(a, b, rows, of_registers):
        known = batches.coupon_counts([a, b], rows[:, pairs])
        evidence = fit.Evidence.of(statistic, known, a)
        fitted = _FITS[method](evidence, confidence is not None)
        fields[:, pairs] = _register_fields(fitted, confidence)
    return dict(zip(names, fields, strict=True))


def _statistics(a: Sketches, b: Sketches, rows: Ints, pairs: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield some of `pairs` and their statistic until all are done, by blocks where that pays."""
    side = min(_BLOCK_SIDE, max(1, _BLOCK_REGISTERS >> a.precision))
    tiles = rows[0, pairs] // side * len(b) + rows[1, pairs] // side
    order = np.argsort(tiles, kind="stable")
    pairs = pairs[order]
    _, starts, sizes = np.unique(tiles[order], return_index=True, return_counts=True)
    scattered = np.ones(len(pairs), bool)
    for start, size in zip(starts[sizes > side], sizes[sizes > side], strict=True):
        tile = pairs[start : start + size]
        of_a, left = np.unique(rows[0, tile], return_inverse=True)
        of_b, right = np.unique(rows[1, tile], return_inverse=True)
        if _block_pays(len(of_a), len(of_b), size):
            scattered[start : start + size] = False
            block = BlockStatistic(a.registers_at(of_a), b.registers_at(of_b), a.q)
            for piece in row_slices(size, 1, _SOLVED_TOGETHER):
                yield tile[piece], block.take(left[piece], right[piece])
    pairs = pairs[scattered]
    for piece in row_slices(len(pairs), 1, _SOLVED_TOGETHER):
        yield pairs[piece], batches.register_statistic([a, b], rows[:, pairs[piece]])


def _block_pays(height: int, width: int, pairs: int) -> bool:
    """In a block, a cell costs about a third of a pair counted alone, and a sketch about twelve."""
    return height * width / 3 + 12 * (height + width) < pairs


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
        limits = Interval(
            of_regions.lower[2] / of_union.upper, of_regions.upper[2] / of_union.lower
        )
    return limits.within(0, 1)


def _coupon_fields(counts: Floats, odds: Collisions, confidence: float | None) -> Floats:
    sizes = sparse.region_sizes(counts, odds)
    points = _point_fields(sizes)
    if confidence is None:
        return points
    of_unions = sparse.size_interval(unions_of_regions(counts), odds, confidence)
    of_regions = sparse.region_intervals(counts, odds, confidence)
    of_regions = of_regions.within(0, smallest_member(of_unions.upper[:2]))
    of_union = Interval(of_unions.lower[2], of_unions.upper[2])
    return _with_intervals(points, of_regions, of_union, _jaccard_limits(of_regions, of_union))


def _register_fields(fitted: fit.Fit, confidence: float | None) -> Floats:
    points = _point_fields(fitted.sizes)
    if confidence is None:
        return points
    z = normal_quantile(confidence)
    union, jaccard = points[3:]
    of_sets = fitted.evidence.set_intervals(confidence)
    of_regions = fitted.region_intervals(of_sets, confidence)
    of_union = fitted.interval(union, fitted.variance(np.ones((3, 1))), np.ones(1), z)
    of_union = of_union.within(of_sets.lower.max(axis=0), ordered_sum(of_sets.upper))
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.array([-jaccard, -jaccard, 1 - jaccard]) / union
        of_jaccard = fitted.interval(jaccard, fitted.variance(slopes), 1 / union, z)
    of_jaccard = of_jaccard.within(*_jaccard_limits(of_regions, of_union))
    return _with_intervals(points, of_regions, of_union, of_jaccard)
