"""A message names the fix, and the fix works when it is followed."""

import base64
import datetime as dt
import re
import warnings

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import only, rows, stored, table

pytestmark = pytest.mark.portable

SKETCHES = [stored([1]), stored(range(50)), stored(range(5000))]
DAY = dt.date(2024, 1, 31)


def advised(error, function):
    """The Column that a message spells out, as it would be pasted."""
    code = re.search(rf"F\.{function}\((?:[^()]|\([^()]*\))*\)", str(error.value))[0]
    return eval(code, {"F": F})


@pytest.mark.parametrize("ansi", ["true", "false"])
@pytest.mark.parametrize(
    ("value", "function"),
    [
        ("'20240131'", "to_date"),
        ("'2024-01-31'", "to_date"),
        ("20240131", "to_date"),
        ("20240131D", "to_date"),
        ("1706702400", "timestamp_seconds"),
    ],
)
def test_days_that_are_no_dates(spark, session_settings, ansi, value, function):
    session_settings("spark.sql.ansi.enabled", ansi)
    days = table(spark, [(stored([1]),)], "sketch binary").withColumn("the.day", F.expr(value))
    with pytest.raises(TypeError) as error:
        hll.rolling(days, "the.day", days=1)
    assert only(hll.rolling(days, advised(error, function), days=1)) == (DAY, stored([1]))


@pytest.mark.parametrize(
    ("spell", "function"),
    [(lambda data: base64.b64encode(data).decode(), "unbase64"), (bytes.hex, "unhex")],
)
def test_sketches_as_text_in_a_dataframe_function(spark, spell, function):
    texts = table(spark, [(spell(one),) for one in SKETCHES], "s string")
    with pytest.raises(TypeError) as error:
        hll.merge(texts, "s")
    assert only(hll.merge(texts, advised(error, function))) == (SKETCHES[-1],)


@pytest.mark.parametrize("text", ["base64(s)", "hex(s)", r"concat('\\x', lower(hex(s)))"])
def test_sketches_as_text_in_sql(spark, text):
    hll.register(spark)
    texts = table(spark, [(one,) for one in SKETCHES[:2]], "s binary").selectExpr(f"{text} AS t")
    with pytest.raises(Exception, match="Decode it with") as error:
        texts.selectExpr("hll_estimate(t)").collect()
    decoded = re.search(r"Decode it with (un\w+\(.*\))", str(error.value))[1].replace("column", "t")
    assert rows(texts.selectExpr(f"hll_estimate({decoded})")) == [(1,), (50,)]


def test_a_sketch_column_as_the_key_is_warned_of(spark, tmp_path):
    daily = hll.sketch(spark.range(50), {"users": "id"}, by=(F.col("id") % 3).alias("day"))
    daily.write.parquet(str(tmp_path / "daily"))
    for count in (
        lambda: hll.count_distinct(daily, "users"),
        lambda: hll.count_distinct(spark.read.parquet(str(tmp_path / "daily")), "users"),
        lambda: hll.sketch_parquet(spark, tmp_path / "daily", "users"),
        lambda: hll.sketch(table(spark, [(SKETCHES[0],)], "sketch binary"), "sketch"),
        lambda: H.sketch_agg("sketch"),
    ):
        with pytest.warns(UserWarning, match=r"seems to hold sketches.*hll\.merge") as caught:
            count()
        assert [one.filename for one in caught if one.category is UserWarning] == [__file__]
    assert only(hll.merge(daily, "users").select(H.estimate("users"))) == (50,)


def test_other_binary_keys_are_not_warned_of(spark, tmp_path):
    digests = spark.range(9).select(F.unhex(F.md5(F.col("id").cast("string"))).alias("digest"))
    digests.write.parquet(str(tmp_path / "digests"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for df in (digests, spark.read.parquet(str(tmp_path / "digests"))):
            assert only(hll.count_distinct(df, "digest"))[0] == 9
