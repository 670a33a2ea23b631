import datetime as dt
import math
from decimal import Decimal
from types import MappingProxyType

import pytest
from chispa import assert_df_equality
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.reference import hll8_registers
from tests.support import needs_collations, only, rows, stored, table

pytestmark = pytest.mark.portable


def through_arrow(df, key, **options):
    """`hll.sketch`, with one more key that Spark's aggregate cannot take."""
    keys = key if isinstance(key, dict) else {"sketch": key}
    return hll.sketch(df, keys | {"double": F.lit(0.5)}, **options).drop("double")


both_routes = pytest.mark.parametrize("sketch", [hll.sketch, through_arrow])


@pytest.mark.parametrize("precision", [7, 12])
@pytest.mark.slow
def test_same_registers_as_spark_on_both_sides_of_each_change_of_form(spark, precision):
    sizes = F.explode(F.array(*map(F.lit, [1, 7, 8, 9, 384, 385, 9000])))
    values = spark.range(1).select(sizes.alias("size"))
    values = values.withColumn("n", F.explode(F.sequence(F.lit(1), "size"))).repartition(3)
    keys = {
        "int": F.col("n") - 5,
        "long": F.col("n") * 2**40,
        "string": F.concat(F.lit("é😀 a key of two blocks "), "n"),
        "binary": F.unhex(F.md5(F.col("n").cast("string"))),
    }
    ours = through_arrow(values, keys, by="size", precision=precision)
    assert rows(ours) == rows(hll.sketch(values, keys, by="size", precision=precision))
    theirs = values.groupBy("size").agg(*(F.hll_sketch_agg(k, precision) for k in keys.values()))
    for our_row, their_row in zip(rows(ours), rows(theirs), strict=True):
        for mine, other in zip(our_row[1:], their_row[1:], strict=True):
            assert hll.Sketch.from_bytes(mine).registers.tolist() == hll8_registers(other).tolist()
            assert hll.Sketch.from_bytes(other).to_bytes() == mine


def test_spark_reads_and_merges_our_bytes(spark):
    sizes = [0, 5, 300, 50_000]
    ours = table(spark, [(size, stored(range(size))) for size in sizes], "size int, s binary")
    for size, estimate in rows(ours.select("size", F.hll_sketch_estimate("s"))):
        assert abs(estimate - size) <= 3 * 1.04 / 128 * size
    (union,) = only(ours.agg(F.hll_union_agg("s")))
    assert hll.Sketch.from_bytes(union).to_bytes() == stored(range(50_000))


def test_same_bytes_under_any_partitioning_and_route(spark, session_settings):
    session_settings("spark.sql.execution.arrow.maxRecordsPerBatch", "700")
    values = spark.range(20_000).selectExpr("id % 6000 AS n", "id % 7 AS g", "0 AS one")
    expected = (stored(range(6000)),)
    assert only(hll.sketch(values, "n")) == expected
    assert only(hll.sketch(values.repartition(3), F.col("n").cast("double"))) == expected
    for sketch in (hll.sketch, through_arrow):
        assert only(sketch(values.orderBy(F.desc("n")), "n", by="one").drop("one")) == expected
        assert only(hll.merge(sketch(values, "n", by="g"))) == expected


@pytest.mark.parametrize("precision", [4, 10, 14])
def test_routes_agree_on_many_groups_of_which_some_partitions_hold_only_nulls(spark, precision):
    values = spark.range(0, 120_000, 1, 4).selectExpr(
        "int(pow(id % 997 / 997, 8) * 300) AS g", "IF(id div 30000 % 2 = 0, NULL, id) AS n"
    )
    values = values.selectExpr("g", "IF(g % 5 = 4, NULL, n) AS n").withMetadata("g", {"a": "note"})
    ours = through_arrow(values, "n", by="g", precision=precision)
    theirs = hll.sketch(values, "n", by="g", precision=precision)
    assert ours.schema == theirs.schema
    assert rows(ours) == rows(theirs)


@pytest.mark.slow
@pytest.mark.older_client
def test_every_key_type_hashes_as_in_memory(spark, session_settings):
    moment = dt.datetime(2024, 3, 31, 1, 30, tzinfo=dt.timezone.utc)
    cases = {
        "tinyint": ("5Y", 5),
        "large": ("9007199254740993L", 2**53 + 1),
        "float": ("1.5F", 1.5),
        "double": ("5.0D", 5),
        "zero": ("-0.0D", 0),
        "nan": ("double('NaN')", math.nan),
        "decimal": ("1.50BD", Decimal("1.5")),
        "boolean": ("true", True),
        "date": ("DATE'2024-03-31'", moment.date()),
        "instant": ("TIMESTAMP'2024-03-31 01:30:00Z'", moment),
        "wall": ("TIMESTAMP_NTZ'2024-03-31 01:30:00'", moment.replace(tzinfo=None)),
        "interval": ("INTERVAL 2 HOURS", dt.timedelta(hours=2)),
        "array": ("array(1, NULL)", [1, None]),
        "struct": ("struct('a' AS x, int(NULL) AS y)", {"x": "a", "y": None}),
        "void": ("NULL", None),
        "blank": ("''", None),
    }
    session_settings("spark.sql.session.timeZone", "Asia/Kolkata")
    keys = {name: F.expr(f"IF(id = 0, NULL, {sql})") for name, (sql, _) in cases.items()}
    keys["composite"] = [F.lit("a"), F.expr("IF(id = 0, NULL, 1)")]
    expected = [*(stored([value]) for _, value in cases.values()), stored([("a", 1)])]
    values = spark.range(0, 2, 1, 1)
    assert only(hll.sketch(values, keys)) == tuple(expected)
    hash_preimages = [H.key(*key) if isinstance(key, list) else H.key(key) for key in keys.values()]
    assert only(values.agg(*map(H.sketch_agg, hash_preimages))) == tuple(expected)


def test_invalid_utf8_keeps_its_bytes_on_both_routes(spark):
    values = spark.range(2).select(F.unhex(F.hex(F.col("id") + 254)).cast("string").alias("s"))
    expected = stored([b"\xfe", b"\xff"])
    assert only(hll.sketch(values, "s")) == (expected,)
    assert only(through_arrow(values, "s", by=F.lit(1))) == (1, expected)


@pytest.mark.parametrize(
    "label",
    [
        "array(0.0D, -0.0D, double('NaN'), -double('NaN'), NULL, 1.5D)[id % 6]",
        "struct(IF(id % 3 = 0, NULL, id % 2) AS a, array(IF(id < 9, -0.0D, 0.0D)) AS b)",
        pytest.param("collate(array('a', 'A', 'b')[id % 3], 'UTF8_LCASE')", marks=needs_collations),
        pytest.param(
            "struct(array(collate(array('a', 'A', 'b')[id % 3], 'UTF8_LCASE')) AS a)",
            marks=needs_collations,
        ),
    ],
)
def test_groups_are_those_of_group_by(spark, label):
    values = spark.range(60).selectExpr("id", f"{label} AS g", "timestamp_seconds(id % 5) AS t")
    exact = values.groupBy("g", "t").agg(F.count_distinct("id"))
    ours = through_arrow(values, "id", by=["g", "t"]).withColumn("sketch", H.estimate("sketch"))
    assert ours.dtypes[:2] == exact.dtypes[:2]

    # Which spelling names a collated group, or a nested zero, is as arbitrary as in Spark.
    def spelled(df):
        return sorted(repr(row).lower().replace("[-0.0]", "[0.0]") for row in rows(df))

    assert spelled(ours) == spelled(exact)


def test_grouping_columns_of_every_type_come_back_as_they_went(spark):
    labels = [
        *(
            "tinyint(n)",
            "float(n)",
            "n / 3.00BD",
            "n > 0",
            "repeat('é', n)",
            "unhex(hex(n))",
            "NULL",
        ),
        *("date_from_unix_date(n)", "make_timestamp_ntz(2024, 1, 1, n, 0, 0)"),
        *("make_dt_interval(n)", "array(timestamp_seconds(n))", "array(struct(array(n) AS a))"),
    ]
    values = spark.range(40).selectExpr("id", "int(nullif(id % 4, 3)) AS n")
    values = values.selectExpr("id", *(f"{sql} AS g{i}" for i, sql in enumerate(labels)))
    by = values.columns[1:]
    ours = through_arrow(values, "id", by=by).withColumn("sketch", H.estimate("sketch"))
    assert rows(ours) == rows(values.groupBy(*by).agg(F.count_distinct("id")))


@pytest.mark.slow
@both_routes
def test_nothing_counted(spark, sketch):
    values = table(spark, [("a", None), ("b", 1)], "g string, n int")
    sketches = sketch(values, "n", by="g", precision=10)
    assert rows(sketches) == [("a", stored([], 10)), ("b", stored([1], 10))]
    assert only(hll.merge(sketches)) == (stored([1], 10),)
    nothing = values.where("false")
    assert rows(sketch(nothing, "n", by="g")) == rows(sketch(nothing, "n", by=F.lit(1))) == []
    assert only(hll.count_distinct(nothing, "n")) == (0, 0, 0)
    assert only(hll.sketch(nothing, ["g", "n"], precision=9)) == (stored([], 9),)
    assert only(hll.merge(sketches.where("g = 'z'"))) == (stored([]),)


def test_merge_of_several_columns_with_nulls_and_mixed_precisions(spark):
    data = [
        (1, stored(range(3000)), None),
        (1, stored([-1], 10), None),
        (1, stored([], 4), None),
        (None, None, stored([5], 16)),
    ]
    sketches = spark.createDataFrame(data, "g int, x binary, y binary")
    expected = [(1, stored(range(-1, 3000), 10), stored([])), (None, stored([]), stored([5], 16))]
    assert rows(hll.merge(sketches, ["x", "y"], by="g")) == expected


@pytest.mark.parametrize("key", ["sketch", ["sketch", "_0"]])
def test_awkward_names(spark, key):
    names = ["a.b", "c d", "e`f", "Case", "sketch", "_0", "starts"]
    values = table(spark, [tuple(range(7))], names).withColumn("s", F.struct(F.lit(9).alias("x")))
    by = ["a.b", "`c d`", "e`f", "case", "_0", "starts", "s.x"]
    result = values.transform(hll.count_distinct, key, by=by)
    columns = ["a.b", "c d", "e`f", "case", "_0", "starts", "x", "estimate", "lower", "upper"]
    assert result.columns == columns
    assert not any(field.metadata for field in result.schema)
    assert only(result) == (0, 1, 2, 3, 5, 6, 9, 1, 1, 1)


def test_a_table_of_sketches_joins_with_itself(spark):
    sketches = hll.sketch(spark.range(30), F.col("id") % 20, by=(F.col("id") >= 15).alias("late"))
    pairs = sketches.alias("x").join(sketches.alias("y"), F.col("x.late") < F.col("y.late"))
    shared = pairs.select(H.intersection_size("x.sketch", "y.sketch").alias("n"))
    assert_df_equality(shared, spark.createDataFrame([(10,)], "n long"))


@both_routes
def test_large_arrow_types(spark, session_settings, sketch):
    session_settings("spark.sql.execution.arrow.useLargeVarTypes", "true")
    values = spark.range(10).selectExpr("string(id) AS s", "'x' AS g")
    assert only(sketch(values, "s", by="g")) == ("x", stored(map(str, range(10))))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda df: hll.sketch(df, "usr"), ValueError, "did you mean 'user'"),
        (lambda df: hll.sketch(df, "user", by="zzz"), ValueError, "choose from"),
        (lambda df: hll.sketch(df, F.col("zzz")), ValueError, "zzz"),
        (lambda df: hll.sketch(df, "*"), ValueError, "by name"),
        (lambda df: hll.sketch(df, []), ValueError, "key is empty"),
        (lambda df: hll.sketch(df, 5), TypeError, "column name"),
        (lambda df: hll.sketch(df, F.array("m")), TypeError, "map_entries"),
        (lambda df: hll.sketch(df, "user", by="m"), TypeError, "group column 'm'"),
        (lambda df: hll.sketch(df, F.expr("INTERVAL 1 YEAR")), TypeError, "cast it"),
        (lambda df: hll.sketch(df, "user", precision=22), ValueError, "from 4 to 21"),
        (lambda df: hll.sketch(df, {"User": "user"}, by="user"), ValueError, "alias"),
        (lambda df: hll.sketch([1], "user"), TypeError, "hll.Sketch"),
        (lambda df: hll.merge(df, "user"), TypeError, "hll.sketch"),
        (lambda df: hll.count_distinct(df, "user", confidence=95), ValueError, "0.95"),
        pytest.param(
            lambda df: hll.sketch(df, F.collate(F.lit("a"), "UTF8_LCASE")),
            *(TypeError, "H.sketch_agg"),
            marks=needs_collations,
        ),
    ],
)
def test_mistakes_fail_at_the_call(spark, call, error, message):
    with pytest.raises(error, match=message):
        call(spark.range(1).selectExpr("id AS user", "map(1, 2) AS m"))


def test_a_stream_is_pointed_to_the_column_aggregate(spark):
    with pytest.raises(ValueError, match=r"H\.sketch_agg"):
        hll.sketch(spark.readStream.format("rate").load(), "value")


@pytest.mark.portable
def test_count_distinct_takes_several_keys_in_any_mapping(spark):
    events = spark.range(40).selectExpr("id", "id % 2 AS g", "id % 6 AS page")
    for key, size in (("page", 3), (["page", F.lit(1.5)], 3)):  # One for each route.
        keys = MappingProxyType({"users": "id", "pages": key})
        counts = hll.count_distinct(events, keys, by="g")
        assert counts.columns[:5] == ["g", "users", "users_lower", "users_upper", "pages"]
        assert rows(counts) == [(g, 20, 20, 20, size, size, size) for g in (0, 1)]
    assert rows(hll.count_distinct(events.limit(0), {"n": "id"})) == [(0, 0, 0)]
    with pytest.raises(ValueError, match="two columns named 'n_lower'"):
        hll.count_distinct(events, {"n": "id", "n_lower": "page"})
