"""A column of stored sketches of any format: told by their first bytes, read and written."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spark_hll.core.accumulator import Accumulator
from spark_hll.core.arrays import Bools, Ints, distinct_values
from spark_hll.core.arrow_buffers import byte_strings, is_bytes, nulls
from spark_hll.core.formats import bigquery, datasketches, postgres, redis, trino
from spark_hll.core.formats.binary_column import Spans, Survey
from spark_hll.core.registers import MAX_STORED_PRECISION, USUAL_PRECISION, check_precision
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketches import Sketches


class Format(Protocol):
    """A sketch is of this format if it starts with one of the first bytes and one of the second."""

    @property
    def SCHEME(self) -> type[Scheme]: ...
    @property
    def FIRST_BYTES(self) -> Collection[int]: ...
    @property
    def SECOND_BYTES(self) -> Collection[int]: ...
    @property
    def PRECISION_MASK(self) -> int | None:
        """The bits of the second byte that hold the precision, if they do."""

    def survey(self, spans: Spans) -> Survey:
        """Read and check the headers, and the sizes that they imply."""

    def read(self, spans: Spans, scheme: Any) -> Sketches:
        """Read and check sketches that have one scheme, and are not empty."""

    def write(self, sketches: Sketches, scheme: Any) -> pa.Array:
        """The one way in which we store each."""


_LISTED: list[Format] = [datasketches, bigquery, postgres, trino, redis]
FORMATS = {one.SCHEME.name: one for one in _LISTED}
# A scheme as one number: its format's place in the list, its precision, its variant.
NO_SCHEME, _FORMAT_SHIFT, _PRECISION_SHIFT = 0, 32, 24
_UNKNOWN = -1
_BY_START = np.full((256, 256), _UNKNOWN, np.int8)
for _number, _one in enumerate(_LISTED):
    _BY_START[np.ix_(list(_one.FIRST_BYTES), list(_one.SECOND_BYTES))] = _number

HEX_PREFIX = r"(?:0[xX]|\\x)"
_DECODERS: list[tuple[str, Callable[[str], bytes], str]] = [
    (r"([0-9a-fA-F]{6})", bytes.fromhex, "unhex(column)"),
    (HEX_PREFIX + r"([0-9a-fA-F]{6})", bytes.fromhex, "unhex(substring(column, 3))"),
    (r"([A-Za-z0-9+/]{4})", base64.b64decode, "unbase64(column)"),
]


def code_of(scheme: Scheme) -> int:
    """A number for a scheme. Within a format, those of higher precision have higher ones."""
    return int(_codes(list(FORMATS).index(scheme.name), scheme.precision, scheme.variant))


def scheme_of(code: int) -> Scheme:
    """The inverse of `code_of`. Nothing but NULLs gives our default."""
    precision, variant = divmod(int(code) % (1 << _FORMAT_SHIFT), 1 << _PRECISION_SHIFT)
    return _LISTED[code >> _FORMAT_SHIFT].SCHEME(precision or Scheme.default_precision, variant)


@dataclass(frozen=True, eq=False)
class Stored(Spans):
    """Sketches whose headers have been checked, before any payload is touched.

    Attributes
    ----------
    codes
        Of their schemes; NO_SCHEME for NULL.
    empty, dense
        Which are NULL or empty, and which are read as registers.
    """

    codes: Ints
    empty: Bools
    dense: Bools

    @classmethod
    def read(cls, column: pa.Array, rows: Ints | None = None) -> Stored:
        """Read the headers of a column, or of some of its rows."""
        check_column_type(column)
        data, offsets = byte_strings(column)
        rows = np.arange(len(column)) if rows is None else rows
        present = ~nulls(column)[rows]
        sizes, codes = np.diff(offsets)[rows] * present, np.full(len(rows), NO_SCHEME)
        stored = cls(data, rows, offsets[rows], sizes, codes, ~present, np.zeros_like(present))
        numbers = _format_numbers(stored, present)
        for number in np.flatnonzero(np.bincount(numbers[present])).tolist():
            chosen = present & (numbers == number)
            some = slice(None) if chosen.all() else np.flatnonzero(chosen)
            found = _LISTED[number].survey(stored.only(some))
            codes[some] = _codes(number, found.precision, found.variant)
            stored.empty[some], stored.dense[some] = found.empty, found.dense
        return stored

    def take(self, which: Ints | Bools | slice) -> Stored:
        """Some of these sketches."""
        facts: list[NDArray[Any]] = [
            self.rows,
            self.starts,
            self.sizes,
            self.codes,
            self.empty,
            self.dense,
        ]
        return Stored(self.data, *(one[which] for one in facts))

    @property
    def null(self) -> Bools:
        return np.asarray(self.codes == NO_SCHEME)

    @property
    def is_foreign(self) -> Bools:
        return np.asarray(self.codes >> _FORMAT_SHIFT > 0)

    @property
    def precision(self) -> Ints:
        return self.codes >> _PRECISION_SHIFT & 0xFF


def decode(stored: Stored, scheme: Scheme) -> Sketches:
    """Decode in a scheme that every filled sketch folds down to. NULL reads as empty."""
    if not scheme.is_foreign:
        return datasketches.read(stored, scheme)
    filled, read = np.flatnonzero(~stored.empty), FORMATS[scheme.name].read
    if len(filled) == len(stored) and (stored.codes == code_of(scheme)).all():
        return read(stored, scheme)
    union = Accumulator(scheme, len(stored))
    for code in distinct_values(stored.codes[filled]):
        rows = filled[stored.codes[filled] == code]
        union.add_sketches(rows, read(stored.only(rows), scheme_of(code)))
    return union.sketches()


def encode(sketches: Sketches) -> pa.Array:
    """The stored bytes of sketches, in their own format."""
    return FORMATS[sketches.scheme.name].write(sketches, sketches.scheme)


def check_column_type(column: pa.Array) -> None:
    """Refuse a column that cannot hold sketches."""
    if not is_bytes(column.type) and not pa.types.is_null(column.type):
        raise TypeError(
            f"expected a binary column of sketches, not {column.type}; build sketches from "
            "values with hll.sketch or hll_agg"
        )


def _codes(number: int, precision: Ints | int, variant: Ints | int) -> Ints:
    return np.asarray(number << _FORMAT_SHIFT | precision << _PRECISION_SHIFT | variant)


def _format_numbers(spans: Spans, present: Bools) -> Ints:
    """Bytes of no format are taken for ours, whose reader says what else they look like."""
    numbers, long_enough = np.full(len(spans), _UNKNOWN), spans.sizes >= 2
    starts = spans.only(long_enough).number(0, ">u2")
    numbers[long_enough] = _BY_START.reshape(-1).take(starts)
    if (unknown := present & (numbers == _UNKNOWN)).any():
        first = spans.only(unknown)
        start = spans.data[first.starts[0] :][: min(first.sizes[0], 8)].tobytes().decode("latin-1")
        for spelling, as_bytes, decoder in _DECODERS:
            if (text := re.match(spelling, start)) and _BY_START[tuple(as_bytes(text[1])[:2])] >= 0:
                spans.refuse(unknown, "it is a sketch kept as text", f"Decode it with {decoder}")
    return np.asarray(np.maximum(numbers, 0))


def chosen_scheme(name: str, precision: int, highest_of_ours: int = MAX_STORED_PRECISION) -> Scheme:
    """The scheme of a new sketch. A precision that was not given is the format's own default."""
    if not isinstance(name, str) or name not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {name!r}")
    kind = FORMATS[name].SCHEME
    usual = kind.usual(kind.default_precision)
    return (
        usual
        if precision is USUAL_PRECISION
        else kind.usual(_checked(usual, precision, highest_of_ours))
    )


def at_precision(
    scheme: Scheme, precision: int, highest_of_ours: int = MAX_STORED_PRECISION
) -> Scheme:
    """The scheme that a sketch is downsized to, if its format has that precision."""
    return scheme.at(_checked(scheme, precision, highest_of_ours))


def _checked(scheme: Scheme, precision: int, highest_of_ours: int) -> int:
    if not scheme.is_foreign:
        return check_precision(precision, highest_of_ours)
    lowest, highest = scheme.precisions[0], scheme.precisions[-1]
    if not isinstance(precision, Integral) or not lowest <= precision <= highest:
        allowed = f"an integer from {lowest} to {highest}" if lowest < highest else lowest
        raise ValueError(
            f"the precision of a {scheme.name} sketch must be {allowed}, not {precision!r}"
        )
    return int(precision)
