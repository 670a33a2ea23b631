"""Decode and check the payloads of stored sketches, in any of DataSketches' forms."""

import numpy as np

from spark_hll.core import compiled
from spark_hll.core.arrays import Bools, Bytes, Coupons, Ints, row_slices
from spark_hll.core.arrow_buffers import unaligned, windows
from spark_hll.core.coupon_buffer import tag_coupons
from spark_hll.core.formats.binary_column import Spans
from spark_hll.core.formats.datasketches import layout
from spark_hll.core.formats.datasketches.headers import Headers, register_bytes
from spark_hll.core.ragged import is_out_of_order, ragged_range, run_starts, take_runs
from spark_hll.core.registers import (
    CACHED_REGISTERS,
    MIN_PRECISION,
    coupon_limit,
    coupon_slots,
    coupon_values,
    fold,
    raise_registers,
)
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketches import Sketches


def read(spans: Spans, scheme: Scheme) -> Sketches:
    """Decode at a precision no higher than that of any non-empty sketch. NULL reads as empty."""
    stored, precision = Headers.of(spans), scheme.precision
    counts = np.zeros(len(stored), np.int64)
    sparse = ~stored.dense & ~stored.null
    counts[sparse], coupons = _read_table(stored.take(sparse))

    has_registers = stored.dense & ~stored.empty
    outgrown = counts > coupon_limit(precision)
    dense = has_registers | outgrown
    if (flagged := stored.dense & stored.empty).any():
        _read_registers(stored.take(flagged), MIN_PRECISION)  # To check that they are blank.
    registers = _read_registers(stored.take(has_registers), precision)
    if outgrown.any():
        read, registers = registers, np.zeros((dense.sum(), 1 << precision), np.uint8)
        registers[has_registers[dense]] = read
        moving = np.repeat(outgrown, counts)
        raise_registers(registers, np.repeat(np.cumsum(dense) - 1, counts)[moving], coupons[moving])
        counts[outgrown], coupons = 0, coupons[~moving]
    return Sketches(dense, registers, counts, coupons)


def _read_table(stored: Headers) -> tuple[Ints, Coupons]:
    """How many coupons (for HLL, exceptions) each sketch has, and all of them, each run sorted."""
    begins, counts = stored.table()
    slots = (stored.sizes - begins) // 4
    coupons = _words_at(stored.data, stored.starts + begins, slots)
    if not coupons.all() or not np.array_equal(slots, counts):
        used = coupons != 0
        found = np.bincount(np.repeat(np.arange(len(stored)), slots)[used], minlength=len(stored))
        stored.refuse(found != counts, "it holds a different number of coupons than it claims")
        coupons = coupons[used]
    stored.refuse_any(coupon_values(coupons) == 0, counts, "a coupon has no value")
    if is_out_of_order(coupons, counts).any():
        tagged = np.sort(tag_coupons(np.repeat(np.arange(len(stored)), counts), coupons))
        stored.refuse_any(~run_starts(tagged), counts, "it repeats a coupon")
        coupons = tagged.astype(np.uint32)
    return counts, coupons


def _words_at(data: Bytes, starts: Ints, counts: Ints) -> Coupons:
    """The runs of 32-bit words at these byte offsets. numpy reads aligned ones much faster."""
    if (starts & 3).any():
        return unaligned(data, "<u4")[ragged_range(starts, counts, step=4)]
    return take_runs(data[: len(data) & ~3].view("<u4"), starts >> 2, counts)


def _forms(stored: Headers) -> list[Bools]:
    """A mask for each combination of precision and register width."""
    forms = stored.precision << 2 | stored.width
    return [forms == form for form in np.unique(forms)]


def _read_registers(stored: Headers, precision: int) -> Bytes:
    forms = _forms(stored)
    if len(forms) == 1:
        return fold(_unpack(stored), precision)
    registers = np.empty((len(stored), 1 << precision), np.uint8)
    for form in forms:
        registers[form] = fold(_unpack(stored.take(form)), precision)
    return registers


def _unpack(stored: Headers) -> Bytes:
    """The checked registers (sketches × 2^p) of sketches that share precision and width."""
    precision, width = int(stored.precision[0]), int(stored.width[0])
    size = int(register_bytes(precision, width))
    runs, starts = windows(stored.data, size), stored.starts + layout.PREAMBLE_BYTES[layout.HLL]
    if width == layout.HLL_4:
        stored.refuse(stored.header["low"] > layout.MAX_VALUE, "a register is out of range")
        registers, highest, marked = _split_nibbles(runs, starts, stored.header["low"].copy())
        _put_exceptions(stored, registers, marked)
    else:
        registers = runs[starts] if width == layout.HLL_8 else _split_sextets(runs[starts][:, :-1])
        highest = registers.max(axis=1)
    stored.refuse(highest > layout.MAX_VALUE, "a register is out of range")
    stored.refuse((highest == 0) != stored.empty, "its empty flag contradicts its registers")
    return registers


def _split_sextets(packed: Bytes) -> Bytes:
    """HLL_6's registers. This is twice as fast as the general `bit_packing.unpack`."""
    a, b, c = packed[:, 0::3], packed[:, 1::3], packed[:, 2::3]
    sextets: Bytes = np.stack([a, a >> 6 | b << 2, b >> 4 | c << 4, c >> 2], axis=2)
    sextets &= 63
    return sextets.reshape(len(packed), -1)


def _split_nibbles(runs: Bytes, starts: Ints, lowest: Bytes) -> tuple[Bytes, Bytes, Ints]:
    """The nibbles of `runs[starts]` plus curMin; each row's highest; and its exception marks."""
    pairs = np.empty((len(starts), runs.shape[1]), np.uint16)
    registers, highest, marked = pairs.view(np.uint8), np.empty_like(lowest), np.empty_like(starts)
    if loop := compiled.loop("split_nibbles", registers.size):
        loop(runs, starts, lowest, pairs, highest, marked)
        return registers, highest, marked
    for rows in row_slices(len(pairs), registers.shape[1], CACHED_REGISTERS):
        block, nibbles = pairs[rows], registers[rows]
        block[:] = runs[starts[rows]]
        block |= block << 4
        block &= 0x0F0F
        marks = np.flatnonzero(nibbles == layout.EXCEPTION_NIBBLE)
        marked[rows] = np.bincount(marks // nibbles.shape[1], minlength=len(nibbles))
        nibbles += lowest[rows, None]
        highest[rows] = nibbles.max(axis=1)
    return registers, highest, marked


def _put_exceptions(stored: Headers, registers: Bytes, marked: Ints) -> None:
    """Each must replace one mark, in place."""
    counts, exceptions = _read_table(stored)
    rows, slots = np.repeat(np.arange(len(stored)), counts), coupon_slots(exceptions)
    values, width = coupon_values(exceptions), registers.shape[1]
    marks = stored.header["low"][rows] + layout.EXCEPTION_NIBBLE

    misplaced = (slots >= width) | (registers[rows, slots % width] != marks) | (values < marks)
    misplaced |= ~run_starts(np.sort(rows << 32 | slots))
    stored.refuse_any(misplaced, counts, "an exception does not fit its register")
    stored.refuse(marked != counts, "an exception is missing")
    registers[rows, slots] = values
