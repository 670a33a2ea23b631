"""Repeated estimates of one known truth, and how they are scored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from experiments.simulator import draw_batches, seeded
from spark_hll import estimators
from spark_hll.core.arrays import Floats
from spark_hll.core.registers import STORED_Q
from spark_hll.core.sketches import Sketches
from spark_hll.estimators.options import POINT_FIELDS

FIELD_TITLES = ("only A", "only B", "A ∩ B", "A ∪ B", "Jaccard")


def relative_rmse(estimates: Floats, truth: float) -> float:
    return float(np.sqrt(np.mean((estimates / truth - 1) ** 2)))


def coverage(lower: Floats, upper: Floats, truth: float) -> float:
    return float(np.mean((lower <= truth) & (truth <= upper)))


@dataclass(frozen=True)
class JointTrials:
    """The joint fields of many pairs whose sizes are (only_a, only_b, intersection)."""

    sizes: Sequence[int]
    fields: dict[str, Floats]

    @classmethod
    def gather(cls, sizes: Sequence[int], batches: Sequence[dict[str, Floats]]) -> "JointTrials":
        return cls(sizes, {name: np.hstack([b[name] for b in batches]) for name in batches[0]})

    def truth(self, field: str) -> float:
        union = sum(self.sizes)
        return [*self.sizes, union, self.sizes[2] / union][POINT_FIELDS.index(field)]

    def rmse(self, field: str) -> float:
        return relative_rmse(self.fields[field], self.truth(field))

    def coverage(self, field: str) -> float:
        lower, upper = self.fields[f"{field}_lower"], self.fields[f"{field}_upper"]
        return coverage(lower, upper, self.truth(field))


def draw_pairs(sizes: Sequence[int], pairs: int, p: int, q: int) -> Iterator[list[Sketches]]:
    """The seeded pairs of one case, some at a time."""
    return draw_batches(seeded("pairs", list(sizes), p), sizes, pairs, p, q)


def joint_trials(
    sizes: Sequence[int],
    pairs: int,
    p: int,
    q: int = STORED_Q,
    methods: Sequence[str] = estimators.JOINT_METHODS,
) -> dict[str, JointTrials]:
    """Estimate the same pairs by each method."""
    results: dict[str, list[dict[str, Floats]]] = {method: [] for method in methods}
    for a, b in draw_pairs(sizes, pairs, p, q):
        for method in methods:
            results[method].append(estimators.joint_estimate(a, b, method))
    return {method: JointTrials.gather(sizes, results[method]) for method in methods}
