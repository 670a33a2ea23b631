"""A second process, with a Spark of its own, writes to the same tables and is killed."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from benchmarks import lake_session
from tests.support import needs_classic
from tests.tables.places import FORMATS, Place, batch, expected

ROUNDS = 2
OLD, NEW = ([0, 1], range(3_000)), ([0, 1, 2], range(2_000, 5_000))
# Where a writer stops, and whether its table exists before.
POINTS = {
    "parquet": {
        "before _write": True,
        "after _write": False,
        "before move_to": True,
        "after move_to": True,
    },
    "delta": {"before _changes": False, "before _merge": True, "after _merge": True},
}
POINTS["iceberg"] = POINTS["delta"]
REPLACING = {"parquet": "after move_to", "delta": "before _merge", "iceberg": "after _merge"}


def call(place, days, users, replace_where=None):
    return place.table, place.format, days, (users.start, users.stop), replace_where


def visits(writer, round_):
    start = 10_000 * writer + 1_000 * round_
    return [0, round_ + 1], range(start, start + 2_000)


@needs_classic
@pytest.mark.stress
def test_two_writers_at_once_and_one_that_is_killed(spark, tmp_path):
    shared, last = ([Place(spark, format, tmp_path) for format in FORMATS] for _ in range(2))
    beside = [(place, round_) for place in shared for round_ in range(ROUNDS)]
    stopped = {f"{k} {point}": Place(spark, k, tmp_path) for k in FORMATS for point in POINTS[k]}
    replaced = {f"replacing {k} {REPLACING[k]}": Place(spark, k, tmp_path) for k in FORMATS}
    warehouse = spark.conf.get("spark.sql.catalog.ice.warehouse", "")
    kept = ["driver.extraJavaOptions", "python.daemon.module", "ui.enabled"]
    kept += ["sql.session.timeZone", "sql.shuffle.partitions"]
    settings = {f"spark.{name}": spark.conf.get(f"spark.{name}") for name in kept}
    plan = {
        "settings": settings
        | lake_session.settings(warehouse)
        | {"spark.local.dir": str(tmp_path)},
        "beside": [call(place, *visits(1, round_)) for place, round_ in beside],
        "stopped": {point: call(place, *NEW) for point, place in stopped.items()}
        | {point: call(place, *NEW, "true") for point, place in replaced.items()},
        "last": [call(place, *NEW) for place in last],
    }
    (tmp_path / "plan.json").write_text(json.dumps(plan))
    with (tmp_path / "log").open("w") as log:
        writer = subprocess.Popen(
            [sys.executable, "-m", "tests.tables.writer", tmp_path],
            cwd=Path(__file__).parents[2],
            stdout=log,
            stderr=log,
            start_new_session=True,
        )

    def wait_until(condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert writer.poll() is None, (tmp_path / "log").read_text()[-5_000:]
            assert time.monotonic() < deadline
            time.sleep(0.005)

    def data_files():
        return {
            name
            for place in last
            for *_, names in os.walk(place.folder)
            for name in names
            if name.endswith(".parquet")
        }

    existing = [
        place for point, place in stopped.items() if POINTS[place.format][point.partition(" ")[2]]
    ]
    try:
        for place in [*existing, *last, *replaced.values()]:
            place.add(batch(spark, *OLD), partition_by="day")
        wait_until((tmp_path / "ready").exists)
        # In the first round, both also create the table.
        for number, (place, round_) in enumerate(beside):
            (tmp_path / f"go {number}").touch()
            place.add(batch(spark, *visits(0, round_)), partition_by="day")
            wait_until((tmp_path / f"done {number}").exists)

        # Kill the writer while Spark is writing the files of the last tables.
        before = data_files()
        (tmp_path / "go on").touch()
        wait_until(lambda: data_files() - before)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(writer.pid, signal.SIGKILL)
        writer.wait()

    for place in shared:
        assert place.rows() == expected(*(visits(w, r) for w in (0, 1) for r in range(ROUNDS)))
    for place in [*stopped.values(), *last]:
        old = [OLD] if place in existing + last else []
        days_done = range(4) if place.format == "parquet" else (0, 3)
        if old or place.format != "parquet":
            assert place.rows() in [expected(*old, (NEW[0][:n], NEW[1])) for n in days_done]
        place.add(batch(spark, *NEW), partition_by="day")
        assert place.rows() == expected(*old, NEW)
    for place in replaced.values():
        place.add(batch(spark, *NEW), replace_where="true")
        assert place.rows() == expected(NEW)
