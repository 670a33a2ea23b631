from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

ROLLUP = "daily_rollup.py {} --key user --time at --by site --into {}"


def day(at):
    return at.date().isoformat()


def stored(table):
    rows = pq.read_table(table).to_pylist()
    return sorted((row["day"], row["site"], row["sketch"]) for row in rows)


def files(table):
    return {path: path.read_bytes() for path in Path(table).rglob("*") if path.is_file()}


@pytest.fixture
def history(job, events):
    """A table of two days."""
    events.write("first.parquet", hours=[0, 30], users=range(5_000))
    assert job(ROLLUP.format("first.parquet", "history")) == 0
    return Path("history")


@pytest.mark.portable
def test_late_events_merge_in_and_a_rerun_changes_nothing(job, events, history):
    events.write("second.parquet", hours=[31, 50], users=range(4_000, 9_000))
    assert job(ROLLUP.format("second.parquet", history)) == 0
    assert stored(history) == events.sketches(day)
    before = files(history)
    assert job(ROLLUP.format("second.parquet", history)) == 0
    assert files(history) == before


@pytest.mark.slow
def test_a_table_that_spark_wrote_can_be_added_to(job, events, spark, capsys):
    events.write("first.parquet", hours=[0], users=range(5_000))
    first = spark.read.parquet(str(Path("first.parquet").resolve())).groupBy("site")
    sketches = first.agg(F.hll_sketch_agg("user", 14).alias("sketch")).repartition(2)
    sketches.write.parquet(str(Path("history/day=2024-01-01").resolve()))
    events.write("second.parquet", hours=[1], users=range(4_000, 9_000))
    line = ROLLUP.format("second.parquet", "history")
    assert job(f"{line} --precision 10") == 1
    assert "precision 14" in capsys.readouterr().err
    assert job(line) == 0
    assert stored("history") == events.sketches(day)
    assert spark.read.parquet(str(Path("history").resolve())).count() == 2


@pytest.mark.slow
def test_a_run_that_would_corrupt_the_table_is_refused(job, history, capsys):
    timeless = {"at": pa.nulls(1, pa.timestamp("us", "UTC")), "site": ["s0"], "user": [1]}
    pq.write_table(pa.table(timeless), "timeless.parquet")
    before = files(history)
    again = ROLLUP.format("first.parquet", history)
    for line, message in {
        again.replace("--by site", ""): "use the --by",
        f"{again} --precision 10": "precision 14",
        f"{again} --window '1 hour'": "built with the window none",
        f"{again} --type user=string": "key type number",
        ROLLUP.format("timeless.parquet", "hourly") + " --window '1 hour'": "at IS NOT NULL",
    }.items():
        assert job(line) == 1
        assert message in capsys.readouterr().err
    assert files(history) == before


@pytest.mark.slow
def test_into_stays_a_path_and_says_so(job, events, spark, capsys):
    events.write("first.parquet", hours=[0], users=range(9))
    spark.range(1).createOrReplaceTempView("also_a_table")
    assert job(ROLLUP.format("first.parquet", "also_a_table")) == 0
    assert "--into-table" in capsys.readouterr().err
    assert stored("also_a_table") == events.sketches(day)
    named = ROLLUP.replace("--into", "--into-table")
    for line, message in {
        named.format("first.parquet", "a/b"): "pass it as --into",
        named.format("first.parquet", "unknown"): "lacks Delta",
        ROLLUP.format("first.parquet", "new") + " --using delta": "lacks Delta",
    }.items():
        assert job(line) == 1
        (error,) = capsys.readouterr().err.splitlines()
        assert message in error
