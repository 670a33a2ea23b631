"""Our functions share a worker with the user's UDFs, and neither changes the other's result."""

import gc
from collections.abc import Iterator

import pandas as pd
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import only, rows, stored, table

pytestmark = pytest.mark.portable


@pytest.fixture(scope="module")
def names(spark):
    """Three spellings of two names, and `clean`, which lowers its Series in place."""

    @F.pandas_udf("string")
    def clean(values: pd.Series) -> pd.Series:
        values[:] = values.str.lower()
        return values

    hll.register(spark)
    spark.udf.register("clean", clean)
    return table(spark, [("Ann",), ("ANN",), ("Bob",)], "name string")


def sketch_of_keys(df, key):
    return only(df.select(key.alias("key")).agg(H.sketch_agg("key")))[0]


def test_cleaning_in_place_counts_if_it_feeds_the_key(names):
    for key in (H.key(F.expr("clean(name)")), F.expr("hll_key(clean(name))")):
        assert sketch_of_keys(names, key) == stored(["ann", "bob"])
    assert only(names.selectExpr("hll_agg(clean(name))")) == (stored(["ann", "bob"]),)


def test_cleaning_in_place_does_not_count_if_it_only_runs_beside_the_key(names):
    for key in (H.key("name"), F.expr("hll_key(name)")):
        both = names.select(F.expr("clean(name)").alias("cleaned"), key.alias("key"))
        assert only(both.agg(F.max("cleaned"), H.sketch_agg("key"))) == (
            "bob",
            stored(["Ann", "ANN", "Bob"]),
        )


def test_a_sketch_that_is_replaced_in_place(spark):
    replacement = stored([1])

    @F.pandas_udf("binary")
    def fill(sketches: pd.Series) -> pd.Series:
        sketches[sketches.isna()] = replacement
        return sketches

    sketches = table(spark, [(0, None), (1, stored([1, 2]))], "id int, s binary")
    assert rows(sketches.select("id", H.estimate(fill("s")))) == [(0, 1), (1, 2)]
    beside = sketches.select("id", fill("s").isNull(), H.estimate("s"))
    assert rows(beside) == [(0, False, None), (1, False, 2)]


@pytest.mark.parametrize(
    "value", ["timestamp_seconds(id)", "array(string(id))", "IF(id = 1, NULL, double(id / 2))"]
)
def test_keys_that_pandas_would_change_can_come_from_a_users_udf(spark, names, value):
    values = spark.range(5, numPartitions=1).selectExpr(f"{value} AS v")
    dtype = values.schema["v"].dataType

    @F.pandas_udf(dtype)
    def unchanged(series: pd.Series) -> pd.Series:
        return series

    @F.pandas_udf(dtype)
    def without_first(series: pd.Series) -> pd.Series:
        series = series.copy()
        series.iloc[0] = None
        return series

    @F.pandas_udf(dtype)
    def batches(series: Iterator[pd.Series]) -> Iterator[pd.Series]:
        yield from series

    spark.udf.register("unchanged", unchanged)
    (expected,) = only(hll.sketch(values, "v"))
    for key in (H.key(unchanged("v")), H.key(batches("v")), F.expr("hll_key(unchanged(v))")):
        assert sketch_of_keys(values, key) == expected
    (fewer,) = only(hll.sketch(values.offset(1), "v"))
    assert sketch_of_keys(values, H.key(without_first("v"))) == fewer != expected


def test_the_garbage_collector_of_a_worker_is_left_alone(spark):
    def collector(batches):
        for _ in batches:
            ours = [call for call in gc.callbacks if "spark_hll" in repr(call)]
            yield pd.DataFrame({"callbacks": [len(ours)], "frozen": [gc.get_freeze_count()]})

    @F.pandas_udf("long")
    def frozen(values: pd.Series) -> pd.Series:
        return pd.Series([gc.get_freeze_count()] * len(values))

    counts = hll.count_distinct(spark.range(99), ["id", "id"], by=(F.col("id") % 9).alias("g"))
    in_same_task = hll.merge(hll.sketch(spark.range(9), "id")).select(frozen(H.estimate("sketch")))
    assert only(in_same_task)[0] < 5000  # Python itself freezes a few hundred objects.
    later = rows(counts.mapInPandas(collector, "callbacks long, frozen long"))
    assert {callbacks for callbacks, _ in later} == {0}
