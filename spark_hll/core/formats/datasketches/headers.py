"""The headers of stored sketches, read and checked, before any payload is touched."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spark_hll.core.arrays import Bools, Bytes, Ints, Words
from spark_hll.core.arrow_buffers import unaligned
from spark_hll.core.formats.binary_column import HeaderFacts, Spans
from spark_hll.core.formats.datasketches import layout
from spark_hll.core.registers import MAX_STORED_PRECISION, MIN_PRECISION, coupon_limit

_FAMILIES = {1: "theta", 2: "theta", 3: "theta", 9: "tuple", 15: "KLL", 16: "CPC"}
_COUPON_LIMITS = np.array([coupon_limit(p) for p in range(MAX_STORED_PRECISION + 1)])


def read_headers(spans: Spans) -> HeaderFacts:
    """Read and check the headers, and the sizes that they imply."""
    spans.refuse(spans.sizes < layout.HEADER.itemsize, "it is truncated, shorter than a header")
    headers = Headers.of(spans)
    headers._check_header()
    headers._check_size()
    precision = headers.precision
    return HeaderFacts(precision, np.zeros_like(precision), headers.empty, headers.dense)


@dataclass(frozen=True, eq=False)
class Headers(Spans):
    """Native sketches, and NULLs."""

    words: Words  # Each header, or 0 for NULL. numpy copies words faster than records.

    @classmethod
    def of(cls, spans: Spans) -> Headers:
        words, present = np.zeros(len(spans), np.uint64), spans.sizes > 0
        words[present] = unaligned(spans.data, "<u8")[spans.starts[present]]
        return cls(spans.data, spans.rows, spans.starts, spans.sizes, words)

    @property
    def header(self) -> NDArray[Any]:
        return self.words.view(layout.HEADER)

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

    def _check_header(self) -> None:
        header = self.header
        if (foreign := header["family"] != layout.FAMILY).any():
            name = _FAMILIES.get(int(header["family"][foreign][0]))
            self.refuse(foreign, f"it looks like a {name} sketch" if name else "it is other data")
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
        self.require_sizes(begins + 4 * slots)


def register_bytes(precision: Ints | int, width: Bytes | int) -> Ints:
    """The size of the packed registers. HLL_6 has a spare byte."""
    bits = 4 + 2 * np.asarray(width, np.int64)
    return np.asarray((bits << precision) // 8 + (bits == 6))
