import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from experiments.simulator import draw_registers, draw_sets, seeded
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import SINGLE_METHODS, bounds, estimate
from spark_hll.estimators.intervals import variance
from spark_hll.estimators.single.formulas import sigma, tau

ALPHA = 1 / (2 * math.log(2))
SHAPES = [(4, 62), (8, 0), (8, 3), (12, 20), (18, 62)]


def sketches(*rows, q=62):
    return Sketches.of_registers(np.array(rows, np.uint8), q)


def across_the_range(p, q):
    sizes = [round(2**power) for power in np.linspace(0, min(p + q + 1, 50), 12)]
    return np.vstack([draw_registers(seeded("range", n), n, 1, p, q) for n in sizes])


def improved_by_expected_multiplicities(registers, q):
    """The raw estimator over all integer values, before the paper sums it into σ and τ."""
    m, counts = len(registers), np.bincount(registers, minlength=q + 2).tolist()
    x, y = counts[0] / m, 1 - counts[-1] / m
    terms = [counts[k] * 2.0**-k for k in range(1, q + 1)]
    terms += [m * x**2**k * (1 - x**2**k) * 2**k for k in range(60)]
    terms += [m * y**2**-k * (1 - y**2**-k) * 2.0 ** -(q + k) for k in range(1, 60)]
    return ALPHA * m * m / math.fsum(terms)


@pytest.mark.parametrize(("p", "q"), SHAPES)
def test_improved_follows_its_derivation(p, q):
    registers = across_the_range(p, q)
    expected = [improved_by_expected_multiplicities(row, q) for row in registers]
    assert estimate(Sketches.of_registers(registers, q)) == pytest.approx(expected, rel=1e-8)


def test_sigma_and_tau_obey_the_papers_identity():
    x = np.linspace(0.001, 0.999, 500)
    assert sigma(x) + tau(x) == pytest.approx(ALPHA / np.log(1 / x), rel=9.885e-6)


@pytest.mark.parametrize(("p", "q"), SHAPES)
def test_ml_maximizes_the_likelihood(p, q):
    registers = across_the_range(p, q)
    found = estimate(Sketches.of_registers(registers, q), "ml")
    for row, rate in zip(registers, found, strict=True):
        values, counts = np.unique(row.astype(int), return_counts=True)

        def loss(log_rate, values=values, counts=counts):
            load = math.exp(log_rate) / 2**p / 2.0 ** np.minimum(values, q)
            return counts @ ((values <= q) * load - (values > 0) * np.log(-np.expm1(-load)))

        best = minimize_scalar(loss, bounds=(-1, 40), method="bounded", options={"xatol": 1e-8})
        assert rate == pytest.approx(math.exp(best.x), rel=1e-5)


def test_ml_of_a_bitmap_is_linear_counting():
    bitmaps = sketches(*([1] * ones + [0] * (64 - ones) for ones in range(64)), q=0)
    expected = [64 * math.log(64 / (64 - ones)) for ones in range(64)]
    assert estimate(bitmaps, "linear") == pytest.approx(expected)
    assert estimate(bitmaps, "ml") == pytest.approx(expected)


def test_raw_is_the_harmonic_mean():
    registers = across_the_range(8, 10)
    expected = ALPHA * 256**2 / (0.5 ** registers.astype(float)).sum(axis=1)
    assert estimate(Sketches.of_registers(registers, 10), "raw") == pytest.approx(expected)


def test_original_has_three_ranges_and_ends_at_infinity():
    batch = sketches([0] * 8 + [1] * 8, [1] * 16, [10] * 16, [27] * 16, [29] * 16, q=28)
    raw = [ALPHA * 16 * 2**value for value in (1, 10, 27)]
    large = -(2**32) * math.log(1 - raw[2] / 2**32)
    expected = [16 * math.log(2), raw[0], raw[1], large, math.inf]
    assert estimate(batch, "original") == pytest.approx(expected)


@pytest.mark.parametrize("method", ["improved", "ml", "original", "linear"])
@pytest.mark.parametrize("q", [0, 5, 62])
def test_empty_is_zero_and_saturated_is_infinite(method, q):
    assert estimate(sketches([0] * 16, [q + 1] * 16, q=q), method).tolist() == [0, math.inf]


def test_bounds_of_empty_and_saturated_registers():
    lower, upper = bounds(sketches([0] * 16, [1] * 16, q=0), 0.9)
    assert (lower[0], upper[0], upper[1]) == (0, 0, math.inf)
    assert (1 - math.exp(-lower[1] / 16)) ** 16 == pytest.approx(0.05)


@pytest.mark.parametrize("method", SINGLE_METHODS)
@pytest.mark.parametrize("n", [0, 1, 7, 300])
def test_few_coupons_are_exact(method, n):
    (batch,) = draw_sets(seeded("few", n), [n], 3, 21)
    assert estimate(batch, method).tolist() == [n] * 3
    assert np.array(bounds(batch)).tolist() == [[n] * 3] * 2


def test_many_coupons_are_corrected_for_collisions():
    n, trials = 150_000, 60
    (batch,) = draw_sets(seeded("collisions"), [n], trials, 21)
    deviation = math.sqrt(n * n / (6 * 2**26))
    assert batch.coupon_counts.mean() < n - 5 * deviation
    assert estimate(batch).mean() == pytest.approx(n, abs=4 * deviation / math.sqrt(trials))
    lower, upper = bounds(batch)
    assert upper - lower == pytest.approx(2 * 1.96 * deviation, abs=2.5)


def test_the_variance_of_a_bitmap_is_that_of_linear_counting():
    loads = np.array([0.001, 0.1, 1, 5])
    expected = 4096 * (np.exp(loads) - loads - 1)
    assert variance(4096 * loads, 4096, 0) == pytest.approx(expected, rel=1e-4)


def test_the_interval_of_a_large_set_has_the_known_standard_error():
    (batch,) = draw_sets(seeded("width"), [10**9], 5, 14)
    lower, upper = bounds(batch, 0.6827)
    assert (upper - lower) / 2 / estimate(batch) == pytest.approx(
        math.sqrt(3 * math.log(2) - 1) / 128, rel=1e-3
    )


def test_a_set_has_at_least_as_many_elements_as_occupied_registers():
    lower, _ = bounds(sketches([1] * 3 + [0] * 13))
    assert lower.tolist() == [3]
