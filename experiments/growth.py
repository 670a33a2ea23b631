"""Growth and new cohorts on seeded histories, beside the difference of two running totals."""

from typing import NamedTuple

import numpy as np

from experiments.report import Report, percent, progress
from experiments.simulator import draw_batches, seeded, union
from experiments.trials import coverage
from spark_hll import estimators
from spark_hll.core.arrays import Floats

TRIALS = 1000
PARTS = ("active", "new", "retained", "returned", "churned")
# The share that is seen again in a later period: of new users, and of retained ones.
_NEW_AGAIN, _OTHERS_AGAIN = 0.3, 0.6


class History(NamedTuple):
    """The true figures of one period. `before` counts all who were seen earlier."""

    new: int
    retained: int
    returned: int
    churned: int
    before: int
    p: int = 14

    @property
    def active(self) -> int:
        return self.new + self.retained + self.returned


CASES = [
    *(History(20_000, 60_000, 20_000, 30_000, before) for before in (200_000, 10**6, 10**7)),
    *(History(20_000, 60_000, 20_000, 30_000, 10**7, p) for p in (16, 18)),
    History(20_000, 60_000, 20_000, 30_000, 10**6, 12),
    History(500, 95_000, 4_500, 3_000, 10**6),
    History(0, 60_000, 0, 0, 10**6),
    History(90_000, 8_000, 2_000, 80_000, 10**6),
    History(20_000, 60_000, 0, 30_000, 90_000),
    History(200, 600, 200, 300, 50_000),
    History(1_000, 1_500, 500, 900, 6_000),
]


class Score(NamedTuple):
    rmse_of_new: float
    rmse_of_differencing: float
    coverages: dict[str, float]


def score(case: History, trials: int) -> Score:
    """Draw four sets: the period, the last one, those before that, and a later one."""
    new_again, old_again = int(_NEW_AGAIN * case.new), int(_OTHERS_AGAIN * case.retained)
    now, last, earlier, later = 1, 2, 4, 8
    regions = {
        now: case.new - new_again,
        now | later: new_again,
        now | last: case.retained - old_again,
        now | last | later: old_again,
        now | earlier: case.returned,
        last: case.churned,
        earlier: case.before - case.retained - case.returned - case.churned,
        later: case.active // 3,
    }
    sizes = [regions.get(mask, 0) for mask in range(1, 16)]
    batches: list[dict[str, Floats]] = []
    for a, b, c, d in draw_batches(seeded("growth", *case), sizes, trials, case.p):
        history = union([b, c])
        found = estimators.growth(a, b, history)
        rise = estimators.estimate(union([a, history])) - estimators.estimate(history)
        _, _, lower, upper = np.rint(estimators.new_cohort_retention(a, d, history))
        extra = {"rise": np.rint(rise), "cohort_lower": lower, "cohort_upper": upper}
        batches.append(found | extra)
    fields = {name: np.hstack([batch[name] for batch in batches]) for name in batches[0]}
    truths = {name: getattr(case, name) for name in PARTS} | {"cohort": new_again}
    errors = [float(np.sqrt(np.mean((fields[name] - case.new) ** 2))) for name in ("new", "rise")]
    covered = {
        name: coverage(fields[f"{name}_lower"], fields[f"{name}_upper"], truth)
        for name, truth in truths.items()
    }
    return Score(errors[0], errors[1], covered)


def run(report: Report) -> None:
    rows = []
    for case in progress(CASES, "growth"):
        *errors, covered = score(case, report.trials(TRIALS))
        figures = [case.p, case.active, case.new, case.before, *errors]
        rows.append([*(f"{figure:,.0f}" for figure in figures), *map(percent, covered.values())])
    header = ["p", "active", "new", "history", "RMSE of `new`", "by differencing"]
    report.table("growth", [*header, *(f"`{name}`" for name in PARTS), "new cohort"], rows)
