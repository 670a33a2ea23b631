"""Ragged arrays: runs of different lengths in one numpy array. `counts` are their lengths."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_hll.core import compiled
from spark_hll.core.arrays import Bools, Bytes, Coupons, Ints


def ragged_range(starts: Ints, lengths: Ints, step: int = 1) -> Ints:
    """Concatenate, for each start, `length` numbers that count up from it by `step`."""
    before = np.cumsum(lengths) - lengths
    numbers: Ints = np.repeat(starts - step * before, lengths)
    numbers += np.arange(0, step * len(numbers), step)
    return numbers


def take_runs(coupons: Coupons, starts: Ints, counts: Ints) -> Coupons:
    """The runs that begin at `starts`, one after another."""
    if coupons.dtype == np.uint32 and (loop := compiled.loop("copy_runs", int(counts.sum()))):
        taken = np.empty(counts.sum(), np.uint32)
        loop(coupons, taken, *np.array([starts, np.cumsum(counts) - counts, counts], np.int64))
        return taken
    return np.asarray(coupons[ragged_range(starts, counts)])


def put_runs(words: Coupons, starts: Ints, counts: Ints, coupons: Coupons) -> None:
    """The inverse of `take_runs`, into words of 32 bits."""
    if coupons.dtype == np.uint32 and (loop := compiled.loop("copy_runs", len(coupons))):
        loop(coupons, words, *np.array([np.cumsum(counts) - counts, starts, counts], np.int64))
    else:
        words[ragged_range(starts, counts)] = coupons


def run_starts(values: NDArray[Any]) -> Bools:
    """Mark each element that differs from the one before it."""
    starts = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=starts[1:])
    return starts


def positions_in_runs(starts: Bools) -> Ints:
    """Each element's position in its run, from 0."""
    positions = np.arange(len(starts))
    return positions - np.maximum.accumulate(np.where(starts, positions, 0))


def is_out_of_order(values: Coupons | Ints, counts: Ints) -> Bools:
    """Which values are not greater than the one before them in their run."""
    falling = np.zeros(len(values) + 1, bool)
    np.less_equal(values[1:], values[:-1], out=falling[1:-1])
    falling[np.cumsum(counts)] = False
    return falling[:-1]


def differences(values: Ints, counts: Ints) -> Ints:
    """Each value minus the one before it in its run. The first of a run stays as it is."""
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
    starts = np.cumsum(counts) - counts
    sums[counts > 0] = np.add.reduceat(values, starts[counts > 0], dtype=np.int64)
    return sums
