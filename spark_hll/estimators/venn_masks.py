"""Venn regions as bit masks: region r holds the elements of exactly the sets whose bits r has.

Arrays have one entry for each region along their first axis, region r at index r − 1.
"""

from functools import reduce

import numpy as np

from spark_hll.core.arrays import Bools, Floats, Ints


def region_masks(sets: int) -> Ints:
    """The masks 1 … 2^sets − 1."""
    return np.arange(1, 1 << sets)


def membership(sets: int) -> Bools:
    """Whether each region lies in each set: (regions, sets)."""
    inside: Bools = (region_masks(sets)[:, None] >> np.arange(sets)) & 1 == 1
    return inside


def ordered_sum(terms: Floats) -> Floats:
    """Add along the first axis in one fixed order; numpy's order depends on the other axes."""
    total: Floats = reduce(np.add, terms)
    return total


def sum_selected(selection: Bools, terms: Floats) -> Floats:
    """For each row of `selection`, add the terms that it selects, in one fixed order."""
    sums = np.zeros((len(selection), *terms.shape[1:]))
    for chosen, term in zip(selection.T, terms, strict=True):
        sums[chosen] += term
    return sums


def subset_sums(values: Floats, sign: int = 1) -> Floats:
    """For each mask from 0, add the values of its subsets. A sign of −1 undoes that."""
    sums = values.copy()
    for bit in range(len(values).bit_length() - 1):
        halves = sums.reshape(len(values) >> (bit + 1), 2, 1 << bit, *values.shape[1:])
        halves[:, 1] += sign * halves[:, 0]
    return sums


def unions_of_regions(regions: Floats) -> Floats:
    """The size of the union of the sets in each mask."""
    masks = np.arange(1, len(regions) + 1)
    return sum_selected(masks[:, None] & masks != 0, regions)


def regions_of_unions(unions: Floats) -> Floats:
    """Inclusion–exclusion. Noise in the unions can make a region negative."""
    # What lies only in the sets of a mask is everything minus the union of the other sets.
    of_other_sets = np.concatenate([unions[::-1], np.zeros_like(unions[:1])])
    return subset_sums(unions[-1] - of_other_sets, sign=-1)[1:]


def smallest_member(of_sets: Floats) -> Floats:
    """For each region, the minimum of a value over the sets that contain the region."""
    return np.stack([of_sets[members].min(axis=0) for members in membership(len(of_sets))])
