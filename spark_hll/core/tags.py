"""Coupons tagged with their owners, so that one sort orders those of many sketches.

A coupon of 32 bits shares a word with its owner. One of 64 has a row of two words, owner first.
"""

import numpy as np

from spark_hll.core.arrays import Coupons, Ints, Words, run_starts

_HALF = np.uint64(32)


def tag_coupons(owners: Ints, coupons: Coupons) -> Words:
    """Pack `owner << 32 | coupon`, or set the two side by side."""
    tagged = owners.astype(np.uint64)
    if coupons.dtype == np.uint64:
        return np.column_stack([tagged, coupons])
    tagged <<= _HALF
    tagged |= coupons
    return tagged


def owners_of(tagged: Words) -> Ints:
    """The owner of each tagged coupon."""
    return (tagged >> _HALF if tagged.ndim == 1 else tagged[:, 0]).view(np.int64)


def coupons_of(tagged: Words) -> Coupons:
    """A copy of the coupons."""
    return tagged.astype(np.uint32) if tagged.ndim == 1 else tagged[:, 1].copy()


def sorted_distinct_pairs(tagged: Words, *, in_runs: bool) -> Words:
    """Rows of two words in order, each once. `in_runs` says that they are made of sorted runs."""
    leading = tagged[:, 0] << _HALF | tagged[:, 1] >> _HALF
    tagged = tagged.take(leading.argsort(kind="stable" if in_runs else "quicksort"), axis=0)
    owners, coupons = tagged.T
    # Now and then, two hashes of one owner agree in the half that was sorted by.
    if ((coupons[1:] < coupons[:-1]) & (owners[1:] == owners[:-1])).any():
        tagged = tagged.take(np.lexsort([coupons, owners]), axis=0)
    return tagged.compress(run_starts(tagged[:, 0]) | run_starts(tagged[:, 1]), axis=0)
