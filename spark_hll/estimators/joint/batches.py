"""Reading chosen rows of `Sketches` batches, a bounded piece at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from spark_hll.core.arrays import Floats, Ints, row_slices, slices_by_weight
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.joint.statistic import count_patterns

_CHUNK_COUPONS = 1 << 17
_CHUNK_REGISTERS = 1 << 21


def split_by_form(sets: Sequence[Sketches], rows: Ints) -> tuple[Ints, Ints]:
    """Find the comparisons that have only coupons, and the others.

    Here and below, `rows` is (sets, comparisons): the sketch that each batch brings to each.
    """
    any_dense = np.any([batch.dense[own] for batch, own in zip(sets, rows, strict=True)], axis=0)
    return np.flatnonzero(~any_dense), np.flatnonzero(any_dense)


def coupon_counts(sets: Sequence[Sketches], rows: Ints) -> Floats:
    """How many coupons each sketch has, or NaN if it has registers."""
    return np.array(
        [
            np.where(batch.dense[own], np.nan, batch.coupon_counts[own])
            for batch, own in zip(sets, rows, strict=True)
        ]
    )


def coupon_regions(sets: Sequence[Sketches], rows: Ints) -> Iterator[tuple[slice, Floats]]:
    """Count the coupons in each Venn region, for one piece of the comparisons after another."""
    weights = coupon_counts(sets, rows).sum(axis=0).astype(np.int64) + (1 << len(sets))
    for piece in slices_by_weight(weights, _CHUNK_COUPONS):
        taken = [batch.take(own[piece]) for batch, own in zip(sets, rows, strict=True)]
        yield piece, sparse.count_regions(taken)


def register_statistic(sets: Sequence[Sketches], rows: Ints) -> Ints:
    """The statistic of the comparisons' registers, expanding few coupons at a time."""
    parts = []
    for piece in row_slices(rows.shape[1], 1 << sets[0].precision, _CHUNK_REGISTERS):
        taken = [batch.registers_at(own[piece]) for batch, own in zip(sets, rows, strict=True)]
        parts.append(count_patterns(taken, sets[0].q))
    return np.concatenate(parts)
