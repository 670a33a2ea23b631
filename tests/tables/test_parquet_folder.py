"""What is particular to Parquet folders, and the mistakes that need no table."""

import errno
import fcntl
import logging
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.storage.lock import locked
from spark_hll.storage.path import Location
from spark_hll.tables.catalog_table import is_delta_table
from spark_hll.tables.parquet_folder import ParquetFolder
from spark_hll.tables.resolve import Target
from tests.support import needs_classic, rows, stored, write
from tests.tables.places import FORMATS, Place, batch, day, events, expected, frame

pytestmark = pytest.mark.skipif("parquet" not in FORMATS, reason="`make test` runs these")
# By `spark-hll rollup events.parquet --key user --time day --by country` of release 51cecc5.
RELEASED, RELEASED_VISITS = Path(__file__).parents[1] / "golden/history", ([0, 1], range(4_000))


def no_locks(*_):
    raise OSError(errno.ENOTSUP, "as on some mounts")


@pytest.fixture
def folder(spark, tmp_path):
    return Place(spark, "parquet", tmp_path)


@pytest.mark.portable
def test_a_table_of_the_first_release_opens_and_grows(spark, folder):
    shutil.copytree(RELEASED, folder.folder)
    assert folder.rows() == expected(RELEASED_VISITS)
    names = spark.range(9).selectExpr(
        "current_date() AS day", "'DE' AS country", "string(id) AS user"
    )
    with pytest.raises(ValueError, match="key type number and this batch has text"):
        folder.add(hll.sketch(names, "user", by=["day", "country"]))
    more = ([1, 2], range(3_000, 6_000))
    folder.add(batch(spark, *more))
    assert folder.rows() == expected(RELEASED_VISITS, more)
    assert folder.read().schema["sketch"].metadata["spark_hll.recipe"]["window"] == "none"


def test_every_step_leaves_whole_partitions(spark, folder, monkeypatch, tmp_path):
    first, second = ([0, 1], range(50)), ([0, 1, 2], range(40, 90))
    folder.add(batch(spark, *first), partition_by="day")
    seen = []

    def reading_first(step):
        def read_and_step(*arguments):
            seen.append(folder.rows())
            return step(*arguments)

        return read_and_step

    monkeypatch.setattr(Location, "move_to", reading_first(Location.move_to))
    monkeypatch.setattr(Location, "delete", reading_first(Location.delete))
    folder.add(batch(spark, *second))
    whole = [expected(first, (second[0][:done], second[1])) for done in range(4)]
    assert sorted(set(map(whole.index, seen))) == [0, 1, 2, 3]


@pytest.mark.parametrize("step", ["_read", "_publish"])
@pytest.mark.slow
def test_without_a_lock_a_write_conflict_loses_nothing(spark, folder, monkeypatch, caplog, step):
    monkeypatch.setattr(fcntl, "flock", no_locks)
    first, slow, quick = (([0], range(start, start + 50)) for start in (0, 100, 200))
    folder.add(batch(spark, *first), partition_by="day")
    original = getattr(ParquetFolder, step)

    def after_another_writer(*arguments):
        monkeypatch.setattr(ParquetFolder, step, original)
        folder.add(batch(spark, *quick))
        return original(*arguments)

    monkeypatch.setattr(ParquetFolder, step, after_another_writer)
    abandoned = folder.folder / "_spark-hll-abandoned"
    abandoned.mkdir()
    os.utime(abandoned, (0, 0))
    with caplog.at_level(logging.INFO, "spark_hll"):
        folder.add(batch(spark, *slow))
    (retry,) = (line for line in caplog.messages if line.startswith("Retry"))
    assert retry.startswith("Retry 1 of 19")
    assert "write conflict" in retry
    assert folder.rows() == expected(first, slow, quick)
    assert [path.name for path in folder.folder.iterdir()] == [f"day={day(0)}"]


def test_a_scratch_folder_that_may_be_in_use_is_kept(spark, folder):
    scratch, an_hour_ago = folder.folder / "_spark-hll-running", time.time() - 3600
    scratch.mkdir(parents=True)
    os.utime(scratch, (an_hour_ago, an_hour_ago))
    folder.add(batch(spark, [0], range(9)))
    assert scratch.exists()


@pytest.mark.slow
def test_a_file_that_spark_would_skip_or_trim_is_not_replaced(spark, folder, session_settings):
    folder.add(batch(spark, [0, 1, 2], range(9)), partition_by="day")
    session_settings("spark.sql.files.ignoreCorruptFiles", "true")
    (folder.folder / f"day={day(0)}/cut.parquet").write_bytes(b"PAR1 and no more")
    write(folder.folder / f"day={day(1)}/more.parquet", country=["FR"], sketch=[stored([1])], n=[1])
    before = folder.files()
    with pytest.raises(Exception, match=r"cut\.parquet"):
        folder.add(batch(spark, [0], range(99)))
    with pytest.raises(ValueError, match="'n': 'bigint'"):
        folder.add(batch(spark, [1], range(99)))
    assert folder.files() == before


@pytest.mark.slow
def test_one_value_never_gets_two_folder_names(spark, folder, tmp_path, session_settings):
    write(folder.folder / "month=01/a.parquet", sketch=[stored([1])])
    with pytest.raises(ValueError, match="such as month=01"):
        folder.add(frame(spark, [(1, stored([2]))], "month int, sketch binary"))
    folder.add(frame(spark, [("01", stored([2]))], "month string, sketch binary"))
    assert pq.read_table(folder.folder / "month=01")["sketch"].to_pylist() == [stored([1, 2])]

    write(tmp_path / "days/day=2024-01-01/a.parquet", sketch=[stored([1])])
    with pytest.raises(ValueError, match="such as day=2024-01-01"):
        hll.merge_into(
            frame(spark, [("1/1/24", None)], "day string, sketch binary"), tmp_path / "days"
        )

    session_settings("spark.sql.session.timeZone", "America/New_York")
    twice = spark.range(2).select(
        F.timestamp_seconds(1730610000 + F.col("id") * 3600).alias("hour")
    )
    with pytest.raises(ValueError, match="01:00:00', which would be read back as another"):
        hll.merge_into(
            hll.sketch(twice, "hour", by="hour"), tmp_path / "hours", partition_by="hour"
        )


@pytest.mark.slow
def test_a_mistake_names_its_fix(spark, tmp_path):
    good, new = batch(spark, [0], range(9)), tmp_path / "new"
    write(tmp_path / "mixed/notes/a.parquet", n=[1])
    write(tmp_path / "lake/_delta_log/0.json", n=[1])
    write(tmp_path / "sink/_spark_metadata/0", n=[1])
    good.write.saveAsTable("plain_sketches", mode="overwrite")
    good.createOrReplaceTempView("viewed_sketches")
    copying = good.withColumn("country", F.lit("DE._COPYING_"))
    both = hll.sketch(spark.range(9), {"sketch": "id", "halves": F.col("id") / 2})
    for df, table, options, message in [
        (good, "plain_sketches", {}, "the parquet table plain_sketches; copy it"),
        (good, "viewed_sketches", {}, "is a view"),
        (good, "missing", {}, "lacks Delta; start Spark with --packages"),
        (good, "missing", {"using": "parquet"}, "'./missing'"),
        (good, "missing", {"using": "iceberg"}, "not in an Iceberg catalog"),
        (good, "x; DROP TABLE y", {}, "not a valid table name"),
        (good, new, {"using": "delta"}, "lacks Delta"),
        (good, f"delta.`{new}`", {}, "lacks Delta"),
        (good, new, {"using": "iceberg"}, "name in a catalog"),
        (good, new, {"using": "orc"}, "one of delta"),
        (good, new, {"sketch": "skech"}, "did you mean 'sketch'"),
        (good, new, {"partition_by": "sketch"}, "partition by a grouping column"),
        (copying, tmp_path / "t", {"partition_by": "country"}, "Spark hides a folder"),
        (both, new, {}, r"sketch=\['sketch', 'halves'\]"),
        (spark.readStream.format("rate").load(), new, {"sketch": "value"}, "foreachBatch"),
        (good, tmp_path / "mixed", {}, "not a table of sketches"),
        (good, tmp_path / "mixed/notes/a.parquet", {}, "needs a folder"),
        (good, tmp_path / "lake", {}, "lacks Delta"),
        (good, tmp_path / "lake/day=1", {}, "Delta table's own folder"),
        (good, tmp_path / "sink", {}, "streaming query"),
    ]:
        with pytest.raises(ValueError, match=message):
            hll.merge_into(df, table, **options)
    spark.sql("DROP TABLE plain_sketches")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lake", "mixed", "sink"]


@needs_classic
def test_the_batch_is_computed_once_and_released(spark, folder):
    counter = spark.sparkContext.accumulator(0)
    counted = F.udf(lambda n: counter.add(1) or n, "long")
    held = spark.sparkContext._jsc.getPersistentRDDs().keySet()
    folder.add(hll.sketch(spark.range(9).select(counted("id").alias("id")), "id"))
    assert counter.value == 9
    assert set(spark.sparkContext._jsc.getPersistentRDDs().keySet()) <= set(held)
    assert rows(folder.read()) == [(stored(range(9)),)]


@needs_classic
def test_a_string_is_on_sparks_file_system_and_a_path_is_local(spark, session_settings):
    for default, found in {"hdfs://nn:8020/": "hdfs://nn:8020/a/b", "dbfs:/": "dbfs:/a/b"}.items():
        session_settings("fs.defaultFS", default)
        assert Target.of(spark, "/a/b/", None).path == found
        assert Target.of(spark, Path("/a/b"), None).path == "file:///a/b"
        with pytest.raises(ValueError, match="as an absolute path"):
            Target.of(spark, "a/b", None)


def test_only_sparks_own_errors_are_ignored(spark):
    assert not is_delta_table(spark, "/nowhere")
    with pytest.raises(AttributeError):
        is_delta_table(None, "/nowhere")


def test_one_holder_of_the_lock_at_a_time(tmp_path):
    place, inside, holders = Location.parse(str(tmp_path / "not/yet")), [], []

    def hold(number):
        with locked(place) as is_locked:
            inside.append(number)
            time.sleep(0.001)
            holders.append((is_locked, len(inside)))
            inside.remove(number)

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(hold, range(300)))
    assert set(holders) == {(True, 1)}
    assert not list(tmp_path.rglob("*.lock"))


@pytest.mark.stress
def test_a_replacement_that_stops_at_any_step_and_is_repeated(spark, folder, monkeypatch, tmp_path):
    """Day 1 has two files and is rebuilt, day 2 has two and goes, and day 3 is new."""
    folder.add(batch(spark, [0, 1, 2], range(90)), partition_by="day")
    folder.write(batch(spark, [1, 2], range(200, 210)), "day")
    states = []

    def copying_first(step):
        def copy_and_step(*arguments):
            states.append(Place(spark, "parquet", tmp_path))
            shutil.copytree(folder.folder, states[-1].folder)
            return step(*arguments)

        return copy_and_step

    def replace(place):
        place.add(batch(spark, [1, 3], range(50)), replace_where="day > '2024-01-01'")

    with monkeypatch.context() as patch:
        patch.setattr(Location, "move_to", copying_first(Location.move_to))
        patch.setattr(Location, "delete", copying_first(Location.delete))
        replace(folder)
    distinct = {tuple(state.rows()): state for state in states}
    assert len(distinct) == 6
    for state in distinct.values():
        replace(state)
        assert state.rows() == expected(([0], range(90)), ([1, 3], range(50)))
        assert len(list(state.folder.glob("day=*/*.parquet"))) == 3


def test_without_a_lock_nothing_is_replaced(spark, folder, monkeypatch):
    folder.add(batch(spark, [0], range(9)))
    monkeypatch.setattr(fcntl, "flock", no_locks)
    with pytest.raises(ValueError, match="has no lock"):
        folder.add(batch(spark, [0], range(5)), replace_where="true")
    assert folder.rows() == expected(([0], range(9)))


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.needs_settings
def test_a_cached_read_is_refreshed(spark, folder):
    folder.add(batch(spark, [0], range(9)), partition_by="day")
    cached = folder.read().cache()
    try:
        assert cached.count() == 2
        folder.add(batch(spark, [0, 1], range(20)))
        assert folder.rows() == expected(([0, 1], range(20)))
    finally:
        cached.unpersist()


def test_a_day_that_is_overwritten_by_hand_leaves_the_guards(spark, folder):
    folder.add(
        hll.sketch(events(spark, [0, 1], range(9)), "user", by=["day", "country"]),
        partition_by="day",
    )
    writer = batch(spark, [1], range(5)).write.option("partitionOverwriteMode", "dynamic")
    writer.partitionBy("day").parquet(folder.table, mode="overwrite")
    with pytest.raises(ValueError, match="key type number"):
        folder.add(hll.sketch(events(spark, [2], range(9)), "country", by=["day", "country"]))


@pytest.mark.slow
def test_text_that_spark_would_read_as_another_number_is_warned_of(spark, tmp_path, recwarn):
    def warned(name, *values):
        recwarn.clear()
        given = frame(spark, [(value, stored([1])) for value in values], "s string, sketch binary")
        hll.merge_into(given, tmp_path / name, partition_by="s")
        return any("read it with a schema" in str(one.message) for one in recwarn)

    assert not warned("numbers", "7", "8", None)
    assert warned("numbers", "007")
    assert len(spark.read.parquet(str(tmp_path / "numbers")).where("s = 7").collect()) == 2
    assert not warned("words", "007", "7", "other")
    assert spark.read.parquet(str(tmp_path / "words")).select("s").distinct().count() == 3


def test_a_replacement_sees_rows_that_a_cached_read_lacks(spark, folder):
    folder.write(batch(spark, [0], range(9)), "day")
    cached = folder.read("day date, country string, sketch binary").cache()
    try:
        assert cached.count() == 2
        write(folder.folder / f"day={day(1)}/a.parquet", country=["DE"], sketch=[stored([1])])
        folder.add(batch(spark, [0], range(5)), replace_where="true")
    finally:
        cached.unpersist()
    assert folder.rows() == expected(([0], range(5)))
