"""A grid of values, with a label for each row and column."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spark_hll.plot.labels import label_key, label_names, name_inches

GREY = "#d9dee3"
_MAX_TICKS, _MAX_ANNOTATED_COLUMNS = 40, 16


def heat_map(
    cells: list[Any],
    row_text: Callable[[Any], str],
    column_text: Callable[[Any], str],
    scale_title: str,
    value_format: str,
) -> tuple[Figure, Axes]:
    """Draw `cells`, each a tuple (row label, column label, value)."""
    row_labels, column_labels, cell_values = zip(*cells, strict=True)
    rows, columns = label_names(row_labels, row_text), label_names(column_labels, column_text)
    values = np.full((len(rows), len(columns)), np.nan, np.float32)
    values[_positions(row_labels, rows), _positions(column_labels, columns)] = cell_values
    top = max(np.nan_to_num(values).max(), 0.01)

    inches = np.clip(2 + 0.45 * np.array([len(columns) + 2, len(rows)]), [5, 3], [10, 8])
    inches += [name_inches(rows), name_inches(columns)]
    figure = Figure(figsize=tuple(inches), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=top, aspect="auto", interpolation="none")
    axes.set_facecolor(GREY)
    figure.colorbar(image, label=scale_title, format=ticker.StrMethodFormatter(value_format))
    for axis, names in ((axes.yaxis, rows), (axes.xaxis, columns)):
        step = math.ceil(len(names) / _MAX_TICKS)
        axis.set_ticks(range(0, len(names), step), list(names.values())[::step])
    if len(columns) <= _MAX_ANNOTATED_COLUMNS and len(rows) <= 2 * _MAX_ANNOTATED_COLUMNS:
        for row, column in np.argwhere(~np.isnan(values)):
            text = value_format.format(x=values[row, column])
            color = "white" if values[row, column] > 0.6 * top else "black"
            axes.text(column, row, text, ha="center", va="center", c=color, size=8)
    return figure, axes


def _positions(labels: Sequence[Any], keys: Iterable[Any]) -> list[int]:
    positions = {key: position for position, key in enumerate(keys)}
    return [positions[label_key(label)] for label in labels]
