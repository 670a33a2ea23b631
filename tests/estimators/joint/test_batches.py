"""A result depends only on its own sketches, whatever the route and the batch."""

import tracemalloc

import numpy as np
import pytest

from experiments.simulator import draw_sets, seeded
from spark_hll import estimators
from spark_hll.core.sketches import Sketches
from spark_hll.estimators.joint import batches
from spark_hll.estimators.joint.statistic import BlockStatistic, count_patterns, patterns

SIZES = [
    [0, 0, 0, 0, 0, 0, 0],
    [3, 0, 2, 1, 0, 0, 4],
    [10, 10**4, 10, 300, 0, 5, 5],
    [300, 200, 100, 50, 0, 70, 10],
    [10**12, 10**6, 10**5, 10**3, 0, 0, 10],
    [10**5, 10**5, 10**3, 10**5, 0, 0, 10**4],
]


def concatenate(pieces):
    parts = ("dense", "registers", "coupon_counts", "coupons")
    return Sketches(*(np.concatenate([getattr(b, part) for b in pieces]) for part in parts))


def mixed_sets(rows, p=8):
    drawn = [draw_sets(seeded("mixed", sizes), sizes, rows, p) for sizes in SIZES]
    order = seeded("order").permutation(rows * len(SIZES))
    return [concatenate(pieces).take(order) for pieces in zip(*drawn, strict=True)]


def everything(a, b, c):
    """All results, with one column for each row of the batch."""
    return np.vstack(
        [
            *(estimators.estimate(a, method) for method in estimators.SINGLE_METHODS),
            *estimators.bounds(a),
            *estimators.joint_estimate(a, b).values(),
            *estimators.joint_estimate(a, b, "inclusion_exclusion").values(),
            *(part.T for part in estimators.venn([a, b, c])),
        ]
    )


def test_a_row_alone_gives_the_same_bits_as_in_a_batch():
    sets = mixed_sets(5)
    alone = [everything(*(s.take(np.array([row])) for s in sets)) for row in range(len(sets[0]))]
    np.testing.assert_array_equal(np.hstack(alone), everything(*sets))


def test_a_batch_of_many_chunks_repeats_its_rows():
    sets = mixed_sets(2)
    rows = seeded("rows").integers(len(sets[0]), size=4000)
    found = everything(*(batch.take(rows) for batch in sets))
    np.testing.assert_array_equal(found, everything(*sets)[:, rows])


def test_an_empty_batch():
    assert everything(*(batch.take(np.arange(0)) for batch in mixed_sets(1))).shape == (58, 0)


@pytest.mark.parametrize("share", [0, 0.01, 0.9])
def test_joint_pairs_equals_joint(share, monkeypatch):
    a, b, _ = mixed_sets(50)
    b = b.take(np.arange(60))
    left, right = np.nonzero(seeded("pairs").random((len(a), len(b))) < share)
    order = seeded("shuffle").permutation(len(left))
    expected = estimators.joint_estimate(a.take(left[order]), b.take(right[order]))
    counted_alone = []

    def count_and_record(sets, q):
        counted_alone.append(len(sets[0]))
        return count_patterns(sets, q)

    monkeypatch.setattr(batches, "count_patterns", count_and_record)
    found = estimators.joint_pairs(a, b, left[order], right[order])
    assert tuple(found) == estimators.JOINT_FIELDS
    np.testing.assert_array_equal(list(found.values()), list(expected.values()))
    # Where most pairs are wanted, the matrix products must count most of them.
    with_registers = np.count_nonzero(a.dense[left] | b.dense[right])
    if share > 0.5:
        assert sum(counted_alone) < with_registers / 2
    else:
        assert sum(counted_alone) == with_registers


@pytest.mark.parametrize(("p", "q", "top"), [(4, 62, 63), (13, 0, 1), (13, 5, 0), (18, 20, 9)])
def test_every_route_counts_the_papers_statistic(p, q, top):
    a, b = seeded("statistic").integers(0, top + 1, (2, 3, 1 << p), np.uint8)
    a[0], b[0] = 0, top
    left, right = np.divmod(np.arange(9), 3)
    expected = [
        [
            np.bincount(values, minlength=q + 2)
            for values in (x[x > y], y[y > x], x[x == y], y[y < x], x[x < y])
        ]
        for x, y in zip(a[left], b[right], strict=True)
    ]
    np.testing.assert_array_equal(count_patterns([a[left], b[right]], q), expected)
    np.testing.assert_array_equal(BlockStatistic(a, b, q).take(left, right), expected)


@pytest.mark.parametrize("sets", [3, 4, 5])
@pytest.mark.parametrize("top", [3, 63])
def test_the_statistic_of_many_sets_follows_its_definition(sets, top):
    """Few levels are counted by tuples of values, and many register by register."""
    registers = seeded("patterns").integers(0, top + 1, (sets, 2, 1024), np.uint8)
    at_each_level, bits = registers[..., None] - np.arange(64), 1 << np.arange(sets)
    tied, higher = (np.tensordot(bits, mask, 1) for mask in (at_each_level == 0, at_each_level > 0))
    expected = [
        ((tied == wanted_tied) & (higher == wanted_higher)).sum(axis=1)
        for _, wanted_tied, wanted_higher in zip(*patterns(sets), strict=True)
    ]
    np.testing.assert_array_equal(count_patterns(list(registers), 62), np.stack(expected, axis=1))


def test_small_sketches_of_high_precision_are_not_expanded_together():
    (small,) = draw_sets(seeded("small"), [5], 100_000, 21)
    (large,) = draw_sets(seeded("large"), [10**7], 1, 21)
    tracemalloc.start()
    estimators.bounds(small)
    estimators.joint_estimate(small, small)
    estimators.joint_pairs(small, large, np.arange(80), np.zeros(80, int))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100e6
