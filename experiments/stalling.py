"""Why the exact maximum differs from the paper's table where the intersection is small."""

from dataclasses import dataclass

import numpy as np

from experiments import bfgs
from experiments.published import P, Q, cases
from experiments.report import Report, percent, progress
from experiments.trials import draw_pairs, relative_rmse
from spark_hll import estimators
from spark_hll.core.arrays import Bools, Floats
from spark_hll.estimators.options import POINT_FIELDS

PAIRS = 1000
STALLED = 0.01
# Above this RMSE of ML, inclusion–exclusion is often negative.
NOISY = 0.2


@dataclass(frozen=True)
class Comparison:
    """For each pair: both intersections, and how well BFGS did."""

    ours: Floats
    theirs: Floats
    shortfall: Floats
    """How much less log-likelihood BFGS reached."""
    started_at_one: Bools


def compare(sizes: tuple[int, ...], pairs: int) -> Comparison:
    records = []
    for a, b in draw_pairs(sizes, pairs, P, Q):
        fields = estimators.joint_estimate(a, b, confidence=None)
        maxima = np.column_stack([fields[name] for name in POINT_FIELDS[:3]])
        for first, second, ours in zip(a.registers, b.registers, maxima, strict=True):
            pair = bfgs.Pair(first, second, Q)
            theirs = np.array(pair.maximize())
            shortfall = pair.log_likelihood(ours)[0] - pair.log_likelihood(theirs)[0]
            records.append((ours[2], theirs[2], shortfall, pair.inclusion_exclusion()[2]))
    ours, theirs, shortfalls, starts = np.array(records).T
    return Comparison(ours, theirs, shortfalls, starts <= 1)


def run(report: Report) -> None:
    rows = []
    noisy = [case for case in cases() if case.rmse["intersection"] > NOISY]
    for case in progress(noisy, "the paper's BFGS"):
        found, truth = compare(case.sizes, report.trials(PAIRS)), case.sizes[2]
        stalled = found.shortfall > STALLED
        rows.append(
            [
                str(case.number),
                percent(case.rmse["intersection"], 0),
                percent(relative_rmse(found.theirs, truth), 0),
                percent(relative_rmse(found.ours, truth), 0),
                percent(stalled.mean()),
                percent((stalled & found.started_at_one).mean()),
                str(np.count_nonzero(found.shortfall < -STALLED)),
            ]
        )
    header = ["case", "published RMSE", "BFGS", "ours", "BFGS stalled"]
    report.table("stalling", [*header, "stalled, having started at 1", "BFGS beat ours"], rows)
