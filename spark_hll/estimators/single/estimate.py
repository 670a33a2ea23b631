"""The size of each set in a batch, and its interval."""

import numpy as np

from spark_hll.core.arrays import Bytes, Floats, row_slices
from spark_hll.core.registers import register_counts
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import intervals, sparse
from spark_hll.estimators.options import SINGLE_METHODS, check_confidence, check_method
from spark_hll.estimators.single import formulas
from spark_hll.estimators.single.formulas import summarize_registers

_CHUNK_LEVELS = 1 << 17


def estimate(sketches: Sketches, method: str = "improved") -> Floats:
    """Estimate the size of each set. `method` applies to registers. Coupons are just counted."""
    check_method(method, SINGLE_METHODS)
    sizes = sparse.set_sizes(sketches.coupon_counts.astype(float), sparse.collisions_of(sketches))
    dense = np.flatnonzero(sketches.dense)
    for rows in row_slices(len(dense), sketches.q + 2, _CHUNK_LEVELS):
        sizes[dense[rows]] = _estimate_registers(sketches.registers[rows], sketches.q, method)
    return sizes


def bounds(sketches: Sketches, confidence: float = 0.95) -> tuple[Floats, Floats]:
    """The lower and upper end of an interval around each improved estimate."""
    return estimate_with_bounds(sketches, confidence)[1:]


def estimate_with_bounds(sketches: Sketches, confidence: float) -> tuple[Floats, Floats, Floats]:
    """The improved estimates and their `bounds`, from one pass over the registers."""
    confidence = check_confidence(confidence)
    m, q, collisions = 1 << sketches.precision, sketches.q, sparse.collisions_of(sketches)
    counts = sketches.coupon_counts.astype(float)
    sizes = sparse.set_sizes(counts, collisions)
    lower, upper = sparse.size_interval(counts, collisions, confidence)
    dense = np.flatnonzero(sketches.dense)
    for rows in row_slices(len(dense), q + 2, _CHUNK_LEVELS):
        summary = summarize_registers(sketches.registers[rows], q)
        at = dense[rows]
        sizes[at] = formulas.improved(summary, m, q)
        lower[at], upper[at] = intervals.size_interval(sizes[at], summary.zeros, m, q, confidence)
    return sizes, lower, upper


def _estimate_registers(registers: Bytes, q: int, method: str) -> Floats:
    m = registers.shape[1]
    if method == "ml":
        return formulas.maximum_likelihood(register_counts(registers, q + 2), m, q)
    return formulas.CLOSED_FORMS[method](summarize_registers(registers, q), m, q)
