"""Dates and truncated times around every kind of clock change, against Spark's own."""

import numpy as np
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from spark_hll.direct import jvm_timezones
from spark_hll.direct.expressions import timezones
from spark_hll.spark.jvm.py4j_batch import Java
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
    zone, rng = jvm_timezones.zone(Java(spark), name), np.random.default_rng(0)
    changes = np.concatenate(
        [zone.changes[:400], zone.changes[-30:], zone.changes[-30:] + 400 * YEAR]
    )
    near = changes[:, None] + np.append([-1, 0, 1], rng.integers(-90_000, 90_000, 30))
    hours = changes[:, None] + 900 * np.arange(-50, 50, 3)
    far = rng.integers(-3000 * YEAR, 9000 * YEAR, 2000)
    seconds = np.concatenate([near.ravel(), hours.ravel(), far])
    micros = seconds * 1_000_000 + rng.integers(0, 1_000_000, len(seconds))
    missing = np.arange(len(micros)) == 5
    at, wall = (
        pa.array(micros, kind, mask=missing) for kind in (timezones.INSTANT, timezones.WALL_TIME)
    )
    day = timezones.to_date(wall, timezones.UTC)
    keeps = jvm_timezones.keeps_offset(Java(spark))
    ours = {
        "unix_date(cast(at AS date))": timezones.to_date(at, zone),
        "unix_date(cast(wall AS date))": day,
        "unix_micros(cast(wall AS timestamp))": timezones.to_instant(wall, zone),
        "unix_micros(cast(day AS timestamp))": timezones.to_instant(day, zone),
        **{
            f"unix_micros(date_trunc('{u}', at))": timezones.truncate(at, u, zone, keeps)
            for u in timezones.UNITS
        },
    }
    columns = {f"c{n}": one.view(f"int{one.type.bit_width}") for n, one in enumerate(ours.values())}
    write(
        tmp_path / "a.parquet",
        at=at,
        wall=wall,
        day=day,
        local=timezones.to_wall_time(at, zone),
        **columns,
    )
    session_settings("spark.sql.session.timeZone", name)
    session_settings("spark.sql.parquet.datetimeRebaseModeInRead", "CORRECTED")
    pairs = [*zip(ours, columns, strict=True), ("cast(at AS timestamp_ntz)", "local")]
    wrong = [F.count_if(~F.expr(f"{sql} <=> {column}")).alias(sql) for sql, column in pairs]
    counts = spark.read.parquet(str(tmp_path)).agg(*wrong).first().asDict()
    assert counts == dict.fromkeys(counts, 0)


def test_a_batch_within_one_period_and_a_batch_of_nulls(spark):
    zone = jvm_timezones.zone(Java(spark), "Asia/Kolkata")
    evening = pa.array([1_704_135_599_000_000, 1_704_133_799_000_000], timezones.INSTANT)
    assert list(map(str, timezones.to_date(evening, zone))) == ["2024-01-02", "2024-01-01"]
    assert timezones.truncate(pa.nulls(2, timezones.INSTANT), "hour", zone, True).null_count == 2
