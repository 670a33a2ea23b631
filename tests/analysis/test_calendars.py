"""Weeks, years and periods of the user's own, and brackets, against Python's sets and calendar."""

import datetime as dt
import warnings
from collections import defaultdict
from zoneinfo import ZoneInfo

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import rows, stored, table

ZONE, DAY = "America/New_York", dt.timedelta(1)
FIRST = dt.datetime(2024, 10, 25, 3, 30, tzinfo=dt.timezone.utc)
# Every 11 hours with gaps, over both changes of the clocks and a year's end.
VISITS = {
    FIRST + dt.timedelta(hours=11 * n): {n // 5, n % 17 + 1000, n * n % 61 + 2000}
    for n in range(330)
    if n % 40 > 6 or n == 0
}


@pytest.fixture
def sketches(spark, session_settings):
    session_settings("spark.sql.session.timeZone", ZONE)
    data = [(int(time.timestamp()), stored(list(users))) for time, users in VISITS.items()]
    seconds = table(spark, data, "seconds long, sketch binary")
    return seconds.select(F.timestamp_seconds("seconds").alias("at"), "sketch")


def users_by(start_of):
    users = defaultdict(set)
    for time, own in VISITS.items():
        users[start_of(time.astimezone(ZoneInfo(ZONE)).date())] |= own
    return dict(users)


def back_to(is_start):
    def start_of(day):
        return day if is_start(day) else start_of(day - DAY)

    return start_of


def months(*numbers):
    return lambda day: day.day == 1 and day.month in numbers


def sizes(result):
    return dict(rows(result.select(result.columns[-2], H.estimate("sketch"))))


@pytest.mark.parametrize(
    ("options", "is_start"),
    [
        pytest.param(
            {"unit": "week", "week_start": "Sunday"},
            lambda day: day.weekday() == 6,
            marks=pytest.mark.portable,
        ),
        ({"unit": "quarter", "year_start": 2}, months(2, 5, 8, 11)),
        ({"unit": "year", "year_start": 12, "week_start": "thu"}, months(12)),
    ],
    ids=["week", "quarter", "year"],
)
@pytest.mark.slow
def test_each_analysis_follows_the_start(sketches, options, is_start):
    users = users_by(back_to(is_start))
    starts, sets = list(users), list(users.values())
    before = [set(), *sets]
    rolling = hll.rolling(sketches, "at", periods=2, **options)
    assert sizes(rolling) == {s: len(a | b) for s, a, b in zip(starts, sets, before, strict=False)}
    growth = hll.growth(sketches, "at", **options).select("at", "new")
    assert dict(rows(growth)) == {
        start: len(sets[n] - set().union(*sets[:n])) for n, start in enumerate(starts)
    }
    retention = hll.retention(sketches, "at", periods=[0], **options).select("start", "retained")
    # The last period is not over.
    assert dict(rows(retention)) == {start: len(users[start]) for start in starts[:-1]}


def test_a_running_total_resets_with_the_fiscal_quarter(sketches):
    days, quarter_of = users_by(lambda day: day), back_to(months(2, 5, 8, 11))
    result = hll.cumulative(sketches, "at", reset="quarter", year_start=11, since="2024-10-30")
    assert sizes(result) == {
        day: len(set().union(*(days[d] for d in days if quarter_of(day) <= d <= day)))
        for day in days
        if day >= dt.date(2024, 10, 30)
    }


@pytest.mark.slow
def test_the_starts_travel_with_the_column(spark, sketches, tmp_path):
    daily = hll.rolling(sketches, "at", days=1, week_start="sunday", year_start=2)
    hll.merge_into(hll.merge(daily, by="at"), str(tmp_path / "daily"), partition_by="at")
    hll.merge(daily, by="at").write.parquet(str(tmp_path / "plain"))
    daily = spark.read.parquet(str(tmp_path / "plain"))
    weeks = hll.rolling(daily, "at", periods=1, unit="week")
    assert {start.weekday() for start in sizes(weeks)} == {6}
    assert weeks.schema["at"].metadata["spark_hll.year_start"] == "2"
    mondays = hll.rolling(daily, "at", periods=1, unit="week", week_start="monday")
    assert "spark_hll.week_start" not in mondays.schema["at"].metadata
    cohorts = hll.retention(sketches, "at", periods=[0], unit="week", other=daily)
    assert {row.start.weekday() for row in cohorts.collect()} == {6}

    hll.merge_into(weeks, str(tmp_path / "weeks"))
    with pytest.raises(ValueError, match="week start sunday and this batch has monday"):
        hll.merge_into(mondays, str(tmp_path / "weeks"))
    with pytest.warns(UserWarning, match="cut with week_start='sunday'"):
        hll.cumulative(weeks, "at", unit="week", week_start="monday")
    with pytest.warns(UserWarning, match="cut with week_start='sunday'"):
        hll.cumulative(mondays.union(weeks), "at", unit="week")
    quarters = hll.rolling(daily, "at", periods=1, unit="quarter")
    with pytest.warns(UserWarning, match="cut with year_start=2"):
        hll.cumulative(quarters, "at", unit="year", year_start=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        hll.cumulative(quarters, "at", unit="year", year_start=5)


@pytest.mark.slow
@pytest.mark.portable
def test_periods_of_the_users_own(spark):
    data = [(-1, stored([1, 2])), (0, stored([2, 3])), (2, stored([1])), (None, stored([9]))]
    own = table(spark, data, "week tinyint, sketch binary")
    options = {"time": "week", "unit": "period"}
    assert sizes(hll.rolling(own, periods=2, fill=True, until=4, since=0, **options)) == (
        {0: 3, 1: 2, 2: 1, 3: 1, 4: 0}
    )
    assert sizes(hll.cumulative(own, until=F.lit(1), **options)) == {-1: 2, 0: 3}
    growth = hll.growth(own, **options).select("week", "new", "returned", "churned")
    assert rows(growth) == [(-1, 2, 0, 0), (0, 1, 0, 1), (1, 0, 0, 2), (2, 0, 1, 0)]
    retention = hll.retention(own, periods=[3], **options).select("start", "retained")
    assert rows(retention) == [(-1, 1)]


def test_numbers_that_skip_get_a_warning(spark):
    data = [(week, stored([1])) for week in (202451, 202452, 202501, 202502)]
    with pytest.warns(UserWarning, match="jump from 202452 to 202501"):
        hll.growth(table(spark, data, "week int, sketch binary"), "week", unit="period")


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ("at", {"week_start": 6}, "name of a weekday"),
        ("at", {"year_start": "April"}, "from 1 to 12"),
        ("at", {"year_start": 0}, "from 1 to 12"),
        ("at", {"unit": "period"}, "must hold whole numbers"),
        ("n", {}, "pass unit='period'"),
        ("n", {"unit": "period", "since": "2024-01-01"}, "number of a period"),
        ("n", {"unit": "period", "reset": "year"}, "put it in `by`"),
    ],
)
def test_a_mistake_gets_its_cause_and_fix(sketches, time, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hll.cumulative(sketches.withColumn("n", F.lit(1)), time, **options)


@pytest.mark.parametrize(
    ("cohort", "unit", "has_other", "until"),
    [
        pytest.param("active", "day", False, None, marks=pytest.mark.portable),
        ("new", "day", True, dt.date(2025, 3, 10)),
        ("active", "week", True, None),
    ],
)
def test_brackets(sketches, cohort, unit, has_other, until):
    length = 7 if unit == "week" else 1
    days = {day: own for day, own in users_by(lambda day: day).items() if day <= (until or day)}
    brackets = [(0, 1), (1, 1), (2, 2), (2, 8), (8, 14), (1, 100), (0, None), (9, None)]
    expected, known, last_day = [], set(), until or max(days)

    def seen(start, first, last):
        since, end = start + first * length * DAY, start + (last + 1) * length * DAY
        return set().union(*(own for day, own in days.items() if since <= day < end))

    for start in sorted({day - day.weekday() % length * DAY for day in days}):
        followed = seen(start, 0, 0) - (known if cohort == "new" else set())
        known |= followed
        for first, last in brackets:
            if start + ((last or first) + 1) * length * DAY <= last_day + DAY:
                retained = followed & seen(start, first, last or 999)
                expected.append((start, first, last, len(followed), len(retained)))
    result = hll.retention(
        sketches,
        "at",
        periods=[1, *brackets],
        unit=unit,
        cohort=cohort,
        until=until,
        other=sketches if has_other else None,
    )
    assert result.columns[:5] == ["start", "period", "last_period", "size", "retained"]
    assert rows(result.select(result.columns[:5])) == sorted(expected, key=repr)


@pytest.mark.parametrize("bracket", [(8, 7), (None, 7), (1, 2, 3), (), (-1, None), ("1", 2)])
def test_a_bad_bracket_is_refused(sketches, bracket):
    with pytest.raises(ValueError, match=r"must be an integer from|a bracket is a pair"):
        hll.retention(sketches, "at", periods=[bracket])
