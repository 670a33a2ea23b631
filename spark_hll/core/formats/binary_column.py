"""Locate stored sketches in a binary column, refuse invalid ones, and assemble new ones."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from spark_hll.core.arrays import Bools, Bytes, Ints
from spark_hll.core.arrow_buffers import binary_array, unaligned, windows
from spark_hll.core.ragged import ragged_range

_REBUILD = "Find such rows with H.is_valid or hll_is_valid, and rebuild them with hll.sketch"
_Self = TypeVar("_Self", bound="Spans")


class SketchError(ValueError):
    """These bytes are not a valid HLL sketch, or two sketches are not compatible.

    Examples
    --------
    >>> hll.Sketch.from_bytes(b"oops")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    spark_hll.SketchError: not a valid HLL sketch: it is truncated, shorter than a header (4 ...
    """

    __module__ = "spark_hll"
    # The rows of the column that share this fault.
    _rows: Ints


class HeaderFacts(NamedTuple):
    """What each sketch's header says. A sketch is `empty` only if it has no payload to check."""

    precision: Ints
    variant: Ints
    empty: Bools
    dense: Bools


@dataclass(frozen=True, eq=False)
class Spans:
    """Some rows of a binary column. Every array but `data` has one entry for each row."""

    data: Bytes
    rows: Ints
    starts: Ints
    sizes: Ints

    def __len__(self) -> int:
        return len(self.rows)

    def take(self: _Self, which: Ints | Bools | slice) -> _Self:
        """Some of these rows."""
        data, *per_row = vars(self).values()
        return type(self)(data, *(array[which] for array in per_row))

    def number(self, at: Ints | int, dtype: DTypeLike = "u1") -> Ints:
        """The number at an offset in each sketch, which must be long enough."""
        return np.asarray(unaligned(self.data, dtype)[self.starts + at], np.int64)

    def block(self, at: Ints | int, size: int) -> Bytes:
        """A copy of `size` bytes at an offset in each sketch: (sketches, size)."""
        block: Bytes = windows(self.data, size)[self.starts + at]
        return block

    def series(self, at: Ints | int, counts: Ints, dtype: DTypeLike = "u1") -> NDArray[Any]:
        """The `counts` numbers at an offset in each sketch, concatenated."""
        positions = ragged_range(self.starts + at, counts, np.dtype(dtype).itemsize)
        return unaligned(self.data, dtype)[positions]

    def refuse(self, bad: Bools, cause: str, fix: str = _REBUILD) -> None:
        """Raise SketchError if any of these sketches is bad."""
        if not bad.any():
            return
        start, size = self.starts[bad][0], self.sizes[bad][0]
        first = self.data[start : start + min(size, 8)].tobytes().hex(" ") or "with nothing"
        message = f"not a valid HLL sketch: {cause} ({size} bytes, starting {first}). {fix}"
        error = SketchError(message)
        error._rows = self.rows[bad]
        raise error

    def refuse_any(self, bad: Bools, counts: Ints, cause: str) -> None:
        """Like `refuse`, where `bad` has `counts` entries for each sketch."""
        if bad.any():
            owners = np.repeat(np.arange(len(self)), counts)
            self.refuse(np.bincount(owners[bad], minlength=len(self)) > 0, cause)

    def require_sizes(self, sizes: Ints | int) -> None:
        """Refuse the sketches whose size is not the one that their headers imply."""
        self.refuse(self.sizes < sizes, "it is truncated, shorter than it claims")
        self.refuse(self.sizes > sizes, "it is longer than it claims")


def piece(values: NDArray[Any], counts: Ints | None = None, where: Bools | None = None) -> pa.Array:
    """A part of each sketch: its row of `values`, or its run of `counts` values.

    With `where`, only those sketches have values, and the others get no bytes.
    """
    per_row = int(np.prod(values.shape[1:]))
    sizes = values.itemsize * (np.full(len(values), per_row) if counts is None else counts)
    if where is not None:
        sizes, present_sizes = np.zeros(len(where), np.int64), sizes
        sizes[where] = present_sizes
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    return binary_array(data, np.append(0, np.cumsum(sizes)))


def joined(*pieces: pa.Array | bytes) -> pa.Array:
    """Concatenate each sketch's pieces. A `bytes` piece is the same for all sketches."""
    import pyarrow.compute as pc

    return pc.binary_join_element_wise(*pieces, b"")
