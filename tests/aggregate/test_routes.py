"""Which plan a call gets. Every plan gives the same result, so only these tests tell them apart."""

import datetime as dt
import re

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from spark_hll.analysis import inputs
from tests.support import (
    ON_CONNECT,
    SPARK_VERSION,
    assert_equal_results,
    needs_classic,
    only,
    stored,
    table,
)

pytestmark = pytest.mark.portable

BYTE_LIMIT = "spark.sql.execution.arrow.maxBytesPerBatch"
CHECKS_BYTES = SPARK_VERSION >= (4, 0)


@pytest.fixture
def nodes(capsys):
    """How many nodes of a DataFrame's plan have a name that matches."""

    def count(df, name):
        df.explain()
        return len(re.findall(name, capsys.readouterr().out))

    return count


@pytest.fixture
def ids(spark):
    return spark.range(900).withColumn("group", F.col("id") % 3)


def test_rows_go_to_python_only_where_spark_cannot_sketch_them_as_well(ids, nodes):
    def in_python(*arguments, **options):
        return nodes(hll.sketch(ids, *arguments, **options), "MapInArrow") > 0

    assert in_python("id", by="group") != CHECKS_BYTES
    assert not in_python("id", precision=21)
    assert in_python("id", by="group", precision=15)
    assert in_python({"sketch": "id", "double": F.lit(0.5)})
    assert in_python(["id", "id"])


@pytest.mark.skipif(not CHECKS_BYTES, reason="Spark 3.5 has no such check")
@pytest.mark.parametrize(("limit", "maps"), [("2147483647", 2), ("2147483647b", 2), ("1g", 0)])
def test_groups_take_the_arrow_route_when_the_byte_check_is_off(
    spark, ids, nodes, session_settings, limit, maps
):
    usual = hll.sketch(ids, "id", by="group")
    session_settings(BYTE_LIMIT, limit)
    settings = spark.conf.getAll
    found = hll.sketch(ids, "id", by="group")
    assert nodes(found, "MapInArrow") == maps
    assert nodes(hll.sketch(ids, "id"), "MapInArrow") == 0
    assert_equal_results(found, usual)
    assert spark.conf.getAll == settings


def test_the_common_plans_pass_through_python_once(ids, nodes):
    estimate, bounds = H.estimate("sketch"), H.bounds("sketch")
    whole, groups = hll.sketch(ids, "id"), ids.groupBy("group")
    assert nodes(whole, "EvalPython") == 1
    assert nodes(hll.count_distinct(ids, "id"), "EvalPython") == 1
    # On Connect, the canonical form keeps its own pass.
    for plan in whole.select(estimate), groups.agg(H.estimate(H.sketch_agg("id"))):
        assert nodes(plan, "EvalPython") == 1 + ON_CONNECT
    # So it does on Spark 3.5, for a sketch that is used twice.
    for plan in whole.select(estimate, bounds), whole.withColumn("estimate", estimate):
        assert nodes(plan, "EvalPython") == 1 + (ON_CONNECT or SPARK_VERSION < (4, 0))
        assert nodes(plan, "hll_canonical") <= 1 + ON_CONNECT


def test_the_arrow_route_counts_without_another_pass(ids, nodes):
    counts = hll.count_distinct(ids, ["id", "group"], by="group")
    assert (nodes(counts, "MapInArrow"), nodes(counts, "EvalPython")) == (2, 0)


@pytest.mark.parametrize("size", [0, 5, 900])
def test_a_function_of_a_new_sketch_gives_what_it_gives_of_a_stored_one(spark, ids, size):
    def results(sketches):
        return sketches.select(
            H.estimate("sketch"),
            H.bounds("sketch"),
            H.merge("sketch", "sketch"),
            H.downsize("sketch", 12),
            H.joint("sketch", "sketch"),
            H.key("sketch", F.lit(1)),
        )

    kept = table(spark, [(stored(range(size), 12),)], "sketch binary")
    new = hll.sketch(ids.where(F.col("id") < size), "id", precision=12)
    assert only(results(new)) == only(results(kept))


@needs_classic
@pytest.mark.parametrize(
    "analysis",
    [
        lambda df: hll.rolling(df, "day", periods=2, unit="week", by="group", fill=True),
        lambda df: hll.cumulative(df, "day", unit="week", by="group"),
        lambda df: hll.growth(df, "day", unit="week", by="group"),
        lambda df: hll.retention(df, "day", periods=[0, 2], unit="week", by="group"),
    ],
)
def test_a_small_table_is_spared_a_shuffle(spark, tmp_path, monkeypatch, nodes, analysis):
    days = [n for n in range(42) if not 14 <= n < 21]
    data = [
        (group, dt.date(2024, 1, 1) + dt.timedelta(n), stored(range(50 * n, 70 * n), 10))
        for group in ("a", None)
        for n in [*days, *days[::5]]
    ]
    table(spark, data, "group string, day date, sketch binary").write.parquet(f"{tmp_path}/t")
    sketches = spark.read.parquet(f"{tmp_path}/t")
    small = analysis(sketches)
    monkeypatch.setattr(inputs, "_SMALL_TABLE_BYTES", 0)
    large = analysis(sketches)
    assert nodes(small, "Exchange") < nodes(large, "Exchange")
    assert len(assert_equal_results(small, large)) >= 2 * 5
