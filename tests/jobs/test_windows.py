"""--window follows the local calendar, and a table keeps the alignment that it began with."""

import datetime as dt
from collections import Counter
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.cli import windows

SCRIPTS = {
    "rollup": "daily_rollup.py arrivals --key user --time at --into table --window '{}'",
    "stream": "streaming_windows.py arrivals --key user --time at --into table --window '{}' "
    "--checkpoint state --once",
}


def arrive(zone, name="1", half_hours=range(96)):
    """A new user every half hour, from a local midnight before a Sunday."""
    midnight = dt.datetime(2024, 1, 7, tzinfo=ZoneInfo(zone)).astimezone(dt.timezone.utc)
    times = [midnight + dt.timedelta(minutes=30 * n) for n in half_hours]
    Path("arrivals").mkdir(exist_ok=True)
    pq.write_table(pa.table({"at": times, "user": half_hours}), f"arrivals/{name}.parquet")


def users_by_day():
    users = Counter()
    for row in pq.read_table("table").to_pylist():
        users[row["day"]] += round(hll.Sketch.from_bytes(row["sketch"]).estimate())
    return dict(sorted(users.items()))


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize(
    ("zone", "window", "first_day"),
    [
        pytest.param("America/New_York", "1 day", "2024-01-07", marks=pytest.mark.portable),
        ("Asia/Kolkata", "1 hour", "2024-01-07"),
        ("UTC", "1 week", "2024-01-01"),
    ],
)
@pytest.mark.slow
def test_windows_follow_the_calendar(job, session_settings, script, zone, window, first_day):
    session_settings("spark.sql.session.timeZone", zone)
    arrive(zone)
    assert job(SCRIPTS[script].format(window)) == 0
    assert users_by_day() == {first_day: 48, "2024-01-08": 48}


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.slow
def test_a_table_of_sparks_windows_keeps_their_alignment(
    job, session_settings, monkeypatch, capsys, script
):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    line = SCRIPTS[script].format("1 day")
    arrive("America/New_York", "1", range(60))
    with monkeypatch.context() as first_release:
        first_release.setattr(windows, "_is_from_1970", lambda *_: True)
        assert job(line) == 0
    capsys.readouterr()
    arrive("America/New_York", "2", range(60, 96))
    assert job(line) == 0
    assert "counted from 1970 in UTC" in capsys.readouterr().err
    assert list(users_by_day().values()) == [38, 48, 10]


@pytest.mark.slow
def test_the_windows_of_a_table_that_spark_wrote_are_inferred_from_its_rows(job, spark, capsys):
    arrive("UTC", "1", range(10))
    events = spark.read.parquet(str(Path("arrivals").resolve()))
    for start, status in (("1 day", 1), ("0 days", 0)):
        week = F.window("at", "1 week", startTime=start)["start"].alias("window_start")
        sketches = hll.sketch(events, "user", by=week).withColumn("day", F.to_date("window_start"))
        sketches.write.partitionBy("day").parquet(str(Path("table").resolve()), mode="overwrite")
        arrive("UTC", "2", range(10, 96))
        assert job(SCRIPTS["rollup"].format("1 week")) == status
    assert "start at other times" in capsys.readouterr().err
    assert users_by_day() == {"2024-01-04": 96}
