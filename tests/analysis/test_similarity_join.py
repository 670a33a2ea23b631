from itertools import combinations

import numpy as np
import pytest

import spark_hll as hll
from spark_hll.analysis.inputs import labelled_sets
from spark_hll.analysis.similarity_join import candidates
from spark_hll.estimators import lsh
from tests.support import rows, stored, table

SCHEMA = "name long, sketch binary"


def fingerprints(sets, plan):
    registers = np.array([hll.Sketch(plan.precision).update(one).registers for one in sets])
    words, lengths = lsh.fingerprints(registers, plan)
    return np.split(words, np.cumsum(lengths)[:-1])


@pytest.mark.parametrize("size", [10, 200, 3000, 30_000])
@pytest.mark.parametrize("threshold", [0.3, 0.5, 0.9])
@pytest.mark.stress
def test_nested_pairs_at_the_threshold_are_found_as_often_as_promised(size, threshold):
    plan, trials, head = lsh.banding(threshold, 14), 200, lsh.SIGNATURE_WORDS
    larger = [np.arange(size) + (trial << 32) for trial in range(trials)]
    smaller = [one[: round(size * threshold)] for one in larger]
    found = [
        len(np.intersect1d(a[head:], b[head:])) > 0
        and np.unpackbits((a[:head] ^ b[:head]).view(np.uint8)).sum()
        <= lsh.most_differing_bits(threshold)
        for a, b in zip(fingerprints(larger, plan), fingerprints(smaller, plan), strict=True)
    ]
    assert np.mean(found) >= lsh.RECALL - 3 * np.sqrt(lsh.RECALL * (1 - lsh.RECALL) / trials)


@pytest.mark.slow
def test_clearly_similar_destinations_are_found(sketch_flights, aircraft):
    exact, sketches = aircraft("dest"), sketch_flights("dest")
    found = rows(hll.similarity_join(sketches, "dest", threshold=0.5, confidence=0.8))
    every = hll.overlap(sketches, "dest", confidence=0.8).where("jaccard >= 0.5")
    assert {row[:2] + row[7:9] for row in found} <= {row[:2] + row[7:9] for row in rows(every)}
    clear = {
        (a, b)
        for a, b in combinations(sorted(exact), 2)
        if len(exact[a] & exact[b]) >= 0.6 * len(exact[a] | exact[b])
    }
    assert len(clear) > 50
    assert len(clear & {row[:2] for row in found}) >= 0.98 * len(clear)


@pytest.mark.stress
def test_crowded_bands_add_few_candidates_and_lose_no_pair(spark):
    sharing = [(n, stored([-1, 10 * n, 10 * n + 1])) for n in range(600)]
    copies = [(n, stored(range(-99, -50))) for n in range(1000, 1080)]
    empty = [(2000, stored([])), (2001, stored([])), (2002, None), (None, copies[0][1])]
    sets, _ = labelled_sets(table(spark, sharing + copies + empty, SCHEMA), "name", "sketch", ())
    checked, wanted = rows(candidates(sets, sets, 0.5)), set(combinations(range(1000, 1080), 2))
    assert wanted <= set(checked)
    assert len(checked) - len(wanted) < 0.01 * 600 * 599 / 2


@pytest.mark.portable
@pytest.mark.slow
def test_two_tables_of_different_precisions(spark):
    left = table(spark, [(1, stored(range(20_000))), (2, stored([1, 2, 3]))], SCHEMA)
    data = [
        ("x", stored(range(1000, 21_000), 9)),
        ("y", stored([1, 2, 3, 4], 12)),
        ("z", stored([0])),
    ]
    right = table(spark, data, "name string, sketch binary")
    result = hll.similarity_join(left, "name", threshold=0.7, other=right)
    assert result.dtypes == hll.overlap(left, "name", other=right).dtypes
    assert rows(result.select("a", "b")) == [(1, "x"), (2, "y")]


@pytest.mark.slow
def test_a_threshold_that_is_too_low_is_refused_with_advice(spark):
    coarse = table(spark, [(1, stored(range(99), 4))], SCHEMA)
    for threshold in (0, 0.1, 50):
        with pytest.raises(ValueError, match=r"hll\.overlap"):
            hll.similarity_join(coarse, "name", threshold=threshold)
    with pytest.raises(Exception, match=r"at precision 4.*hll\.overlap"):
        hll.similarity_join(coarse, "name", threshold=0.4).collect()
