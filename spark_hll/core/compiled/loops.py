"""Plain loops for numba. They run on one thread, and check no bounds.

numba makes a float of a signed and an unsigned number, so the hash's constants are all unsigned.
Its cache sees only this file, so the constants are here too.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import leading_zeros
from numba.extending import register_jitable

from spark_hll.core.arrays import Bytes, Coupons, Ints, Words

_U = np.uint64
_SEED, _C1, _C2 = _U(9001), _U(0x87C37B91114253D5), _U(0x4CF5AD432745937F)
_SLOT_BITS = 26


def compile_loop(name: str) -> Callable[..., Any]:
    """Compile a loop, or load it from numba's cache. Raises if there is no folder for that."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    function, signatures = _LOOPS[name]
    compiled: Callable[..., Any] = numba.njit(signatures, cache=True, nogil=True)(function)
    return compiled


def integer_coupons(keys: Words, coupons: Coupons) -> None:
    for row in range(len(keys)):
        coupons[row] = _coupon(_SEED ^ _scramble_first(keys[row]), _SEED, _U(8))


def string_coupons(words: Words, offsets: Ints, coupons: Coupons) -> None:
    """`words[i]` has the 8 bytes from byte i on. The empty string gets 0."""
    for row in range(len(coupons)):
        at, length, h1, h2 = offsets[row], offsets[row + 1] - offsets[row], _SEED, _SEED
        for _ in range(length >> 4):
            h1 = (_rotated(h1 ^ _scramble_first(words[at]), 27) + h2) * _U(5) + _U(0x52DCE729)
            h2 = (_rotated(h2 ^ _scramble_second(words[at + 8]), 31) + h1) * _U(5) + _U(0x38495AB5)
            at += 16
        h1 ^= _scramble_first(_low_bytes(words[at], length & 15))
        h2 ^= _scramble_second(_low_bytes(words[at + 8], (length & 15) - 8))
        coupons[row] = _coupon(h1, h2, _U(length)) if length else _U(0)


def insert_coupons(
    registers: Bytes, rows_of_groups: Ints, groups: Ints, coupons: Coupons, tagged: Words
) -> int:
    """Raise the registers of the groups that have a row. Tag the others, and give their number."""
    count, held, width = 0, len(tagged), registers.shape[1]
    for number in range(len(coupons)):
        group, coupon = groups[number], coupons[number]
        row = rows_of_groups[_U(group)] if len(registers) else -1
        if row >= 0:
            held -= 1
            tagged[_U(held)] = (row * width + (coupon & width - 1)) << 8 | coupon >> _SLOT_BITS
        elif coupon:
            tagged[_U(count)] = group << 32 | coupon
            count += 1
    # In a loop this short, the processor waits for many registers at once.
    flat = registers.reshape(-1)
    for entry in tagged[held:]:
        flat[entry >> _U(8)] = max(flat[entry >> _U(8)], np.uint8(entry))
    return count


def look_up(table: Any, low: int, values: Any, numbers: Ints) -> bool:
    """Fill in `table[values - low]`, unless one of those is outside the table or negative."""
    for row in range(len(values)):
        position = _U(values[row]) - _U(low)
        if position >= _U(len(table)) or table[position] < 0:
            return False
        numbers[row] = table[position]
    return True


def copy_runs(source: Coupons, target: Coupons, starts: Ints, places: Ints, counts: Ints) -> None:
    """Copy `counts[i]` words from `source[starts[i]]` on, to `target[places[i]]` on."""
    for run in range(len(counts)):
        given, own = source[starts[run] :][: counts[run]], target[places[run] :]
        for position in range(min(len(given), len(own))):
            own[position] = given[position]


def count_values(values: Any, counts: Ints) -> None:
    """Add to the histogram of each row."""
    for row in range(len(values)):
        own, histogram = values[row], counts[row]
        for column in range(len(own)):
            histogram[own[column]] += 1


def count_pairs(a: Bytes, b: Bytes, cells: Any, counts: Ints) -> None:
    """For each pair of values below 64, add its number to the two `cells[:, a * 64 + b]`."""
    codes, table = np.empty(a.shape[1], np.uint16), np.zeros(1 << 12, np.uint32)
    for row in range(len(a)):
        first, second, own = a[row], b[row], counts[row]
        for column in range(len(codes)):
            codes[column] = np.uint16(first[column] << 6 | second[column]) & np.uint16(4095)
        for half in range(len(codes) // 2):  # Two at a time take a third less.
            table[codes[2 * half]] += 1
            table[codes[2 * half + 1]] += 1
        for code in range(codes.max() + 1):
            if table[code]:
                own[cells[0, code]] += table[code]
                own[cells[1, code]] += table[code]
                table[code] = 0


def split_nibbles(
    runs: Bytes, starts: Ints, lowest: Bytes, pairs: Any, highest: Bytes, marked: Ints
) -> None:
    """Give each half of a byte its own, plus `lowest`. Note each row's highest, and its 15s."""
    for row in range(len(starts)):
        packed, own, low = np.ascontiguousarray(runs[starts[row]]), pairs[row], lowest[row]
        for column in range(len(own)):
            own[column] = (packed[column] & 15 | packed[column] >> 4 << 8) + low * 0x0101
        registers, top, mark, marks = own.view(np.uint8), low, np.uint8(low + 15), np.int32(0)
        for column in range(len(registers)):
            top = max(top, registers[column])
            marks = np.int32(marks + np.int32(registers[column] == mark))
        highest[row], marked[row] = top, marks


def join_nibbles(registers: Bytes, lowest: Bytes, packed: Bytes) -> None:
    """Put each two registers, less the lowest of their row and cut to 15, into one byte."""
    for row in range(len(registers)):
        given, own, low, cap = registers[row], packed[row], lowest[row], np.uint8(15)
        for column in range(len(own)):
            first, second = np.uint8(given[2 * column] - low), np.uint8(given[2 * column + 1] - low)
            own[column] = min(first, cap) | min(second, cap) << 4


@register_jitable
def _coupon(h1: Any, h2: Any, length: Any) -> Any:
    """Murmur3's last steps, and then the coupon of the hash."""
    h1, h2 = h1 ^ length, h2 ^ length
    h1, h2 = _mixed(h1 + h2), _mixed(h1 + h2 + h2)
    first, second = h1 + h2, h1 + h2 + h2
    value = leading_zeros(second | _U(2)) + _U(1)
    return value << _U(_SLOT_BITS) | first & _U((1 << _SLOT_BITS) - 1)


@register_jitable
def _mixed(word: Any) -> Any:
    word = (word ^ word >> _U(33)) * _U(0xFF51AFD7ED558CCD)
    word = (word ^ word >> _U(33)) * _U(0xC4CEB9FE1A85EC53)
    return word ^ word >> _U(33)


@register_jitable
def _scramble_first(word: Any) -> Any:
    return _rotated(word * _C1, 31) * _C2


@register_jitable
def _scramble_second(word: Any) -> Any:
    return _rotated(word * _C2, 33) * _C1


@register_jitable
def _rotated(word: Any, bits: int) -> Any:
    return word << _U(bits) | word >> _U(64 - bits)


@register_jitable
def _low_bytes(word: Any, count: int) -> Any:
    """Two shifts, since one by all 64 bits is undefined."""
    half = _U(4 * min(max(count, 0), 8))
    return word & (_U(1) << half << half) - _U(1)


def _given(dtype: Any, dimensions: int = 1, layout: str = "C") -> Any:
    return types.Array(dtype, dimensions, layout, readonly=True)


_u8, _u16, _u32, _u64 = types.uint8, types.uint16, types.uint32, types.uint64
_i32, _i64 = types.int32, types.int64
_LOOPS: dict[str, tuple[Callable[..., Any], list[tuple[Any, ...]]]] = {
    "integer_coupons": (integer_coupons, [(_given(_u64), _u32[::1])]),
    "string_coupons": (string_coupons, [(_given(_u64, 1, "A"), _given(_i64), _u32[::1])]),
    "insert_coupons": (
        insert_coupons,
        [(_u8[:, ::1], _given(_i64), _given(_i64, 1, "A"), _given(_u32), _u64[::1])],
    ),
    "look_up": (look_up, [(_given(_i32), _i64, _given(t), _i64[::1]) for t in (_i32, _i64)]),
    "copy_runs": (copy_runs, [(_given(_u32, 1, "A"), _u32[::1], *[_given(_i64)] * 3)]),
    "join_nibbles": (join_nibbles, [(_given(_u8, 2), _given(_u8), _u8[:, ::1])]),
    "count_pairs": (count_pairs, [(_given(_u8, 2), _given(_u8, 2), _given(_u16, 2), _i64[:, ::1])]),
    "split_nibbles": (
        split_nibbles,
        [(_given(_u8, 2, "A"), _given(_i64), _given(_u8), _u16[:, ::1], _u8[::1], _i64[::1])],
    ),
    "count_values": (count_values, [(_given(t, 2), _i64[:, ::1]) for t in (_u8, _u16)]),
}
