"""The byte layout of a DataSketches HLL sketch. All is little-endian.

byte    0         1        2       3  4      5      6                   7
        preamble  version  family  p  lgArr  flags  LIST count, curMin  width << 2 | mode

LIST    8: coupons
SET     8: count   12: coupons
HLL     8: hip   16: kxq0   24: kxq1   32: numAtCurMin   36: auxCount   40: registers, exceptions

Without the compact flag, coupons and exceptions lie in a table of 2^lgArr, with zeros among them.
HLL_4 holds value − curMin, low nibble first; 15 means that an exception, a coupon, has the value.
"""

import numpy as np

_HEADER_BYTES = ("preamble", "version", "family", "p", "lg_arr", "flags", "low", "form")
HEADER = np.dtype([(name, "u1") for name in _HEADER_BYTES])
HLL_FIELDS = np.dtype(
    [("hip", "<f8"), ("kxq0", "<f8"), ("kxq1", "<f8"), ("at_min", "<u4"), ("exceptions", "<u4")]
)

VERSION = 1
FAMILY = 7
BIG_ENDIAN, EMPTY, COMPACT, OUT_OF_ORDER = 1, 4, 8, 16
LIST, SET, HLL = 0, 1, 2
HLL_4, HLL_6, HLL_8 = 0, 1, 2
# By mode. The preamble byte holds these in words of 4 bytes.
PREAMBLE_BYTES = np.array([8, 12, 40])
EXCEPTION_NIBBLE = 15
MAX_VALUE = 63
LIST_LG_ARR, MIN_SET_LG_ARR = 3, 5
# By precision: the lgArr of an updatable HLL_4's table while it has no exceptions.
UNUSED_EXCEPTION_LG_ARR = np.array([0, 2, 2, 2, 2, 2, 2, 3, 3, 3, 4, 4, 5, 5, *range(6, 14)])
FIRST_BYTES, SECOND_BYTES = (PREAMBLE_BYTES // 4).tolist(), [VERSION]


def position(field: str) -> int:
    """The position of a header byte, counted from 1 as SQL's substring does."""
    return _HEADER_BYTES.index(field) + 1
