"""Encodings, logical types, and schemas that drift between files: as Spark reads them."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import (
    ON_CONNECT,
    READS_VERSION_2,
    SPARK_VERSION,
    assert_direct,
    assert_same_as_spark,
    is_read_directly,
    needs_classic,
    only,
    rows,
    stored,
    write,
)

portable = pytest.mark.portable


@pytest.mark.slow
@portable
def test_files_of_sparks_version_2_writer(spark, tmp_path):
    columns = [
        "format_string('user-%08d', id) AS user",
        "id",
        "id % 3 = 0 AS flag",
        "id * 1e20BD x",
    ]
    writer = spark.range(0, 50_000, 1, 1).selectExpr(*columns).write
    writer.option("parquet.writer.version", "v2").parquet(str(tmp_path / "t"))
    ((users, *_),) = assert_same_as_spark(
        spark, tmp_path / "t", {f"s{n[0]}": n for n in ["user", "id", "flag", "x"]}
    )
    assert users == stored([f"user-{number:08}" for number in range(50_000)])


@portable
def test_a_version_2_page_of_nulls(spark, tmp_path):
    writer = spark.range(0, 9, 1, 1).selectExpr("id", "double(NULL) AS x").write
    writer.option("parquet.writer.version", "v2").parquet(str(tmp_path / "t"))
    found = assert_same_as_spark(spark, tmp_path / "t", "id", "x", direct=READS_VERSION_2)
    assert found == [(None, stored(range(9)))]


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_short_strings_in_every_encoding(spark, tmp_path, encoding):
    options = {"use_dictionary": False, "column_encoding": encoding}
    write(tmp_path / "a.parquet", options, s=pa.array(["a", "b", None] * 999).dictionary_encode())
    found = hll.sketch_parquet(spark, tmp_path, "s", by="s")
    assert is_read_directly(found)
    assert rows(found) == [("a", stored(["a"])), ("b", stored(["b"])), (None, stored([]))]


@portable
def test_the_arrow_schema_in_a_file_is_ignored(spark, tmp_path):
    coded = pa.array(["DE", "FR"]).dictionary_encode()
    columns = {
        "geo": pa.StructArray.from_arrays([coded], ["country"]),
        "tags": pa.ListArray.from_arrays([0, 2, 2], coded),
        "pair": pa.array([[1, 2], [3, 4]], pa.list_(pa.int8(), 2)),
        "day": pa.array([dt.date(2024, 1, 1), None], pa.date64()),
        "wide": pa.array([Decimal(1), Decimal(2)], pa.decimal256(10, 2)),
        "span": pa.array([[5], None], pa.list_(pa.duration("s"))),
        "nothing": pa.nulls(2),
        "text": ["ARROW:schema"] * 2,
    }
    write(tmp_path / "a.parquet", **columns)
    assert_same_as_spark(spark, tmp_path, {f"s_{n}": n for n in columns}, by=list(columns))


@needs_classic
def test_logical_types_and_old_lists_of_other_writers(spark, tmp_path):
    java = spark._jvm.org.apache
    message = java.parquet.schema.MessageTypeParser.parseMessageType(
        """message m {
          required int32 user; required binary kind (ENUM); optional binary doc (JSON);
          optional binary raw (BSON); repeated int32 plain; optional binary price (DECIMAL(30, 2));
          optional group old (LIST) { repeated binary array (ENUM); }
          repeated group pairs { required int32 a; }
        }"""
    )
    row = java.parquet.example.data.simple.SimpleGroup(message).append("user", 1)
    row.append("kind", "CLICK").append("doc", "{}").append("raw", "x").append("price", "0")
    row.append("plain", 4).append("plain", 5).addGroup("old").append("array", "A")
    row.addGroup("pairs").append("a", 7)
    path = java.hadoop.fs.Path(str(tmp_path / "a.parquet"))
    writer = (
        java.parquet.hadoop.example.ExampleParquetWriter.builder(path).withType(message).build()
    )
    writer.write(row)
    writer.close()
    by = ["kind", "doc", "raw", "price", "plain", "old", "pairs"]
    ((kind, *_),) = assert_same_as_spark(spark, tmp_path, "user", by=by)
    assert kind == "CLICK"
    assert_direct(spark.read.parquet(str(tmp_path)), "user", by=by)


def test_text_that_is_not_utf8_is_counted_by_its_bytes(spark, tmp_path):
    write(tmp_path / "a.parquet", s=pa.array([b"\xff", b"\xfe", b"a"]).view(pa.string()))
    write(tmp_path / "b.parquet", s=pa.array([b"\xfd"], pa.binary()))
    found = assert_same_as_spark(spark, tmp_path, "s", where=[("s", ">", "a")], condition="s > 'a'")
    assert found == [(stored([b"\xff", b"\xfe", b"\xfd"]),)]


@portable
@pytest.mark.parametrize(("merges", "count"), [("true", 51), ("false", 1)])
def test_a_struct_that_gains_a_field(spark, tmp_path, session_settings, merges, count):
    session_settings("spark.sql.parquet.mergeSchema", merges)
    write(tmp_path / "a.parquet", device=[{"os": "x"}])
    write(tmp_path / "b.parquet", device=[{"serial": n, "os": "x"} for n in range(50)])
    ((sketch,),) = assert_same_as_spark(spark, tmp_path, "device")
    assert round(hll.Sketch.from_bytes(sketch).estimate()) == count


def test_merged_schemas_have_the_columns_of_every_file(spark, tmp_path, session_settings):
    session_settings("spark.sql.parquet.mergeSchema", "true")
    for number in range(40):
        rare = {"rare": [[{"a": 1, "b": 2}]]} if number == 1 else {"rare": [[{"a": 1}]]}
        write(tmp_path / f"{number:02}.parquet", n=[number], **rare)
    assert len(assert_same_as_spark(spark, tmp_path, "n", by="rare")) == 2


def test_merged_decimals_get_the_larger_precision(spark, tmp_path, session_settings):
    session_settings("spark.sql.parquet.mergeSchema", "true")
    write(tmp_path / "a.parquet", x=pa.array([Decimal("1.5")], pa.decimal128(3, 1)))
    write(tmp_path / "b.parquet", x=pa.array([Decimal("1234.5")], pa.decimal128(5, 1)))
    found = hll.sketch_parquet(spark, tmp_path, "x", by="x")
    assert found.schema["x"].dataType == spark.read.parquet(str(tmp_path)).schema["x"].dataType
    assert [x for x, _ in rows(found)] == [Decimal("1.5"), Decimal("1234.5")]


@portable
def test_a_file_that_lacks_every_field_of_a_struct(spark, tmp_path):
    write(tmp_path / "a.parquet", n=[0], s=[{"a": 1}])
    write(tmp_path / "b.parquet", n=[1, 2], s=[{"b": 1}, None])
    found = assert_same_as_spark(spark, tmp_path, "n", by="s")
    assert len(found) == (3 if SPARK_VERSION >= (4, 1) else 2)


def test_a_summary_file_gives_the_schema(spark, tmp_path):
    write(tmp_path / "a.parquet", n=[1], s=[{"a": 1}])
    write(tmp_path / "b.parquet", n=[2], s=[{"a": 1, "b": 2}])
    pq.write_metadata(pq.read_schema(tmp_path / "b.parquet"), tmp_path / "_common_metadata")
    assert len(assert_same_as_spark(spark, tmp_path, "n", by="s")) == 2


def test_a_field_is_read_although_its_struct_also_holds_a_map(spark, tmp_path):
    kind = pa.struct([("tags", pa.map_(pa.string(), pa.int8())), ("id", pa.int64())])
    write(tmp_path / "a.parquet", s=pa.array([{"tags": [("a", 1)], "id": 5}], kind), z=[1])
    assert assert_same_as_spark(spark, tmp_path, "s.id", by="z") == [(1, stored([5]))]


@pytest.mark.parametrize(
    ("later", "direct"),
    [(pa.array([dt.date(1970, 1, 3)]), False), (pa.array([2], pa.int8()), True)],
)
def test_a_later_file_with_another_number_type_is_read_as_by_spark(spark, tmp_path, later, direct):
    write(tmp_path / "a.parquet", n=pa.array([1], pa.int32()))
    write(tmp_path / "b.parquet", n=later)
    assert assert_same_as_spark(spark, tmp_path, "n", direct=direct) == [(stored([1, 2]),)]


@pytest.mark.slow
@portable
@pytest.mark.parametrize("timestamps", ["INT96", "TIMESTAMP_MICROS"])
def test_spark_reads_its_legacy_calendar(spark, tmp_path, session_settings, timestamps):
    session_settings("spark.sql.parquet.outputTimestampType", timestamps)
    for kind in ("datetime", "int96"):
        session_settings(f"spark.sql.parquet.{kind}RebaseModeInWrite", "LEGACY")
    values = "DATE'1000-01-01' AS old, DATE'2000-01-01' AS new, TIMESTAMP'1000-01-01' AS at"
    spark.sql(f"SELECT {values}").write.parquet(str(tmp_path / "t"))
    assert_same_as_spark(spark, tmp_path / "t", "new")
    for name in ("old", "at"):
        assert_same_as_spark(spark, tmp_path / "t", name, by=name, direct=False)


def test_a_task_refuses_early_dates_that_the_driver_did_not_see(spark, tmp_path):
    for number in range(40):
        day = dt.date(1000 if number == 1 else 2000, 1, 1)
        table = pa.table({"day": [day]}, metadata={"org.apache.spark.version": "2.4.8"})
        pq.write_table(table, tmp_path / f"{number:02}.parquet")
    with pytest.raises(Exception, match=r"01\.parquet.*legacy calendar.*without direct"):
        rows(hll.sketch_parquet(spark, tmp_path, "day"))


@portable
def test_types_that_spark_lacks_are_still_read(spark, tmp_path):
    write(tmp_path / "a.parquet", at=pa.array([1000], pa.timestamp("ns")))
    assert only(hll.sketch_parquet(spark, tmp_path, "at")) == (stored([1]),)


@portable
def test_spark_reads_a_column_that_has_a_default(spark, tmp_path):
    default = {"EXISTS_DEFAULT": "7", "CURRENT_DEFAULT": "7"}
    first = spark.range(1).select("id", F.col("id").alias("n", metadata=default))
    first.write.parquet(str(tmp_path / "d=1"))
    write(tmp_path / "d=2/a.parquet", id=[1])
    found = assert_same_as_spark(spark, tmp_path, "n", direct=not ON_CONNECT)
    assert found == [(stored([0, 7]),)]


@portable
@pytest.mark.parametrize("value", [" 1", "0x1p3"])
def test_spark_types_a_partition_value_that_only_java_parses(spark, tmp_path, value):
    write(tmp_path / f"d={value}/a.parquet", n=[1])
    ((label, _),) = assert_same_as_spark(spark, tmp_path, "n", by="d", direct=not ON_CONNECT)
    assert isinstance(label, float)


def test_the_error_for_a_rare_column_says_how_to_find_it(spark, tmp_path, session_settings):
    for number in range(40):
        write(tmp_path / f"{number:02}.parquet", **{"rare" if number == 1 else "n": [number]})
    with pytest.raises(ValueError, match=r"no column 'rare'.*16 sampled files.*mergeSchema"):
        hll.sketch_parquet(spark, tmp_path, "rare")
    session_settings("spark.sql.parquet.mergeSchema", "true")
    assert assert_same_as_spark(spark, tmp_path, "rare") == [(stored([1]),)]
