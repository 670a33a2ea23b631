"""Pictures of the analyses. Each takes the result DataFrame and returns a matplotlib Figure.

Plots collect their rows on the driver, up to `MAX_ROWS`.
"""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

try:
    from matplotlib import dates, ticker
    from matplotlib.figure import Figure
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        "Plots need matplotlib: run `pip install matplotlib`.", name="matplotlib"
    ) from None

from pyspark.sql import functions as F

from spark_hll import functions as H
from spark_hll.analysis.periods import UNIT_MARK
from spark_hll.spark.arguments import quoted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pyspark.sql import Column, DataFrame

__all__ = ["growth", "overlap", "retention", "rolling", "venn"]

MAX_ROWS = 20_000
_MAX_LINES = 10
_MAX_TICKS = 40
_MAX_WRITTEN_CELLS = 16
_INK, _FAINT = "#1f5f8b", "#d9dee3"
_GROWTH_COLORS = {"retained": _INK, "returned": "#7fb2d6", "new": "#5aa469", "churned": "#e08a3c"}
# For each unit: how to write a period, and about how many days it has.
_UNITS = {
    "hour": ("%Y-%m-%d %H:%M", 1 / 24),
    "day": ("%Y-%m-%d", 1),
    "week": ("%Y-%m-%d", 7),
    "month": ("%Y-%m", 30),
    "quarter": ("%Y Q{quarter}", 91),
    "year": ("%Y", 365),
}
_MAX_PERIOD_TICKS = 13


def growth(df: DataFrame) -> Figure:
    """The result of `hll.growth`: new, retained and returned above the axis, and churned below.

    Examples
    --------
    >>> from spark_hll import plot
    >>> plot.growth(hll.growth(hll.sketch(visits, "user", by="day"), "day")).savefig("growth.png")
    """
    _require(df, "growth", ["active", *_GROWTH_COLORS])
    time = df.columns[max(df.columns.index("active") - 1, 0)]
    unit = _unit(df, time)
    rows = _one_group(df.withColumn(time, _as_text(time)), "growth", [time, *_GROWTH_COLORS])
    texts, *numbers = zip(*sorted(rows), strict=True)
    starts = list(map(dt.datetime.fromisoformat, texts))

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    width, top = 0.8 * _UNITS[unit][1], np.zeros(len(starts))
    for (name, color), sizes in zip(_GROWTH_COLORS.items(), np.array(numbers, float), strict=True):
        heights, bottoms = (-sizes, 0 * top) if name == "churned" else (sizes, top)
        axes.bar(np.array(starts), heights, width, bottom=bottoms, color=color, label=name)
        top = top + sizes
    axes.axhline(0, color="black", linewidth=0.8)
    bars = axes.containers
    figure.legend(handles=[*bars[2::-1], bars[3]], loc="outside right upper", frameon=False)
    axes.set(title=f"Active in each {unit}, and those who left")
    _time_axis(axes, starts, unit)
    _count_axis(axes, from_zero=False)
    return figure


def overlap(df: DataFrame) -> Figure:
    """A heat map of the Jaccard indices of `hll.overlap` or `hll.similarity_join`.

    Examples
    --------
    >>> from spark_hll import plot
    >>> pages = hll.sketch(visits, "user", by="page")
    >>> plot.overlap(hll.overlap(pages, "page")).savefig("pages.png")
    """
    rows = _one_group(df, "overlap", ["a", "b", "jaccard"])
    cells = {(_key(a), _key(b)): value for a, b, value in rows}
    within = df.schema["a"].dataType == df.schema["b"].dataType and all(a < b for a, b in cells)
    if within:
        cells |= {(b, a): value for (a, b), value in cells.items()}
    figure, axes = _heat_map(cells, "Jaccard index", "{:.2f}")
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
    _require(df, "retention", columns := ["start", "period", "rate"])
    unit = _unit(df, "start")
    rows = _one_group(df.withColumn("start", _as_text("start")), "retention", columns)
    cells = {
        (_period_name(dt.datetime.fromisoformat(start), unit), period): rate
        for start, period, rate in rows
    }
    figure, axes = _heat_map(cells, "share seen again", "{:.0%}")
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
    kinds = [kind.removesuffix("_ntz") for _, kind in df.dtypes[-2:]]
    if kinds not in (["date", "binary"], ["timestamp", "binary"]):
        raise ValueError("expected the result of hll.rolling, which ends in a time and a sketch")
    *labels, time, sketch = df.columns
    figures = H.estimate(quoted(sketch)), H.bounds(quoted(sketch))
    lines = defaultdict(list)
    for *group, start, count, ends in _collect(
        df.select(*map(quoted, labels), _as_text(time), *figures)
    ):
        lines[", ".join(map(_text, group))].append((dt.datetime.fromisoformat(start), count, *ends))
    if len(lines) > _MAX_LINES:
        raise ValueError(f"a plot tells {_MAX_LINES} groups apart, not {len(lines)}; filter them")

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in sorted(lines.items()):
        days, counts, lower, upper = zip(*sorted(points), strict=True)
        # The space keeps matplotlib from hiding a name that starts with an underscore.
        (line,) = axes.plot(days, counts, label=f" {name}", marker="." if len(days) < 40 else "")
        axes.fill_between(days, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    if labels:
        figure.legend(loc="outside right upper", frameon=False)
    axes.set(title="Distinct count, with its 95% interval")
    _time_axis(axes, [point[0] for points in lines.values() for point in points], _unit(df, time))
    _count_axis(axes)
    return figure


def venn(df: DataFrame) -> Figure:
    """An UpSet plot of the regions of `hll.venn`, largest first, with their 95% intervals.

    Examples
    --------
    >>> from spark_hll import plot
    >>> plot.venn(hll.venn(hll.sketch(visits, "user", by="page"), "page")).savefig("regions.png")
    """
    rows = _one_group(df, "venn", ["members", "size", "lower", "upper"])
    members, *numbers = zip(*sorted(rows, key=lambda row: -row[1]), strict=True)
    size, lower, upper = np.array(numbers, float)
    labels = [_key(label) for label in max(members, key=len)]
    inside = np.array([[label in map(_key, region) for region in members] for label in labels])

    figure = Figure(figsize=(max(6, 2 + 0.35 * len(size)), 4.5), layout="constrained")
    bars, dots = figure.subplots(2, sharex=True, height_ratios=[3, 0.3 + 0.25 * len(labels)])
    places = np.arange(len(size))
    bars.bar(places, size, yerr=[size - lower, upper - size], color=_INK, capsize=2)
    bars.set(title="Values in exactly these sets, with 95% intervals", xticks=[])
    _count_axis(bars)
    levels, columns = np.indices(inside.shape)
    dots.scatter(columns.ravel(), levels.ravel(), s=70, c=np.where(inside.ravel(), _INK, _FAINT))
    dots.vlines(places, inside.argmax(axis=0), (inside * levels).max(axis=0), color=_INK)
    dots.set_yticks(range(len(labels)), map(_text, labels))
    dots.set(ylim=(len(labels) - 0.5, -0.5), frame_on=False)
    dots.tick_params(length=0)
    return figure


def _collect(df: DataFrame) -> list[Any]:
    rows = df.limit(MAX_ROWS + 1).collect()
    if not rows:
        raise ValueError("there is nothing to plot: the DataFrame has no rows")
    if len(rows) > MAX_ROWS:
        raise ValueError(f"a plot collects at most {MAX_ROWS:,} rows; filter the DataFrame first")
    return rows


def _require(df: DataFrame, analysis: str, columns: Sequence[str]) -> None:
    if missing := [name for name in columns if name not in df.columns]:
        raise ValueError(
            f"expected the result of hll.{analysis}, which has a column {missing[0]!r}"
        )


def _one_group(df: DataFrame, analysis: str, columns: Sequence[str]) -> list[Any]:
    """These columns of the rows; the groups, which come before them, must all be the same."""
    _require(df, analysis, columns)
    groups = df.columns[: min(map(df.columns.index, columns))]
    rows = _collect(df.select(*map(quoted, [*groups, *columns])))
    if len({repr(row[: len(groups)]) for row in rows}) > 1:
        raise ValueError(f"this plot shows one group; filter {', '.join(groups)} to one value")
    return [row[len(groups) :] for row in rows]


def _heat_map(cells: dict[tuple[Any, Any], Any], scale: str, form: str) -> tuple[Figure, Axes]:
    rows, columns = (
        {label: i for i, label in enumerate(sorted(set(side)))} for side in zip(*cells, strict=True)
    )
    values = np.full((len(rows), len(columns)), np.nan, np.float32)
    for (row, column), value in cells.items():
        values[rows[row], columns[column]] = np.nan if value is None else value
    top = max(np.nan_to_num(values).max(), 0.01)

    inches = np.clip(2 + 0.45 * np.array([len(columns) + 2, len(rows)]), [5, 3], [10, 8])
    figure = Figure(figsize=tuple(inches), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=top, aspect="auto", interpolation="none")
    axes.set_facecolor(_FAINT)
    figure.colorbar(image, label=scale, format=ticker.StrMethodFormatter(form.replace("{", "{x")))
    for axis, labels in ((axes.yaxis, list(rows)), (axes.xaxis, list(columns))):
        step = -(-len(labels) // _MAX_TICKS)
        axis.set_ticks(range(0, len(labels), step), [_text(label) for label in labels[::step]])
    if len(columns) <= _MAX_WRITTEN_CELLS and len(rows) <= 2 * _MAX_WRITTEN_CELLS:
        for row, column in np.argwhere(~np.isnan(values)):
            value = values[row, column]
            color = "white" if value > 0.6 * top else "black"
            axes.text(column, row, form.format(value), ha="center", va="center", c=color, size=8)
    return figure, axes


def _unit(df: DataFrame, time: str) -> str:
    field = df.schema[time]
    plain = "hour" if field.dataType.typeName().startswith("timestamp") else "day"
    return str(field.metadata.get(UNIT_MARK, plain))


def _as_text(time: str) -> Column:
    """As the session's clock shows it: Python would use its own zone."""
    return F.substring(quoted(time).cast("string"), 1, len("2024-01-01 00:00:00"))


def _period_name(start: dt.datetime, unit: str) -> str:
    return start.strftime(_UNITS[unit][0]).format(quarter=(start.month + 2) // 3)


def _time_axis(axes: Axes, starts: Sequence[dt.datetime], unit: str) -> None:
    """Name the periods themselves, unless they are short and many."""
    distinct = sorted(set(starts))
    if unit in ("hour", "day", "week") and len(distinct) > _MAX_PERIOD_TICKS:
        locator = axes.xaxis.get_major_locator()
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        ticks = distinct[:: -(-len(distinct) // _MAX_PERIOD_TICKS)]
        names = [_period_name(start, unit) for start in ticks]
        axes.set_xticks(np.array(ticks), names, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_xlabel(unit)


def _count_axis(axes: Axes, *, from_zero: bool = True) -> None:
    axes.set_ylim(bottom=0 if from_zero else None)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True, nbins="auto"))
    axes.yaxis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    axes.spines[["top", "right"]].set_visible(False)


def _key(label: Any) -> Any:
    """A label in a form that can be hashed."""
    if isinstance(label, bytearray):
        return bytes(label)
    return tuple(map(_key, label)) if isinstance(label, list) else label


def _text(label: Any) -> str:
    """A label as plain text: matplotlib would set what lies between dollar signs as a formula."""
    text = "NULL" if label is None else str(label)
    return (text if len(text) <= 40 else text[:39] + "…").replace("$", r"\$")
