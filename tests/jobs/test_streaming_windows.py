import os
import shutil
import time
from datetime import timezone
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spark_hll as hll

OPTIONS = "arrivals --key user --time at --by site --window '1 hour'"
STREAM = f"streaming_windows.py {OPTIONS} --into streamed --checkpoint state --once"


def stored(table):
    rows = pq.read_table(table).to_pylist()
    return sorted(
        (row["window_start"].replace(tzinfo=timezone.utc), row["site"], row["sketch"])
        for row in rows
    )


@pytest.mark.slow
def test_a_restarted_stream_ends_with_the_bytes_of_the_batch_job(job, events, capsys):
    events.write("arrivals/1.parquet", hours=[70, 71], users=range(5_000))
    assert job(STREAM) == 0

    # As after a crash between a batch's write and its commit, which Spark answers with a replay.
    commits = Path("state/commits")
    last = max(int(path.name) for path in commits.glob("[0-9]*"))
    for path in commits.glob(f"*{last}*"):
        path.unlink()
    events.write("arrivals/2.parquet", hours=[71, 72], users=range(4_000, 9_000))
    assert job(STREAM) == 0
    assert job(f"daily_rollup.py {OPTIONS} --into batch") == 0
    assert stored("streamed") == stored("batch") == events.sketches(lambda at: at)
    assert "Left out" not in capsys.readouterr().err

    events.write("arrivals/3.parquet", hours=[0], users=range(10))
    assert job(STREAM) == 0
    assert "later than --watermark" in capsys.readouterr().err
    assert job(f"daily_rollup.py {OPTIONS} --into streamed") == 0
    assert stored("streamed") == events.sketches(lambda at: at)


@pytest.mark.slow
def test_a_stream_takes_any_key(job, events):
    events.write("arrivals/1.parquet", hours=[0, 1], users=range(2_000))
    for name, key in {"pairs": "--key user --key at", "times": "--key at"}.items():
        options = f"arrivals {key} --time at --by site --window '1 hour'"
        assert job(f"streaming_windows.py {options} --into {name} --checkpoint {name}0 --once") == 0
        assert job(f"daily_rollup.py {options} --into {name}1") == 0
        assert stored(name) == stored(f"{name}1") != []


@pytest.mark.slow
def test_a_file_counts_whatever_its_modification_time(job, events):
    events.write("arrivals/1.parquet", hours=[0], users=range(100))
    assert job(STREAM) == 0
    events.write("arrivals/2.parquet", hours=[0], users=range(100, 110))
    os.utime("arrivals/2.parquet", (time.time() - 30 * 86_400,) * 2)
    events.write("arrivals/1.parquet", hours=[0, 1], users=range(120))  # As by a second export.
    assert job(STREAM) == 0
    assert stored("streamed") == events.sketches(lambda at: at)


def trips(name, origin, target, users):
    Path("trips").mkdir(exist_ok=True)
    rows = [{"at": "2024-01-01", "origin": origin, "target": target, "user": n} for n in users]
    pq.write_table(pa.Table.from_pylist(rows), f"trips/{name}.parquet")


def stream_trips(job, flags):
    fixed = "--time at --window '1 day' --checkpoint state --once"
    return job(f"streaming_windows.py trips {fixed} {flags}")


def travellers():
    return {
        (row["origin"], row["target"]): round(hll.Sketch.from_bytes(row["sketch"]).estimate())
        for row in pq.read_table("streamed").to_pylist()
    }


@pytest.mark.parametrize("has_record", [True, pytest.param(False, marks=pytest.mark.portable)])
@pytest.mark.slow
def test_groups_in_another_order_keep_their_state(job, has_record):
    trips(1, "DE", "FR", range(100))
    assert stream_trips(job, "--key user --by origin --by target --into streamed") == 0
    if not has_record:  # The checkpoint of an earlier release.
        shutil.rmtree("state/spark-hll")
    trips(2, "FR", "DE", range(100, 110))
    assert stream_trips(job, "--key user --by target --by origin --into streamed") == 0
    assert travellers() == {("DE", "FR"): 100, ("FR", "DE"): 10}


@pytest.mark.slow
def test_a_checkpoint_refuses_what_it_was_not_made_for(job, capsys, monkeypatch):
    flags = "--key user --by origin --by target --into streamed"
    trips(1, "DE", "FR", range(100))
    assert stream_trips(job, flags) == 0
    trips(2, "DE", "FR", range(100, 110))
    for other, cause in {
        flags.replace("user", "origin"): "made for --key user, and this run has --key origin",
        flags.replace("streamed", "elsewhere"): "made for the table",
        flags.replace("--by target", ""): "--by origin --by target",
        f"{flags} --where 'user > 5'": "made for no --where",
        f"{flags} --type user=string": "--type user=string",
    }.items():
        assert stream_trips(job, other) == 1
        assert cause in capsys.readouterr().err
    assert travellers() == {("DE", "FR"): 100}
    assert stream_trips(job, f"{flags.replace('user', 'USER')} --watermark '2 days'") == 0
    assert travellers() == {("DE", "FR"): 110}

    Path("state/spark-hll/flags.json").write_text('{"--key": ["us')
    assert stream_trips(job, flags) == 1
    assert "flags.json is damaged" in capsys.readouterr().err


@pytest.mark.slow
def test_a_condition_can_get_a_stream_past_a_bad_row(job, capsys):
    flags = "--key user --by origin --by target --into streamed"
    trips(1, "DE", "FR", range(100))
    assert stream_trips(job, flags) == 0
    rows = {"at": [None, "2024-01-01 09:00 BST"], "origin": ["DE"] * 2, "target": ["FR"] * 2}
    pq.write_table(pa.table({**rows, "user": [200, 201]}), "trips/2.parquet")
    assert stream_trips(job, flags) == 1
    assert 'pass --where "at IS NOT NULL"' in capsys.readouterr().err
    assert stream_trips(job, f"{flags} --where 'at IS NOT NULL'") == 0
    notes = capsys.readouterr().err
    assert "The last run failed" in notes
    assert notes.count("BST was read as UTC+06:00") == 1
    assert travellers() == {("DE", "FR"): 101}


@pytest.mark.slow
def test_the_output_of_another_stream_is_read_by_its_log(job, spark, events):
    events.write("raw/1.parquet", hours=[0, 1], users=range(100))
    raw, landed, theirs = (str(Path(name).resolve()) for name in ("raw", "arrivals", "theirs"))
    writer = spark.readStream.schema(spark.read.parquet(raw).schema).parquet(raw).writeStream
    writer.trigger(availableNow=True).start(
        landed, "parquet", checkpointLocation=theirs
    ).awaitTermination()
    expected = events.sketches(lambda at: at)
    events.write("arrivals/part-of-a-failed-task.parquet", hours=[0], users=range(500, 600))
    assert job(STREAM) == job(f"daily_rollup.py {OPTIONS} --into batch") == 0
    assert stored("streamed") == stored("batch") == expected
