import datetime as dt
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import rows, stored, table

DAY = dt.date(1969, 12, 10)


@pytest.mark.slow
def test_flights_have_the_bytes_of_a_sketch_of_the_window(flights, sketch_flights):
    result = hll.rolling(sketch_flights(["origin", "day"]), "day", days=28, by="origin")
    daily = flights.groupBy("origin", "day").agg(F.collect_set("tailnum")).collect()
    aircraft = {(origin, day): pa.array(tails) for origin, day, tails in daily}

    def window(origin, end):
        days = [(origin, end - dt.timedelta(back)) for back in range(28)]
        return pa.concat_arrays([aircraft[day] for day in days if day in aircraft])

    assert rows(result) == sorted(((*end, stored(window(*end), 10)) for end in aircraft), key=repr)


@pytest.mark.parametrize("days", [1, 2, pytest.param(7, marks=pytest.mark.portable), 1000])
def test_gaps_repeats_nulls_and_precisions(spark, session_settings, days):
    session_settings("spark.sql.execution.arrow.maxRecordsPerBatch", "5")
    rng = np.random.default_rng(0)
    data = [
        (group, DAY + dt.timedelta(int(offset)), range(9 * n, 9 * n + 30), 8 if n == 9 else 10)
        for group in ("a", None)
        for n, offset in enumerate(rng.integers(0, 60, 35))
    ]
    sketches = [(g, day, stored(values, precision)) for g, day, values, precision in data]
    sketches += [("a", None, stored([-1])), ("a", data[0][1], None)]
    result = hll.rolling(
        table(spark, sketches, "g string, `the.day` date, s binary"),
        "the.day",
        days=days,
        sketch="s",
        by="g",
    )
    assert result.columns == ["g", "the.day", "s"]
    expected = set()
    for group, end, *_ in data:
        inside = [row for row in data if row[0] == group and 0 <= (end - row[1]).days < days]
        values = [value for row in inside for value in row[2]]
        expected.add((group, end, stored(values, min(row[3] for row in inside))))
    assert rows(result) == sorted(expected, key=repr)


def test_timestamps_count_for_their_day_in_the_session_zone(spark, session_settings):
    session_settings("spark.sql.session.timeZone", "Asia/Tokyo")
    hours = spark.range(3).selectExpr("id", "timestamp_seconds(id * 36000) AS t")
    result = hll.rolling(hll.sketch(hours, "id", by="t"), "t", days=1)
    assert rows(result) == [
        (dt.date(1970, 1, 1), stored([0, 1])),
        (dt.date(1970, 1, 2), stored([2])),
    ]


@pytest.fixture(scope="module")
def days(spark):
    """One user for each day of a group, named by the day of the year."""
    seen = {"steady": range(25, 41), "once": [20], None: [1, 33, 38]}
    data = [(g, day_of_2024(n), stored([n])) for g, own in seen.items() for n in own]
    return table(spark, data, "g string, day date, sketch binary"), seen


def day_of_2024(n):
    return dt.date(2023, 12, 31) + dt.timedelta(n)


@pytest.mark.parametrize(
    ("fill", "since"),
    [(True, None), (False, 35), pytest.param(True, 35, marks=pytest.mark.portable)],
)
@pytest.mark.parametrize(
    ("analysis", "first_day"),
    [
        (partial(hll.rolling, days=7), lambda end: end - 6),
        (hll.cumulative, lambda end: 1),
        (partial(hll.cumulative, reset="month"), lambda end: 1 if end < 32 else 32),
    ],
    ids=["rolling", "cumulative", "month to date"],
)
def test_fill_and_since(days, analysis, first_day, fill, since):
    sketches, seen = days
    result = analysis(sketches, "day", by="g", fill=fill, since=since and day_of_2024(since))
    expected = [
        (g, day_of_2024(end), stored([n for n in own if first_day(end) <= n <= end]))
        for g, own in seen.items()
        for end in (range(own[0], 41) if fill else own)
        if end >= (since or 0)
    ]
    assert rows(result) == sorted(expected, key=repr)


def test_since_opens_no_earlier_file(spark, days, tmp_path):
    days[0].write.partitionBy("day").parquet(str(tmp_path / "days"))
    sketches = spark.read.parquet(str(tmp_path / "days"))
    for file in tmp_path.glob("days/day=2024-01-*/*.parquet"):
        file.write_bytes(b"damaged")
    assert len(rows(hll.rolling(sketches, "day", days=7, since="2024-02-07"))) == 3
    assert len(rows(hll.cumulative(sketches, "day", reset="month", since="2024-02-07"))) == 3


@pytest.mark.parametrize(
    "since",
    [
        "1970-01-01 11:30",
        dt.datetime(1970, 1, 1, 11),
        dt.datetime(1970, 1, 1, 2, tzinfo=dt.timezone.utc),
        lambda: F.timestamp_seconds(F.lit(7200)),
    ],
)
def test_since_is_in_the_session_zone_unless_it_has_its_own(spark, session_settings, since):
    session_settings("spark.sql.session.timeZone", "Asia/Tokyo")
    hours = spark.range(3).selectExpr("id", "timestamp_seconds(id * 3600) AS t")
    since = since() if callable(since) else since
    result = hll.rolling(hll.sketch(hours, "id", by="t"), "t", periods=2, unit="hour", since=since)
    assert rows(result.select(F.hour("t"), "sketch")) == [(11, stored([1, 2]))]


def test_fill_refuses_a_time_far_in_the_future(spark):
    data = [(dt.date(year, 1, 1), None) for year in (2024, 9999)]
    with pytest.raises(Exception, match="from 2024-01-01 to 9999-01-01; filter out wrong times"):
        hll.rolling(table(spark, data, "day date, sketch binary"), "day", days=7, fill=True).count()


def test_invalid_arguments_and_no_rows(spark):
    sketches = table(spark, [], "text string, day date, sketch binary")
    with pytest.raises(TypeError, match="to_date"):
        hll.rolling(sketches, "text", days=7)
    for days in (0, True, 1.5, "7", 10**9):
        with pytest.raises(ValueError, match="an integer from 1"):
            hll.rolling(sketches, "day", days=days)
    for options, message in [
        ({}, "exactly one window length"),
        ({"days": 7, "periods": 7}, "exactly one window length"),
        ({"days": 7, "unit": "week"}, "as periods"),
        ({"periods": 7, "unit": "weeks"}, "one of hour, day, week"),
        ({"periods": 7, "unit": "hour"}, "dates, which have no hours"),
        ({"days": 7, "since": "01/02/2024"}, "such as 2024-01-31"),
        ({"days": 7, "since": 20240102}, "since must be a date"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            hll.rolling(sketches, "day", **options)
    with pytest.raises(ValueError, match="reset can be one of month, quarter, year"):
        hll.cumulative(sketches, "day", unit="month", reset="week")
    assert rows(hll.rolling(sketches, "day", days=7)) == []
    assert rows(hll.cumulative(sketches, "day", fill=True)) == []
