import datetime as dt

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import assert_covered, rows, stored, table

PARTS = ["active", "new", "retained", "returned", "churned"]


def exact_growth(sets):
    """From the sets of consecutive periods."""
    last, before = set(), set()
    for now in sets:
        parts = now, now - before, now & last, (now & before) - last, last - now
        yield tuple(map(len, parts))
        last, before = now, before | now


@pytest.mark.slow
@pytest.mark.portable
def test_small_sets_are_exact_with_gaps_groups_and_any_batch_size(spark, session_settings):
    session_settings("spark.sql.execution.arrow.maxRecordsPerBatch", "2")
    rng = np.random.default_rng(2)
    months = [dt.date(2024, month, 1) for month in range(1, 9)]
    seen = {"a": [0, 1, 2, 5, 6, 7], None: [3, 4]}
    sets = {(g, n): set(rng.integers(0, 60, 30).tolist()) for g in seen for n in seen[g]}
    data = [(g, months[n].replace(day=9), stored(users)) for (g, n), users in sets.items()]
    sketches = table(spark, data, "g string, day date, sketch binary")
    expected = [
        (g, months[n], *parts, *np.repeat(parts, 2).tolist())
        for g, own in seen.items()
        for n, parts in enumerate(exact_growth(sets.get((g, n), set()) for n in range(8)))
        if n >= own[0]
    ]
    result = hll.growth(sketches, "day", unit="month", by="g")
    ends = [f"{name}_{end}" for name in PARTS for end in ("lower", "upper")]
    assert result.columns == ["g", "day", *PARTS, *ends]
    assert rows(result) == sorted(expected, key=repr)
    late = hll.growth(sketches, "day", unit="month", by="g", since="2024-06-15")
    assert rows(late) == sorted((row for row in expected if row[1] >= months[5]), key=repr)


@pytest.mark.stress
def test_intervals_cover_the_exact_counts_of_flights(flights, sketch_flights, aircraft):
    daily = sketch_flights("day")
    weeks = {}
    for day, tails in sorted(aircraft("day").items()):
        weeks.setdefault(day - dt.timedelta(day.weekday()), set()).update(tails)
    result = hll.growth(daily, "day", unit="week").orderBy("day").collect()
    assert [row.day for row in result] == list(weeks)
    intervals = [
        (row[f"{name}_lower"], truth, row[f"{name}_upper"])
        for row, truths in zip(result, exact_growth(weeks.values()), strict=True)
        for name, truth in zip(PARTS, truths, strict=True)
    ]
    assert_covered(intervals, independent=5)
    for row in result:
        assert row.new + row.retained + row.returned == row.active
        assert all(0 <= row[f"{name}_lower"] <= row[name] <= row[f"{name}_upper"] for name in PARTS)

    counts = hll.merge(daily, by=F.trunc("day", "week").alias("day")).orderBy("day")
    assert [row.active for row in result] == [
        n for (n,) in counts.select(H.estimate("sketch")).collect()
    ]
    cohorts = hll.retention(daily, "day", periods=[0], unit="week", cohort="new").orderBy("start")
    found = [(row.size, row.retained) for row in cohorts.collect()]
    assert found == [(row.new, row.new) for row in result[:-1]]


def test_no_rows_and_a_name_clash(spark):
    sketches = table(spark, [], "new int, day date, sketch binary")
    assert rows(hll.growth(sketches, "day")) == []
    with pytest.raises(ValueError, match="two columns named 'new'"):
        hll.growth(sketches, "day", by="new")
