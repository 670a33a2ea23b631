"""A volume is one place for Spark and for us, where Spark's default file system is DBFS.

Here `dbfs:` is Hadoop's ViewFS. It shows the volume's folder under its local path, and has a folder
of its own for every other path. Nobody can create /Volumes, so a temporary folder stands for it.
"""

import shlex

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import cli
from spark_hll.storage.filesystems import uri_for_spark
from spark_hll.storage.path import Location
from spark_hll.storage.uri import Uri
from tests.support import only, rows, stored, write

pytestmark = pytest.mark.portable


@pytest.fixture
def volume(spark, session_settings, tmp_path, monkeypatch):
    volumes, root = tmp_path / "Volumes", tmp_path / "dbfs"
    volumes.mkdir()
    root.mkdir()
    monkeypatch.setattr("spark_hll.storage.uri._VOLUMES", f"{volumes}/")
    for name, value in {
        "fs.dbfs.impl": "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme",
        "fs.dbfs.impl.disable.cache": "true",
        f"fs.viewfs.mounttable.default.link.{volumes}": volumes.as_uri(),
        "fs.viewfs.mounttable.default.linkFallback": root.as_uri(),
        "fs.defaultFS": "dbfs:/",
    }.items():
        session_settings(name, value)
    return volumes / "main"


@pytest.mark.slow
def test_a_history_under_each_of_its_names(spark, volume):
    history = volume / "history"
    for user, name in enumerate((str(history), history, f"dbfs:{history}")):
        sketches = hll.sketch(spark.range(user, user + 1), "id", by=F.lit(1).alias("day"))
        hll.merge_into(sketches, name, partition_by="day")
    assert only(spark.read.parquet(str(history))) == (stored([0, 1, 2]), 1)


def test_spark_reads_the_files_that_we_have_listed(spark, volume, tmp_path):
    """With a Column as the key, Spark reads."""
    for folder in (volume / "events", tmp_path / "elsewhere"):
        write(folder / "1.parquet", user=[1, 2])
        assert only(hll.sketch_parquet(spark, folder, F.col("user") + 1)) == (stored([2, 3]),)
    assert only(hll.sketch_parquet(spark, f"dbfs:{volume}/events", "user")) == (stored([1, 2]),)


@pytest.mark.slow
def test_the_command_gives_spark_no_scheme(spark, volume, capsys):
    """Shared and serverless compute forbid `file:`."""
    write(volume / "events/1.parquet", user=[1, 2], at=["2024-01-01"] * 2)
    line = f"rollup {volume}/events --key user --time at --into {volume}/history"
    assert cli.main(shlex.split(line)) == 0, capsys.readouterr().err
    assert rows(spark.read.parquet(f"{volume}/history").select("sketch")) == [(stored([1, 2]),)]
    path = f"{volume}/events"
    assert uri_for_spark(spark, path) == Location.parse(path, spark).uri == path
    assert Uri.parse(f"dbfs:{path}/a").is_within(Uri.parse(path))


def test_beside_another_default_file_system_it_is_a_local_path(spark, volume, session_settings):
    session_settings("fs.defaultFS", "viewfs:///")
    assert uri_for_spark(spark, str(volume)) == volume.as_uri()
