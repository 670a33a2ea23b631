"""A replacement gives the rows of a table that is built afresh, and the table keeps its guards."""

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import stored
from tests.tables.places import batch, day, events, expected, frame

WITH_BOTS, CLEAN = ([0, 1, 2], range(90)), range(50)


@pytest.mark.portable
def test_a_day_a_label_and_everything(spark, place):
    with_bots = hll.sketch(events(spark, *WITH_BOTS), "user", by=["day", "country"])
    place.add(with_bots, partition_by="day")
    place.add(batch(spark, [2, 3], CLEAN), replace_where="day >= '2024-01-03'")
    now = expected(([0, 1], range(90)), ([2, 3], CLEAN))
    assert place.rows() == now

    # A NULL country does not meet this, and stays.
    germans = batch(spark, [1], CLEAN).where("country = 'DE'")
    place.add(germans, replace_where="country IN ('DE', 'x\\') OR (true')")
    kept = [row for row in now if row[1] is None]
    assert place.rows() == sorted([*kept, *expected(([1], range(0, 50, 2)))], key=repr)

    place.add(germans.limit(0), replace_where="true")
    assert place.rows() == []
    with pytest.raises(ValueError, match="key type number"):
        place.add(hll.sketch(events(spark, [9], CLEAN), "country", by=["day", "country"]))


@pytest.mark.slow
@pytest.mark.parametrize("partition_by", [["day"], []], ids=["by day", "whole"])
def test_damaged_and_repeated_rows_give_way(spark, place, partition_by):
    place.write(batch(spark, [0, 1], CLEAN), *partition_by)
    extra = [(day(1), "DE", b"oops"), (day(1), "XX", stored([1])), (day(2), "DE", stored([1]))]
    place.write(frame(spark, extra), *partition_by)
    place.add(batch(spark, [1], range(9)), replace_where="day > '2024-01-01'")
    assert place.rows() == expected(([0], CLEAN), ([1], range(9)))


@pytest.mark.portable
def test_a_mistake_changes_nothing(spark, place):
    place.add(batch(spark, *WITH_BOTS), partition_by="day")
    before, good = place.files(), batch(spark, [1], CLEAN)
    for condition, message in {
        "day = '2024-01-01'": "rows that do not meet .*2024-01-02",
        "country = 'DE'": "'country': None",
        "length(sketch) > 0": r"condition on the columns \['day', 'country'\]",
        "day = ": "condition on the columns",
        "": "condition on the columns",
        "country": "gives string",
        "rand() < 2": "same rows each time",
    }.items():
        with pytest.raises(ValueError, match=message):
            place.add(good, replace_where=condition)
    with pytest.raises(TypeError, match="as text"):
        place.add(good, replace_where=F.lit(True))
    with pytest.raises(ValueError, match="precision 14 and this batch has 12"):
        place.add(batch(spark, [1], CLEAN, 12), replace_where="day = '2024-01-02'")
    assert place.files() == before
