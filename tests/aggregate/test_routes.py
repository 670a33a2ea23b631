"""Which plan a call gets. Every plan gives the same result, so only these tests tell them apart."""

import logging
import re

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import (
    SPARK_VERSION,
    assert_equal_results,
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


def test_sketching_and_counting_pass_through_python_once(ids, nodes):
    assert nodes(hll.sketch(ids, "id"), "EvalPython") == 1
    assert nodes(hll.count_distinct(ids, "id"), "EvalPython") == 1


def test_the_log_says_which_route_was_taken_and_why(ids, caplog):
    def logged(call, *arguments, **options):
        caplog.clear()
        with caplog.at_level(logging.INFO, "spark_hll"):
            call(ids, *arguments, **options)
        return " | ".join(caplog.messages)

    assert re.match("Route: Spark's hll_sketch_agg.*no groups", logged(hll.sketch, "id"))
    assert re.match("Route: the Arrow.*composite", logged(hll.count_distinct, ["id", "group"]))
    assert re.match(
        "Route: the Arrow.*above 14", logged(hll.sketch, "id", by="group", precision=15)
    )
    with pytest.warns(UserWarning, match="no effect") as caught:
        messages = logged(hll.sketch, "id", direct=True)
    reason = str(caught.pop(UserWarning).message).partition("the rows: ")[2]
    assert f"No direct read: {reason} | Route: Spark's" in messages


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
