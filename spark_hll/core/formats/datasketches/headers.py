"""Stored sketches with their headers read and checked, before any payload is touched."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spark_hll.core.arrays import Bools, Bytes, Ints
from spark_hll.core.buffers import byte_strings, is_bytes, nulls, unaligned
from spark_hll.core.formats.datasketches import layout
from spark_hll.core.registers import MAX_STORED_PRECISION, MIN_PRECISION, coupon_limit

_FAMILIES = {1: "theta", 2: "theta", 3: "theta", 9: "tuple", 15: "KLL", 16: "CPC"}
_REBUILD = "Find such rows with H.is_valid or hll_is_valid, and rebuild them with hll.sketch"
_DECODERS = {
    layout.BASE64_START: "unbase64(column)",
    layout.HEX_START: "unhex(column)",
    layout.HEX_PREFIX + layout.HEX_START: "unhex(substring(column, 3))",
}
_COUPON_LIMITS = np.array([coupon_limit(p) for p in range(MAX_STORED_PRECISION + 1)])


class SketchError(ValueError):
    """These bytes are not a valid DataSketches HLL sketch.

    Examples
    --------
    >>> hll.Sketch.from_bytes(b"oops")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    spark_hll.SketchError: not a valid HLL sketch: it is truncated, shorter than a header (4 ...
    """

    __module__ = "spark_hll"
    # The rows of the column that share this fault.
    _rows: Ints


@dataclass(frozen=True, eq=False)
class Stored:
    """Some rows of a binary column. Every array but `data` has an entry for each."""

    data: Bytes
    rows: Ints
    starts: Ints
    sizes: Ints
    header: NDArray[Any]  # of layout.HEADER; zeros for NULL

    @classmethod
    def read(cls, column: pa.Array, rows: Ints | None = None) -> Stored:
        """Read and check the headers of a column, or of some of its rows."""
        check_column_type(column)
        data, offsets = byte_strings(column)
        rows = np.arange(len(column)) if rows is None else rows
        present = ~nulls(column)[rows]
        sizes = np.diff(offsets)[rows] * present
        header = np.zeros(len(rows), np.uint64)
        stored = cls(data, rows, offsets[rows], sizes, header.view(layout.HEADER))
        stored.refuse(present & (sizes < 8), "it is truncated, shorter than a header")
        header[present] = unaligned(data, "<u8")[stored.starts[present]]
        checked = stored if present.all() else stored.take(present)
        checked._check_header()
        checked._check_size()
        return stored

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Ints | Bools | slice) -> Stored:
        """Some of these sketches."""
        # numpy copies words much faster than records.
        header = self.header.view(np.uint64)[which].view(layout.HEADER)
        return Stored(self.data, self.rows[which], self.starts[which], self.sizes[which], header)

    @property
    def null(self) -> Bools:
        return np.asarray(self.sizes == 0)

    @property
    def empty(self) -> Bools:
        """NULL, or flagged as empty."""
        return self.null | self.has_flag(layout.EMPTY)

    @property
    def precision(self) -> Ints:
        return self.header["p"].astype(np.int64)

    @property
    def dense(self) -> Bools:
        return np.asarray(self.mode == layout.HLL)

    @property
    def mode(self) -> Bytes:
        return np.asarray(self.header["form"] & 3)

    @property
    def width(self) -> Bytes:
        return np.asarray(self.header["form"] >> 2)

    def has_flag(self, flag: int) -> Bools:
        return np.asarray(self.header["flags"] & flag != 0)

    def table(self) -> tuple[Ints, Ints]:
        """Where each sketch's coupons (for HLL, exceptions) start, and how many it claims."""
        mode, dense = self.mode, self.dense
        begins = layout.PREAMBLE_BYTES[mode]
        # Both longer preambles end in the count.
        counts, longer = self.header["low"].astype(np.int64), mode != layout.LIST
        counts[longer] = unaligned(self.data, "<u4")[(self.starts + begins - 4)[longer]]
        begins[dense] += register_bytes(self.precision[dense], self.width[dense])
        return begins, counts

    def refuse(self, bad: Bools, cause: str, fix: str = _REBUILD) -> None:
        """Raise SketchError if any of these sketches is bad."""
        if not bad.any():
            return
        start, size = self.starts[bad][0], self.sizes[bad][0]
        first = self.data[start : start + min(size, 8)].tobytes().hex(" ") or "with nothing"
        error = SketchError(
            f"not a valid HLL sketch: {cause} ({size} bytes, starting {first}). {fix}"
        )
        error._rows = self.rows[bad]
        raise error

    def _check_header(self) -> None:
        header = self.header
        if (foreign := header["family"] != layout.FAMILY).any():
            start = header[foreign][0].tobytes().decode("latin-1")
            for spelling, decoder in _DECODERS.items():
                if re.match(spelling, start):
                    self.refuse(foreign, "it is a sketch kept as text", f"Decode it with {decoder}")
            kind = _FAMILIES.get(int(header["family"][foreign][0]))
            self.refuse(foreign, f"it looks like a {kind} sketch" if kind else "it is other data")
        self.refuse(header["version"] != layout.VERSION, "its format version is unknown")
        self.refuse(self.has_flag(layout.BIG_ENDIAN), "it is big-endian")
        self.refuse(
            (header["p"] < MIN_PRECISION) | (header["p"] > MAX_STORED_PRECISION),
            f"its precision is not from {MIN_PRECISION} to {MAX_STORED_PRECISION}",
        )
        self.refuse((self.mode > layout.HLL) | (self.width > layout.HLL_8), "its mode is unknown")
        preamble = layout.PREAMBLE_BYTES[self.mode]
        self.refuse(header["preamble"] != preamble // 4, "its preamble does not fit its mode")
        self.refuse(self.sizes < preamble, "it is truncated, shorter than its preamble")

    def _check_size(self) -> None:
        (begins, counts), dense, precision = self.table(), self.dense, self.precision
        most = _COUPON_LIMITS[np.where(self.mode == layout.LIST, MIN_PRECISION, precision)]
        self.refuse(~dense & (counts > most), "it claims more coupons than its form holds")
        self.refuse(~dense & (self.empty != (counts == 0)), "its empty flag contradicts its count")
        self.refuse(dense & (self.width != layout.HLL_4) & (counts > 0), "it has stray exceptions")

        slots = counts
        if not (compact := self.has_flag(layout.COMPACT)).all():
            unused = layout.UNUSED_EXCEPTION_LG_ARR[precision]
            lg_arr = np.where(dense & (counts == 0), unused, np.minimum(self.header["lg_arr"], 32))
            tabled = ~compact & (~dense | (self.width == layout.HLL_4))
            slots = np.where(tabled, 1 << lg_arr, counts)
        self.refuse(self.sizes < begins + 4 * slots, "it is truncated, shorter than it claims")
        self.refuse(self.sizes > begins + 4 * slots, "it is longer than it claims")


def check_column_type(column: pa.Array) -> None:
    """Refuse a column that cannot hold sketches."""
    if not is_bytes(column.type) and not pa.types.is_null(column.type):
        raise TypeError(
            f"expected a binary column of sketches, not {column.type}; build sketches from "
            "values with hll.sketch or hll_agg"
        )


def register_bytes(precision: Ints | int, width: Bytes | int) -> Ints:
    """The size of the packed registers. HLL_6 has a spare byte."""
    bits = 4 + 2 * np.asarray(width, np.int64)
    return np.asarray((bits << precision) // 8 + (bits == 6))
