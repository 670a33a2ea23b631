"""Array types, and the few numpy idioms that several kernels share."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]
Coupons: TypeAlias = NDArray[Any]  # Of 32 bits, but for PostgreSQL's, which have 64.
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Words: TypeAlias = NDArray[np.uint64]


def ragged_range(starts: Ints, lengths: Ints, step: int = 1) -> Ints:
    """Concatenate, for each start, `length` numbers that count up from it by `step`."""
    before = np.cumsum(lengths) - lengths
    numbers: Ints = np.repeat(starts - step * before, lengths)
    numbers += np.arange(0, step * len(numbers), step)
    return numbers


def run_starts(values: NDArray[Any]) -> Bools:
    """Mark each element that differs from the one before it."""
    starts = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts


def places_in_runs(starts: Bools) -> Ints:
    """Each element's place in its run, from 0."""
    positions = np.arange(len(starts))
    return positions - np.maximum.accumulate(np.where(starts, positions, 0))


def distinct_values(values: Ints) -> list[int]:
    """In order. As a rule there is one, which needs no sort."""
    is_one = len(values) and values.min() == values.max()
    found: list[int] = (values[:1] if is_one else np.unique(values)).tolist()
    return found


def stable_order(numbers: Ints) -> Ints:
    """A stable `argsort` of numbers below 2^31, by numpy's much faster sort of plain values."""
    paired = numbers << 32 | np.arange(len(numbers))
    paired.sort()
    return paired & 0xFFFFFFFF


def slices_by_weight(weights: Ints, budget: int) -> Iterator[slice]:
    """Cut a sequence into slices that pass `budget` by one element at most."""
    slice_number = (np.cumsum(weights) - weights) // budget
    edges = [*np.flatnonzero(run_starts(slice_number)).tolist(), len(weights)]
    return (slice(start, stop) for start, stop in pairwise(edges))


def row_slices(rows: int, row_size: int, budget: int) -> Iterator[slice]:
    """Cut `rows` rows into slices of at most `budget` elements, or of one row if that is more."""
    step = max(1, budget // row_size)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


# From here on, `counts` are the lengths of the runs that the values lie in.
def is_out_of_order(values: Coupons | Ints, counts: Ints) -> Bools:
    """Which values fail to pass the one before them in their run."""
    falling = np.zeros(len(values) + 1, bool)
    np.less_equal(values[1:], values[:-1], out=falling[1:-1])
    falling[np.cumsum(counts)] = False
    return falling[:-1]


def differences(values: Ints, counts: Ints) -> Ints:
    """From each value to the one before it in its run, or to 0."""
    steps: Ints = np.diff(values, prepend=0)
    firsts = (np.cumsum(counts) - counts)[counts > 0]
    steps[firsts] = values[firsts]
    return steps


def running_sums(steps: Ints, counts: Ints) -> Ints:
    """The inverse of `differences`."""
    sums = np.zeros(len(steps) + 1, np.int64)
    np.cumsum(steps, out=sums[1:])
    return np.asarray(sums[1:] - np.repeat(sums[np.cumsum(counts) - counts], counts))


def totals(values: Ints | Bytes | Bools, counts: Ints) -> Ints:
    """The sum of each run's values."""
    sums = np.zeros(len(counts), np.int64)
    sums[counts > 0] = np.add.reduceat(
        values, (np.cumsum(counts) - counts)[counts > 0], dtype=np.int64
    )
    return sums
