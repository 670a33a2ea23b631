import numpy as np
import pyarrow as pa
import pytest

from experiments import any_sets
from experiments.populations import Population
from spark_hll import Sketch, estimators
from spark_hll.core.sketch_column import decoded_rows
from spark_hll.core.sketches import Sketches
from spark_hll.estimators.intervals import Estimate
from spark_hll.estimators.monotone import never_rising

TRIALS = 300


def sketched(population, first_key=0, **options):
    """Real hashes. `options` may be a list, with an entry for each set."""
    keys = np.arange(population.size) + first_key
    each = options.pop("each", [options] * population.members.shape[1])
    return [
        Sketch(**own).update(keys[members]).to_bytes()
        for members, own in zip(population.members.T, each, strict=True)
    ]


def decoded(rows):
    ((_, sets),) = decoded_rows([pa.array(column) for column in zip(*rows, strict=True)])
    return sets


def assert_honest(score, size, trials=TRIALS):
    """There are up to 200 questions, so each gets four standard errors."""
    assert score.coverage.min() >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / trials)
    is_large = score.truth >= 0.02 * size
    assert np.all((abs(score.bias) <= score.rmse * (0.2 + 4 / np.sqrt(trials)))[is_large])
    assert not score.widest(size) > 2.6 * (1 + 4 / np.sqrt(2 * trials))


@pytest.mark.stress
@pytest.mark.parametrize(
    ("kind", "sets", "size"),
    [
        ("regulars", 3, 10**4),
        ("regulars", 7, 1000),
        ("visitors", 28, 10**4),
        ("independent", 40, 10**4),
        ("disjoint", 7, 10**4),
        ("unequal", 14, 200),
        ("unequal", 14, 5000),
    ],
)
def test_estimates_are_unbiased_and_intervals_hold(kind, sets, size):
    assert_honest(any_sets.interval_score(kind, sets, False, size, 10, TRIALS), size)


@pytest.mark.parametrize("sets", [1, 2, 5, 6, 33, 400])
def test_coupons_are_counted_exactly(sets):
    population = Population.of("visitors", sets, 300)
    exactly, at_least = estimators.frequency(decoded([sketched(population)]))
    assert np.all(np.array(exactly)[..., 0] == population.exactly())
    assert np.all(np.array(at_least)[..., 0] == population.at_least())


@pytest.mark.stress
def test_collisions_of_coupons_are_taken_out():
    """150,000 coupons collide about 56 times, and each collision looks like a key in two sets."""
    trials, population = 16, Population.of("disjoint", 120, 150_000)
    (sets,) = population.batches(trials, 14)
    assert not any(batch.dense.any() for batch in sets)
    size, lower, _ = np.array(estimators.frequency(sets)[1])[:, 1]
    # Clipped at zero, an error of √56 has the mean 3.
    assert size.mean() < 3 + 4 * np.sqrt(56 / trials)
    assert (lower == 0).mean() >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / trials)


@pytest.mark.parametrize(
    "options",
    [
        *({"format": name} for name in ("bigquery", "postgres", "trino", "redis")),
        {"each": [{"precision": p} for p in (10, 14, 12, 11, 16, 14, 10, 13)]},
    ],
    ids=str,
)
@pytest.mark.parametrize("size", [100, 40_000])
def test_formats_and_mixed_precisions(options, size):
    trials, population = 12, Population.of("unequal", 8, size)
    sets = decoded([sketched(population, n * size, **options) for n in range(trials)])
    figures = np.array(estimators.frequency(sets, confidence=0.9999)[1])
    score = any_sets.Score.of(figures, population.at_least())
    assert score.coverage.min() == 1
    assert np.all(score.half_width[:2] < 0.4 * score.truth[:2])


@pytest.mark.parametrize("sets", [4, 9])
def test_the_rows_agree_with_each_other_and_not_with_their_batch(sets):
    (batch,) = Population.of("independent", sets, 20_000).batches(30, 8)
    exactly, at_least = estimators.frequency(batch)
    union = Sketches.of_registers(np.max([one.all_registers() for one in batch], axis=0))
    np.testing.assert_array_equal(at_least.size[0], np.rint(estimators.estimate(union)))
    np.testing.assert_array_equal(np.cumsum(exactly.size[::-1], axis=0)[::-1], at_least.size)
    for size, lower, upper in (exactly, at_least):
        assert np.all((lower >= 0) & (lower <= size) & (size <= upper))
    alone = estimators.frequency([one.take(np.array([17])) for one in batch])
    np.testing.assert_array_equal(np.array(alone)[..., 0], np.array([exactly, at_least])[..., 17])


@pytest.mark.filterwarnings("error")
def test_empty_and_saturated_sets():
    empty = decoded([[Sketch().to_bytes()] * 7])
    assert not np.array(estimators.frequency(empty)).any()
    saturated = [Sketches.of_registers(np.full((1, 16), 3, np.uint8), q=2)] * 7
    assert not np.isfinite(estimators.frequency(saturated)[1].size).any()


def test_never_rising_is_scipys_isotonic_regression():
    isotonic_regression = pytest.importorskip("scipy", "1.12").optimize.isotonic_regression
    rng = np.random.default_rng(1)
    sizes, widths = rng.uniform(0, 100, (12, 5)), rng.uniform(0, 30, (12, 5))
    sizes[0] = 100
    found = never_rising(Estimate(sizes, sizes, sizes + widths))
    for own, weights, fitted in zip(sizes.T, (1 + widths.T) ** -2, found.T, strict=True):
        expected = isotonic_regression(own[1:], weights=weights[1:], increasing=False).x
        assert fitted[1:] == pytest.approx(expected)
