"""A quick subset of what docs/accuracy.md claims. Tolerances are four standard errors."""

import math

import numpy as np
import pytest

from experiments import (
    coverage,
    equal_registers,
    growth,
    many_sets,
    published,
    segments,
    single_error,
    stalling,
)
from experiments.trials import joint_trials
from spark_hll.estimators import JOINT_FIELDS, equal_register_bounds


def share_error(share, trials):
    return 4 * math.sqrt(share * (1 - share) / trials)


@pytest.fixture(scope="module")
def errors():
    sizes = np.array([1, 10, 100, 1000, 10_240, 10**5, 10**7, 10**9, 3 * 10**9, 10**10])
    return single_error.measure(12, 20, sizes, 1000)


@pytest.mark.parametrize("method", ["improved", "ml"])
def test_no_bias_from_one_to_ten_billion(errors, method):
    values = errors.by_method[method]
    allowed = 4 * values.std(axis=1) / math.sqrt(values.shape[1]) + 1.1 / 4096
    assert np.all(np.abs(values.mean(axis=1)) < allowed)


def test_the_original_method_has_its_bump_and_its_breakdown(errors):
    bias = dict(zip(errors.sizes.tolist(), errors.by_method["original"].mean(axis=1), strict=True))
    assert bias[10_240] > 0.01
    assert abs(bias[10**5]) < 4 * 1.04 / 64 / math.sqrt(1000)
    assert bias[3 * 10**9] > 0.3
    assert bias[10**10] == math.inf


@pytest.mark.parametrize("number", [1, 8, 27, 38])
def test_published_cases(number):
    case, pairs = published.cases()[number - 1], 300
    trials = joint_trials(case.sizes, pairs, published.P, published.Q, ["ml"])["ml"]
    for field, rmse in case.rmse.items():
        assert trials.rmse(field) == pytest.approx(rmse, rel=4 / math.sqrt(2 * pairs))
        assert trials.coverage(field) > 0.95 - share_error(0.95, pairs)


def test_bfgs_stalls_when_it_starts_at_one_and_never_wins():
    found = stalling.compare(published.cases()[35].sizes, 80)
    stalled = found.shortfall > stalling.STALLED
    assert found.shortfall.min() > -stalling.STALLED
    assert stalled[found.started_at_one].mean() > 0.5 > stalled[~found.started_at_one].mean()


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.99])
@pytest.mark.parametrize(("p", "n"), [(8, 700), (8, 10**6), (10, 1000), (10, 10**10)])
def test_single_intervals_cover_as_often_as_they_say(p, n, confidence):
    found = coverage.single_coverage(n, 3000, p, confidence)
    assert found == pytest.approx(confidence, abs=share_error(confidence, 3000))


@pytest.mark.parametrize(("p", "n"), [(8, 30), (10, 97), (12, 385), (18, 10_000)])
def test_single_intervals_cover_where_collisions_are_few(p, n):
    assert coverage.single_coverage(n, 1000, p) > 0.95 - share_error(0.95, 1000)


@pytest.mark.parametrize("sizes", [(10**5, 10**5, 10**5), (10**6, 10**5, 10**5), (900, 700, 500)])
def test_joint_intervals_cover_as_often_as_they_say(sizes):
    for trials in joint_trials(sizes, 2000, 10).values():
        for field in JOINT_FIELDS[:5]:
            assert trials.coverage(field) == pytest.approx(0.95, abs=share_error(0.95, 2000))


@pytest.mark.parametrize("label", coverage.edge_cases(10))
def test_joint_intervals_cover_at_the_edges(label):
    for trials in joint_trials(coverage.edge_cases(10)[label], 1000, 10).values():
        for field in JOINT_FIELDS[:5]:
            assert trials.coverage(field) > 0.95 - share_error(0.95, 1000)


@pytest.mark.slow
@pytest.mark.parametrize("sets", [3, 4])
def test_many_set_ml_halves_the_error_of_inclusion_exclusion(sets):
    found = many_sets.score(sets, partial=50_000, trials=150)
    assert found.rmse < found.rmse_of_inclusion_exclusion / 2
    assert found.coverage > 0.95 - share_error(0.95, 150)


@pytest.mark.parametrize("mix", segments.MIXES)
@pytest.mark.parametrize("expression", ["a ^ b ^ c", "((a | b) & c) - d", "(a & b) - (c & d)"])
def test_segments_beat_inclusion_exclusion_and_are_covered(expression, mix):
    found = segments.score(expression, mix, trials=200, p=10)
    assert found.rmse < found.rmse_of_inclusion_exclusion
    assert found.coverage > 0.95 - share_error(0.95, 200)


@pytest.mark.parametrize("case", [growth.CASES[n] for n in (0, 1, 7, 10)], ids=str)
def test_new_users_beat_differencing_and_growth_is_covered(case):
    found = growth.score(case._replace(p=12), trials=200)
    if case.new:
        assert found.rmse_of_new < found.rmse_of_differencing
    else:  # No register can rise.
        assert found.rmse_of_new == 0
    assert min(found.coverages.values()) > 0.95 - share_error(0.95, 200)


@pytest.mark.parametrize("distance", [0.1, 0.5, 0.9])
def test_nested_and_balanced_sets_reach_the_bounds_on_equal_registers(distance):
    for share_of_a, bound in zip((0, 0.5), equal_register_bounds(1 - distance), strict=True):
        found = equal_registers.equal_share(distance, share_of_a, 30)
        assert found == pytest.approx(bound, abs=share_error(bound, 30 << equal_registers.P))
