"""Array types, and the few numpy idioms that several kernels share."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]
Coupons: TypeAlias = NDArray[Any]  # Of 32 bits, but for PostgreSQL's, which have 64.
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Words: TypeAlias = NDArray[np.uint64]

# numpy asks Linux for huge pages for a new array of this size, and `resize` then keeps them.
_HUGE_BYTES = 4 << 20


def gains_huge_pages(array: NDArray[Any], shape: tuple[int, ...]) -> bool:
    """Whether to grow by a copy, and not in place. Huge pages fill and are updated much faster."""
    return array.nbytes < _HUGE_BYTES <= math.prod(shape) * array.itemsize


def enlarged(array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """A copy with more rows, which are arbitrary."""
    copy = np.empty(shape, array.dtype)
    copy[: len(array)] = array
    return copy


def distinct_values(values: Ints) -> list[int]:
    """The distinct values, sorted. Usually there is only one, which needs no sort."""
    are_equal = len(values) and values.min() == values.max()
    found: list[int] = (values[:1] if are_equal else np.unique(values)).tolist()
    return found


def stable_order(numbers: Ints) -> Ints:
    """A stable `argsort` of numbers below 2^31, by numpy's much faster sort of plain values."""
    paired = numbers << 32 | np.arange(len(numbers))
    paired.sort()
    return paired & 0xFFFFFFFF


def slices_by_weight(weights: Ints, budget: int) -> Iterator[slice]:
    """Cut a sequence into slices whose weight exceeds `budget` by at most one element's."""
    slice_number = (np.cumsum(weights) - weights) // budget
    edges = [*np.flatnonzero(np.diff(slice_number, prepend=-1)).tolist(), len(weights)]
    return (slice(start, stop) for start, stop in pairwise(edges))


def row_slices(rows: int, row_size: int, budget: int) -> Iterator[slice]:
    """Cut `rows` rows into slices of at most `budget` elements, or of one row if that is more."""
    step = max(1, budget // row_size)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))
