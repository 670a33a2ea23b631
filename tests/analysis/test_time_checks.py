"""Each misfit gets one warning, at the caller's line, and ordinary use gets none."""

import datetime as dt
import warnings
from functools import partial

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from spark_hll.analysis import time_checks
from tests.support import needs_classic, rows, stored, table

ZONE = "spark.sql.session.timeZone"
OVER_TIME = [
    partial(hll.rolling, periods=2),
    hll.cumulative,
    hll.growth,
    partial(hll.retention, periods=[1]),
]


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    ours = [one for one in caught if one.category is UserWarning]
    assert {one.filename for one in ours} <= {__file__}
    assert len(ours) <= 1, [str(one.message) for one in ours]
    return str(ours[0].message) if ours else ""


def sketched(spark, unit, key="id"):
    at = F.timestamp_seconds(1704067200 + F.col("id") * 5 * 3600)
    events = spark.range(0, 600, 1, 1).withColumn("at", at)
    time = F.to_date("at") if unit == "date" else F.date_trunc(unit, "at")
    return hll.sketch(events, F.expr(key), by=time.alias("t"))


def on_days(spark, days):
    """The same hundred users on each day, without metadata."""
    data = [(dt.date.fromisoformat(day), stored(range(100))) for day in days]
    return table(spark, data, "t date, sketch binary")


def every(step, count, start="2024-01-01"):
    return [str(np.datetime64(start) + step * number) for number in range(count)]


def test_rows_that_span_several_periods(spark):
    weeks, months = sketched(spark, "week"), sketched(spark, "month")
    for analysis in OVER_TIME:
        assert "starts a week, but the periods are counted in months" in said(
            analysis, weeks, "t", unit="month"
        )
    assert "unit='month'" in said(hll.rolling, months, "t", days=30)
    rolled = hll.rolling(sketched(spark, "date"), "t", periods=1, unit="quarter")
    assert "unit='quarter'" in said(hll.cumulative, rolled, "t", unit="month")


def test_rows_without_metadata_are_judged_by_their_days(spark):
    months, sundays = ["2024-01-01", "2024-02-01", "2024-03-01"], every(7, 3, "2024-01-07")
    assert "unit='month'" in said(hll.growth, on_days(spark, months), "t")
    assert "unit='week'" in said(hll.retention, on_days(spark, sundays), "t", periods=[1])
    assert "counted in months" in said(hll.growth, on_days(spark, sundays), "t", unit="month")
    assert not said(hll.growth, on_days(spark, sundays), "t", unit="week")


@pytest.mark.portable
def test_a_table_cut_in_another_zone(spark, session_settings):
    days, hours, dates = (sketched(spark, unit) for unit in ("day", "hour", "date"))
    session_settings(ZONE, "America/New_York")
    assert "timeZone to UTC" in said(hll.rolling, days, "t", periods=1, unit="month")
    assert not said(hll.rolling, hours, "t", days=7)
    assert not said(hll.rolling, dates, "t", days=7)
    local = sketched(spark, "date")
    assert "two time zones" in said(hll.retention, dates, "t", periods=[1], other=local)
    session_settings(ZONE, "Asia/Kolkata")
    assert "timeZone to UTC" in said(hll.cumulative, hours, "t")
    session_settings(ZONE, "Etc/UTC")
    assert not said(hll.cumulative, days, "t")


@pytest.mark.slow
@needs_classic
def test_numbers_compared_with_text(spark):
    numbers, text = sketched(spark, "date"), sketched(spark, "date", "string(id)")
    pairs = [hll.overlap, partial(hll.similarity_join, threshold=0.5), OVER_TIME[-1]]
    for analysis in pairs:
        assert "number and text" in said(analysis, numbers, "t", other=text)
    for analysis in [*OVER_TIME[:2], hll.overlap, hll.venn]:
        assert "number and text" in said(analysis, numbers.union(text), "t")


@pytest.mark.slow
def test_ordinary_use_gets_no_warning(spark, tmp_path):
    dates, hours, months = (sketched(spark, unit) for unit in ("date", "hour", "month"))
    hll.merge_into(dates, tmp_path / "t")
    history = spark.read.parquet(str(tmp_path / "t"))
    for analysis in OVER_TIME:
        assert not said(analysis, history, "t")
        assert not said(
            analysis, history.union(sketched(spark, "date", "id / 2")), "t", unit="month"
        )
        assert not said(analysis, months, "t", unit="year")
    assert not said(hll.growth, hours, "t", unit="hour")
    assert not said(hll.growth, history.limit(0), "t")
    assert not said(
        hll.growth, on_days(spark, every(1, 5, str(dt.date.today() - dt.timedelta(4)))), "t"
    )
    assert not said(hll.rolling, hll.rolling(history, "t", days=7), "t", periods=1, unit="month")
    assert not said(hll.overlap, dates, "t", other=sketched(spark, "date", "int(id)"))
    kinds = {"users": dates, "names": sketched(spark, "date", "string(id)")}
    users, names = (df.withColumn("metric", F.lit(name)) for name, df in kinds.items())
    assert not said(hll.rolling, users.union(names), "t", days=7, by="metric")
    assert not said(hll.merge, users.union(names), by="metric")


@pytest.mark.parametrize(
    ("days", "unit", "until"),
    [
        ([*every(1, 10), "2137-01-01"], "day", "2024-01-10"),
        ([*every(1, 10), "2025-06-01"], "day", "2024-01-10"),
        ([*every(1, 400), "2025-06-01", "2025-12-01", "2999-01-01"], "week", "2025-02-03"),
        ([*every(1, 10), "2024-01-31"], "day", None),
        ([*every(1, 100), *every(1, 100, "2025-01-01")], "day", None),
        (["2019-01-01", *every(1, 3)], "day", None),
        ([*every(1, 10), "2024-04-01"], "month", None),
        (every(365, 4, "2020-01-01"), "day", None),
        (every(1, 1), "day", None),
    ],
)
def test_a_last_day_that_stands_apart(days, unit, until):
    message = said(time_checks.warn_of_a_wrong_clock, np.array(days, "M8[D]"), "t", unit)
    assert f"until='{until}'" in message if until else not message


@pytest.mark.portable
def test_until_undoes_a_wrong_clock(spark):
    days = on_days(spark, [*every(1, 10), "2137-01-01"])
    assert "lies in the future" in said(hll.retention, days, "t", periods=[7])
    assert not said(hll.growth, days, "t", until="2024-01-10")
    rates = hll.retention(days, "t", periods=[7], until=dt.date(2024, 1, 10)).select("rate")
    assert rows(rates) == [(1.0,)] * 3


@pytest.mark.slow
def test_until_is_the_last_day_even_if_it_has_no_rows(spark):
    days = on_days(spark, [*every(1, 10), "2137-01-01"])

    def last(result, *columns):
        return result.orderBy(F.desc("t")).select(F.col("t").cast("string"), *columns).first()[:]

    size, until = H.estimate("sketch"), {"until": "2024-01-11"}
    assert last(hll.growth(days, "t", **until), "churned") == ("2024-01-11", 100)
    assert last(hll.rolling(days, "t", days=1, fill=True, **until), size) == ("2024-01-11", 0)
    assert last(hll.cumulative(days, "t", **until), size) == ("2024-01-10", 100)
    weeks = partial(hll.retention, days, "t", periods=[1], unit="week")
    assert [weeks(until=f"2024-01-{day}").count() for day in (13, 14)] == [0, 1]
    hours = partial(hll.rolling, sketched(spark, "hour"), "t", periods=1, unit="hour", fill=True)
    assert last(hours(until="2024-01-02")) == ("2024-01-02 23:00:00",)
    assert last(hours(until="2024-01-02 06:30")) == ("2024-01-02 06:00:00",)
