import math

import numpy as np

from experiments.simulator import seeded
from spark_hll.core.schemes import Collisions
from spark_hll.estimators import sparse


def test_intervals_cover_when_many_of_the_possible_coupons_are_taken():
    """As in a BigQuery sketch whose sparse precision is close to its precision."""
    possible, size, trials = 4096, 1000, 1000
    drawn = seeded("crowded").integers(possible, size=(3, trials, size))
    taken = np.zeros((3, trials, possible), bool)
    np.put_along_axis(taken, drawn, True, axis=2)
    a, b = taken[0] | taken[2], taken[1] | taken[2]
    counts = np.array([a & ~b, b & ~a, a & b]).sum(axis=2).astype(float)
    lower, upper = sparse.region_intervals(counts, Collisions(1 / possible, is_uniform=True), 0.95)
    covered = ((lower <= size) & (size <= upper)).mean(axis=1)
    assert covered.min() > 0.95 - 4 * math.sqrt(0.95 * 0.05 / trials)
