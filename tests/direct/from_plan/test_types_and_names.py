"""Names, metadata, casts and stored types that `direct=True` must understand or else refuse."""

import datetime as dt

import pyarrow as pa
import pytest
from pyspark.sql import functions as F
from pyspark.sql import types as T

import spark_hll as hll
from spark_hll.direct.from_plan import file_source
from tests.support import (
    SPARK_VERSION,
    assert_direct,
    assert_fallback,
    assert_same_as_spark,
    needs_classic,
    stored,
    write,
)

pytestmark = needs_classic
portable = pytest.mark.portable


@pytest.fixture
def parquet(spark, tmp_path):
    def saved(*columns, partitions=()):
        rows = spark.range(0, 60, 1, 1).selectExpr("id", *columns)
        rows.write.partitionBy(*partitions).parquet(str(tmp_path / "t"))
        return spark.read.parquet(str(tmp_path / "t"))

    return saved


@pytest.fixture
def table_on(spark, tmp_path):
    """A table of the catalog on the files in `tmp_path`: only there are CHAR columns allowed."""

    def create(columns):
        spark.sql(f"CREATE TABLE typed ({columns}) USING parquet LOCATION '{tmp_path}'")
        return spark.table("typed")

    yield create
    spark.sql("DROP TABLE IF EXISTS typed")


@portable
def test_names_in_another_letter_case(parquet):
    df = parquet("id % 7 UserId", "struct(id % 3 Os, 1 V) Dev", "id % 2 Day", partitions=["Day"])
    kept = df.where("USERID > 0 AND (day = 1 OR dev.OS = 2)")
    assert len(assert_direct(kept, ["userid", "ID"], ["DAY", "DEV.os"])) == 4
    assert_direct(df.where("DEV IS NOT NULL"), "dev", "dEV.v")


def test_names_that_differ_only_in_letter_case(parquet, session_settings):
    session_settings("spark.sql.caseSensitive", "true")
    df = parquet("id % 2 n", "id % 3 N")
    assert assert_direct(df.where("n = 1"), "N") == [(stored(range(3)),)]


@pytest.mark.slow
@pytest.mark.skipif(SPARK_VERSION < (4, 0), reason="VARIANT came in Spark 4")
def test_fields_of_a_variant_are_left_to_spark(parquet):
    doc = "to_variant_object(named_struct('n', id % 40))"
    df = parquet(f"{doc} AS v", f"struct({doc} AS v, id % 2 AS n) AS s")
    for column in ("v", "s.v"):
        field = F.expr(f"variant_get({column}, '$.n', 'bigint')")
        assert assert_fallback(df, field, reason="variant") == [(stored(range(40)),)]
        assert_fallback(df, "id", field.alias("n"), reason="variant")
        assert_fallback(df.where(field < 3), "id", reason="variant")
        assert_fallback(df.where(f"{column} IS NOT NULL"), "id", reason="variant")
    assert_direct(df, "id", "s.n")


def test_only_the_metadata_that_spark_reserves_is_refused(spark, tmp_path):
    write(tmp_path / "a.parquet", n=[1], s=[{"x": 1}])

    def read(metadata):
        inner = T.StructType().add("x", "long", True, metadata)
        schema = T.StructType().add("n", "long", True, metadata).add("s", inner)
        return spark.read.schema(schema).parquet(str(tmp_path))

    assert_direct(read({"comment": "a number", "PII": True}), "n", "s")
    for column in ("n", "s.x"):
        assert_fallback(read({"__new": 1}), column, reason="the metadata __new")


@portable
def test_a_column_that_sparks_reader_fills_itself(spark, tmp_path):
    write(tmp_path / "a.parquet", n=[5, 6])
    df = spark.read.schema("n long, _tmp_metadata_row_index long").parquet(str(tmp_path))
    assert_fallback(df, "_tmp_metadata_row_index", reason="metadata column")


@pytest.mark.slow
@portable
def test_casts_between_intervals(parquet):
    wait = "make_dt_interval(0, int(id), 7, 1.5)"
    df = parquet(f"{wait} wait", f"cast({wait} AS interval day) days", f"array({wait}) waits")
    for cast in ("wait AS interval day", "wait AS interval minute", "waits AS array<interval day>"):
        assert_fallback(df, F.expr(f"cast({cast})"), reason="CAST")
    assert_fallback(df.where("cast(wait AS interval day) = days"), "id", reason="CAST")
    assert_direct(df.where("days < wait"), F.expr("cast(days AS interval day to second)"))


@pytest.mark.skipif(SPARK_VERSION < (4, 1), reason="TIME came in Spark 4.1")
def test_precisions_of_time(spark, tmp_path, session_settings):
    session_settings("spark.sql.timeType.enabled", "true")
    write(tmp_path / "a.parquet", t=[dt.time(1, 2, 3, 1001 * n) for n in range(900)])
    df = spark.read.schema("t time(6)").parquet(str(tmp_path))
    assert_direct(df.where("t > TIME'01:02:03.5'"), "t")
    assert_fallback(df, F.expr("cast(t AS time(1))"), reason="CAST")
    assert_fallback(spark.read.schema("t time(1)").parquet(str(tmp_path)), "t", reason="truncate")


@pytest.mark.slow
@portable
@pytest.mark.parametrize("vectorized", ["true", "false"])
def test_structs_and_arrays_of_which_a_file_has_no_leaf(
    spark, parquet, tmp_path, session_settings, vectorized
):
    session_settings("spark.sql.parquet.enableVectorizedReader", vectorized)
    old = "IF(id % 3 = 0, NULL, struct(id AS x))"
    parquet(f"struct({old} AS inn, 1 AS n) AS s", f"array_repeat({old}, int(id % 2)) AS a")
    schema = "id long, s struct<inn: struct<y: long>, n: int>, a array<struct<y: long>>"
    df = spark.read.schema(schema).parquet(str(tmp_path / "t"))
    assert_direct(df, "id", [F.col("s").isNull(), "s.inn.y"])
    assert_direct(df, {"arrays": "a", "structs": "s"}, "s.inn")


@portable
@pytest.mark.parametrize(
    ("dtype", "declared"),
    [("int32", "tinyint"), ("int16", "tinyint"), ("uint32", "int"), ("uint64", "bigint")],
)
def test_integers_beyond_the_given_schema(spark, tmp_path, dtype, declared):
    highest = 2 ** (pa.type_for_alias(dtype).bit_width - (dtype[0] == "i")) - 1
    values = pa.array([1, 300, highest], dtype)
    options = {"use_dictionary": dtype[0] == "i"}  # Spark fails on an unsigned dictionary.
    write(tmp_path / "seen/a.parquet", options, n=values)
    write(tmp_path / "unseen/a.parquet", options | {"write_statistics": False}, n=values)
    reader = spark.read.schema(f"n {declared}")
    assert_fallback(reader.parquet(f"{tmp_path}/seen"), "n", reason="beyond the type")
    assert_direct(reader.parquet(f"{tmp_path}/unseen"), "n", F.col("n") < 0)


@pytest.mark.skipif(SPARK_VERSION < (4, 0), reason="Spark 3.5 does not widen while it reads")
def test_unsigned_integers_that_spark_reads_as_signed(spark, tmp_path):
    write(tmp_path / "a.parquet", n=pa.array([1, 2**32 - 1], pa.uint32()))
    assert_fallback(spark.read.schema("n double").parquet(str(tmp_path)), "n", reason="unsigned")


@portable
@pytest.mark.parametrize("pads_on_read", ["true", "false"])
def test_char_columns(tmp_path, table_on, session_settings, pads_on_read):
    session_settings("spark.sql.readSideCharPadding", pads_on_read)
    texts = [b"", b"a", b"ab ", b"abc", b"abcdef", None]
    others = [*(text.encode() for text in ("é", "€😀", "éééééé")), b"\xe9a", b"\x80\x80", b"a\xf0"]
    for name, values in (("ascii", texts), ("other", texts + others), ("one", [b"a"] * 999)):
        code = pa.array(values, pa.binary()).view(pa.string())
        missing = pa.array([n == 1 for n in range(len(code))])
        nested = pa.StructArray.from_arrays([code, code], ["code", "text"], mask=missing)
        write(tmp_path / f"{name}.parquet", c=code, wide=code, s=nested)
    df = table_on("c char(3), wide char(5), s struct<code: char(2), text: string>, new char(1)")
    keys = {name.replace(".", "_"): name for name in ("c", "wide", "s", "s.code", "s.text", "new")}
    tests = ["c = 'a'", "c = 'abcde'", "c IN ('é', 'abc ')", "c = wide", "s.code > 'a'"]
    by = [F.expr(test).alias(f"test{n}") for n, test in enumerate(tests)]
    assert_direct(df, keys, [F.col("c").cast("binary").alias("raw"), *by])


@pytest.mark.slow
@portable
def test_int96_times_with_the_legacy_mark(spark, tmp_path, session_settings):
    session_settings("spark.sql.parquet.int96RebaseModeInWrite", "LEGACY")
    recent = spark.range(0, 80, 1, 40).selectExpr("id", "timestamp_seconds(id * 9000) AS at")
    recent.write.parquet(str(tmp_path / "t"))
    assert_direct(spark.read.parquet(f"{tmp_path}/t"), "id", F.to_date("at"))
    assert_same_as_spark(spark, tmp_path / "t", "at")
    # One early time in one of the 40 files is enough.
    files = sorted((tmp_path / "t").glob("*.parquet"))
    early = recent.limit(2).withColumn("at", F.expr("TIMESTAMP'1000-01-01 00:00:00'"))
    early.coalesce(1).write.parquet(str(tmp_path / "early"))
    next((tmp_path / "early").glob("*.parquet")).replace(files[1])
    files[1].with_name(f".{files[1].name}.crc").unlink()
    assert_fallback(spark.read.parquet(f"{tmp_path}/t"), "at", reason="very early dates")
    assert_direct(spark.read.parquet(f"{tmp_path}/t"), "id")


@portable
@pytest.mark.parametrize("name", ["_SOURCES", "_SPLIT"])
def test_a_failed_call_into_the_jvm_is_not_blamed_on_the_table(spark, parquet, monkeypatch, name):
    monkeypatch.setattr(file_source, name, "java.lang.String")
    reason = f"JVM failed on Spark {spark.version}.*not your table"
    assert_fallback(parquet(), "id", reason=reason)


def test_a_query_that_spark_cannot_plan_is_not_blamed_on_the_versions(parquet):
    df = parquet("id % 2 AS p", partitions=["p"]).where("assert_true(p > 5) IS NULL")
    with pytest.warns(UserWarning, match="Spark failed to plan"):
        hll.sketch(df, "id", direct=True)
