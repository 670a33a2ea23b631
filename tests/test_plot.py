import datetime as dt
import io
from itertools import combinations

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import plot
from tests.support import stored, table

pytestmark = pytest.mark.filterwarnings("error:constrained_layout not applied")

FORMULA = r"$\nosuchcommand$"
DAY = dt.date(2024, 1, 1)
LONG, CUT = "x" * 50, "x" * 20 + "…" + "x" * 19
# Labels that could be mistaken for each other, in Spark's order, and the names that they get.
LOOKALIKES = [
    ("string", [LONG + "a", LONG + "b"], [CUT + "a", CUT + "b"]),
    ("string", [f"{LONG}a{LONG}", f"{LONG}b{LONG}"], [f"1: {CUT}x", f"2: {CUT}x"]),
    ("string", ["", " ", "a", "a "], ["''", "' '", "a", "'a '"]),
    ("double", [1.0, 2.0, np.nan], ["1.0", "2.0", "nan"]),
    ("array<string>", [[None], ["None"]], ["[None]", "['None']"]),
]


def texts(artists):
    return [artist.get_text() for artist in artists]


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png")
    return figure.axes


def test_overlap_is_mirrored_and_labels_are_text(spark):
    pairs = [(FORMULA, "b", 0.5), (FORMULA, "c", 0.25), ("b", "c", None)]
    axes, _ = drawn(plot.overlap(table(spark, pairs, "a string, b string, jaccard double")))
    nan = np.nan
    expected = [[nan, 0.5, 0.25], [0.5, nan, nan], [0.25, nan, nan]]
    np.testing.assert_array_equal(axes.images[0].get_array().filled(nan), expected)


def test_retention_sorts_periods_and_shows_percentages(spark):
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


@pytest.mark.slow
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
    intervals = [(lower, upper) for (_, lower), (_, upper) in bars.collections[0].get_segments()]
    assert intervals == [(8, 10), (3, 5), (0, 2)]


def test_results_that_cannot_be_drawn_are_refused(spark):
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
    groups = table(spark, [(n, DAY, stored([1])) for n in range(11)], ["g", "day", "sketch"])
    with pytest.raises(ValueError, match="at most 10 groups, not 11"):
        plot.rolling(groups)


def assert_one_line_for_each(spark, schema, groups, names):
    data = [
        (*group, DAY + dt.timedelta(day), stored(range(size)))
        for size, group in enumerate(groups, 1)
        for day in (0, 1)
    ]
    figure = plot.rolling(table(spark, data[::-1], f"{schema}, day date, sketch binary"))
    (axes,) = drawn(figure)
    assert [list(line.get_ydata()) for line in axes.lines] == [
        [n + 1] * 2 for n in range(len(names))
    ]
    assert texts(figure.legends[0].texts) == [f" {name}" for name in names]


@pytest.mark.parametrize(("dtype", "labels", "names"), LOOKALIKES)
def test_labels_that_look_alike_stay_apart_in_every_plot(spark, dtype, labels, names):
    assert_one_line_for_each(spark, f"g {dtype}", [(label,) for label in labels], names)

    pairs = [(a, b, 0.5) for a, b in combinations(labels, 2)]
    axes, _ = drawn(plot.overlap(table(spark, pairs, f"a {dtype}, b {dtype}, jaccard double")))
    assert texts(axes.get_xticklabels()) == texts(axes.get_yticklabels()) == names

    regions = [([label], 9 - n, 0, 9) for n, label in enumerate(labels)] + [(labels, 1, 0, 9)]
    schema = f"members array<{dtype}>, size long, lower long, upper long"
    _, dots = drawn(plot.venn(table(spark, regions, schema)))
    assert texts(dots.get_yticklabels()) == names
    links = [(bottom, top) for (_, bottom), (_, top) in dots.collections[1].get_segments()]
    assert links == [(n, n) for n in range(len(labels))] + [(0, len(labels) - 1)]


def test_null_and_commas_do_not_merge_lines(spark):
    assert_one_line_for_each(
        spark, "g string", [(None,), ("NULL",), ("None",)], ["NULL", "'NULL'", "None"]
    )
    groups = [("a", "b, c"), ("a, b", "c")]
    assert_one_line_for_each(spark, "g string, h string", groups, ["1: a, b, c", "2: a, b, c"])


@pytest.mark.slow
@pytest.mark.portable
def test_the_hour_that_the_clock_repeats_is_drawn_twice(spark, session_settings):
    session_settings("spark.sql.session.timeZone", "Europe/Berlin")
    midnight_utc = int(dt.datetime(2024, 10, 27, tzinfo=dt.timezone.utc).timestamp())
    data = [(midnight_utc + 3600 * n, stored(range(n + 1))) for n in range(3)]
    hours = table(spark, data, "at long, sketch binary").withColumn("at", F.timestamp_seconds("at"))
    names = ["2024-10-27 02:00 +0200", "2024-10-27 02:00 +0100", "2024-10-27 03:00 +0100"]

    (axes,) = drawn(plot.rolling(hours))
    assert texts(axes.get_xticklabels()) == names
    np.testing.assert_allclose(np.diff(axes.lines[0].get_xydata()[:, 0]), 1 / 24)
    (axes,) = drawn(plot.growth(hll.growth(hours, "at", unit="hour")))
    np.testing.assert_allclose(np.diff([bar.get_x() for bar in axes.containers[0]]), 1 / 24)
    np.testing.assert_allclose(axes.containers[0][0].get_width(), 0.8 / 24, rtol=1e-6)
    axes, _ = drawn(plot.retention(hll.retention(hours, "at", periods=[0], unit="hour")))
    assert texts(axes.get_yticklabels()) == names


def test_many_hours_are_shown_in_the_session_zone(spark, session_settings):
    session_settings("spark.sql.session.timeZone", "Asia/Tokyo")
    time = F.timestamp_seconds(F.col("id") * 3600).alias("at")  # From 09:00 to 22:00 in Tokyo.
    (axes,) = drawn(plot.rolling(spark.range(14).select(time, F.lit(stored([1])).alias("sketch"))))
    assert "20:00" in texts(axes.get_xticklabels())


def test_frequency_has_bars_and_a_line_with_their_intervals(spark):
    names = [name + end for name in ("exactly", "at_least") for end in ("", "_lower", "_upper")]
    result = table(spark, [(2, 3, 2, 5, 3, 2, 5), (1, 7, 6, 8, 10, 9, 11)], ["times", *names])
    (axes,) = drawn(plot.frequency(result))
    assert [bar.get_height() for bar in axes.patches] == [7, 3]
    assert axes.lines[0].get_ydata().tolist() == [10, 3]
    assert [ends[:, 1].tolist() for ends in axes.collections[-1].get_segments()] == [[6, 8], [2, 5]]


def test_funnel_keeps_the_order_of_its_steps(spark):
    data = [(2, FORMULA, 1, 0, 2, 0.25), (1, "view", 4, 3, 5, 1.0)]
    (axes,) = drawn(
        plot.funnel(table(spark, data, ["step", "page", "size", "lower", "upper", "rate"]))
    )
    assert texts(axes.get_yticklabels()) == ["view", FORMULA.replace("$", r"\$")]
    assert [bar.get_width() for bar in axes.patches] == [4, 1]
    assert texts(axes.texts) == ["100.0%", "25.0%"]


def test_brackets_fiscal_years_and_own_periods_get_their_names(spark):
    data = [(7, 30, None, 0.1), (7, 8, 14, 0.2), (7, 8, 8, 0.3)]
    rates = table(spark, data, "start long, period int, last_period int, rate double")
    axes, _ = drawn(plot.retention(rates))
    assert texts([*axes.get_xticklabels(), *axes.get_yticklabels()]) == ["8", "8–14", "30+", "7"]
    sketches = table(spark, [(DAY, stored([1]))], "day date, sketch binary")
    (axes,) = drawn(plot.growth(hll.growth(sketches, "day", unit="year", year_start=4)))
    assert (axes.get_xlabel(), texts(axes.get_xticklabels())) == ("fiscal year", ["2023-04"])
