"""Periods and windows against Python's own calendar and time zones."""

import datetime as dt
from collections import defaultdict
from functools import reduce
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.analysis.periods import Windows
from spark_hll.analysis.units import UNITS
from tests.support import rows, stored, table

UTC = dt.timezone.utc
# Around a new year, a leap day, and the clock changes of New York and of Lord Howe Island.
SPECIAL_DAYS = ["2023-12-30", "2024-02-28", "2024-03-09", "2024-04-05", "2024-10-04", "2024-11-02"]
SECONDS = [
    int(dt.datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp()) + 1500 * step
    for day in [*SPECIAL_DAYS, "2025-01-01"]
    for step in range(130)
]


def period_start(second, unit, zone):
    """Hours as seconds since 1970, and the others as dates."""
    local = dt.datetime.fromtimestamp(second, ZoneInfo(zone))
    day = local.date()
    return {
        "hour": int(local.replace(minute=0, second=0).timestamp()),
        "day": day,
        "week": day - dt.timedelta(day.weekday()),
        "month": day.replace(day=1),
        "quarter": dt.date(day.year, day.month - (day.month - 1) % 3, 1),
        "year": dt.date(day.year, 1, 1),
    }[unit]


def period_before(start, unit, zone):
    if unit != "hour":
        start = int(dt.datetime.combine(start, dt.time(), ZoneInfo(zone)).timestamp())
    return period_start(start - 1, unit, zone)


@pytest.fixture(scope="module")
def events(spark, tmp_path_factory):
    """A sketch of three users at each instant."""
    users = dict(zip(SECONDS, np.random.default_rng(1).integers(0, 5000, (999, 3)), strict=False))
    data = [(second, stored(own, 8)) for second, own in users.items()]
    path = str(tmp_path_factory.mktemp("calendar") / "sketches")
    sketches = table(spark, data, "second long, sketch binary")
    sketches.select(F.timestamp_seconds("second").alias("at"), "sketch").write.parquet(path)
    return spark.read.parquet(path), users


@pytest.mark.parametrize(
    ("zone", "units"),
    [
        ("UTC", UNITS),
        ("America/New_York", UNITS),
        ("Asia/Kolkata", UNITS),
        pytest.param(
            "Australia/Lord_Howe", ["hour", "week", "quarter"], marks=pytest.mark.portable
        ),
    ],
)
@pytest.mark.stress
def test_unions_have_the_bytes_of_their_raw_events(events, session_settings, zone, units):
    session_settings("spark.sql.session.timeZone", zone)
    sketches, users = events
    results, expected = [], []
    for unit in units:
        by_period = defaultdict(list)
        for second, own in users.items():
            by_period[period_start(second, unit, zone)] += own.tolist()
        for start in by_period:
            last = period_before(start, unit, zone)
            window = [start, last, period_before(last, unit, zone)]
            so_far = [period for period in by_period if period <= start]
            for name, periods in (("rolling", window), ("cumulative", so_far)):
                values = [user for period in periods for user in by_period.get(period, [])]
                expected.append((name, unit, str(start), stored(values, 8)))
        start = (F.unix_seconds("at") if unit == "hour" else F.col("at")).cast("string")
        for name, options in (("rolling", {"periods": 3}), ("cumulative", {})):
            result = getattr(hll, name)(sketches, "at", unit=unit, **options)
            assert result.dtypes[0] == ("at", "timestamp" if unit == "hour" else "date")
            results.append(result.select(F.lit(name), F.lit(unit), start, "sketch"))
    assert rows(reduce(lambda a, b: a.union(b), results)) == sorted(expected, key=repr)


def test_times_without_a_zone_and_before_1970(spark, session_settings):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    times = [dt.datetime(1969, 12, 31, 23, 30), dt.datetime(2024, 3, 10, 2, 30)]
    data = [(time, stored([n])) for n, time in enumerate(times)]
    sketches = table(spark, data, "at timestamp_ntz, sketch binary")
    for unit, starts in {
        "hour": [time.replace(minute=0) for time in times],
        "week": [dt.date(1969, 12, 29), dt.date(2024, 3, 4)],
    }.items():
        result = hll.cumulative(sketches, "at", unit=unit)
        assert rows(result) == list(zip(starts, [stored([0]), stored([0, 1])], strict=True))


@pytest.mark.portable
def test_windows_follow_the_local_clock(spark, session_settings):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    second_half_past_one = F.lit("2024-11-03 01:40:00-05:00").cast("timestamp")
    edges = {
        "15 minutes": ("11-03 01:30 -05", "11-03 01:45 -05"),
        "1 hour": ("11-03 01:00 -05", "11-03 02:00 -05"),
        "INTERVAL 5 hours 60 minutes": ("11-03 00:00 -04", "11-03 06:00 -05"),
        "1 day": ("11-03 00:00 -04", "11-04 00:00 -05"),
        "7 days": ("10-28 00:00 -04", "11-04 00:00 -05"),
        "1 week": ("10-28 00:00 -04", "11-04 00:00 -05"),
        "1 month": ("11-01 00:00 -04", "12-01 00:00 -05"),
        "1 quarter": ("10-01 00:00 -04", "01-01 00:00 -05"),
    }
    found = [
        F.struct(*(F.date_format(edge, "MM-dd HH:mm x") for edge in window.edges(F.col("at"))))
        for window in map(Windows.parse, edges)
    ]
    (row,) = spark.range(1).select(second_half_past_one.alias("at")).select(found).collect()
    assert list(map(tuple, row)) == list(edges.values())


@pytest.mark.parametrize("text", ["", "hourly", "0 days", "-1 day", "1 month 1 day", "1e9 weeks"])
def test_invalid_window_lengths_are_refused(text):
    with pytest.raises(ValueError, match="is not a window length"):
        Windows.parse(text)
