import datetime as dt
from decimal import Decimal
from itertools import accumulate

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import assert_covered, only, rows, stored, table


@pytest.mark.stress
def test_intervals_cover_the_exact_counts_of_flights(sketch_flights, aircraft):
    steps = ["ORD", "BOS", "MCO", "FLL", "TPA", "LAX", "SFO", "DEN", "SEA", "HNL"]
    exact = accumulate(map(aircraft("dest").get, steps), set.intersection)
    result = sorted(hll.funnel(sketch_flights("dest"), "dest", steps=steps).collect())
    assert [row.dest for row in result] == steps
    pairs = zip(result, exact, strict=True)
    assert_covered([(row.lower, len(tails), row.upper) for row, tails in pairs], independent=3)


@pytest.mark.portable
def test_groups_missing_steps_and_labels_that_are_only_text(spark):
    odd = "it's ${a}\\"
    data = [
        (None, "view", stored(range(10))),
        (None, "view", stored(range(10, 20))),
        (None, odd, stored(range(15, 40))),
        (None, "pay", stored([0, 19, 39])),
        (None, None, stored(range(99))),
        ("no view", "pay", stored([1])),
        ("no step", "help", b"never read"),
    ]
    sketches = table(spark, data, "size_class string, page string, sketch binary")
    steps = ["view", odd, "pay", "tip"]
    result = hll.funnel(sketches, "page", steps=iter(steps), by="size_class")
    assert result.columns == ["size_class", "step", "page", "size", "lower", "upper", "rate"]
    sizes = {None: [20, 5, 1, 0], "no view": [0] * 4, "no step": [0] * 4}
    expected = [
        (group, n + 1, steps[n], size, size, size, size / own[0] if own[0] else None)
        for group, own in sizes.items()
        for n, size in enumerate(own)
    ]
    assert rows(result) == sorted(expected, key=repr)


@pytest.mark.slow
def test_a_step_is_read_in_the_type_of_the_label(spark, session_settings):
    session_settings("spark.sql.session.timeZone", "Asia/Kolkata")
    one = table(spark, [(stored([1, 2]),)], "sketch binary")
    instant = dt.datetime(2024, 1, 1, 12, tzinfo=dt.timezone.utc)
    for label, step in [
        ("7Y", "7"),
        ("DATE '2024-01-01'", "2024-01-01"),
        ("TIMESTAMP '2024-01-01 17:30:00'", instant),
        ("1.50", Decimal("1.5")),
        ("true", True),
        ("X'00ff'", b"\0\xff"),
    ]:
        assert only(hll.funnel(one, F.expr(label).alias("x"), steps=[step]).select("size")) == (2,)


@pytest.mark.parametrize(
    ("label", "steps", "message"),
    [
        ("id", "view", "list of labels in order"),
        ("id", {1, 2}, "list of labels in order"),
        ("id", [], "list of labels in order"),
        ("id", range(101), "at most 100 steps"),
        ("id", [1, None], "a value of the label"),
        ("id", [1, "1"], "different values of 'id', which holds bigint"),
        ("id", ["view"], "different values of 'id', which holds bigint"),
        ("id", [1.5], "different values of 'id', which holds bigint"),
        ("array(id)", [1], "cast it to a string"),
    ],
)
def test_a_mistake_gets_its_cause_and_fix(spark, label, steps, message):
    sketches = table(spark, [(1, stored([1]))], "id long, sketch binary")
    with pytest.raises(Exception, match=message):
        hll.funnel(sketches, F.expr(label), steps=steps).collect()
