import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import functions as H
from spark_hll.analysis import overlap
from tests.support import assert_covered, rows, stored, table


@pytest.mark.stress
def test_intervals_cover_the_exact_counts_of_flights(sketch_flights, aircraft):
    exact = aircraft("dest")
    result = hll.overlap(sketch_flights(["dest", "month"]), "dest").collect()
    assert len(result) == len(exact) * (len(exact) - 1) // 2
    for field, operation in {"intersection": set.__and__, "only_a": set.__sub__}.items():
        intervals = [
            (
                row[f"{field}_lower"],
                len(operation(exact[row.a], exact[row.b])),
                row[f"{field}_upper"],
            )
            for row in result
        ]
        assert_covered(intervals, independent=len(exact))


def sets(spark, count, label):
    data = [
        (n % 2 or None, label(n), stored(range(50 * n, 50 * n + 3**n % 5000), 9 + n % 3))
        for n in range(count)
    ]
    return table(spark, [*data, (1, None, stored([1]))], ["g", "name", "sketch"])


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("across", [False, True])
def test_blocks_give_what_a_cross_join_gives(spark, monkeypatch, across):
    monkeypatch.setattr(overlap, "_BLOCK_SETS", 4)
    left = sets(spark, 30, int)
    right = sets(spark, 11, str) if across else left
    result = hll.overlap(left, "name", other=right if across else None, by="g")
    joined = left.toDF("g", "a", "x").join(right.toDF("h", "b", "y"), F.expr("g <=> h"))
    joined = joined.where("a IS NOT NULL AND b IS NOT NULL" if across else "a < b")
    expected = joined.select("g", "a", "b", H.joint("x", "y").alias("j")).select(
        "g", "a", "b", "j.*"
    )
    assert result.dtypes == expected.dtypes
    for found, wanted in zip(rows(result), rows(expected), strict=True):
        assert found[:3] == wanted[:3]
        assert found[3:] == pytest.approx(wanted[3:], rel=1e-5)


@pytest.mark.slow
def test_one_set_or_none_has_no_pairs(spark):
    one = table(spark, [("a", stored([1]))], "b string, sketch binary")
    assert rows(hll.overlap(one, "b")) == []
    assert rows(hll.overlap(one, "b", other=one.where("false"))) == []


def test_too_many_pairs_are_refused_before_any_is_made(spark):
    many = spark.range(150_000).withColumn("sketch", F.lit(bytearray(stored([1]))))
    with pytest.raises(Exception, match=r"at most 10,000,000,000 pairs.*similarity_join"):
        hll.overlap(many, "id").collect()
