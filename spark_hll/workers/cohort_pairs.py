"""Retention inside a task: the cohorts of some periods, each beside the periods that follow it."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from spark_hll import estimators
from spark_hll.core.arrays import Bools, Ints, slices_by_weight
from spark_hll.core.arrow_buffers import byte_strings, fixed_values
from spark_hll.core.ragged import ragged_range
from spark_hll.core.registers import DEFAULT_PRECISION
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketch_column import as_binary, decoded_pairs, empty_sketch
from spark_hll.workers import kernels

# Of the sketches that are compared at a time, counting a cohort's once for each of its pairs.
_PAIRED_BYTES = 12 << 20
_LEAST_PAIR_BYTES = 1 << 10


def compare_returns(
    columns: list[pa.Array], starts: Bools, offsets: Ints, only_new: bool
) -> Iterator[list[pa.Array]]:
    """From tiles to rows (keys, start, offset, the cohort's size, its `COHORT_FIELDS`).

    A row's place is twice its period, and 1 more if it is a period to return in. It is a cohort
    if it has offsets from its least to its greatest; if `only_new`, with a history and a size.
    """
    *keys, least, greatest, histories, sizes, place_column, sketches = columns
    places = fixed_values(place_column, np.int64)
    nothing = empty_sketch(Scheme(DEFAULT_PRECISION))
    sketches = pa.concat_arrays([as_binary(sketches), as_binary(pa.array([nothing]))])
    sketches = sketches.fill_null(nothing)

    firsts = np.searchsorted(offsets, least.to_numpy())
    counts = np.searchsorted(offsets, greatest.fill_null(-1).to_numpy(), side="right") - firsts
    cohorts = np.flatnonzero(counts > 0)
    firsts, counts = firsts[cohorts], counts[cohorts]
    weights = counts * (np.diff(byte_strings(sketches)[1])[cohorts] + _LEAST_PAIR_BYTES)
    axis = _on_one_axis(places, starts, 2 * int(offsets[-1]) + 2)
    for part in slices_by_weight(weights, _PAIRED_BYTES):
        left = np.repeat(cohorts[part], counts[part])
        offset = offsets[ragged_range(firsts[part], counts[part])]
        right = _rows_at(axis, axis[left] + 2 * offset + (places[left] & 1 == 0))
        if only_new:
            size = sizes.take(left)
            sets = sketches.take(left), sketches.take(right), histories.take(left)
            figures = kernels.newcomers_again(*sets)
        else:
            own_sizes = kernels.estimate(sketches.take(cohorts[part]))
            size = own_sizes.take(np.searchsorted(cohorts[part], left))
            figures = _cohort_fields(sketches, left, right)
        labels = [*(key.take(left) for key in keys), pa.array(places[left] >> 1)]
        yield [*labels, pa.array(offset, pa.int32()), size, *figures]


def _on_one_axis(places: Ints, starts: Bools, gap: int) -> Ints:
    """Rising numbers that differ as the places of a tile do, and by `gap` from tile to tile."""
    return np.cumsum(np.where(starts, gap, np.diff(places, prepend=0)))


def _rows_at(axis: Ints, wanted: Ints) -> Ints:
    """The row at each wanted point of the axis; where there is none, the one after the last."""
    rows = np.searchsorted(axis, wanted)
    return np.where(axis.take(rows, mode="clip") == wanted, rows, len(axis))


def _cohort_fields(sketches: pa.Array, left: Ints, right: Ints) -> list[pa.Array]:
    figures = np.empty((len(kernels.COHORT_FIELDS), len(left)))
    for pairs, a, b, in_a, in_b in decoded_pairs(sketches, left, right):
        fields = estimators.joint_pairs(a, b, in_a, in_b)
        figures[:, pairs] = [fields[name] for name in kernels.COHORT_FIELDS]
    return list(map(kernels.counts, figures))
