import datetime as dt
import io

import numpy as np
import pytest

import spark_hll as hll
from spark_hll import plot
from tests.support import stored, table

FORMULA = r"$\nosuchcommand$"
DAY = dt.date(2024, 1, 1)


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png")
    return figure.axes


def test_overlap_is_mirrored_and_labels_are_text(spark):
    pairs = [(FORMULA, "b", 0.5), (FORMULA, "c", 0.25), ("b", "c", None)]
    axes, _ = drawn(plot.overlap(table(spark, pairs, "a string, b string, jaccard double")))
    nan = np.nan
    expected = [[nan, 0.5, 0.25], [0.5, nan, nan], [0.25, nan, nan]]
    np.testing.assert_array_equal(axes.images[0].get_array().filled(nan), expected)


def test_retention(spark):
    rates = table(spark, [(DAY, 7, 0.25), (DAY, 1, 0.5)], "start date, period int, rate double")
    axes, _ = drawn(plot.retention(rates))
    assert [text.get_text() for text in axes.texts] == ["50%", "25%"]


def test_rolling_has_a_line_and_a_band_for_each_group(spark):
    data = [
        (group, DAY + dt.timedelta(n), stored(range(size + n)))
        for group, size in (("_a", 1), (FORMULA, 5))
        for n in (1, 0)
    ]
    figure = plot.rolling(table(spark, data, "g string, day date, sketch binary"))
    (axes,) = drawn(figure)
    assert [list(line.get_ydata()) for line in axes.lines] == [[5, 6], [1, 2]]
    assert len(axes.collections) == len(figure.legends[0].texts) == 2


def test_growth_is_stacked_with_churn_below_and_axes_name_the_unit(spark):
    users = {1: [1, 2, 3], 4: [3, 4], 7: [1, 4, 5, 6]}
    data = [(dt.date(2024, month, 1), stored(own)) for month, own in users.items()]
    sketches = table(spark, data, "day date, sketch binary")
    (axes,) = drawn(plot.growth(hll.growth(sketches, "day", unit="quarter")))
    last = {bars.get_label(): (bars[-1].get_y(), bars[-1].get_height()) for bars in axes.containers}
    assert last == {"retained": (0, 1), "returned": (1, 1), "new": (2, 2), "churned": (0, -1)}
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["2024 Q1", "2024 Q2", "2024 Q3"]
    (axes,) = drawn(plot.rolling(hll.cumulative(sketches, "day", unit="month")))
    assert axes.get_xlabel() == "month"
    axes, _ = drawn(plot.retention(hll.retention(sketches, "day", periods=[3], unit="month")))
    assert (axes.get_xlabel(), axes.get_yticklabels()[0].get_text()) == ("months later", "2024-01")


def test_venn_is_sorted_by_size(spark):
    regions = [([FORMULA], 1, 0, 2), (["b"], 9, 8, 10), ([FORMULA, "b"], 4, 3, 5)]
    bars, _ = drawn(plot.venn(table(spark, regions, ["members", "size", "lower", "upper"])))
    assert [bar.get_height() for bar in bars.patches] == [9, 4, 1]


def test_what_cannot_be_drawn(spark):
    pairs = spark.range(plot.MAX_ROWS + 1).selectExpr(
        "id AS g", "0 AS a", "1 AS b", "1D AS jaccard"
    )
    for frame, message in [
        (pairs, "at most 20,000 rows"),
        (pairs.limit(2), "filter g to one value"),
        (pairs.limit(0), "no rows"),
        (pairs.drop("jaccard"), "result of hll.overlap"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.overlap(frame)
