import datetime as dt
import warnings

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import assert_covered, rows, stored, table


@pytest.mark.stress
def test_intervals_cover_the_exact_counts_of_flights(sketch_flights, aircraft):
    exact = aircraft("day")
    result = hll.retention(sketch_flights("day"), "day", periods=[1, 7, 28]).collect()
    assert len(result) == 3 * 365 - 36
    later = [exact[row.start] & exact[row.start + dt.timedelta(row.period)] for row in result]
    intervals = [(row.lower, len(both), row.upper) for row, both in zip(result, later, strict=True)]
    assert_covered(intervals, independent=365)
    assert all(row.lower <= row.retained <= min(row.upper, row.size) for row in result)


@pytest.mark.portable
def test_gaps_the_end_of_the_table_and_groups(spark):
    day = [dt.date(2024, 1, n) for n in range(1, 5)]
    data = [
        (None, day[0], stored([1, 2, 3])),
        (None, day[0], stored([4])),
        (None, day[2], stored([4, 5])),
        (None, None, stored([1])),
        ("b", day[2], None),
        ("b", day[3], stored(range(50_000))),
    ]
    sketches = table(spark, data, "size_class string, day date, sketch binary")
    result = hll.retention(sketches, "day", periods=[2, 0, 1, 1], by="size_class")
    found = {row[:3]: row[3:] for row in rows(result)}
    size, retained, _, _, rate = found.pop(("b", day[3], 0))
    assert (retained, rate) == (size, 1)
    assert found == {
        (None, day[0], 0): (4, 4, 4, 4, 1),
        (None, day[0], 1): (4, 0, 0, 0, 0),
        (None, day[0], 2): (4, 1, 1, 1, 0.25),
        (None, day[2], 0): (2, 2, 2, 2, 1),
        (None, day[2], 1): (2, 0, 0, 0, 0),
        ("b", day[2], 0): (0, 0, 0, 0, None),
        ("b", day[2], 1): (0, 0, 0, 0, None),
    }


@pytest.mark.parametrize("cohort", ["active", "new"])
@pytest.mark.parametrize("two_tables", [False, True])
def test_offsets_near_and_far_on_both_sides_of_1970(spark, cohort, two_tables):
    offsets, epoch = [0, 1, 63, 64, 65, 127, 128, 200], dt.date(1970, 1, 1)
    seen = {n: {n // 3, n % 5 - 100, n % 64 + 1000} for n in range(-70, 150) if n % 11}
    data = [(epoch + dt.timedelta(n), stored(list(users))) for n, users in seen.items()]
    expected, known = [], set()
    for n, users in seen.items():
        followed = users - known if cohort == "new" else users
        known |= users
        expected += [
            (str(epoch + dt.timedelta(n)), k, len(followed), len(followed & seen.get(n + k, set())))
            for k in offsets
            if n + k <= max(seen)
        ]
    sketches = table(spark, data, "day date, sketch binary")
    other = sketches if two_tables else None
    result = hll.retention(sketches, "day", periods=offsets, cohort=cohort, other=other)
    assert counts(result) == sorted(expected, key=repr)


def counts(result):
    return rows(result.select(F.col("start").cast("string"), "period", "size", "retained"))


@pytest.mark.slow
@pytest.mark.portable
def test_monthly_rows_warn_in_days_and_are_complete_in_months(spark):
    data = [(dt.date(2024, month, 15), stored(range(100))) for month in range(1, 7)]
    sketches, month = table(spark, data, "day date, sketch binary"), F.date_trunc("month", "day")
    with pytest.warns(UserWarning, match="starts a month.*unit='month'") as caught:
        hll.retention(sketches, month, periods=[30])
    assert [one.filename for one in caught if one.category is UserWarning] == [__file__]
    result = hll.retention(sketches, month, periods=[1], unit="month")
    assert counts(result) == [(f"2024-0{month}-01", 1, 100, 100) for month in range(1, 6)]
    quarters = hll.retention(sketches, month, periods=[1], unit="quarter")
    assert counts(quarters) == [("2024-01-01", 1, 100, 100)]


@pytest.mark.slow
def test_a_week_has_no_row_until_it_is_over(spark):
    days = [dt.date(2024, 1, 1) + dt.timedelta(n) for n in range(21)]
    data = [(day, stored(range(day.weekday(), 700, 7))) for day in days]
    sketches = table(spark, data, "day date, sketch binary")
    whole = [("2024-01-01", 1, 700, 700), ("2024-01-08", 1, 700, 700)]
    for last, expected in (
        ("2024-01-15", whole[:1]),
        ("2024-01-20", whole[:1]),
        ("2024-01-21", whole),
    ):
        so_far = sketches.where(f"day <= '{last}'")
        assert counts(hll.retention(so_far, "day", periods=[1], unit="week")) == expected
    with pytest.warns(UserWarning, match="starts a week"):
        hll.retention(sketches, F.trunc("day", "week"), periods=[7])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for daily in (sketches, sketches.where("day = '2024-01-01'")):
            hll.retention(daily, "day", periods=[7])


@pytest.mark.portable
def test_new_cohorts_and_a_second_table(spark):
    def by_day(*sets):
        data = [("g", dt.date(2024, 1, n + 1), stored(one)) for n, one in enumerate(sets) if one]
        return table(spark, data, "g string, day date, sketch binary")

    visits = by_day([1, 2, 3], [2, 3, 4, 5], [1, 3, 4, 6])
    assert counts(hll.retention(visits, "day", periods=[0, 1], cohort="new", by="g")) == [
        ("2024-01-01", 0, 3, 3),
        ("2024-01-01", 1, 3, 2),
        ("2024-01-02", 0, 2, 2),
        ("2024-01-02", 1, 2, 1),
        ("2024-01-03", 0, 1, 1),
    ]
    assert rows(hll.retention(visits, "day", periods=[1], other=by_day(), by="g")) == []
    purchases = by_day([], [1, 9], [], [3, 6])
    for cohort, figures in {
        "active": [(3, 1), (4, 0), (4, 2)],
        "new": [(3, 1), (2, 0), (1, 1)],
    }.items():
        result = hll.retention(visits, "day", periods=[1], cohort=cohort, other=purchases, by="g")
        assert counts(result) == [(f"2024-01-0{n + 1}", 1, *one) for n, one in enumerate(figures)]


def test_invalid_arguments(spark):
    sketches = table(spark, [], "size int, day date, sketch binary")
    for periods in (7, [], [-1], [0.5]):
        with pytest.raises(ValueError, match="period"):
            hll.retention(sketches, "day", periods=periods)
    with pytest.raises(ValueError, match="'active' or 'new'"):
        hll.retention(sketches, "day", periods=[1], cohort="first")
    with pytest.raises(ValueError, match="two columns named 'size'"):
        hll.retention(sketches, "day", periods=[1], by="size")


def test_two_tables_must_have_the_same_types(spark):
    sketches = table(spark, [], "g int, at timestamp, sketch binary")
    for column, dtype, message in [("g", "long", "`by` types"), ("at", "timestamp_ntz", "hours")]:
        other = sketches.withColumn(column, F.col(column).cast(dtype))
        with pytest.raises(TypeError, match=message):
            hll.retention(sketches, "at", periods=[1], unit="hour", other=other, by="g")
