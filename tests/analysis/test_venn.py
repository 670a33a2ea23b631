from collections import Counter

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import assert_covered, rows, stored, table


@pytest.mark.stress
def test_intervals_cover_the_exact_counts_of_flights(flights, sketch_flights):
    visits = flights.groupBy("month", "tailnum").agg(F.sort_array(F.collect_set("origin")))
    exact = Counter((month, *origins) for month, _, origins in visits.collect())
    result = hll.venn(sketch_flights(["month", "origin"]), "origin", by="month").collect()
    assert len(result) == 12 * 7
    intervals = [(row.lower, exact[(row.month, *row.members)], row.upper) for row in result]
    assert_covered(intervals, independent=len(result) / 3)


@pytest.mark.portable
def test_groups_of_one_to_five_small_sets(spark):
    sets = {name: {n for n in range(60) if n % step == 0} for step, name in enumerate("cebad", 2)}
    data = [(k, name, stored(sets[name])) for k in range(1, 6) for name in list(sets)[:k]]
    result = hll.venn(
        table(spark, [*data, (5, None, stored([1]))], ["k", "name", "sketch"]), "name", by="k"
    )
    exact = Counter(
        (k, *sorted(name for name in list(sets)[:k] if n in sets[name]))
        for k in range(1, 6)
        for n in range(60)
    )
    found = rows(result)
    assert len(found) == 1 + 3 + 7 + 15 + 31
    assert [size for _, _, size, _, _ in found] == [exact[(k, *names)] for k, names, *_ in found]


def test_six_sets_are_refused(spark):
    six = hll.sketch(spark.range(6), "id", by="id")
    with pytest.raises(Exception, match="at most 5 sets"):
        hll.venn(six, "id").collect()
