"""What holds for Delta and for Iceberg alike."""

import warnings

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.cli import main
from tests.support import assert_direct, assert_equal_results, assert_fallback, only, rows, stored

VECTORS = {"delta.enableDeletionVectors": "true"}
MERGE_ON_READ = {f"write.{how}.mode": "merge-on-read" for how in ("delete", "update")}
DELETING = {
    "delta vectors": ("delta", VECTORS),
    "delta rewrites": ("delta", {"delta.enableDeletionVectors": "false"}),
    "iceberg vectors": ("iceberg", MERGE_ON_READ | {"format-version": "3"}),
    "iceberg positions": ("iceberg", MERGE_ON_READ | {"format-version": "2"}),
    "iceberg positions of partitions": (
        "iceberg",
        MERGE_ON_READ | {"format-version": "2", "write.delete.granularity": "partition"},
    ),
}
both = pytest.mark.parametrize("using", ["delta", "iceberg"])


@pytest.mark.parametrize(("using", "properties"), DELETING.values(), ids=DELETING)
def test_users_by_day_and_country_after_deletes(create, using, properties):
    table = create(using, "day", properties | {"write.parquet.row-group-size-bytes": "4000"})
    table.append()
    table.sql(
        "DELETE FROM {} WHERE id % 7 = 0",
        "DELETE FROM {} WHERE id BETWEEN 1000 AND 1900",
        "UPDATE {} SET id = -id WHERE id % 100 = 1",
    )
    left = [-n if n % 100 == 1 else n for n in range(4000) if n % 7 and not 1000 <= n <= 1900]
    assert assert_direct(table.df, "id", F.col("id") < 2000) == [
        (False, stored([n for n in left if n >= 2000])),
        (True, stored([n for n in left if n < 2000])),
    ]
    recent = table.df.where("at >= '2024-03-09' AND id > 2500 AND device.os IN ('0', '1')")
    by = [F.to_date("at"), "country"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        counts = hll.count_distinct(recent, "user", by=by, direct=True)
    assert len(assert_equal_results(counts, hll.count_distinct(recent, "user", by=by))) == 12


@both
def test_every_column_and_partitions_of_several_types(create, using):
    table = create(using, "country, price, day")
    columns = [name for name in table.df.columns if name not in ("id", "user", "at")]
    assert_direct(table.df, {"pair": ["user", "country"], "ats": "at"}, columns)
    assert_direct(table.df.where("country = 'a/b %é' OR price > 1.5 AND user < 9"), "id", "day")


@both
def test_versions_views_and_paths(spark, create, using):
    table = create(using)
    first = 0 if using == "delta" else table.sql("SELECT snapshot_id FROM {}.snapshots")[0][0]
    fixed = hll.sketch(table.df, "id", direct=True)
    table.append()
    then, now = [(stored(range(3000)),)], [(stored(range(4000)),)]
    assert rows(fixed) == then
    assert (
        assert_direct(spark.sql(f"FROM {table.name} VERSION AS OF {first} SELECT *"), "id") == then
    )
    table.sql("CREATE OR REPLACE TEMP VIEW v AS SELECT bigint(id) AS n, device.os FROM {}")
    assert assert_direct(spark.table("v"), "n") == now
    location = dict(row[:2] for row in table.sql("DESCRIBE EXTENDED {}"))["Location"]
    by_path = spark.read.format(using)
    assert assert_direct(by_path.load(location), "id") == now
    assert assert_direct(by_path.option("versionAsOf", first).load(location), "id") == then
    with pytest.raises(ValueError, match=f"(?i){using} table.*direct=True"):
        hll.sketch_parquet(spark, location, "id")


@both
def test_required_columns_and_an_empty_table(spark, using):
    name = "ice.db.strict" if using == "iceberg" else "strict"
    columns = "id int NOT NULL, g string NOT NULL, s struct<a: int NOT NULL> NOT NULL, x double"
    spark.sql(f"CREATE TABLE {name} ({columns}) USING {using}")
    assert assert_direct(spark.table(name), "id") == [(stored([]),)]
    spark.sql(f"INSERT INTO {name} VALUES (1, 'a', struct(2), 0.5)")
    for key in ("id", "x"):
        assert len(assert_direct(spark.table(name), key, ["g", "s"])) == 1


@both
def test_limits_and_metadata_columns_are_left_to_spark(create, using):
    table = create(using)
    assert_fallback(table.df.limit(2999), F.lit(1), reason="a limit")
    column = "_metadata.file_name" if using == "delta" else "_file"
    assert_fallback(table.df.select(F.col(column).alias("f")), "f", reason="file")


@both
def test_the_command_reads_directly(spark, create, using, tmp_path, monkeypatch):
    table = create(using, "day")
    monkeypatch.setattr(F, "hll_sketch_agg", None)  # Any other route would need it.
    events = f"{table.name} --format table --key user --where id<1000"
    assert main(f"rollup {events} --time at --into {tmp_path}/daily".split()) == 0
    merged = hll.merge(spark.read.parquet(f"{tmp_path}/daily"))
    assert only(merged) == (stored(range(1000)),)
