"""What a column is known to hold survives the steps that keep it true, and no others."""

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from spark_hll.spark import description
from spark_hll.spark.arguments import resolve
from tests.support import needs_classic


@pytest.fixture
def events(spark):
    at = "timestamp_seconds(1704067200 + id * 3600) AS at"
    return spark.range(0, 48, 1, 1).selectExpr("id AS user", "string(id % 2) AS site", at)


def known(df, time="t"):
    cut = description.cut_of(df, resolve(df, time), "sketch")
    return tuple(" ".join(sorted(one)) for one in (description.key_types(df, "sketch"), *cut[:2]))


def weekly(events, key="user"):
    return hll.sketch(events, key, by=[F.trunc("at", "week").alias("t"), "site"])


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.older_client
def test_it_travels(spark, events, tmp_path):
    weeks = weekly(events)
    weeks.write.parquet(str(tmp_path / "own"))
    hll.merge_into(weeks, tmp_path / "history", partition_by="t")
    weeks.createOrReplaceTempView("described")
    for df in (
        weeks.where("site = '1'").orderBy("t").limit(9),
        events.select("site").join(weeks, "site", "left"),
        spark.sql("SELECT sketch, t FROM described"),
        weeks.union(weeks),
        hll.merge(weeks, by="t"),
        hll.rolling(weeks, "t", periods=2, unit="week"),
        spark.read.parquet(str(tmp_path / "own")),
        spark.read.parquet(str(tmp_path / "history")),
        hll.merge(spark.read.parquet(str(tmp_path / "history")), by="t"),
    ):
        assert known(df) == ("number", "week", "UTC")
    history = spark.read.parquet(str(tmp_path / "history"))
    for df in (weeks, history):
        assert known(df.withColumn("t", F.date_add("t", 1))) == ("number", "", "")
        assert known(df.selectExpr("date_add(t, 1) AS t", "sketch")) == ("number", "", "")
    assert known(weeks.select(F.coalesce("sketch").alias("sketch"), "t"))[0] == ""


@needs_classic
def test_every_side_of_a_union_is_seen(events, session_settings):
    numbers = weekly(events)
    session_settings("spark.sql.session.timeZone", "Asia/Tokyo")
    names = hll.sketch(events, "site", by=["site", F.to_date("at").alias("t")])
    both = numbers.unionByName(names).where("site = '1'").select("sketch", F.col("t").alias("u"))
    assert known(both, "u") == ("number text", "day week", "Asia/Tokyo UTC")
    with pytest.warns(UserWarning, match="number and text"):
        merged = hll.merge(both, by="u")
    assert known(merged, "u") == known(both, "u")


@pytest.mark.portable
def test_units_and_key_types(events):
    for time, unit in [
        (F.date_trunc("HOUR", "at"), "hour"),
        (F.date_trunc("mon", F.col("at") + F.expr("INTERVAL 1 DAY")), "month"),
        (F.to_date("at"), "day"),
        (F.col("at").cast("date"), "day"),
        (F.to_date(F.date_trunc("quarter", "at")), "quarter"),
        (F.date_sub(F.trunc("at", "week"), 1), ""),
        (F.date_trunc("week", "at") - F.expr("INTERVAL 1 DAY"), ""),
        (F.col("at"), ""),
    ]:
        assert known(hll.sketch(events, "user", by=time.alias("t")))[1:] == (unit, "UTC"), time
    keyed = events.withColumn("k", H.key("user", "at"))
    for key, options, name in [
        (["site", "at"], {}, {"text, timestamp"}),
        (H.key("user", "site"), {}, {"H.key(number, text)"}),
        (H.key(F.col("user") + 1), {}, set()),
        ("k", {}, set()),
        (F.encode("site", "UTF-8"), {}, {"text"}),
        ("user", {"format": "redis"}, set()),
    ]:
        assert description.key_types(hll.sketch(keyed, key, **options), "sketch") == name
