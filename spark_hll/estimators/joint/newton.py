"""Newton's method for a batch of likelihoods whose rates may not be negative.

Rows are the last axis everywhere, and no row's arithmetic depends on another's.
"""

import numpy as np

from spark_hll.core.arrays import Bools, Floats
from spark_hll.estimators.joint.likelihood import Expansion, VennLikelihood
from spark_hll.estimators.venn_masks import ordered_sum

# A row is done when its next step is predicted to gain less log-likelihood than this. We still take
# that step, which is about a three-hundredth of a standard error.
TOLERANCE = 1e-5
MAX_EVALUATIONS = 500
# Wolfe's conditions: a step must reach part of its predicted gain, and must not end on a slope that
# falls much more steeply than it rose at the start, as happens next to a logarithm's pole.
_SUFFICIENT_GAIN = 1e-4
_STEEPEST_FALL = 10
# As shares of a diagonal entry. A smaller pivot would leave too few digits.
_SMALLEST_PIVOT = 1e-9
_SMALLEST_LIFT = 1e-6


def maximize(
    likelihood: VennLikelihood, start: Floats, damping: Floats
) -> tuple[Floats, Expansion]:
    """Return the most likely rates, and the expansion one short step before them.

    `damping` is added to the curvature of each rate, so that a flat direction has a finite step.
    """
    regions, count = start.shape
    solution = np.empty_like(start)
    final = Expansion(np.empty(count), np.empty_like(start), np.empty((regions, regions, count)))

    rows, rates, step = np.arange(count), start, np.zeros_like(start)
    value, forecast = np.full(count, -np.inf), np.zeros(count)
    for _ in range(MAX_EVALUATIONS):
        # A trial can set a rate to zero that the registers need. It then fails the test below.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            trial = rates + step
            local = likelihood.expand(trial)
            accepted = local.value > value + _SUFFICIENT_GAIN * forecast
            accepted &= ordered_sum(step * local.gradient) >= -_STEEPEST_FALL * forecast
            rates, value = np.where(accepted, trial, rates), np.where(accepted, local.value, value)
            step = np.where(accepted, _bounded_step(trial, local, damping), step / 2)
            forecast = np.where(accepted, ordered_sum(step * local.gradient), forecast / 2)

        done = accepted & (np.abs(forecast) < TOLERANCE)
        if done.any():
            solution[:, rows[done]] = (rates + step)[:, done]
            for kept, part in zip(final, local, strict=True):
                kept[..., rows[done]] = part[..., done]
            if done.all():
                return solution, final
            likelihood = likelihood.of_rows(~done)
            rows, value, forecast = rows[~done], value[~done], forecast[~done]
            rates, step, damping = rates[:, ~done], step[:, ~done], damping[:, ~done]
    raise ArithmeticError(
        f"the joint ML estimate of {len(rows)} rows did not converge; this is a bug in spark-hll, "
        "and for two sets method='inclusion_exclusion' avoids it"
    )


def invert(information: Floats, damping: Floats, liftable: Floats | float = 1) -> Floats:
    """Invert information + diag(damping), lifting its diagonal until it is positive definite.

    That is Levenberg's remedy. `liftable` gives each rate's share of the lift.
    """
    inverse, is_positive = _sweep(information, damping)
    scale = liftable * (np.abs(np.einsum("iir->ir", information)) + damping)
    rows = np.flatnonzero(~is_positive & np.isfinite(information).all(axis=(0, 1)))
    lift = _SMALLEST_LIFT
    while len(rows):
        raised = damping[:, rows] + lift * scale[:, rows]
        inverse[:, :, rows], is_positive = _sweep(information[:, :, rows], raised)
        lift *= 10
        rows = rows[~is_positive & np.isfinite(raised).all(axis=0)]
    return inverse


def _sweep(information: Floats, damping: Floats) -> tuple[Floats, Bools]:
    """Gauss–Jordan inversion, and whether every pivot was clearly positive."""
    swept = information.copy()
    is_positive = np.ones(information.shape[2], bool)
    for k in range(len(swept)):
        pivot = swept[k, k] + damping[k]
        is_positive &= pivot > _SMALLEST_PIVOT * np.abs(information[k, k])
        pivot[~is_positive] = np.inf
        column = swept[k] / pivot
        swept -= swept[k][:, None] * column
        swept[k] = swept[:, k] = column
        swept[k, k] = -1 / pivot
    return -swept, is_positive


def _bounded_step(rates: Floats, local: Expansion, damping: Floats) -> Floats:
    """Step to the quadratic model's maximum, and hold each rate at zero once it gets there."""
    free = (rates > 0) | (local.gradient > 0)
    both_free = free[:, None] & free
    inverse = invert(local.information * both_free, damping) * both_free
    position = rates.copy()
    target = rates + ordered_sum(inverse * local.gradient[:, None])
    while len(rows := np.flatnonzero((target < 0).any(axis=0))):
        here, there = position[:, rows], target[:, rows]
        reach = np.where(there < 0, here / (here - there), np.inf)
        first, each = reach.argmin(axis=0), np.arange(len(rows))
        position[:, rows] = np.maximum(here + reach[first, each] * (there - here), 0)
        # The model's best point given that this rate is zero, as in conditioning a Gaussian.
        column = inverse[first, :, rows].T
        shares = column / column[first, each]
        target[:, rows] = there - shares * there[first, each]
        inverse[:, :, rows] -= column[:, None] * shares
        inverse[first, :, rows] = inverse[:, first, rows] = 0
    return target - rates
