"""The paper's bounds on the chance of equal registers, beside simulation."""

import numpy as np

from experiments.report import Report, new_figure, progress
from experiments.simulator import draw_sets, seeded
from spark_hll.estimators import equal_register_bounds

P = 12
UNION = 10**7
PAIRS = 100


def equal_share(distance: float, share_of_a: float, pairs: int) -> float:
    """The share of equal registers, where A has `share_of_a` of the elements that are unshared."""
    only_a = round(UNION * distance * share_of_a)
    only_b = round(UNION * distance * (1 - share_of_a))
    sizes = [only_a, only_b, UNION - only_a - only_b]
    a, b = draw_sets(seeded("equal", sizes), sizes, pairs, P)
    return float(np.mean(a.all_registers() == b.all_registers()))


def run(report: Report) -> None:
    figure = new_figure(6.5, 4.2)
    axes = figure.subplots()
    curve = np.linspace(0, 1, 101)
    axes.fill_between(curve, *equal_register_bounds(1 - curve), alpha=0.3, label="the bounds")
    distances = np.linspace(0, 1, 11).tolist()
    shapes = [(0.5, "C0^", "sets of one size"), (0.0, "C1v", "one set within the other")]
    for share_of_a, style, label in progress(shapes, "equal registers"):
        shares = [equal_share(distance, share_of_a, report.trials(PAIRS)) for distance in distances]
        axes.plot(distances, shares, style, label=f"simulated, {label}")
    axes.set(xlabel="Jaccard distance", ylabel="chance that a register is equal")
    axes.legend(frameon=False)
    report.figure("equal-registers", figure)
