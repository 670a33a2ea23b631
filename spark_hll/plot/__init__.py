"""Plots of the analyses. Each takes the result DataFrame and returns a matplotlib Figure.

A plot runs a job, and collects up to `MAX_ROWS` rows on the driver.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

try:
    from matplotlib import ticker
    from matplotlib.figure import Figure
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        "Plots need matplotlib: run `pip install matplotlib`.", name="matplotlib"
    ) from None


from spark_hll import functions as H
from spark_hll.analysis.units import HOURS_IN, MONTHS_IN
from spark_hll.estimators import with_ends
from spark_hll.plot.heat_maps import GREY, heat_map
from spark_hll.plot.labels import label_key, label_names, label_text, name_inches, numbered_if_equal
from spark_hll.plot.rows import MAX_ROWS as MAX_ROWS
from spark_hll.plot.rows import check_columns, collect, one_group
from spark_hll.plot.ticks import count_axis, count_ticks, period_formatter, time_axis, unit_of
from spark_hll.spark.arguments import quoted

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

__all__ = ["frequency", "funnel", "growth", "overlap", "retention", "rolling", "venn"]

_MAX_LINES = 10
_BLUE, _LIGHT_BLUE = "#1f5f8b", "#7fb2d6"
_GROWTH_COLORS = {
    "retained": _BLUE,
    "returned": _LIGHT_BLUE,
    "new": "#5aa469",
    "churned": "#e08a3c",
}


def frequency(df: DataFrame) -> Figure:
    """The result of `hll.frequency`: at least as a line and exactly as bars, with their intervals.

    Examples
    --------
    >>> from spark_hll import plot
    >>> daily = hll.sketch(visits, "user", by="day")
    >>> plot.frequency(hll.frequency(daily, "day")).savefig("days.png")
    """
    names = with_ends(["exactly", "at_least"])
    rows = sorted(one_group(df, "frequency", ["times", *names]), key=lambda row: row[0])
    times, *exactly, at_least, lower, upper = np.array(rows, float).T

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(times, at_least, color=_BLUE, label="at least", marker="." if len(rows) < 40 else "")
    axes.fill_between(times, lower, upper, color=_BLUE, alpha=0.25, linewidth=0)
    axes.bar(times, exactly[0], yerr=_margins(*exactly), color=_LIGHT_BLUE, label="exactly")
    axes.legend(frameon=False)
    axes.set(title="Values by the number of sets that they are in, with intervals", xlabel="sets")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    count_axis(axes)
    return figure


def funnel(df: DataFrame) -> Figure:
    """The result of `hll.funnel`: a bar for each step, with its interval and its rate.

    Examples
    --------
    >>> from spark_hll import plot
    >>> pages = hll.sketch(visits, "user", by="page")
    >>> plot.funnel(hll.funnel(pages, "page", steps=["home", "cart"])).savefig("funnel.png")
    """
    check_columns(df, "funnel", ["step", "size"])
    label = df.columns[df.columns.index("size") - 1]
    rows = one_group(df, "funnel", ["step", label, "size", "lower", "upper", "rate"])
    _, labels, *figures = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    size, lower, upper, rates = np.array(figures, float)
    names = label_names(labels)

    inches = 8 + name_inches(names), max(3, 1.2 + 0.3 * len(rows))
    figure = Figure(figsize=inches, layout="constrained")
    axes, positions = figure.subplots(), np.arange(len(rows))
    bars = axes.barh(positions, size, xerr=_margins(size, lower, upper), color=_BLUE, capsize=2)
    axes.bar_label(bars, ["" if np.isnan(rate) else f"{rate:.1%}" for rate in rates], padding=4)
    axes.set_yticks(positions, [names[label_key(label)] for label in labels])
    axes.set(title="Values in every step so far, with intervals", ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlim(0, 1.12 * np.nanmax([1, *upper]))
    count_ticks(axes, axes.xaxis)
    return figure


def growth(df: DataFrame) -> Figure:
    """The result of `hll.growth`: new, retained and returned above the axis, and churned below.

    Examples
    --------
    >>> from spark_hll import plot
    >>> plot.growth(hll.growth(hll.sketch(visits, "user", by="day"), "day")).savefig("growth.png")
    """
    check_columns(df, "growth", ["active", *_GROWTH_COLORS])
    time = df.columns[max(df.columns.index("active") - 1, 0)]
    unit = unit_of(df, time)
    starts, *counts = zip(*sorted(one_group(df, "growth", [time, *_GROWTH_COLORS])), strict=True)

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    days = 30 * MONTHS_IN.get(unit.removeprefix("fiscal "), 0) or HOURS_IN.get(unit, 24) / 24
    width, top = 0.8 * days, np.zeros(len(starts))
    for (name, color), sizes in zip(_GROWTH_COLORS.items(), np.array(counts, float), strict=True):
        heights, bottoms = (-sizes, 0) if name == "churned" else (sizes, top)
        axes.bar(starts, heights, width, bottom=bottoms, color=color, label=name)
        top = top + sizes
    axes.axhline(0, color="black", linewidth=0.8)
    *stacked, churned = axes.containers
    figure.legend(handles=[*reversed(stacked), churned], loc="outside right upper", frameon=False)
    axes.set(title=f"Active in each {unit}, and those who left")
    time_axis(axes, starts, unit)
    count_axis(axes, from_zero=False)
    return figure


def overlap(df: DataFrame) -> Figure:
    """A heat map of the Jaccard indices of `hll.overlap` or `hll.similarity_join`.

    Examples
    --------
    >>> from spark_hll import plot
    >>> pages = hll.sketch(visits, "user", by="page")
    >>> plot.overlap(hll.overlap(pages, "page")).savefig("pages.png")
    """
    cells = one_group(df, "overlap", ["a", "b", "jaccard"])
    same_type = df.schema["a"].dataType == df.schema["b"].dataType
    is_of_one_table = same_type and all(label_key(a) < label_key(b) for a, b, _ in cells)
    if is_of_one_table:
        cells += [(b, a, jaccard) for a, b, jaccard in cells]
    figure, axes = heat_map(cells, label_text, label_text, "Jaccard index", "{x:.2f}")
    axes.set_title("Overlap of each pair")
    axes.tick_params(axis="x", labelrotation=90)
    return figure


def retention(df: DataFrame) -> Figure:
    """A heat map of the rates of `hll.retention`: a row for each start, a column for each period.

    Examples
    --------
    >>> from spark_hll import plot
    >>> daily = hll.sketch(visits, "user", by="day")
    >>> plot.retention(hll.retention(daily, "day", periods=[1])).savefig("retention.png")
    """
    check_columns(df, "retention", [])
    last = "last_period" if "last_period" in df.columns else "period"
    rows, unit = one_group(df, "retention", ["start", "period", last, "rate"]), unit_of(df, "start")
    cells = [
        (start, (first, math.inf if end is None else end), rate) for start, first, end, rate in rows
    ]
    start_text = period_formatter([start for start, _, _ in cells], unit)
    figure, axes = heat_map(cells, start_text, _bracket_text, "share seen again", "{x:.0%}")
    axes.set(title="Retention", xlabel=f"{unit}s later", ylabel="start")
    return figure


def rolling(df: DataFrame) -> Figure:
    """The counts of `hll.rolling` or `hll.cumulative`, with their 95% band: a line for each group.

    Examples
    --------
    >>> from spark_hll import plot
    >>> daily = hll.sketch(visits, "user", by="day")
    >>> plot.rolling(hll.rolling(daily, "day", days=7)).savefig("weekly.png")
    """
    check_columns(df, "rolling", [])
    dtypes = [dtype.removesuffix("_ntz") for _, dtype in df.dtypes[-2:]]
    if dtypes not in ([time, "binary"] for time in ("date", "timestamp", "bigint")):
        raise ValueError("expected the result of hll.rolling, which ends in a time and a sketch")
    *groups, time, sketch = map(quoted, df.columns)
    rows = collect(df.select(*groups, time, H.estimate(sketch), H.bounds(sketch)))
    lines = _named_lines(rows, len(groups))
    if len(lines) > _MAX_LINES:
        raise ValueError(f"a plot shows at most {_MAX_LINES} groups, not {len(lines)}; filter them")

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in lines.items():
        times, counts, bounds = zip(*sorted(points), strict=True)
        # The space keeps matplotlib from hiding a name that starts with an underscore.
        (line,) = axes.plot(times, counts, label=f" {name}", marker="." if len(times) < 40 else "")
        lower, upper = zip(*bounds, strict=True)
        axes.fill_between(times, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    if groups:
        figure.legend(loc="outside right upper", frameon=False)
    axes.set(title="Distinct count, with its 95% interval")
    time_axis(axes, [row[len(groups)] for row in rows], unit_of(df, df.columns[-2]))
    count_axis(axes)
    return figure


def venn(df: DataFrame) -> Figure:
    """An UpSet plot of the regions of `hll.venn`, largest first, with their intervals.

    Examples
    --------
    >>> from spark_hll import plot
    >>> plot.venn(hll.venn(hll.sketch(visits, "user", by="page"), "page")).savefig("regions.png")
    """
    rows = one_group(df, "venn", ["members", "size", "lower", "upper"])
    members, *sizes = zip(*sorted(rows, key=lambda row: -row[1]), strict=True)
    size, lower, upper = np.array(sizes, float)
    names = label_names(label for region in members for label in region)
    inside = np.array([[key in map(label_key, region) for region in members] for key in names])

    width = max(6, 2 + 0.35 * len(size)) + name_inches(names)
    figure = Figure(figsize=(width, 4.5), layout="constrained")
    bars, dots = figure.subplots(2, sharex=True, height_ratios=[3, 0.3 + 0.25 * len(names)])
    positions = np.arange(len(size))
    bars.bar(positions, size, yerr=_margins(size, lower, upper), color=_BLUE, capsize=2)
    bars.set(title="Values in exactly these sets, with intervals", xticks=[])
    count_axis(bars)
    levels, columns = np.indices(inside.shape)
    dots.scatter(columns.ravel(), levels.ravel(), s=70, c=np.where(inside.ravel(), _BLUE, GREY))
    dots.vlines(positions, inside.argmax(axis=0), (inside * levels).max(axis=0), color=_BLUE)
    dots.set_yticks(range(len(names)), names.values())
    dots.set(ylim=(len(names) - 0.5, -0.5), frame_on=False)
    dots.tick_params(length=0)
    return figure


def _margins(size: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    return [size - lower, upper - size]


def _bracket_text(bracket: tuple[int, float]) -> str:
    first, last = bracket
    return f"{first}+" if last == math.inf else str(first) if first == last else f"{first}–{last}"


def _named_lines(rows: list[Any], group_count: int) -> dict[str, list[Any]]:
    """Split rows by their first `group_count` columns, and give each group a name of its own."""
    lines = defaultdict(list)
    for row in rows:
        lines[tuple(map(label_key, row[:group_count]))].append(row[group_count:])
    column_names = [label_names(row[column] for row in rows) for column in range(group_count)]
    groups = sorted(lines)
    names = [", ".join(column_names[n][key] for n, key in enumerate(group)) for group in groups]
    return {
        name: lines[group] for name, group in zip(numbered_if_equal(names), groups, strict=True)
    }
