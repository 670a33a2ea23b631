from collections import Counter

import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from tests.support import assert_covered, rows, stored, table


@pytest.mark.stress
def test_intervals_cover_the_exact_counts_of_flights(sketch_flights, aircraft):
    days = np.array(list(Counter(t for tails in aircraft("day").values() for t in tails).values()))
    daily = sketch_flights("day")
    result = sorted(hll.frequency(daily, "day").collect())
    assert [row.times for row in result] == list(range(1, 366))
    assert result[0].at_least == hll.merge(daily).select(H.estimate("sketch")).first()[0]
    exactly = [(r.exactly_lower, (days == r.times).sum(), r.exactly_upper) for r in result]
    assert_covered(exactly, independent=365)
    at_least = [(r.at_least_lower, (days >= r.times).sum(), r.at_least_upper) for r in result]
    assert_covered(at_least, independent=4)


@pytest.mark.portable
def test_groups_of_any_number_of_small_sets(spark):
    """Set n has the keys from n to 50. A repeated label is one set, and a NULL sketch is empty."""
    counts = {None: 1, "b": 5, "c": 6, "d": 33, "e": 40}
    data = [(g, n, stored(range(n, 50))) for g, count in counts.items() for n in range(count)]
    data += [("b", 0, stored([0, 1])), ("b", None, stored([99])), ("f", 1, None)]
    result = hll.frequency(table(spark, data, "g string, n int, sketch binary"), "n", by="g")
    expected = [("f", 1, *[0] * 6)] + [
        (g, times, *[1 if times < count else 51 - count] * 3, *[51 - times] * 3)
        for g, count in counts.items()
        for times in range(1, count + 1)
    ]
    assert rows(result) == sorted(expected, key=repr)
    assert result.columns[1:5] == ["times", "exactly", "exactly_lower", "exactly_upper"]


@pytest.mark.slow
def test_the_limits_of_a_group(spark):
    def sets(count, sketch):
        return spark.range(count, numPartitions=1).withColumn("sketch", F.lit(bytearray(sketch)))

    assert hll.frequency(sets(400, stored([1])), "id").where("exactly = 1").first().times == 400
    with pytest.raises(Exception, match=r"at most 400 sets.*coarser label"):
        hll.frequency(sets(401, stored([1])), "id").collect()
    with pytest.raises(Exception, match=r"more than 64 MB.*H\.downsize"):
        hll.frequency(sets(33, stored(range(300_000), 21)), "id").collect()
    assert rows(hll.frequency(sets(0, b""), "id")) == []
