"""Overlaps of the sketches that other systems built: ours, beside their |A| + |B| − |A ∪ B|."""

from typing import NamedTuple

import numpy as np

from experiments import peers
from experiments.report import Report, percent, progress
from experiments.simulator import seeded
from spark_hll import Sketch

TRIALS, SMALL_TRIALS = 200, 1000
# A size in each form that a system has. A tenth of each set is in the other too.
CASES = [
    *(("bigquery", size) for size in (1_000, 10_000, 20_000, 100_000)),
    *(("postgres", size) for size in (100, 500, 100_000)),
    *(("trino", size) for size in (200, 500, 100_000)),
    *(("redis", size) for size in (100, 1_000, 100_000)),
]


class Score(NamedTuple):
    """`excess` is our mean squared error minus theirs, in standard errors of that difference."""

    theirs: float
    ours: float
    excess: float
    coverage: float


def score(system: peers.System, name: str, size: int, trials: int) -> Score:
    shared, precision, found = size // 10, Sketch(format=name).precision, []
    for start in seeded(name, size).integers(10**12, size=trials).tolist():
        a, b = (
            system.build(peers.Numbered(first, first + size), precision)
            for first in (start, start + size - shared)
        )
        theirs = system.count(a) + system.count(b) - system.count(system.merge(a, b))
        ours = Sketch.from_bytes(a).joint(Sketch.from_bytes(b))
        is_covered = round(ours.intersection_lower) <= shared <= round(ours.intersection_upper)
        found.append([(theirs - shared) ** 2, (ours.intersection - shared) ** 2, is_covered])
    theirs_squared, ours_squared, covered = np.array(found).T
    excess = ours_squared - theirs_squared
    in_errors = excess.mean() / (excess.std(ddof=1) / trials**0.5) if excess.any() else 0
    return Score(
        theirs_squared.mean() ** 0.5, ours_squared.mean() ** 0.5, in_errors, covered.mean()
    )


def run(report: Report) -> None:
    rows = []
    with peers.running() as systems:
        for name, size in progress(CASES, "other systems"):
            trials = report.trials(TRIALS if size > 1_000 else SMALL_TRIALS)
            found = score(systems[name], name, size, trials)
            errors = [f"{error:,.1f}" for error in (found.theirs, found.ours)]
            rows.append([name, f"{size:,}", *errors, percent(found.coverage)])
    header = ["format", "keys in a set", "RMSE, theirs", "ours", "coverage"]
    report.table("other systems", header, rows)
