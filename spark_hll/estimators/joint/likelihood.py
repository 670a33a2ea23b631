"""The log-likelihood of the Venn regions' rates under the Poisson model, with its derivatives.

It is Σ count · log P(cover) − Σ rate · exposure. A pattern is *covered* if every tied sketch has an
element with the pattern's level. docs/estimators.md derives it. Rates are (regions, rows).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from spark_hll.core.arrays import Bools, Floats, Ints
from spark_hll.estimators.joint.statistic import explaining_regions, patterns
from spark_hll.estimators.venn_masks import ordered_sum, region_masks, subset_sums, sum_selected


class Expansion(NamedTuple):
    """A log-likelihood to second order."""

    value: Floats  # (rows,)
    gradient: Floats  # (regions, rows)
    information: Floats  # Minus the Hessian: (regions, regions, rows)


@dataclass(frozen=True)
class Terms:
    """The non-zero entries of a statistic, from level 1, ordered by row and pattern."""

    row: Ints
    pattern: Ints
    count: Floats
    chance: Floats

    @classmethod
    def of(cls, counts: Ints, chances: Floats) -> Terms:
        present = counts != 0
        present[..., 0] = False
        cells = np.flatnonzero(present)
        groups, level = np.divmod(cells, counts.shape[2])
        row, pattern = np.divmod(groups, counts.shape[1])
        return cls(row, pattern, counts.take(cells).astype(float), chances[level])

    def where(self, mask: Bools) -> Terms:
        return Terms(self.row[mask], self.pattern[mask], self.count[mask], self.chance[mask])

    def of_rows(self, kept: Bools) -> Terms:
        """The terms of the kept rows, which are renumbered from 0."""
        terms = self.where(kept[self.row])
        return Terms((np.cumsum(kept) - 1)[terms.row], terms.pattern, terms.count, terms.chance)


@dataclass(frozen=True)
class VennLikelihood:
    """For two sets, this is Ertl's "Joint Log-Likelihood Function" in the rates (a, b, x).

    In most terms only one sketch is tied. These are `alone`, and need no inclusion–exclusion.
    """

    exposure: Floats
    alone: Terms
    tied: Terms

    @classmethod
    def of(cls, exposure: Floats, terms: Terms) -> VennLikelihood:
        indices, _ = _alone_patterns(len(exposure).bit_length())
        is_alone = indices.take(terms.pattern) >= 0
        return cls(exposure, terms.where(is_alone), terms.where(~is_alone))

    def of_rows(self, kept: Bools) -> VennLikelihood:
        alone, tied = self.alone.of_rows(kept), self.tied.of_rows(kept)
        return VennLikelihood(self.exposure[:, kept], alone, tied)

    def expand(self, rates: Floats) -> Expansion:
        alone = _expand_alone(self.alone, rates)
        tied = (_expand_equal if len(rates) == 3 else _expand_tied)(self.tied, rates)
        return Expansion(
            alone.value + tied.value - ordered_sum(rates * self.exposure),
            alone.gradient + tied.gradient - self.exposure,
            alone.information + tied.information,
        )


def _expand_alone(terms: Terms, rates: Floats) -> Expansion:
    """Σ C log(1 − exp(−rate · t)), with the rate of all regions that can explain the sketch."""
    regions, rows = rates.shape
    indices, explains = _alone_patterns(regions.bit_length())
    cell = indices.take(terms.pattern) * rows + terms.row

    def add(values: Floats) -> Floats:
        sums = np.bincount(cell, values, len(explains) * rows)
        return sums.reshape(len(explains), rows).astype(float, copy=False)

    hit = -np.expm1(-terms.chance * sum_selected(explains, rates).take(cell))
    chance_given_hit = terms.chance / hit
    slopes = terms.count * (chance_given_hit - terms.chance)
    both_explain = (explains.T[:, None] & explains.T).reshape(regions * regions, -1)
    return Expansion(
        ordered_sum(add(terms.count * np.log(hit))),
        sum_selected(explains.T, add(slopes)),
        sum_selected(both_explain, add(slopes * chance_given_hit)).reshape(regions, regions, rows),
    )


@cache
def _alone_patterns(sets: int) -> tuple[Ints, Bools]:
    """Each pattern's index among those with one tied sketch, or −1, and their regions."""
    tied = patterns(sets).tied
    is_alone = tied & (tied - 1) == 0
    return np.where(is_alone, np.cumsum(is_alone) - 1, -1), explaining_regions(sets).T[is_alone]


def _expand_equal(terms: Terms, rates: Floats) -> Expansion:
    """Σ C log P(X hits, or else both A and B do): the paper's sum, free of cancellation."""
    t = terms.chance

    def add(values: Floats) -> Floats:
        return np.bincount(terms.row, terms.count * values, rates.shape[1]).astype(float)

    hit_a, hit_b, hit_x = -np.expm1(-t * rates.take(terms.row, axis=1))
    miss_a, miss_b, miss_x = 1 - hit_a, 1 - hit_b, 1 - hit_x
    cover = hit_x + miss_x * hit_a * hit_b
    scale = t * miss_x / cover
    g_a, g_b, g_x = scale * miss_a * hit_b, scale * miss_b * hit_a, scale * (1 - hit_a * hit_b)
    h_aa, h_bb, h_xx = add(g_a * (g_a + t)), add(g_b * (g_b + t)), add(g_x * (g_x + t))
    h_ax, h_bx = add(g_a * (g_x + t)), add(g_b * (g_x + t))
    h_ab = add(g_a * g_b - t * scale * miss_a * miss_b)
    return Expansion(
        add(np.log(cover)),
        np.array([add(g_a), add(g_b), add(g_x)]),
        np.array([[h_aa, h_ab, h_ax], [h_ab, h_bb, h_bx], [h_ax, h_bx, h_xx]]),
    )


def _expand_tied(terms: Terms, rates: Floats) -> Expansion:
    """Σ C log P(cover), for any number of tied sketches."""
    add = _row_adder(terms, rates.shape[1])
    cover, is_allowed, gain = _cover_and_gains(terms, rates)
    weight, ratio = terms.count * terms.chance * terms.chance, is_allowed + gain
    information = np.empty((len(rates), *rates.shape))
    for r in range(len(rates)):
        # One more element in each of two regions covers the same sets as one in region `together`.
        together = (np.arange(1, r + 2) | r + 1) - 1
        curvature = is_allowed[r] * gain[: r + 1] - gain[together] + gain[r] * ratio[: r + 1]
        information[r, : r + 1] = information[: r + 1, r] = add(weight * curvature)
    gradient = add(terms.count * terms.chance * gain)
    return Expansion(add(terms.count * np.log(cover)), gradient, information)


def _row_adder(terms: Terms, rows: int) -> Callable[[Floats], Floats]:
    """A function that adds up the terms of each row: from (…, terms) to (…, rows)."""
    starts = np.searchsorted(terms.row, np.arange(rows))
    has_terms = np.diff(starts, append=len(terms.row)) > 0

    def add(values: Floats) -> Floats:
        sums = np.zeros((*values.shape[:-1], rows))
        sums[..., has_terms] = np.add.reduceat(values, starts[has_terms], axis=-1)
        return sums

    return add


def _cover_and_gains(terms: Terms, rates: Floats) -> tuple[Floats, Floats, Floats]:
    """P(cover), 1 for each region that may reach the level, and P's relative gain if it does."""
    masks, each = region_masks(len(rates).bit_length())[:, None], np.arange(len(terms.row))
    _, tied, higher = patterns(len(rates).bit_length())
    tied, allowed = tied[terms.pattern], (tied | higher)[terms.pattern]
    covers = _covers(terms, rates, allowed)
    cover, is_allowed = covers[tied, each], (masks & ~allowed == 0).astype(float)
    # One more element in region r leaves only the tied sets outside r to be covered. The gain is
    # exactly 0 if r has no tied set, so no rounding error gets into a far larger set's curvature.
    return cover, is_allowed, is_allowed * (covers[tied & ~masks, each] / cover - 1)


def _covers(terms: Terms, rates: Floats, allowed: Ints) -> Floats:
    """The chance that the allowed regions hit every set of each mask: (2^sets, terms)."""
    every = np.arange(len(rates) + 1)
    inside, touched, region = np.ix_(every, every, every[1:])
    selection = (region & ~inside == 0) & (region & touched != 0)
    totals = sum_selected(selection.reshape(-1, len(rates)), rates)
    loads = totals[allowed * len(every) + every[:, None], terms.row] * terms.chance
    signs = np.array([(-1) ** mask.bit_count() for mask in every.tolist()])
    # The signs of a mask's subsets cancel, so we can use exp − 1, which is more precise.
    covers = np.maximum(subset_sums(signs[:, None] * np.expm1(-loads)), 0)
    covers[0] = 1
    return covers
