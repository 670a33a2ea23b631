"""Groups and keys that are more than a function of one row."""

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import only, rows, stored, table

pytestmark = pytest.mark.portable


@pytest.fixture(scope="module")
def views(spark):
    """Two users, each with a pause of an hour after three pages."""
    at = "timestamp_seconds(60 * id + 3600 * (id div 6)) AS at"
    return spark.range(0, 10, 1, 2).selectExpr("id % 2 AS user", "id AS page", at)


@pytest.mark.parametrize("key", ["page", ["page", "user"]])
def test_session_windows_are_those_of_group_by(views, key):
    by = ["user", F.session_window("at", "30 minutes")]
    exact = views.groupBy(*by).count()
    counts = hll.count_distinct(views, key, by=by).drop("lower", "upper")
    assert counts.dtypes[:2] == exact.dtypes[:2]
    assert rows(counts) == rows(exact)
    assert [count for _, _, count in rows(counts)] == [3, 2, 3, 2]


@pytest.mark.slow
def test_sketches_merge_by_session_windows(views):
    sessions = F.session_window("at", "30 minutes")
    merged = hll.merge(hll.sketch(views, "page", by="at"), by=sessions)
    assert [sketch for _, sketch in rows(merged)] == [stored(range(6)), stored(range(6, 10))]


def test_a_direct_read_leaves_session_windows_to_spark(views):
    with pytest.warns(UserWarning, match="direct.*session windows"):
        hll.sketch(views, "page", by=F.session_window("at", "30 minutes"), direct=True)


def test_an_exploded_key_takes_no_rows_from_the_others(spark):
    data = [(0, 1, ["a", "b"], [5]), (0, 2, [], [6, 7]), (1, 3, None, [])]
    tagged = table(spark, data, "g int, user int, tags array<string>, items array<int>")
    keys = {"users": "user", "tags": F.explode("tags"), "pairs": ["user", F.explode("items")]}
    assert rows(hll.sketch(tagged, keys, by="g")) == [
        (0, stored([1, 2]), stored(["a", "b"]), stored([(1, 5), (2, 6), (2, 7)])),
        (1, stored([3]), stored([]), stored([])),
    ]
    by_tag = hll.sketch(tagged, {"users": "user", "g": "g"}, by=F.explode("tags"))
    assert rows(by_tag) == [(tag, stored([1]), stored([0])) for tag in "ab"]


@pytest.mark.slow
def test_groups_stay_when_spark_is_told_to_drop_them(views, session_settings):
    session_settings("spark.sql.retainGroupColumns", "false")
    assert rows(hll.count_distinct(views, "page", by="user")) == [(0, 5, 5, 5), (1, 5, 5, 5)]
    sessions = hll.sketch(views, "page", by=F.session_window("at", "1 day"))
    assert only(sessions.select(H.estimate("sketch"))) == (10,)
    sets = hll.sketch(views, F.col("page") % 5, by=[F.lit("all").alias("g"), "user"])
    assert only(hll.overlap(sets, "user", by="g").select("g", "intersection")) == ("all", 5)
    assert only(hll.similarity_join(sets, "user", threshold=0.9).select("a", "b")) == (0, 1)
