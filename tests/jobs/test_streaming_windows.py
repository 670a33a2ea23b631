from datetime import timezone
from pathlib import Path

import pyarrow.parquet as pq

OPTIONS = "arrivals --key user --time at --by site --window '1 hour'"
STREAM = f"streaming_windows.py {OPTIONS} --into streamed --checkpoint state --once"


def stored(table):
    rows = pq.read_table(table).to_pylist()
    return sorted(
        (row["window_start"].replace(tzinfo=timezone.utc), row["site"], row["sketch"])
        for row in rows
    )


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


def test_a_stream_takes_any_key(job, events):
    events.write("arrivals/1.parquet", hours=[0, 1], users=range(2_000))
    for name, key in {"pairs": "--key user --key at", "times": "--key at"}.items():
        options = f"arrivals {key} --time at --by site --window '1 hour'"
        assert job(f"streaming_windows.py {options} --into {name} --checkpoint {name}0 --once") == 0
        assert job(f"daily_rollup.py {options} --into {name}1") == 0
        assert stored(name) == stored(f"{name}1") != []
