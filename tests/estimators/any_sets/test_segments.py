import numpy as np
import pytest

from experiments import any_sets
from experiments.populations import Population
from experiments.simulator import draw_sets, seeded, union
from spark_hll import estimators
from spark_hll.estimators import Segment
from tests.estimators.any_sets.test_frequency import TRIALS, assert_honest

EXPRESSIONS = [
    "a & b & c & d & e & f",
    "a ^ b ^ c ^ d ^ e ^ f ^ g",
    "(a & b) | (c & d) | (e & f) | (g - a)",
    "((a - b) & (c | g)) - (d & e & f)",
    "g & ((a ^ b) | (c ^ d) | (e - f))",
]


def segment(expression, sets):
    parsed = Segment.parse(expression, len(sets))
    unions = [union([sets[n] for n in group]) for group in parsed.sets]
    return np.array(estimators.segment(unions, parsed.may_hold))


def exact(expression, population):
    sets = zip("abcdefg", population.members.T, strict=True)
    return len(eval(expression, {}, {name: set(np.flatnonzero(own)) for name, own in sets}))


@pytest.mark.parametrize(
    ("kind", "size"), [("regulars", 80), ("regulars", 3000), ("unequal", 30_000)]
)
@pytest.mark.stress
def test_expressions_of_many_sets(kind, size):
    population = Population.of(kind, 7, size)
    (sets,) = population.batches(TRIALS, 10)
    figures = np.stack([segment(expression, sets) for expression in EXPRESSIONS], axis=1)
    truth = np.array([exact(expression, population) for expression in EXPRESSIONS])
    assert_honest(any_sets.Score.of(figures, truth), size)
    assert size > 96 or np.all(figures[0] == truth[:, None])


@pytest.mark.slow
def test_a_huge_set_does_not_hide_what_small_ones_tell():
    """Six sets of 1,000 share 20. The sample of the whole union would have none of them."""
    members = np.zeros((300_000, 7), bool)
    members[:, 6] = members[:20] = True
    members[np.arange(20, 5900), np.arange(5880) % 6] = True
    for p in (10, 14):
        (sets,) = Population(members).batches(20, p)
        size, lower, upper = segment("a & b & c & d & e & f & g", sets)
        assert np.all((lower <= size) & (size <= upper) & (upper <= (1000 / 5 if p == 10 else 20)))
        np.testing.assert_array_equal(estimators.intersection(sets), size)


def test_where_nothing_is_known_the_interval_says_so():
    (small,), (huge,) = (draw_sets(seeded("hidden"), [size], 1, 10) for size in (8, 10**8))
    sets = [small, *[huge] * 5]
    assert segment("a & b & c & d & e & f", sets)[:, 0].tolist() == [4, 0, 8]


def test_an_intersection_without_some_sets():
    population = Population.of("regulars", 7, 500)
    (sets,) = population.batches(2, 14)
    expected = exact("(a & b & c & d & e & f) - g", population)
    assert estimators.intersection(sets[:6], sets[6:]).tolist() == [expected] * 2


@pytest.mark.stress
@pytest.mark.parametrize("kind", ["regulars", "funnel"])
def test_a_funnel_never_rises_and_its_intervals_hold(kind):
    trials, population = 100, Population.of(kind, 8, 10**4)
    (steps,) = population.batches(trials, 10)
    figures = np.array(estimators.funnel(steps))
    assert np.all(np.diff(figures[0], axis=0) <= 0)
    np.testing.assert_array_equal(figures[0, 0], np.rint(estimators.estimate(steps[0])))
    score = any_sets.Score.of(figures, population.funnel())
    assert score.coverage.min() >= 0.95 - 4 * np.sqrt(0.95 * 0.05 / trials)
    if kind == "funnel":  # Each step lies inside the last, and is as accurate as its own count.
        assert np.all(score.rmse / score.truth < 1.04 / 32 * (1 + 4 / np.sqrt(2 * trials)))
