import os
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

from spark_hll.cli import _history
from spark_hll.tables.locations import Location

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


def test_a_kill_at_any_step_leaves_whole_days_and_a_rerun_finishes(
    job, events, history, monkeypatch
):
    """A kill runs no clean-up, so it leaves what a copy taken at that moment holds."""
    old = events.sketches(day)
    events.write("second.parquet", hours=[1, 31, 50], users=range(4_000, 9_000))
    new = events.sketches(day)
    remains = []

    def copying_first(step):
        def copy_and_step(*arguments):
            remains.append(shutil.copytree(history, f"killed-{len(remains)}"))
            return step(*arguments)

        return copy_and_step

    with monkeypatch.context() as patch:
        patch.setattr(Location, "move_to", copying_first(Location.move_to))
        patch.setattr(Location, "delete", copying_first(Location.delete))
        assert job(ROLLUP.format("second.parquet", history)) == 0

    # Each day has two rows, and days are published in order.
    whole_states = [new[: 2 * published] + old[2 * published :] for published in range(4)]
    by_state = {whole_states.index(stored(table)): table for table in remains}
    assert list(by_state) == [0, 1, 2, 3]
    for table in by_state.values():
        assert job(ROLLUP.format("second.parquet", table)) == 0
        assert stored(table) == new


def test_a_run_that_is_overtaken_loses_nothing(job, events, history, monkeypatch):
    events.write("slow.parquet", hours=[0], users=range(10_000, 11_000))
    events.write("quick.parquet", hours=[0], users=range(20_000, 21_000))
    publish = _history._publish

    def overtaken(*arguments):
        monkeypatch.setattr(_history, "_publish", publish)
        assert job(ROLLUP.format("quick.parquet", history)) == 0
        publish(*arguments)

    monkeypatch.setattr(_history, "_publish", overtaken)
    assert job(ROLLUP.format("slow.parquet", history)) == 0
    # The day now has two files, which the next run to touch it merges, whatever it brings.
    abandoned = history / "_spark-hll-abandoned"
    abandoned.mkdir()
    os.utime(abandoned, (0, 0))
    assert job(ROLLUP.format("first.parquet", history)) == 0
    assert stored(history) == events.sketches(day)
    assert not abandoned.exists()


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


def test_a_run_that_would_spoil_the_table_is_refused(job, history, capsys):
    timeless = {"at": pa.nulls(1, pa.timestamp("us", "UTC")), "site": ["s0"], "user": [1]}
    pq.write_table(pa.table(timeless), "timeless.parquet")
    before = files(history)
    again = ROLLUP.format("first.parquet", history)
    for line, message in {
        again.replace("--by site", ""): "use the --by",
        f"{again} --precision 10": "precision 14",
        f"{again} --type user=string": "key type number",
        ROLLUP.format("timeless.parquet", "hourly") + " --window '1 hour'": "at IS NOT NULL",
    }.items():
        assert job(line) == 1
        assert message in capsys.readouterr().err
    assert files(history) == before
