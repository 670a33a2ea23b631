"""A table refuses other keys, units and zones wherever they are known, and takes what fits."""

import json
import shutil
from pathlib import Path

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import ON_CONNECT, rows
from tests.tables.places import batch, events, expected

ZONE, BY = "spark.sql.session.timeZone", ["day", "country"]
VISITS, MORE = ([0, 1], range(50)), ([1, 2], range(40, 90))
# By `merge_into(sketch(events, "user", by=["day", "country"]), …, partition_by="day")` of a453429.
RELEASED = Path(__file__).parents[1] / "golden/merged"
RELEASED_RECIPE = {
    "key type": "number",
    "time zone": "UTC",
    "precision": 14,
    "format": "datasketches",
}


def daily(spark, visits=VISITS, key="user"):
    return hll.sketch(events(spark, *visits), F.expr(key) if isinstance(key, str) else key, by=BY)


def hourly(spark):
    at = "timestamp_seconds(1704067200 + id * 3600) AS at"
    return spark.range(0, 48, 1, 1).selectExpr("id AS user", at)


def test_other_keys_and_units_are_refused_after_any_step(spark, place):
    visits = events(spark, *VISITS).withColumn("at", F.to_timestamp("day"))
    place.add(
        hll.sketch(visits, "user", by=[F.to_date("at").alias("day"), "country"]), partition_by="day"
    )
    before, text = place.files(), daily(spark, key="string(user)")
    misfits = [text.where("day IS NOT NULL"), hll.merge(text, by=BY)]
    misfits += [
        daily(spark, key=H.key("user", "day")),
        hll.rolling(text, "day", days=1, by="country"),
    ]
    for df in misfits + ([] if ON_CONNECT else [daily(spark).union(text)]):
        with pytest.raises(ValueError, match="key type number and this batch has"):
            place.add(df)
    with pytest.raises(ValueError, match="unit day and this batch has week"):
        place.add(hll.rolling(daily(spark), "day", periods=1, unit="week", by="country"))
    assert place.files() == before
    place.add(daily(spark, MORE, H.key("user")))
    assert place.rows() == expected(VISITS, MORE)


@pytest.mark.slow
def test_a_constant_label_may_keep_other_keys_and_zones_apart(spark, place, session_settings):
    place.add(daily(spark).withColumn("metric", F.lit("users")))
    with pytest.warns(UserWarning, match="key type number.*constant label"):
        place.add(daily(spark, key="country").withColumn("metric", F.lit("countries")))
    session_settings(ZONE, "Asia/Tokyo")
    local = daily(spark).withColumn("metric", F.lit("local users"))
    with pytest.raises(ValueError, match="time zone UTC"):
        place.add(local)
    assert place.read().count() == 8
    if not ON_CONNECT:  # There the batch would be cut when it runs, in UTC.
        session_settings(ZONE, "UTC")
        with pytest.warns(UserWarning, match="Asia/Tokyo.*constant label"):
            place.add(local)


@pytest.mark.slow
@pytest.mark.portable
def test_days_have_the_zone_in_which_they_were_cut(spark, place, tmp_path, session_settings):
    hours = hll.sketch(hourly(spark), "user", by=F.date_trunc("hour", "at").alias("day"))
    hll.merge_into(hours, tmp_path / "hours")
    in_utc = hll.sketch(hourly(spark), "user", by=F.to_date("at").alias("day"))
    hll.merge_into(in_utc, tmp_path / "days", partition_by="day")
    session_settings(ZONE, "America/New_York")
    local = spark.read.parquet(str(tmp_path / "hours")).withColumn("day", F.to_date("day"))
    place.add(local, partition_by="day")
    place.add(hll.sketch(hourly(spark), "user", by=F.to_date("at").alias("day")))
    assert [size for _, size in rows(place.read().select("day", H.estimate("sketch")))] == [
        5,
        24,
        19,
    ]
    with pytest.raises(ValueError, match="zone America/New_York and this batch has UTC"):
        place.add(spark.read.parquet(str(tmp_path / "days")))


def test_a_table_of_the_second_release_opens_grows_and_keeps_its_guards(
    spark, place, session_settings
):
    if place.format == "iceberg":  # Its files name their own paths, so we cannot keep a copy.
        writer = batch(spark, *VISITS).writeTo(place.table).partitionedBy("day")
        writer.tableProperty("spark_hll.recipe", json.dumps({"sketch": RELEASED_RECIPE})).create()
    else:
        shutil.copytree(RELEASED / place.format, place.folder)
    assert place.rows() == expected(VISITS)
    for _ in ("as released", "after it has grown"):
        with pytest.raises(ValueError, match="key type number and this batch has text"):
            place.add(daily(spark, key="string(user)"))
        session_settings(ZONE, "Asia/Tokyo")
        with pytest.raises(ValueError, match="zone UTC and this batch has Asia/Tokyo"):
            place.add(daily(spark))
        session_settings(ZONE, "UTC")
        place.add(daily(spark, MORE))
    assert place.rows() == expected(VISITS, MORE)


def test_a_label_without_a_type_is_text_and_a_window_is_no_partition(spark, place):
    windows = hll.sketch(hourly(spark), "user", by=F.window("at", "1 day"))
    with pytest.raises(ValueError, match=r"F\.to_date\('window\.start'\)"):
        place.add(windows, partition_by="window")
    for number, system in enumerate([None, "ios"]):
        place.add(
            batch(spark, [number], range(1)).withColumn("os", F.lit(system)), partition_by="day"
        )
    assert rows(place.read().select("os")) == [("ios",), (None,)]
