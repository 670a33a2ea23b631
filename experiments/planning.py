"""Which precision a count needs, and how small an overlap each precision can see."""

import math

import numpy as np

from experiments.report import Report, percent, progress
from experiments.trials import joint_trials
from spark_hll.core.arrays import Floats
from spark_hll.core.registers import STORED_Q, coupon_limit
from spark_hll.estimators.intervals import normal_quantile, variance

PRECISIONS = (8, 10, 12, 14, 16, 18, 21)
OVERLAP_PRECISIONS = (10, 12, 14, 16)
RATIOS = (1, 10, 100, 1000)
PAIRS = 300
LARGER_SET = 10**8
_SEARCH_STEPS = 3


def smallest_overlap(p: int, ratio: int, pairs: int) -> str:
    """The overlap that is three standard errors, and how often its interval then excludes zero.

    The standard error is read from the intervals. It grows slowly with the overlap, so repeating
    overlap = 3 · standard error settles in a few steps.
    """
    smaller = LARGER_SET // ratio

    def trials(overlap: int, pairs: int) -> list[Floats]:
        sizes = (smaller - overlap, LARGER_SET - overlap, overlap)
        fields = joint_trials(sizes, pairs, p, methods=["ml"])["ml"].fields
        return [fields[f"intersection{end}"] for end in ("_lower", "", "_upper")]

    overlap = min(round(math.sqrt(smaller * LARGER_SET / 2**p)), smaller)
    for _step in range(_SEARCH_STEPS):
        lower, estimate, upper = trials(overlap, pairs // _SEARCH_STEPS)
        half_width = np.maximum(upper - estimate, estimate - lower).mean()
        overlap = round(3 * half_width / normal_quantile(0.95))
        if overlap > smaller:
            return "none"
    lower, _, _ = trials(overlap, pairs)
    return f"{overlap / smaller:.1%} ({np.mean(lower > 0):.0%})"


def run(report: Report) -> None:
    rows = []
    for p in PRECISIONS:
        size = np.array([1e12])
        error = float(np.sqrt(variance(size, 1 << p, STORED_Q)[0]) / size[0])
        half_width = normal_quantile(0.95) * error
        stored = f"{(1 << p) // 2 + 40:,}"
        rows.append(
            [str(p), percent(error, 2), f"±{half_width:.2%}", stored, f"{coupon_limit(p):,}"]
        )
    header = ["precision", "standard error", "95% interval", "bytes when full, at least"]
    report.table("precision", [*header, "almost exact up to"], rows)

    rows = []
    for p in progress(OVERLAP_PRECISIONS, "smallest overlap"):
        cells = [smallest_overlap(p, ratio, report.trials(PAIRS)) for ratio in RATIOS]
        rows.append([str(p), *cells])
    titles = ["equal sizes", *(f"1 : {ratio:,}" for ratio in RATIOS[1:])]
    report.table("smallest overlap", ["precision", *titles], rows)
