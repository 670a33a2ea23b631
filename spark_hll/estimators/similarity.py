"""Registers as a locality-sensitive hash."""

import numpy as np
from numpy.typing import ArrayLike

from spark_hll.core.arrays import Floats
from spark_hll.estimators.single.formulas import ALPHA


def equal_register_bounds(jaccard: ArrayLike) -> tuple[Floats, Floats]:
    """Bound the chance that a register is equal in the sketches of two sets: Ertl, "Outlook".

    The lower bound is for nested sets and the upper for sets of one size. Both assume that next
    to no register is zero or saturated; such registers are equal more often.
    """
    distance = 1 - np.asarray(jaccard, float)
    if not np.all((distance >= 0) & (distance <= 1)):
        raise ValueError(f"a Jaccard index lies between 0 and 1, not {jaccard!r}")
    lower = 1 + 2 * ALPHA * np.log(1 - distance / 2)
    upper = 1 + 2 * ALPHA * np.log(1 - distance / 2 + distance**2 / 16)
    return np.maximum(lower, 0), upper
