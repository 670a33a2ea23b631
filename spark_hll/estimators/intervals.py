"""From an estimate and its variance to an interval."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from spark_hll.core.arrays import Floats
from spark_hll.estimators.variance import variance


class Interval(NamedTuple):
    lower: Floats
    upper: Floats

    def around(self, estimate: Floats) -> "Interval":
        """Widen the interval where it leaves out the estimate."""
        return Interval(np.minimum(self.lower, estimate), np.maximum(self.upper, estimate))

    def within(self, lowest: Floats | float, highest: Floats | float) -> "Interval":
        """Narrow the interval to these limits, which also replace an end that is NaN."""
        return Interval(np.fmax(self.lower, lowest), np.fmin(self.upper, highest))


def tail(confidence: float) -> float:
    """The chance that the truth lies beyond one given end of the interval."""
    return (1 - confidence) / 2


def normal_quantile(confidence: float) -> float:
    """How many standard errors a normal interval reaches to each side."""
    return -NormalDist().inv_cdf(tail(confidence))


def collision_allowance(variances: Floats, confidence: float) -> Floats:
    """The elements to add to a normal interval because collisions come whole and skewed.

    These are the continuity and Cornish–Fisher terms of a Poisson count. Nothing is added where
    even one collision is too unlikely to matter.
    """
    z = normal_quantile(confidence)
    return np.where(variances > tail(confidence), 1 / 2 + (z * z - 1) / 6, 0)


def size_interval(size: Floats, zeros: Floats, m: int, q: int, confidence: float) -> Interval:
    """The interval around an improved estimate: symmetric in the logarithm of the size."""
    saturated = np.isinf(size)
    usable = np.where(saturated | (size == 0), 1, size)
    # Among pairs, each sketch turns up many times.
    distinct, which = np.unique(usable, return_inverse=True)
    variances = variance(distinct, m, q)[which]
    factor = np.exp(normal_quantile(confidence) * np.sqrt(variances) / usable)
    upper = np.floor(size * factor + collision_allowance(variances, confidence))
    # Below this size, saturating every register is less likely than the tail.
    saturating = -m * 2.0**q * np.log(-np.expm1(np.log(tail(confidence)) / m))
    lower = np.where(saturated, saturating, size / factor)
    occupied = m - zeros
    return Interval(np.maximum(lower, occupied), np.maximum(upper, occupied)).around(size)
