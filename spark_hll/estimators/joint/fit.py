"""Fit the sizes of Venn regions to the statistic of their sketches, and give their intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spark_hll.core.arrays import Bools, Floats, Ints
from spark_hll.core.schemes import Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.intervals import Interval, covariance, normal_quantile, size_interval
from spark_hll.estimators.joint import newton
from spark_hll.estimators.joint.likelihood import Terms, VennLikelihood
from spark_hll.estimators.joint.statistic import summarize
from spark_hll.estimators.single.formulas import Summary, hit_chances, improved
from spark_hll.estimators.venn_masks import (
    membership,
    ordered_sum,
    region_masks,
    regions_of_unions,
    smallest_member,
    sum_selected,
)

# Where the likelihood is flat, a region is assumed to vary by ten times its smallest set.
_FLAT_CURVATURE = 1e-2


@dataclass(frozen=True)
class Evidence:
    """Everything that a fit needs to know about the sketches of some rows."""

    counts: Ints  # Their statistic: (rows, patterns, q + 2)
    coupon_counts: Floats  # NaN for a sketch that has registers: (sets, rows)
    unions: Summary  # This and the exposure are from `statistic.summarize`: (regions, rows)
    exposure: Floats
    m: int
    q: int
    collisions: Collisions

    @classmethod
    def of(cls, counts: Ints, coupon_counts: Floats, like: Sketches) -> Evidence:
        """`like` is any batch that has the same scheme."""
        m, collisions = 1 << like.precision, sparse.collisions_of(like)
        unions, exposure = summarize(counts, len(coupon_counts), m)
        return cls(counts, coupon_counts, unions, exposure, m, counts.shape[2] - 2, collisions)

    @property
    def sets(self) -> int:
        return len(self.coupon_counts)

    @property
    def exclusive_regions(self) -> Ints:
        """For each set, the index of the region that lies only in that set."""
        return (1 << np.arange(self.sets)) - 1

    def finite_unions(self) -> Floats:
        """Estimate each union. If all registers are saturated, assume that half of one is not."""
        ceiling = self.m * 2.0**self.q * np.log(2 * self.m)
        sizes = improved(self.unions, self.m, self.q)
        return np.where(np.isinf(sizes), ceiling, sizes)

    def resolution(self) -> Floats:
        """How many new elements it takes, on average, to change the sketch of the whole union."""
        with np.errstate(divide="ignore"):
            elements: Floats = self.m / (self.unions.zeros[-1] + self.unions.harmonic[-1])
        return elements

    def set_intervals(self, confidence: float) -> Interval:
        """The interval for the size of each set, from its own sketch: (sets, rows)."""
        summary = Summary(*(part[self.exclusive_regions].ravel() for part in self.unions))
        counts = self.coupon_counts.ravel()
        ends = np.where(
            np.isnan(counts),
            size_interval(
                improved(summary, self.m, self.q), summary.zeros, self.m, self.q, confidence
            ),
            sparse.size_interval(counts, self.collisions, confidence),
        )
        return Interval(*ends.reshape(2, self.sets, -1))


@dataclass(frozen=True)
class Fit:
    """Estimated sizes (regions, rows) and, if asked for, their covariance for fixed sets."""

    evidence: Evidence
    sizes: Floats
    covariance: Floats | None

    def interval(self, estimate: Floats, variance: Floats, unit: Floats, z: float) -> Interval:
        """The interval of a quantity that one element changes by at most `unit`.

        A variance estimated from a few registers is often too small, and from none it is zero.
        As in the Agresti–Coull interval, z² pseudo-observations correct for that.
        """
        weight = self.evidence.resolution()
        with np.errstate(invalid="ignore"):
            pseudo_variance = z * z * weight * (weight - 1) * unit * unit
            half_width = z * np.sqrt(np.maximum(variance, 0) + pseudo_variance)
            return Interval(estimate - half_width, estimate + half_width)

    def variance(self, weights: Floats) -> Floats:
        """The variance of Σ weight · size."""
        assert self.covariance is not None
        return ordered_sum(weights * ordered_sum(self.covariance * weights[:, None]))

    def region_intervals(self, of_sets: Interval, confidence: float) -> Interval:
        """The interval of each region, clipped to what the sets' sizes allow."""
        assert self.covariance is not None
        variances = np.einsum("iir->ir", self.covariance)
        interval = self.interval(self.sizes, variances, np.ones(1), normal_quantile(confidence))
        others = sum_selected(~np.eye(self.evidence.sets, dtype=bool), of_sets.upper)
        lowest = np.zeros_like(self.sizes)
        lowest[self.evidence.exclusive_regions] = np.maximum(of_sets.lower - others, 0)
        return interval.within(lowest, smallest_member(of_sets.upper)).around(self.sizes)

    def sum_interval(self, selected: Bools, of_sets: Interval, confidence: float) -> Interval:
        """The interval of the sum of some regions, clipped to what the sets' sizes allow."""
        size = sum_selected(selected[None], self.sizes)[0]
        variance = self.variance(selected[:, None].astype(float))
        interval = self.interval(size, variance, np.ones(1), normal_quantile(confidence))
        return interval.within(*_sum_limits(selected, of_sets)).around(size)


def _sum_limits(selected: Bools, of_sets: Interval) -> Interval:
    """A sum of regions is at most any sets that cover it, and at least a set minus others."""
    sets = len(of_sets.upper)
    masks, choices = region_masks(sets), np.arange(1 << sets)
    outside = choices[:, None] & masks == 0  # (choices of sets, regions)
    capacity = sum_selected(np.vstack([np.zeros(sets, bool), membership(sets)]), of_sets.upper)
    highest = capacity[~(outside & selected).any(axis=1)].min(axis=0)
    lowest = np.zeros_like(highest)
    for inside, lower in zip(membership(sets).T, of_sets.lower, strict=True):
        removed = capacity[~(outside & inside & ~selected).any(axis=1)].min(axis=0)
        lowest = np.fmax(lowest, lower - removed)
    return Interval(lowest, highest)


def maximum_likelihood(evidence: Evidence, with_covariance: bool) -> Fit:
    """Ertl, "Joint Estimation", for two sets or more."""
    m, q = evidence.m, evidence.q
    unions = evidence.finite_unions()
    capacity = smallest_member(unions[evidence.exclusive_regions])
    # Start from inclusion–exclusion, but away from 0 and from the size of the smallest set.
    margin = np.minimum(evidence.resolution(), capacity / 2 ** (evidence.sets - 1))
    start = np.clip(regions_of_unions(unions), margin, capacity - margin)
    damping = _FLAT_CURVATURE / np.maximum(capacity, 1) ** 2

    # A saturated set has no finite maximum. Assume half a free register, and fix the size later.
    exposure = np.maximum(evidence.exposure, 0.5**q / (2 * m))
    terms = Terms.of(evidence.counts, hit_chances(m, q))
    rates, local = newton.maximize(VennLikelihood.of(exposure, terms), start, damping)

    covariances = None
    if with_covariance:
        # A rate that is held at zero is limited by the slope there as well as by the curvature.
        # Only such a rate can make the information indefinite, so the others are hardly lifted.
        liftable = np.where(rates == 0, 1, 1e-6)
        covariances = newton.invert(local.information, damping + local.gradient**2, liftable)
        covariances -= np.eye(len(rates))[:, :, None] * rates
    return Fit(evidence, _respect_known_sizes(rates, evidence), covariances)


def inclusion_exclusion(evidence: Evidence, with_covariance: bool) -> Fit:
    """|A ∩ B| = |A| + |B| − |A ∪ B| from improved estimates, kept between 0 and either size."""
    a, b, union = evidence.finite_unions()
    shared = np.clip(a + b - union, 0, np.minimum(a, b))
    sizes = np.array([a - shared, b - shared, shared])

    covariances = None
    if with_covariance:
        totals = np.maximum([a, b, a + b - shared], 1)
        common = [[a, shared, a], [shared, b, b], [a, b, a + b - shared]]
        covariances = np.empty((3, 3, len(a)))
        for i, j in zip(*np.triu_indices(3), strict=True):
            pair = covariance(totals[i], totals[j], common[i][j], evidence.m, evidence.q)
            covariances[i, j] = covariances[j, i] = pair
        covariances = regions_of_unions(regions_of_unions(covariances).swapaxes(0, 1))
    return Fit(evidence, _respect_known_sizes(sizes, evidence), covariances)


def _respect_known_sizes(sizes: Floats, evidence: Evidence) -> Floats:
    """Scale the regions of a coupon set to its count, and make saturated sets infinite."""
    inside = membership(evidence.sets)
    known = sparse.set_sizes(evidence.coupon_counts, evidence.collisions)
    known = np.where(np.isnan(known), np.inf, known)
    fitted = sum_selected(inside.T, sizes)
    # A region in several coupon sets follows the smallest of them.
    smallest = np.where(inside[:, :, None], known, np.inf).argmin(axis=1)
    known_size, fitted_size = (np.take_along_axis(of, smallest, 0) for of in (known, fitted))
    scaled = np.isfinite(smallest_member(known)) & (fitted_size > 0)
    sizes = sizes.copy()
    sizes[scaled] = sizes[scaled] / fitted_size[scaled] * known_size[scaled]

    saturated = (1 << np.arange(evidence.sets)) @ (
        evidence.exposure[evidence.exclusive_regions] == 0
    )
    rows = np.flatnonzero(saturated)
    sizes[saturated[rows] - 1, rows] = np.inf
    return sizes
