"""Dates and truncated times around every kind of clock change, against Spark's own."""

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from spark_hll.spark.scans import clocks
from spark_hll.spark.scans.jvm import Java
from spark_hll.workers import zones
from tests.support import needs_classic, write

pytestmark = needs_classic
YEAR = 31_556_952


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("America/New_York", marks=pytest.mark.portable),
        "America/Sao_Paulo",  # It skips and repeats midnight.
        "America/Toronto",  # In 1919 it skipped from 23:30 to 00:30.
        pytest.param("America/Havana", marks=pytest.mark.portable),  # It repeats a month's start.
        "America/St_Johns",  # It went back from 00:01 to the day before.
        "Australia/Lord_Howe",  # It changes by half an hour.
        "Pacific/Apia",  # It skipped a day.
        "Asia/Kathmandu",
        "-03:30",
        "PST",
    ],
)
def test_against_spark(spark, tmp_path, session_settings, name):
    zone, rng = clocks.zone(Java(spark), name), np.random.default_rng(0)
    changes = np.concatenate(
        [zone.changes[:400], zone.changes[-30:], zone.changes[-30:] + 400 * YEAR]
    )
    near = changes[:, None] + np.append([-1, 0, 1], rng.integers(-90_000, 90_000, 30))
    hours = changes[:, None] + 900 * np.arange(-50, 50, 3)
    far = rng.integers(-3000 * YEAR, 9000 * YEAR, 2000)
    seconds = np.concatenate([near.ravel(), hours.ravel(), far])
    micros = seconds * 1_000_000 + rng.integers(0, 1_000_000, len(seconds))
    missing = np.arange(len(micros)) == 5
    at, wall = (pa.array(micros, kind, mask=missing) for kind in (zones.INSTANT, zones.WALL_TIME))
    day = zones.to_date(wall, zones.UTC)
    keeps = clocks.keeps_offset(Java(spark))
    ours = {
        "unix_date(cast(at AS date))": zones.to_date(at, zone),
        "unix_date(cast(wall AS date))": day,
        "unix_micros(cast(wall AS timestamp))": zones.to_instant(wall, zone),
        "unix_micros(cast(day AS timestamp))": zones.to_instant(day, zone),
        **{
            f"unix_micros(date_trunc('{u}', at))": zones.truncate(at, u, zone, keeps)
            for u in zones.UNITS
        },
    }
    columns = {f"c{n}": one.view(f"int{one.type.bit_width}") for n, one in enumerate(ours.values())}
    write(
        tmp_path / "a.parquet",
        at=at,
        wall=wall,
        day=day,
        local=zones.to_wall_time(at, zone),
        **columns,
    )
    session_settings("spark.sql.session.timeZone", name)
    session_settings("spark.sql.parquet.datetimeRebaseModeInRead", "CORRECTED")
    pairs = [*zip(ours, columns, strict=True), ("cast(at AS timestamp_ntz)", "local")]
    wrong = [F.count_if(~F.expr(f"{sql} <=> {column}")).alias(sql) for sql, column in pairs]
    counts = spark.read.parquet(str(tmp_path)).agg(*wrong).first().asDict()
    assert counts == dict.fromkeys(counts, 0)


def test_a_batch_within_one_period_and_a_batch_of_nulls(spark):
    zone = clocks.zone(Java(spark), "Asia/Kolkata")
    evening = pa.array([1_704_135_599_000_000, 1_704_133_799_000_000], zones.INSTANT)
    assert list(map(str, zones.to_date(evening, zone))) == ["2024-01-02", "2024-01-01"]
    assert zones.truncate(pa.nulls(2, zones.INSTANT), "hour", zone, True).null_count == 2
