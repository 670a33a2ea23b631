"""The error of each single-sketch estimator against the cardinality, as in the paper's figures."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from experiments.report import Report, new_figure, percent, progress
from experiments.simulator import draw_histograms, draw_registers, seeded
from spark_hll.core.arrays import Floats, Ints
from spark_hll.core.registers import register_counts
from spark_hll.estimators import SINGLE_METHODS
from spark_hll.estimators.single import formulas
from spark_hll.estimators.single.formulas import summarize_histograms

SKETCHES = 10_000
# Four per power of ten, and more where `original` switches formula at p = 12 and at p = 22.
_CHANGEOVER = np.array([2, 2.3, 2.5, 2.7, 3, 3.5])
CARDINALITIES = np.unique(
    np.rint([*10 ** np.arange(0, 10.6, 0.25), 5e10, *_CHANGEOVER * 2**12, *_CHANGEOVER * 2**22])
).astype(np.int64)
_LARGEST_UNBIASED = 10**10
_HIGHEST_EXACT_PRECISION = 16
_BANDS = ((0.9973, 0.15), (0.9545, 0.25), (0.6827, 0.4))


@dataclass(frozen=True)
class Errors:
    """Relative errors by method, each (cardinalities, sketches)."""

    p: int
    q: int
    sizes: Ints
    by_method: dict[str, Floats]


def measure(p: int, q: int, sizes: Ints, sketches: int) -> Errors:
    errors = {method: np.empty((len(sizes), sketches)) for method in SINGLE_METHODS}
    for row, n in enumerate(progress(sizes.tolist(), f"single estimates ({p}, {q})")):
        rng = seeded("single", p, q, n)
        if p <= _HIGHEST_EXACT_PRECISION:
            counts = register_counts(draw_registers(rng, n, sketches, p, q), q + 2)
        else:
            counts = draw_histograms(rng, n, sketches, p, q)
        summary = summarize_histograms(counts)
        errors["ml"][row] = formulas.maximum_likelihood(counts, 1 << p, q) / n - 1
        for method, formula in formulas.CLOSED_FORMS.items():
            errors[method][row] = formula(summary, 1 << p, q) / n - 1
    return Errors(p, q, sizes, errors)


def run(report: Report) -> None:
    sketches = report.trials(SKETCHES)
    results = [measure(p, q, CARDINALITIES, sketches) for p, q in ((12, 20), (22, 10))]
    for errors in results:
        _plot_errors(report, errors)
    _plot_deviations(report, results[0])
    report.table(
        "bias",
        ["(p, q)", "method", "largest mean error", "at n", "its standard error", "1 / m"],
        [_bias_row(e, method) for e in results for method in ("improved", "ml", "original")],
    )


def _finite_or_nan(errors: Floats) -> Floats:
    """Blank each cardinality at which some estimate is infinite."""
    return np.where(np.isfinite(errors).all(axis=1, keepdims=True), errors, np.nan)


def _bias_row(errors: Errors, method: str) -> list[str]:
    values = _finite_or_nan(errors.by_method[method][errors.sizes <= _LARGEST_UNBIASED])
    worst = np.nanargmax(np.abs(values.mean(axis=1)))
    return [
        f"({errors.p}, {errors.q})",
        f"`{method}`",
        percent(values[worst].mean(), 4),
        f"{errors.sizes[worst]:,}",
        percent(values[worst].std() / np.sqrt(values.shape[1]), 4),
        percent(0.5**errors.p, 5),
    ]


def _plot_errors(report: Report, errors: Errors) -> None:
    figure = new_figure(11, 6.2)
    *panels, spare = figure.subplots(2, 3, sharey=True).ravel()
    for axes, method in zip(panels, SINGLE_METHODS, strict=True):
        _plot_method(axes, errors.sizes, _finite_or_nan(errors.by_method[method]))
        axes.set_title(method)
    limit = 5 / 2 ** (errors.p / 2)
    panels[0].set_ylim(-limit, limit)
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    spare.axis("off")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.suptitle(f"Relative error at p = {errors.p}, q = {errors.q}")
    report.figure(f"error-{errors.p}-{errors.q}", figure)


def _plot_method(axes: Axes, sizes: Ints, errors: Floats) -> None:
    for share, alpha in _BANDS:
        low, high = np.quantile(errors, [(1 - share) / 2, (1 + share) / 2], axis=1)
        label = f"middle {share:.1%}"
        axes.fill_between(sizes, low, high, color="C0", alpha=alpha, linewidth=0, label=label)
    axes.plot(sizes, np.median(errors, axis=1), "C1", label="median")
    axes.plot(sizes, errors.mean(axis=1), "k--", linewidth=1, label="mean")
    axes.set(xscale="log", xlim=(1, sizes[-1]), xlabel="distinct elements")


def _plot_deviations(report: Report, errors: Errors) -> None:
    figure = new_figure(8, 4.2)
    axes = figure.subplots()
    sizes, by_method = errors.sizes, errors.by_method
    # The best that a table of corrections can do: map the mean raw estimate back to the size.
    raw = (by_method["raw"] + 1) * sizes[:, None]
    means = np.maximum.accumulate(raw.mean(axis=1))
    with np.errstate(divide="ignore"):
        corrected = raw.std(axis=1) * np.gradient(sizes, means) / sizes
    for method, style in (("improved", "C0-"), ("ml", "k:"), ("linear", "C2-")):
        axes.plot(sizes, _finite_or_nan(by_method[method]).std(axis=1), style, label=method)
    axes.plot(sizes, corrected, "C1--", label="raw, with its bias corrected")
    axes.set(xscale="log", xlim=(1, _LARGEST_UNBIASED), ylim=(0, 0.025))
    axes.set(xlabel="distinct elements", ylabel="standard deviation of the relative error")
    axes.set_title(f"p = {errors.p}, q = {errors.q}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="lower right", frameon=False)
    report.figure("deviation", figure)
