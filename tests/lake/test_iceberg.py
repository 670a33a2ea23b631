"""Iceberg's own features."""

from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.direct.from_plan import iceberg
from tests.support import assert_direct, assert_fallback, stored, write


def java_table(table):
    util = table.spark._jvm.org.apache.iceberg.spark.Spark3Util
    return util.loadIcebergTable(table.spark._jsparkSession, table.name)


def test_hidden_and_evolved_partitions(create):
    table = create("iceberg", "days(at), bucket(2, user)")
    table.sql("ALTER TABLE {} ADD PARTITION FIELD country")
    table.append()
    table.sql(
        "ALTER TABLE {} DROP PARTITION FIELD days(at)", "ALTER TABLE {} ADD PARTITION FIELD day"
    )
    table.append(start=4000)
    assert_direct(table.df, "id", [F.to_date("at"), "country", "day"])
    assert_direct(table.df.where("at >= '2024-03-10 00:00:00Z' AND country = 'DE'"), "id")
    assert assert_direct(table.df.where("user = 7"), "id") == [(stored(range(1, 5000, 1000)),)]


def test_renamed_widened_dropped_and_added_columns(create, old_iceberg):
    table = create("iceberg", "price")
    table.sql(
        "ALTER TABLE {} RENAME COLUMN user TO spare",
        "ALTER TABLE {} RENAME COLUMN id TO user",
        "ALTER TABLE {} RENAME COLUMN device.os TO system",
        "ALTER TABLE {} ALTER COLUMN user TYPE bigint",
        "ALTER TABLE {} ALTER COLUMN share TYPE double",
        "ALTER TABLE {} ALTER COLUMN price TYPE decimal(20, 2)",
        "ALTER TABLE {} DROP COLUMN day",
        "ALTER TABLE {} ADD COLUMN day date",
    )
    table.append()
    table.sql("ALTER TABLE {} ADD COLUMN device.model string")
    assert assert_direct(table.df.where("day IS NULL AND user < 3"), "user") == [
        (stored(range(3)),)
    ]
    assert_direct(table.df, ["user", "spare"], ["share", "price", "device", "tags", "day"])
    assert_direct(table.df.where("device.system = '1'"), "user", "device.model")
    table.sql(
        "ALTER TABLE {} DROP COLUMN device.system", "ALTER TABLE {} DROP COLUMN device.version"
    )
    check = partial(assert_fallback, reason="has no leaf") if old_iceberg else assert_direct
    check(table.df, "user", "device")


def test_a_column_added_with_a_default(spark, create):
    table = create("iceberg", "", {"format-version": "3"})
    package = spark._jvm.org.apache.iceberg
    text = getattr(package.types, "Types$StringType").get()
    free = package.expressions.Expressions.lit("free")
    java_table(table).updateSchema().addColumn("plan", text, free).commit()
    table.sql("REFRESH TABLE {}")
    table.append("NULL")
    assert [row[0] for row in assert_direct(table.df, "id", "plan")] == ["free", None]


def test_files_added_from_hive_folders(spark, tmp_path):
    write(tmp_path / "land=DE/a.parquet", n=[1, 2], s=[{"x": 1}, None])
    write(tmp_path / "land=FR/a.parquet", s=[{"x": 3}], n=[3])
    columns = "n bigint, s struct<x: bigint>, land string"
    spark.sql(f"CREATE TABLE ice.db.added ({columns}) USING iceberg PARTITIONED BY (land)")
    spark.sql(f"CALL ice.system.add_files('db.added', '`parquet`.`{tmp_path}`')")
    spark.sql("ALTER TABLE ice.db.added RENAME COLUMN n TO user")
    df = spark.table("ice.db.added")
    assert assert_direct(df, "user", "land") == [("DE", stored([1, 2])), ("FR", stored([3]))]
    assert_direct(df.where("land = 'DE' OR s.x = 3"), "user", "s")


def test_spark_reads_only_the_files_that_equality_deletes_touch(spark, create, tmp_path):
    table = create("iceberg", "", {"read.split.open-file-cost": 128 << 20})
    package, target = spark._jvm.org.apache.iceberg, java_table(table)
    field = pa.field("id", pa.int32(), metadata={"PARQUET:field_id": "1"})
    path = tmp_path / "deletes.parquet"
    pq.write_table(pa.table([[*range(3, 3000), 3500]], pa.schema([field])), path)
    ids = spark.sparkContext._gateway.new_array(spark._jvm.int, 1)
    ids[0] = 1
    deletes = package.FileMetadata.deleteFileBuilder(target.spec()).ofEqualityDeletes(ids)
    deletes = deletes.withPath(str(path)).withFileSizeInBytes(path.stat().st_size)
    target.newRowDelta().addDeletes(deletes.withRecordCount(2998).build()).commit()
    table.sql("REFRESH TABLE {}")
    table.append()  # Deletes do not reach rows that came after them.
    found = assert_direct(table.df.where("id < 3600"), "id", spark_reads_some=True)
    assert found == [(stored([0, 1, 2, *range(3000, 3600)]),)]
    assert_direct(table.df, ["id", "user"], [F.to_date("at"), "country"], spark_reads_some=True)
    counts = hll.count_distinct(table.df.where("id < 3009"), ["id", "user"], by="day", direct=True)
    assert sorted(row.estimate for row in counts.collect()) == [5, 7]
    plan = hll.sketch(table.df, "id", direct=True)._jdf.queryExecution().sparkPlan()
    assert plan.collectLeaves().apply(1).rdd().count() == 3


def test_other_file_formats_types_and_tables_are_left_to_spark(spark, create):
    table = create("iceberg")
    files = spark.table(f"{table.name}.files")
    assert_fallback(files, "record_count", reason="not an Iceberg data table")
    uuid = getattr(spark._jvm.org.apache.iceberg.types, "Types$UUIDType").get()
    java_table(table).updateSchema().addColumn("token", uuid).commit()
    table.sql("REFRESH TABLE {}")
    table.append("'123e4567-e89b-12d3-a456-426614174000'")
    assert_fallback(table.df, "token", reason="type uuid")
    table.sql("ALTER TABLE {} SET TBLPROPERTIES ('write.format.default' = 'avro')")
    table.append("NULL", start=4000)
    assert assert_fallback(table.df, "id", reason="AVRO files") == [(stored(range(5000)),)]


def test_a_branch_and_a_file_in_several_splits(spark, create):
    table = create("iceberg", "", {"write.parquet.row-group-size-bytes": 2000})
    table.sql("ALTER TABLE {} CREATE BRANCH before")
    table.append()
    branch = spark.read.options(**{"branch": "before", "split-size": 3000}).table(table.name)
    assert assert_direct(branch, "id") == [(stored(range(3000)),)]


def test_structs_and_arrays_of_which_one_file_has_no_leaf(spark, old_iceberg):
    name, inner = "ice.db.replaced", "struct<old: bigint>"
    columns = f"id bigint, s {inner}, t struct<n: int, u: {inner}>, a array<{inner}>"
    spark.sql(f"CREATE TABLE {name} ({columns}) USING iceberg PARTITIONED BY (id)")

    def insert(ids, struct):
        values = f"id, {struct}, IF(id = 0, NULL, struct(1, {struct})), array({struct}, NULL)"
        spark.sql(f"INSERT INTO {name} SELECT {values} FROM range({ids})")

    def alter(change):
        for path in ("s", "t.u", "a.element"):
            spark.sql(f"ALTER TABLE {name} {change.format(path)}")

    insert("0, 2", "struct(id)")
    alter("ADD COLUMN {}.new bigint")
    insert("2, 20", "struct(id, id)")
    check = partial(assert_fallback, reason="has no leaf") if old_iceberg else assert_direct
    df = spark.table(name)
    check(df, "id", [F.col("s").isNull(), "s.new"])
    assert_direct(df, {"news": "s.new", "inner": "t.u.new"}, ["a"])
    alter("DROP COLUMN {}.old")
    for column in ("s", "t", "a"):
        check(spark.table(name), "id", column)
    assert_direct(spark.table(name).where("id >= 2"), "id", ["s", "t", "a"])


def test_what_spark_pushes_into_the_scan_is_not_lost(spark, create, monkeypatch):
    table = create("iceberg", "day")
    one_day = table.df.where("DAY = '2024-03-08'")
    assert assert_direct(one_day, "ID") == [(stored(range(0, 3000, 2)),)]
    highest = table.df.agg(F.max("id").alias("id"))
    assert assert_fallback(highest, "id", reason="Aggregate|LocalTable") == [(stored([2999]),)]
    assert_fallback(table.df.sample(0.5, 1), "id", reason="a sample")
    monkeypatch.setattr(iceberg, "_KNOWN_PUSHDOWNS", iceberg._KNOWN_PUSHDOWNS - {"Aggregates"})
    assert_fallback(table.df, "id", reason="SupportsPushDownAggregates")


def test_a_failed_call_into_the_jvm_names_every_version(create, monkeypatch):
    monkeypatch.setattr(iceberg, "_TASK", "org.apache.iceberg.Renamed")
    versions = r"JVM failed on Spark [\d.]+, Delta [\d.]+, Iceberg [\d.]+ The cause is not your"
    assert_fallback(create("iceberg").df, "id", reason=versions)
