"""Delta's own features, in tables that Spark wrote and that the `deltalake` package wrote."""

import datetime as dt
import json
import struct
from pathlib import Path

import deltalake
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from spark_hll.direct.from_plan import delta
from tests.support import SPARK_VERSION, assert_direct, assert_fallback, stored

VECTORS = {"delta.enableDeletionVectors": "true"}


@pytest.mark.parametrize("mode", ["name", "id"])
def test_renamed_dropped_and_added_columns(create, mode):
    table = create("delta", "country", VECTORS | {"delta.columnMapping.mode": mode})
    table.sql(
        "ALTER TABLE {} RENAME COLUMN user TO spare",
        "ALTER TABLE {} RENAME COLUMN id TO user",
        "ALTER TABLE {} RENAME COLUMN country TO `the land`",
        "ALTER TABLE {} RENAME COLUMN device.os TO system",
        "ALTER TABLE {} DROP COLUMN day",
        "ALTER TABLE {} ADD COLUMN day date",
        "DELETE FROM {} WHERE user % 3 = 0",
    )
    table.append()
    assert assert_direct(table.df.where("day IS NULL AND user < 6"), "user") == [
        (stored([1, 2, 4, 5]),)
    ]
    assert_direct(table.df, ["user", "spare"], ["the land", "device", "tags", "day"])
    assert_direct(table.df.where("device.system = '1' AND `the land` > 'E'"), "device.version")


@pytest.mark.skipif(SPARK_VERSION < (4, 0), reason="Delta 3 widens only small integers")
def test_widened_and_added_columns(create):
    table = create(
        "delta", "", {"delta.enableTypeWidening": "true", "delta.feature.timestampNtz": "supported"}
    )
    wider = {"id": "bigint", "user": "decimal(12, 1)", "share": "double", "price": "decimal(20, 4)"}
    wider |= {"day": "timestamp_ntz", "device.version": "double", "tags.element.n": "bigint"}
    table.sql(*(f"ALTER TABLE {{}} ALTER COLUMN {name} TYPE {to}" for name, to in wider.items()))
    table.sql("ALTER TABLE {} ADD COLUMN plan string")
    table.append("'pro'")
    table.sql("ALTER TABLE {} ADD COLUMN device.model string")
    kept = table.df.where("id < 5000000000 AND user > 10.5 AND day >= TIMESTAMP_NTZ'2024-03-08'")
    assert_direct(kept, ["id", "user"], ["share", "price", "day", "device", "tags", "plan"])
    assert_direct(table.df, "id", [F.col("device").isNull(), "device.model"])


def test_vectors_of_a_large_file_and_without_the_row_index(spark, tmp_path, session_settings):
    ids = spark.range(0, 400_000, 1, 1).selectExpr("id", "id * 0.1d AS filler")
    writer = ids.write.format("delta").options(**VECTORS, **{"parquet.block.size": 300_000})
    writer.save(f"{tmp_path}/a b%20c")
    name = f"delta.`{tmp_path}/a b%20c`"
    gone = "id % 1000 != 1 AND id < 200000 OR id % 2 = 0 AND id < 300000 OR id = 399998"
    spark.sql(f"DELETE FROM {name} WHERE {gone}")
    for uses_index in ("true", "false"):
        session_settings("spark.databricks.delta.deletionVectors.useMetadataRowIndex", uses_index)
        assert_direct(spark.table(name), "id")
        last = spark.table(name).where("id > 399995")
        assert assert_direct(last, "id") == [(stored([399_996, 399_997, 399_999]),)]


def test_a_shallow_clone_names_its_files_and_vectors_in_full(spark, create):
    table = create("delta", "day", VECTORS | {"delta.enableRowTracking": "true"})
    table.sql(
        "DELETE FROM {} WHERE id > 4 AND id % 2000 != 0", "CREATE TABLE {}_c SHALLOW CLONE {}"
    )
    assert assert_direct(spark.table(f"{table.name}_c"), "id") == [(stored([*range(5), 2000]),)]


@pytest.mark.parametrize(
    "header",
    [struct.pack("<IQI", 1_681_511_377, 1, 0), struct.pack("<III", 1_681_511_376, 1, 20)],
    ids=["portable", "native"],
)
def test_a_vector_inside_the_log(spark, tmp_path, header):
    spark.range(0, 6, 1, 1).write.format("delta").options(**VECTORS).save(str(tmp_path))
    log = Path(tmp_path, "_delta_log")
    actions = map(json.loads, next(log.glob("*0.json")).read_text().splitlines())
    (added,) = [action["add"] for action in actions if "add" in action]
    # One bucket, of one array container, which holds 1 and 4.
    bitmap = header + struct.pack("<IIHHIHH", 12_346, 1, 0, 1, 16, 1, 4)
    codec = spark._jvm.org.apache.spark.sql.delta.actions.DeletionVectorDescriptor
    vector = {"storageType": "i", "sizeInBytes": len(bitmap), "cardinality": 2}
    vector["pathOrInlineDv"] = codec.inlineInLog(bitmap, 2).pathOrInlineDv()
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit = [{"remove": removed}, {"add": added | {"deletionVector": vector}}]
    (log / f"{1:020}.json").write_text("\n".join(map(json.dumps, commit)))
    df = spark.read.format("delta").load(str(tmp_path))
    assert assert_direct(df, "id") == [(stored([0, 2, 3, 5]),)]


def test_a_table_of_the_deltalake_package(spark, tmp_path, session_settings):
    session_settings("spark.sql.session.timeZone", "Asia/Kolkata")
    start = dt.datetime(2024, 1, 1, tzinfo=dt.timezone.utc)

    def events(numbers, **more):
        times = [start + dt.timedelta(minutes=7 * n) for n in numbers]
        columns = {"user": pa.array([f"u{n % 300}" for n in numbers], pa.large_string())}
        columns |= {"at": times, "wall": [time.replace(tzinfo=None) for time in times]}
        columns |= {"land": [["a b", "ü/%", None][n % 3] for n in numbers], "n": numbers}
        return pa.table(columns | {"s": [{"tags": [n % 2]} for n in numbers]} | more)

    deltalake.write_deltalake(tmp_path, events(range(1000)), partition_by=["land"])
    later = events(range(1000, 1500), plan=["pro"] * 500)
    deltalake.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    deltalake.DeltaTable(tmp_path).delete("n % 5 = 0")
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    reader = spark.read.format("delta")
    df = reader.load(str(tmp_path))
    assert assert_direct(df.where("n < 7"), "n") == [(stored([1, 2, 3, 4, 6]),)]
    by = [F.to_date("at"), F.date_trunc("week", "wall"), "land", "plan", "s"]
    assert_direct(df.where("at > '2024-01-02' AND land != 'a b'"), "user", by)
    first = reader.option("versionAsOf", 0).load(str(tmp_path))
    assert assert_direct(first, "n") == [(stored(range(1000)),)]


def test_files_that_the_log_rules_out_are_not_opened(spark, tmp_path):
    spark.range(0, 100, 1, 2).write.format("delta").save(str(tmp_path))
    max(tmp_path.glob("*.parquet")).unlink()
    df = spark.read.format("delta").load(str(tmp_path))
    assert assert_direct(df.where("id < 3"), "id") == [(stored(range(3)),)]


def test_the_change_feed_and_unknown_features_are_left_to_spark(spark, create, monkeypatch):
    table = create("delta", "", VECTORS | {"delta.enableChangeDataFeed": "true"})
    table.sql("DELETE FROM {} WHERE id = 1")
    feed = spark.read.options(readChangeFeed=True, startingVersion=1).table(table.name)
    assert assert_fallback(feed, "id", reason="only Spark") == [(stored([1]),)]
    # Delta itself refuses a feature that it does not know, so we forget one that it does.
    monkeypatch.setattr(delta, "_KNOWN_FEATURES", delta._KNOWN_FEATURES - {"deletionVectors"})
    assert_fallback(table.df, "id", reason="the feature deletionVectors")
