"""The paper's estimators for one sketch of m registers with values 0 to q + 1.

Otmar Ertl, "New Cardinality Estimation Methods for HyperLogLog Sketches", 2017.
"""

import math
from typing import NamedTuple

import numpy as np

from spark_hll.core.arrays import Bytes, Floats, Ints, row_slices
from spark_hll.core.registers import CACHED_REGISTERS, count_true

ALPHA = 1 / (2 * math.log(2))
_ML_TOLERANCE = 1e-10
_ML_MAX_STEPS = 100


class Summary(NamedTuple):
    """The three numbers of a histogram that the closed-form estimators depend on."""

    zeros: Floats  # C_0, where C_k registers have the value k
    harmonic: Floats  # Σ C_k 2^−k over 1 ≤ k ≤ q
    saturated: Floats  # C_{q+1}


def summarize_histograms(counts: Ints) -> Summary:
    """Summarize histograms that run along the last axis."""
    powers = 0.5 ** np.arange(1, counts.shape[-1] - 1)
    harmonic = (counts[..., 1:-1] * powers).sum(axis=-1)
    return Summary(counts[..., 0].astype(float), harmonic, counts[..., -1].astype(float))


def summarize_registers(registers: Bytes, q: int) -> Summary:
    """Summarize registers directly, which is several times faster than counting each value."""
    sketches, m = registers.shape
    width = min(m, CACHED_REGISTERS)
    pieces = registers.reshape(-1, width)
    zeros, harmonic, saturated = sums = np.zeros((3, len(pieces)))
    for rows in row_slices(len(pieces), width, CACHED_REGISTERS):
        block = pieces[rows]
        exponents = np.uint8(127) - block
        for value, count, extreme in ((0, zeros, block.min()), (q + 1, saturated, block.max())):
            if value == extreme:
                found = block == value
                count[rows] = count_true(found)
                exponents *= (~found).view(np.uint8)
        harmonic[rows] = _sum_float32_exponents(exponents)
    return Summary(*sums.reshape(3, sketches, m // width).sum(axis=2))


def _sum_float32_exponents(exponents: Bytes) -> Floats:
    """Σ 2^(e − 127) along each row, where e = 0 adds nothing: e is a float32's exponent field."""
    rows, width = exponents.shape
    bits = exponents.astype(np.uint32)
    bits <<= np.uint32(23)
    # Sixteen powers of two add exactly in a float32 unless they lie twenty levels apart.
    runs = np.ones(16, np.float32) @ bits.view(np.float32).reshape(rows, 16, width // 16)
    sums: Floats = runs.astype(float).sum(axis=1)
    return sums


def sigma(x: Floats) -> Floats:
    """σ(x) = x + Σ x^(2^k) 2^(k−1), the correction for the registers that are still zero."""
    total = np.where(x == 1, np.inf, x)
    power, weight = np.where(x == 1, 0, x * x), 1.0
    while power.any():
        total += power * weight
        power, weight = power * power, 2 * weight
    return total


def tau(x: Floats) -> Floats:
    """τ(x) = (1 − x − Σ (1 − x^(2^−k))² 2^−k) / 3, the correction for the saturated ones."""
    total = np.zeros_like(x)
    inside = (x > 0) & (x < 1)
    # The terms shrink eightfold, so thirty of them reach a float64's precision.
    powers = 0.5 ** np.arange(1, 31)
    series = np.expm1(np.log(x[inside])[:, None] * powers) ** 2 * powers
    total[inside] = (1 - x[inside] - series.sum(axis=1)) / 3
    return total


def improved(summary: Summary, m: int, q: int) -> Floats:
    """Ertl, "Improved Estimator". Infinite if every register is saturated."""
    zeros, harmonic, saturated = summary
    denominator = m * sigma(zeros / m) + harmonic + m * tau(1 - saturated / m) * 0.5**q
    with np.errstate(divide="ignore"):
        return ALPHA * m * m / denominator


def raw(summary: Summary, m: int, q: int) -> Floats:
    """Ertl, "Original Estimation Approach": the harmonic mean, with α_∞ for α_m."""
    zeros, harmonic, saturated = summary
    return ALPHA * m * m / (zeros + harmonic + saturated * 0.5 ** (q + 1))


def linear(summary: Summary, m: int, q: int) -> Floats:
    """Linear counting, m log(m / C_0). Infinite once no register is zero."""
    with np.errstate(divide="ignore"):
        return m * np.log(m / summary.zeros)


def original(summary: Summary, m: int, q: int) -> Floats:
    """Flajolet et al.: the raw estimate with its small- and large-range corrections.

    The large-range one is undefined from a raw estimate of 2^(p+q). We return its limit, infinity.
    """
    estimate = raw(summary, m, q)
    hashes = m * 2.0**q
    with np.errstate(divide="ignore"):
        large = -hashes * np.log1p(-np.minimum(estimate / hashes, 1))
    is_small = (estimate <= 2.5 * m) & (summary.zeros > 0)
    return np.select([is_small, estimate > hashes / 30], [linear(summary, m, q), large], estimate)


CLOSED_FORMS = {"improved": improved, "raw": raw, "original": original, "linear": linear}


def hit_chances(m: int, q: int) -> Floats:
    """1 / (m 2^min(k, q)) for k = 0 … q + 1.

    From k = 1 it is the chance that an element has the value k in a given register. Up to k = q it
    is also the chance that it has a higher value there.
    """
    chances: Floats = 0.5 ** np.minimum(np.arange(q + 2), q) / m
    return chances


def maximum_likelihood(counts: Ints, m: int, q: int) -> Floats:
    """Ertl, "Maximum Likelihood Estimation": the root of f, from histograms (sketches, q + 2)."""
    zeros, harmonic, saturated = summarize_histograms(counts)
    exposure = (zeros + harmonic) / m
    lowest = m * (m - zeros) / (zeros + 1.5 * harmonic + saturated * 0.5 ** (q + 1))
    with np.errstate(divide="ignore"):
        highest = (m - zeros) / exposure

    # f is convex and falls, so Newton's steps climb from the paper's lower bound to the root.
    rates: Floats = np.where(saturated == m, np.inf, lowest)
    rows = np.flatnonzero((zeros < m) & (saturated < m))
    chances = hit_chances(m, q)[1:]
    for _ in range(_ML_MAX_STEPS):
        rate = rates[rows]
        x = rate[:, None] * chances
        with np.errstate(over="ignore"):
            ratio = x / np.expm1(x)
        terms = counts[rows, 1:] * ratio
        f = terms.sum(axis=1) - rate * exposure[rows]
        slope = (terms * (1 - x - ratio)).sum(axis=1) / rate - exposure[rows]
        rates[rows] = np.clip(rate - f / slope, lowest[rows], highest[rows])
        rows = rows[~(np.abs(rates[rows] - rate) <= _ML_TOLERANCE * rate)]
        if not len(rows):
            return rates
    raise ArithmeticError(f"the ML estimate of {len(rows)} sketches did not converge")
