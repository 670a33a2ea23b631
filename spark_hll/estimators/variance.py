"""How improved estimates scatter, alone and together, for sets of fixed size.

To first order the estimator's denominator is a sum of one influence φ(K) for each register, which
is 2^−K but for the slopes of σ at K = 0 and of τ at K = q + 1. The Poisson model lets the true size
scatter too; its variance is the size itself, so that is subtracted. Arrays of two axes are
(sketches, levels 0 to q).
"""

import numpy as np

from spark_hll.core.arrays import Floats
from spark_hll.estimators.single.formulas import hit_chances


def variance(size: Floats, m: int, q: int) -> Floats:
    """The variance of the estimate for a finite, positive size."""
    influence = _cumulative_influence(size, m, q)
    return np.maximum(_poisson_covariance(influence, influence, size, m, q) - size, 0)


def covariance(first: Floats, second: Floats, shared: Floats, m: int, q: int) -> Floats:
    """The covariance of the estimates for two sets that have `shared` elements in common."""
    of_first, of_second = _cumulative_influence(first, m, q), _cumulative_influence(second, m, q)
    return _poisson_covariance(of_first, of_second, shared, m, q) - shared


def _poisson_covariance(first: Floats, second: Floats, shared: Floats, m: int, q: int) -> Floats:
    # Cov(K1 ≤ j, K2 ≤ k) = P(K1 ≤ j) P(K2 ≤ k) (exp(shared · chance[max(j, k)]) − 1). The cap
    # only acts where both probabilities have vanished.
    coupling = np.expm1(np.minimum(shared[:, None] * hit_chances(m, q)[:-1], 300))
    sums: Floats = (np.diff(first * second, axis=1, prepend=0) * coupling).sum(axis=1)
    return sums / m


def _cumulative_influence(size: Floats, m: int, q: int) -> Floats:
    """Σ P(K ≤ j) (φ(j) − φ(j + 1)) over j ≤ k, scaled so that φ moves as the size does."""
    chances = hit_chances(m, q)[:-1]
    at_most = _decay(size[:, None] * chances)
    steps = at_most * 0.5 ** np.arange(1, q + 2)
    # x σ'(x) and y τ'(y), at the expected shares x of zero and y of unsaturated registers
    powers = 2.0 ** np.arange(1, 34)
    steps[:, 0] += (_decay(size[:, None] * chances[0] * powers) * powers**2).sum(axis=1) / 2
    roots = _decay(size[:, None] * chances[q] / powers)
    tau_slope = ((roots - 2 * roots * roots) / powers**2).sum(axis=1)
    steps[:, q] += (at_most[:, q] / 2 + tau_slope) * 0.5**q
    cumulative: Floats = np.cumsum(steps, axis=1) / (steps * chances).sum(axis=1)[:, None]
    return cumulative


def _decay(loads: Floats) -> Floats:
    """exp(−load), stopping short of the underflow that numpy is slow at."""
    return np.exp(-np.minimum(loads, 300))
