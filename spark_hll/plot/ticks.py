"""Axes of periods and of counts."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from pyspark.sql import DataFrame

from spark_hll.analysis.units import HOURS_IN, OWN_PERIODS
from spark_hll.spark.description import Cut

_MAX_PERIOD_TICKS = 13


def unit_of(df: DataFrame, time: str) -> str:
    dtype = df.schema[time].dataType.typeName()
    default = "hour" if dtype.startswith("timestamp") else OWN_PERIODS if dtype == "long" else "day"
    cut = Cut.of(df.schema[time].metadata)
    unit = min(cut.units, default=default)
    return f"fiscal {unit}" if cut.year_starts and unit in ("quarter", "year") else unit


def period_formatter(starts: Sequence[Any], unit: str) -> Callable[[Any], str]:
    """Across a clock change an hour can occur twice, so hours then show their UTC offset."""
    if unit == OWN_PERIODS:
        return str
    hour = "%Y-%m-%d %H:%M %z" if _spans_clock_change(starts) else "%Y-%m-%d %H:%M"
    patterns = {"hour": hour, "month": "%Y-%m", "quarter": "%Y Q{}", "year": "%Y"}
    # Companies differ in how they name fiscal periods, so those show their first month.
    pattern = patterns.get("month" if unit.startswith("fiscal") else unit, "%Y-%m-%d")
    return lambda start: str(start.strftime(pattern).format((start.month + 2) // 3))


def _spans_clock_change(starts: Sequence[Any]) -> bool:
    return len({getattr(start, "tzinfo", None) for start in starts}) > 1


def time_axis(axes: Axes, starts: Sequence[Any], unit: str) -> None:
    """Put ticks on the periods themselves. For many short periods, matplotlib chooses them."""
    starts = sorted(set(starts))
    if unit in HOURS_IN and len(starts) > _MAX_PERIOD_TICKS and not _spans_clock_change(starts):
        locator, zone = axes.xaxis.get_major_locator(), getattr(starts[0], "tzinfo", None)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    else:
        ticks = starts[:: math.ceil(len(starts) / _MAX_PERIOD_TICKS)]
        names = map(period_formatter(starts, unit), ticks)
        axes.set_xticks(ticks, names, rotation=30, ha="right", rotation_mode="anchor")
    axes.set_xlabel(unit)


def count_axis(axes: Axes, *, from_zero: bool = True) -> None:
    axes.set_ylim(bottom=0 if from_zero else None)
    count_ticks(axes, axes.yaxis)


def count_ticks(axes: Axes, axis: Axis) -> None:
    axis.set_major_locator(ticker.MaxNLocator(integer=True, nbins="auto"))
    axis.set_major_formatter(lambda count, _: f"{abs(count):,.0f}")
    axes.spines[["top", "right"]].set_visible(False)
