"""Without `localCheckpoint`, each use of a batch computes it again, and may find other rows."""

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from spark_hll.tables import commit_safety
from tests.support import stored
from tests.tables.places import batch, day

DAYS, USERS = range(40), range(0, 20, 2)


@pytest.fixture(autouse=True)
def asked(spark, monkeypatch):
    """The calls of `localCheckpoint`, which are refused."""
    calls = []

    def refuse(df):
        calls.append(df)
        raise NotImplementedError("[NOT_IMPLEMENTED] localCheckpoint() is not implemented.")

    monkeypatch.setattr("spark_hll.spark.serverless._answers", {})
    monkeypatch.setattr(type(spark.range(0)), "localCheckpoint", refuse, raising=False)
    return calls


def drifting(spark, folder):
    """One new user, on a later day in each run. Spark takes it for deterministic."""

    def next_run(batches):
        number = len(list(folder.glob("run-*")))
        (folder / f"run-{number}").touch()
        yield pa.record_batch([pa.array([number])], ["number"])

    runs = spark.range(0, 1, 1, 1).mapInArrow(next_run, "number long")
    return runs.select(
        F.expr("date_add('2024-01-01', int(number))").alias("day"),
        F.lit("DE").alias("country"),
        F.lit(bytearray(stored([-1]))).alias("sketch"),
    )


def days_with_the_new_user(place):
    """Also asserts one row for each day, which has kept its users."""
    found = place.rows()
    assert sorted(row[0] for row in found) == list(map(day, DAYS))
    sketches = {row[0]: row[2] for row in found}
    users = {number: [user + number for user in USERS] for number in DAYS}
    changed = [number for number in DAYS if sketches[day(number)] != stored(users[number])]
    assert [sketches[day(number)] for number in changed] == [
        stored([*users[number], -1]) for number in changed
    ]
    return changed


@pytest.mark.slow
@pytest.mark.older_client
@pytest.mark.on_serverless
def test_a_batch_that_moves_to_other_partitions_is_merged(spark, place, tmp_path, asked):
    place.add(batch(spark, DAYS, USERS), partition_by="day")
    place.add(drifting(spark, tmp_path))
    assert len(days_with_the_new_user(place)) == 1
    assert len(asked) == 1


def test_a_replacement_that_leaves_its_condition_is_refused(spark, place, tmp_path):
    place.add(batch(spark, DAYS, USERS), partition_by="day")
    with pytest.raises(Exception, match="rows that do not meet"):
        place.add(drifting(spark, tmp_path), replace_where="day = '2024-01-01'")
    assert days_with_the_new_user(place) == []


def test_the_check_after_a_commit_does_not_chase_it(spark, place, tmp_path, monkeypatch):
    if place.format != "delta":
        pytest.skip("Parquet has no such check, and Iceberg's is Delta's")
    place.add(batch(spark, DAYS, USERS))
    monkeypatch.setattr(commit_safety, "of", lambda table: commit_safety.Safety(needs_check=True))
    with pytest.warns(UserWarning, match="differs each time"):
        place.add(drifting(spark, tmp_path))
    assert len(days_with_the_new_user(place)) == 1
