"""The planner rules touch our functions only, come only when needed, and can be switched off."""

import warnings

import pytest
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from spark_hll.spark.jvm.planner_rules import ENABLED_SETTING
from tests.support import needs_classic, only, rows

pytestmark = [pytest.mark.portable, needs_classic]

PIVOT = """SELECT * FROM (SELECT id % 2 AS half, id FROM range(9))
           PIVOT (hll_sketch_agg(id, 14) FOR half IN (0))"""


@pytest.fixture
def fresh(spark, monkeypatch):
    """The active session, with extensions of its own. `newSession` would share them."""
    context = spark.sparkContext
    package = context._jvm.org.apache.spark.sql
    java_class = getattr(package, "SparkSession" if spark.version < "4" else "classic.SparkSession")
    session = SparkSession(context, java_class(context._jsc.sc()))
    monkeypatch.setattr(SparkSession, "_activeSession", session)
    return session


def added_rules(session):
    extensions, java_session = session._jsparkSession.extensions(), session._jsparkSession
    built = (
        extensions.buildPlannerStrategies(java_session),
        extensions.buildPreCBORules(java_session),
    )
    rules = [found.apply(n) for found in built for n in range(found.size())]
    names = [rule.getClass().getName() for rule in rules]
    return [name.partition("$")[2] for name in names if name.startswith("spark_hll")]


def plan(df):
    return df._jdf.queryExecution().executedPlan().toString()


@pytest.mark.slow
def test_each_call_adds_only_the_rules_that_it_needs_and_only_once(fresh):
    ids = fresh.range(9).withColumn("day", F.current_date())
    daily = hll.sketch(ids, "id", by="day")
    hll.count_distinct(ids, "id")
    hll.merge(daily)
    hll.rolling(daily, "day", days=2)
    hll.overlap(daily, "day")
    hll.similarity_join(daily, "day", threshold=0.5)
    assert added_rules(fresh) == []
    H.estimate("sketch"), H.bounds("sketch")
    assert added_rules(fresh) == ["SubqueriesFirst"]
    H.sketch_agg("id")
    assert added_rules(fresh) == ["SubqueriesFirst", "ConstantsInPivots"]
    hll.register(fresh)
    assert added_rules(fresh) == ["SubqueriesFirst", "ConstantsInPivots", "AggregatesApart"]


def test_a_users_function_is_planned_alike_whatever_its_name(spark):
    hll.register(spark)
    sketch = hll.sketch(spark.range(5000), "id")
    subquery = F.expr("(SELECT unhex(hex(max(id))) FROM range(9))")
    outcomes = []
    for name in ("hll_size", "size"):

        def size(value):
            return len(value)

        size.__name__ = name
        udf = F.udf(size, "int")
        steps = plan(spark.range(1).select(udf(subquery))).count("Project")
        outcomes.append((only(sketch.select(udf("sketch"))), steps))
    assert outcomes[0] == outcomes[1]
    assert outcomes[0][0] == (len(only(sketch)[0]),)


def test_with_the_switch_off_no_rule_is_added(fresh):
    fresh.conf.set(ENABLED_SETTING, "false")
    with pytest.warns(UserWarning, match=f"{ENABLED_SETTING} is false.*join them"):
        hll.register(fresh)
    H.sketch_agg("id"), H.estimate("sketch")
    assert added_rules(fresh) == []


def test_column_functions_stay_right_with_the_switch_off(spark, tmp_path, session_settings):
    subqueries = {}
    for size in (3, 5):
        spark.range(size).write.parquet(f"{tmp_path}/{size}")
        query = f"(SELECT hll_sketch_agg(id) FROM parquet.`{tmp_path}/{size}`)"
        subqueries[f"of_{size}"] = F.expr(query)
    made_before = list(map(H.estimate, subqueries.values()))
    session_settings(ENABLED_SETTING, "false")
    assert only(spark.range(1).select(made_before)) == (3, 5)
    by_alias = spark.range(1).withColumns(subqueries).select(*map(H.estimate, subqueries))
    assert only(by_alias) == (3, 5)


@pytest.mark.parametrize(
    "query",
    [
        PIVOT,
        "SELECT hll_estimate((SELECT hll_sketch_agg(id) FROM range(9)))",
        "SELECT hll_agg(id) FROM range(9) UNION ALL SELECT hll_agg(id) FROM range(5)",
    ],
    ids=["pivot", "subquery", "aggregates"],
)
def test_the_switch_also_stops_rules_that_the_session_has(spark, session_settings, query):
    def shape():
        try:
            text = plan(spark.sql(query))
        except Exception as error:  # Without its rule, Spark may fail to plan it.
            return type(error)
        return text.count("Project"), text.count("Limit"), text.count("else null")

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        hll.register(spark)
    with_rules = shape()
    assert isinstance(with_rules, tuple)
    session_settings(ENABLED_SETTING, "FALSE")
    assert shape() != with_rules


def test_register_warns_where_calls_into_the_jvm_are_forbidden(fresh, monkeypatch):
    def extensions():  # py4j's own error for a method that it may not call.
        return fresh._jsparkSession.noSuchMethod()

    monkeypatch.setattr(fresh._jsparkSession, "extensions", extensions, raising=False)
    with pytest.warns(UserWarning, match="call into the JVM failed.*join them") as caught:
        hll.register(fresh)
    assert [one.filename for one in caught if one.category is UserWarning] == [__file__]
    assert rows(fresh.sql("SELECT hll_estimate(hll_agg(id)) FROM range(7)")) == [(7,)]
