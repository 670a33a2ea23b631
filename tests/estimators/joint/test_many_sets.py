import math
from collections import Counter
from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize

from experiments.simulator import draw_sets, seeded
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import bounds, estimate, intersection, joint_estimate, venn
from spark_hll.estimators.joint.likelihood import Terms, VennLikelihood
from spark_hll.estimators.joint.statistic import count_patterns, summarize
from spark_hll.estimators.single.formulas import hit_chances


def likelihood_by_differencing(registers, q):
    """log L from the joint distribution function alone, for registers (sets, m)."""
    sets, m = registers.shape
    seen = Counter(map(tuple, registers.T.tolist()))
    steps = np.array(list(product([0, 1], repeat=sets)))
    corners = np.array(list(seen))[:, None] - steps
    members = [[i for i in range(sets) if mask >> i & 1] for mask in range(1, 2**sets)]
    limits = np.stack([corners[..., own].min(axis=-1) for own in members], axis=-1)
    chances = np.where(limits > q, 0, 0.5**limits / m)
    signs = (-1) ** steps.sum(axis=1) * (corners >= 0).all(axis=-1)
    counts = np.array(list(seen.values()))
    return lambda rates: counts @ np.log((signs * np.exp(-chances @ rates)).sum(axis=1))


def model(registers, q):
    sets, m = registers.shape
    counts = count_patterns(list(registers[:, None]), q)
    return VennLikelihood.of(summarize(counts, sets, m)[1], Terms.of(counts, hit_chances(m, q)))


def draw(sizes, p, q, *labels):
    sets = draw_sets(seeded("many", sizes, *labels), sizes, 1, p, q)
    return np.vstack([batch.all_registers() for batch in sets])


@pytest.mark.parametrize("sets", [2, 3, 4, 5])
def test_the_likelihood_and_its_derivatives(sets):
    rates = seeded("rates", sets).uniform(100, 800, 2**sets - 1) / 2**sets
    registers = draw(rates.astype(int).tolist(), 7, 3)
    likelihood, reference = model(registers, 3), likelihood_by_differencing(registers, 3)
    found = likelihood.expand(rates[:, None])
    assert found.value[0] == pytest.approx(reference(rates), rel=1e-8)
    for region, nudge in enumerate(1e-3 * np.eye(len(rates))):
        above, below = (likelihood.expand((rates + way * nudge)[:, None]) for way in (1, -1))
        slope = (above.value - below.value) / 2e-3
        assert found.gradient[region] == pytest.approx(slope, abs=1e-7)
        curvature = (below.gradient - above.gradient) / 2e-3
        assert found.information[region] == pytest.approx(curvature, abs=1e-8)


@pytest.mark.parametrize(("sets", "cases"), [(3, 20), (4, 5), (5, 1)])
def test_venn_reaches_scipys_maximum(sets, cases):
    rng = seeded("maximum", sets)
    for case in range(cases):
        sizes = (rng.integers(1, 300, 2**sets - 1) * (rng.random(2**sets - 1) < 0.6)).tolist()
        registers = draw(sizes, 6, 7, case)
        reference = likelihood_by_differencing(registers, 7)
        best = minimize(
            lambda hundreds, reference=reference: -reference(100 * hundreds),
            np.add(sizes, 10) / 100,
            bounds=[(1e-4, None)] * len(sizes),
        )
        size, _, _ = venn([Sketches.of_registers(row[None], 7) for row in registers])
        assert reference(size[0]) > -best.fun - 0.01


@pytest.mark.parametrize("sets", [3, 4, 5])
def test_every_region_is_ordered_and_possible(sets):
    rng = seeded("regions", sets)
    for _ in range(25):
        p, q = int(rng.choice([4, 8])), int(rng.choice([0, 3, 62, 62]))
        sizes = 2 ** rng.uniform(0, rng.uniform(1, min(p + q + 2, 55)), 2**sets - 1)
        sizes *= rng.random(len(sizes)) < rng.choice([0, 0.2, 0.5, 1])
        size, lower, upper = venn(draw_sets(rng, sizes.astype(int).tolist(), 2, p, q))
        assert np.all((lower >= 0) & (lower <= size) & (size <= upper))


def test_lopsided_sets_whose_likelihood_is_not_concave_on_the_way():
    sizes = {1: 1500, 2: 500, 3: 1900, 5: 160, 9: 20_000, 14: 500_000, 19: 20_000, 20: 10**7}
    sets = draw_sets(seeded("lopsided"), [sizes.get(r, 0) for r in range(1, 32)], 40, 12)
    size, _, _ = venn(sets)
    for region in (14, 20):
        found = size[:, region - 1]
        assert np.median(found) == pytest.approx(sizes[region], rel=4 / 64)


def test_registers_that_no_hash_would_give_still_converge():
    registers = seeded("uniform").integers(0, 64, (3, 200, 64), np.uint8)
    assert np.isfinite(venn([Sketches.of_registers(own) for own in registers])).all()


@pytest.mark.parametrize("sets", [3, 5])
def test_coupons_give_every_region_exactly(sets):
    sizes = [mask % 7 for mask in range(1, 2**sets)]
    assert np.all(np.array(venn(draw_sets(seeded("exact"), sizes, 4, 14))) == sizes)


def test_one_and_two_sets_agree_with_the_other_estimators():
    a, b = draw_sets(seeded("agree"), [10**5, 10**4, 3000], 5, 10)
    np.testing.assert_array_equal(np.hstack(venn([a], 0.9)).T, [estimate(a), *bounds(a, 0.9)])
    fields = joint_estimate(a, b, confidence=0.9)
    for part, end in zip(venn([a, b], 0.9), ("", "_lower", "_upper"), strict=True):
        expected = [fields[name + end] for name in ("only_a", "only_b", "intersection")]
        np.testing.assert_array_equal(part.T, expected)
    np.testing.assert_array_equal(intersection([a]), estimate(a))
    np.testing.assert_array_equal(intersection([b], without=[a]), joint_estimate(b, a)["only_a"])


def test_repeating_a_set_changes_nothing():
    a, b = draw_sets(seeded("repeat"), [10**5, 10**4, 3000], 20, 10)
    assert intersection([a, b, a]) == pytest.approx(joint_estimate(a, b)["intersection"], rel=1e-3)
    assert not intersection([a, b], without=[a]).any()


def test_intersection_without_a_set_is_that_region():
    sizes = [9000, 8000, 7000, 6000, 5000, 4000, 3000]
    a, b, c = draw_sets(seeded("without"), sizes, 100, 10)
    for found, truth in ((intersection([a, b], [c]), 7000), (intersection([c, b], [a]), 4000)):
        assert found.mean() == pytest.approx(truth, abs=4 * found.std() / math.sqrt(100))
