import math

import numpy as np
import pytest
from scipy.optimize import minimize

from experiments import bfgs
from experiments.simulator import draw_sets, seeded
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import JOINT_FIELDS, JOINT_METHODS, bounds, estimate, joint_estimate
from spark_hll.estimators.joint import newton

POINTS = JOINT_FIELDS[:5]
either_method = pytest.mark.parametrize("method", JOINT_METHODS)


def pairs(sizes, rows=50, p=10, q=62):
    return draw_sets(seeded("joint", sizes, p, q), sizes, rows, p, q)


def random_sizes(rng, p, q):
    """Sizes from none to saturation, so that equal, nested, disjoint and empty sets turn up."""
    highest = rng.uniform(1, min(p + q + 1, 36))
    lowest = rng.choice([0, max(highest - 5, 0)])
    return [int(2 ** rng.uniform(lowest, highest)) * (rng.random() > 0.2) for _ in range(3)]


@pytest.mark.stress
def test_ml_reaches_scipys_maximum_on_a_thousand_pairs():
    rng = seeded("a thousand pairs")
    shortfalls = []
    while len(shortfalls) < 1000:
        p, q = rng.choice([4, 6, 8, 10, 12]), int(rng.choice([0, 2, 8, 20, 62]))
        sizes = random_sizes(rng, p, q)
        a, b = (batch.all_registers() for batch in draw_sets(rng, sizes, 2, int(p), q))
        fields = joint_estimate(
            Sketches.of_registers(a, q), Sketches.of_registers(b, q), confidence=None
        )
        for row in np.flatnonzero(np.isfinite(fields["union"])):
            pair = bfgs.Pair(a[row], b[row], q)

            def loss(logs, pair=pair):
                value, gradient = pair.log_likelihood(np.exp(logs))
                return -value, -gradient * np.exp(logs)

            starts = np.log([np.add(sizes, 1), np.full(3, sum(sizes) / 3 + 1)])
            with np.errstate(all="ignore"):
                best = min(
                    minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(-20, 40)] * 3).fun
                    for start in starts
                )
                ours, _ = pair.log_likelihood(np.array([fields[f][row] for f in POINTS[:3]]))
            shortfalls.append(-best - ours)
    assert np.max(shortfalls) < 0.01
    # If scipy were stuck far below the maximum, the line above would prove nothing.
    assert np.median(shortfalls) > -0.01


@pytest.mark.slow
@either_method
def test_every_interval_is_ordered_and_possible(method):
    rng = seeded("ordered")
    for _ in range(150):
        p, q = int(rng.choice([4, 8, 10])), int(rng.choice([0, 2, 20, 62]))
        a, b = draw_sets(rng, random_sizes(rng, p, q), 20, p, q)
        fields = joint_estimate(a, b, method)
        defined = fields["union"] > 0
        for name in POINTS:
            ends = [fields[name + end][defined] for end in ("_lower", "", "_upper")]
            assert np.all((ends[0] >= 0) & (ends[0] <= ends[1]) & (ends[1] <= ends[2]))
        assert np.all(fields["jaccard_upper"][defined] <= 1)
        most = np.minimum(bounds(a)[1], bounds(b)[1])
        assert np.all(fields["intersection_upper"] <= np.maximum(most + 1, fields["intersection"]))


@either_method
@pytest.mark.parametrize("n", [1, 50, 500, 10**9])
def test_equal_sets(method, n):
    a, b = pairs([0, 0, n])
    fields = joint_estimate(a, b, method)
    assert not fields["only_a"].any()
    assert not fields["only_b"].any()
    assert np.all(fields["jaccard"] == 1)
    single = "ml" if method == "ml" else "improved"
    assert fields["intersection"] == pytest.approx(estimate(a, single), rel=1e-4)


@either_method
def test_a_set_within_another_has_nothing_of_its_own(method):
    fields = joint_estimate(*pairs([0, 10**6, 10**5]), method)
    assert fields["only_a"] == pytest.approx(0, abs=1e-6)
    assert np.all(fields["only_a_upper"] > 0)


@either_method
@pytest.mark.parametrize("q", [20, 62])
@pytest.mark.parametrize("n", [0, 5, 10**6])
def test_an_empty_set_shares_nothing(method, q, n):
    a, b = pairs([0, n, 0], q=q)
    fields = joint_estimate(a, b, method)
    assert not fields["only_a_upper"].any()
    assert not fields["intersection_upper"].any()
    single = "ml" if method == "ml" else "improved"
    assert fields["union"] == pytest.approx(estimate(b, single), rel=1e-4)
    np.testing.assert_array_equal(fields["jaccard"], 0 if n else math.nan)


@either_method
@pytest.mark.parametrize("sizes", [[1000, 10**9, 0], [0, 10**9, 1000]])
def test_sets_a_million_times_apart_leave_the_overlap_open(method, sizes):
    a, b = pairs(sizes)
    fields = joint_estimate(a, b, method)
    assert not fields["intersection_lower"].any()
    assert fields["intersection_upper"] == pytest.approx(bounds(a)[1], abs=1)
    assert fields["only_a"] + fields["intersection"] == pytest.approx(estimate(a), rel=0.02)


@either_method
def test_saturated_sets(method):
    (finite,) = pairs([1000], rows=1, p=8, q=4)
    full = Sketches.of_registers(np.full((1, 256), 5, np.uint8), 4)
    only_a_full = {name: value[0] for name, value in joint_estimate(full, finite, method).items()}
    assert only_a_full["only_a"] == only_a_full["union"] == only_a_full["union_upper"] == math.inf
    assert only_a_full["jaccard"] == only_a_full["intersection_lower"] == 0
    assert only_a_full["only_b"] + only_a_full["intersection"] == pytest.approx(
        estimate(finite)[0], rel=0.02
    )
    both = {name: value[0] for name, value in joint_estimate(full, full, method).items()}
    assert both["intersection"] == both["only_a_upper"] == math.inf
    assert (both["jaccard_lower"], both["jaccard"], both["intersection_lower"]) == (0, 1, 0)


@either_method
def test_coupons_against_coupons_are_exact(method):
    fields = joint_estimate(*pairs([30, 20, 10], p=14), method)
    for name, truth in zip(POINTS, [30, 20, 10, 60, 1 / 6], strict=True):
        for end in ("_lower", "", "_upper"):
            assert np.all(fields[name + end] == truth)


def test_chance_collisions_of_many_coupons_are_no_overlap():
    sizes, trials = [100_000, 100_000, 100], 40
    fields = joint_estimate(*pairs(sizes, trials, p=21))
    collisions = 100_000**2 / (3 * 2**26)
    tolerance = 4 * math.sqrt(collisions / trials)
    assert fields["intersection"].mean() == pytest.approx(100, abs=tolerance)
    width = fields["intersection_upper"] - fields["intersection_lower"]
    assert width == pytest.approx(2 * 1.96 * math.sqrt(collisions), abs=2.5)


@either_method
def test_coupons_against_registers_keep_their_exact_size(method):
    fields = joint_estimate(*pairs([40, 2000, 40]), method)
    assert fields["only_a"] + fields["intersection"] == pytest.approx(80)
    assert np.all(fields["intersection_upper"] <= 80)


def test_inclusion_exclusion_is_the_textbook_formula():
    a, b = pairs([10**5, 10**4, 300])
    union = estimate(Sketches.of_registers(np.maximum(a.registers, b.registers)))
    expected = np.maximum(estimate(a) + estimate(b) - union, 0)
    assert joint_estimate(a, b, "inclusion_exclusion")["intersection"] == pytest.approx(
        expected, abs=1e-3
    )


@either_method
def test_swapping_the_sets_swaps_the_fields(method):
    a, b = pairs([10**5, 10**4, 3000])
    forward, backward = joint_estimate(a, b, method), joint_estimate(b, a, method)
    for name in JOINT_FIELDS:
        mirrored = name.replace("_a", "_b") if "_a" in name else name.replace("_b", "_a")
        assert forward[name] == pytest.approx(backward[mirrored], rel=1e-6)


def test_registers_that_no_hash_would_give_still_converge():
    a, b = seeded("uniform").integers(0, 64, (2, 500, 64), np.uint8)
    fields = joint_estimate(Sketches.of_registers(a), Sketches.of_registers(b))
    assert all(np.isfinite(values).all() for values in fields.values())


def test_running_out_of_steps_is_an_error(monkeypatch):
    monkeypatch.setattr(newton, "MAX_EVALUATIONS", 1)
    with pytest.raises(ArithmeticError, match="did not converge"):
        joint_estimate(*pairs([10**5, 10**5, 1000]))
