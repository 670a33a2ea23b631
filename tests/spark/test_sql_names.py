"""`safe_subqueries=True`, where there are no planner rules: on Connect, or with them off."""

import warnings

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import registration
from spark_hll.spark.jvm.planner_rules import ENABLED_SETTING
from spark_hll.spark.sessions import version
from tests.support import ON_CONNECT, only, rows, stored, table

pytestmark = pytest.mark.portable

WEB, APP = (
    f"(SELECT hll_sketch_agg(id, 14) FROM parquet.`{{0}}/{name}`)" for name in ("web", "app")
)
MOST = [f"(SELECT max(id) FROM parquet.`{{0}}/{name}`)" for name in ("web", "app")]
TWICE = "one argument twice.*CROSS JOIN"


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("subqueries")
    spark.range(0, 300, 1, 1).write.parquet(str(folder / "web"))
    spark.range(200, 700, 1, 1).write.parquet(str(folder / "app"))
    return folder


@pytest.fixture
def without_rules(spark, session_settings, monkeypatch):
    monkeypatch.setattr(registration, "_choices", {})
    if not ON_CONNECT:
        session_settings(ENABLED_SETTING, "false")
    yield
    hll.register(spark, safe_subqueries=False)


@pytest.fixture
def safe(spark, without_rules):
    hll.register(spark, safe_subqueries=True)


@pytest.mark.slow
def test_the_warning_comes_once_and_a_choice_is_kept(spark, folder, without_rules):
    with pytest.warns(UserWarning, match="wrong number.*safe_subqueries=True") as caught:
        hll.register(spark)
    assert [one.filename for one in caught if one.category is UserWarning] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        hll.register(spark)
        hll.register(spark, safe_subqueries=True)
        hll.register(spark)
    side_by_side = f"SELECT hll_estimate({WEB}), hll_estimate({APP})"
    assert only(spark.sql(side_by_side.format(folder))) == (300, 500)
    with pytest.raises(TypeError, match="True or False"):
        hll.register(spark, safe_subqueries="no")


def test_false_is_quiet_and_refuses_nothing(spark, without_rules):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        hll.register(spark, safe_subqueries=False)
    sketches = table(spark, [(stored([1, 2]),), (stored([1]),)], "s binary")
    found = sketches.orderBy(F.expr("hll_estimate(s)")).selectExpr("hll_jaccard(s, s)")
    assert rows(found) == [(1.0,), (1.0,)]


@pytest.mark.usefixtures("safe")
@pytest.mark.older_client
def test_two_subqueries_are_right_from_spark_4_and_refused_before(spark, folder):
    query = f"SELECT hll_intersection_size({WEB}, {APP})".format(folder)
    if version(spark) >= (4, 0):
        assert only(spark.sql(query)) == (100,)
    else:
        with pytest.raises(Exception, match=TWICE):
            spark.sql(query).collect()
    joined = f"SELECT hll_intersection_size(a, b) FROM {WEB} x(a) CROSS JOIN {APP} y(b)"
    assert only(spark.sql(joined.format(folder))) == (100,)


@pytest.mark.usefixtures("safe")
@pytest.mark.older_client
def test_a_key_of_two_subqueries_is_refused(spark, folder):
    with pytest.raises(Exception, match=TWICE):
        spark.sql(f"SELECT hll_key({MOST[0]}, {MOST[1]})".format(folder)).collect()
    apart = f"SELECT hll_key({MOST[0]}, NULL, 'x'), hll_key({MOST[1]}, NULL, 'x')".format(folder)
    expected = "SELECT hll_key(299, NULL, 'x'), hll_key(699, NULL, 'x')"
    assert only(spark.sql(apart)) == only(spark.sql(expected))


@pytest.mark.older_client
def test_each_name_gives_the_same_in_both_forms(spark, without_rules):
    data = [
        (0, stored(range(9000)), stored(range(6000, 20_000), 12), stored(range(7000, 7100))),
        (1, stored([]), stored([1, 2]), None),
        (2, None, None, stored([3])),
    ]
    sets = table(spark, data, "id int, a binary, b binary, c binary")
    calls = [
        "hll_key(id, timestamp_seconds(id))",
        "hll_merge(a, array(b, c), NULL)",
        "hll_downsize(a, 8)",
        "hll_is_valid(substring(a, 1, 20))",
        "hll_estimate(a, 'ml')",
        "hll_bounds(b, 0.5)",
        "hll_joint(a, b)",
        "hll_intersection_size(a, b, array(c))",
        "hll_difference_size(a, b)",
        "hll_jaccard(a, b)",
        "hll_segment_size('(a | b) - c', a, b, c, 0.5)",
    ]
    if version(spark) >= (4, 0):
        calls += [
            "hll_joint(confidence => 0.5, b => a, a => b)",
            "hll_intersection_size(a, b, without => array(c, c))",
        ]
    results = []
    for is_safe in (False, True):
        hll.register(spark, safe_subqueries=is_safe)
        found = sets.selectExpr("id", *calls)
        results.append((found.dtypes, rows(found)))
    assert results[0][1] == results[1][1]
    assert [dtype for _, dtype in results[0][0]] == [dtype for _, dtype in results[1][0]]
    assert results[1][1][0][8] == pytest.approx(2900, rel=0.2)


@pytest.mark.usefixtures("safe")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("hll_estimate(id)", "expected a binary column of sketches"),
        ("hll_merge(s, array(id))", "expected a binary column of sketches"),
        ("hll_bounds(s, id / 4)", "must be the same for every row"),
    ],
)
def test_a_wrong_argument_keeps_its_message(spark, call, message):
    sets = spark.range(1, 3, 1, 1).withColumn("s", F.lit(bytearray(stored([1]))))
    with pytest.raises(Exception, match=message):
        sets.selectExpr(call).collect()


@pytest.mark.usefixtures("safe")
def test_order_by_is_right_or_refused_and_an_alias_always_works(spark):
    sketches = table(spark, [(stored([1, 2]),), (stored([1]),)], "s binary")
    sketches.createOrReplaceTempView("to_order")
    query = "SELECT hll_estimate(s) AS n FROM to_order ORDER BY {}".format
    assert [row.n for row in spark.sql(query("n")).collect()] == [1, 2]
    if version(spark) >= (4, 0):
        with pytest.raises(Exception, match="UNSUPPORTED_SQL_UDF_USAGE"):
            spark.sql(query("-hll_bounds(s).lower")).collect()
