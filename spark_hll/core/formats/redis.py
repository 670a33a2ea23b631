"""Redis' and Valkey's HyperLogLog, as GET gives it.

byte    0       4      5       8                                             16
        HYLL    form   zeros   a cached count, stale if its top bit is set   the body

DENSE   16,384 registers of 6 bits, from the low bit up
SPARSE  runs: 00nnnnnn is n + 1 zeros, 01nnnnnn nnnnnnnn too, and 1vvvvvnn is n + 1 times v + 1

A coupon is `index << 6 | value`. It is no more exact than its register, but saves memory.
"""

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bytes, Coupons, Ints, Words
from spark_hll.core.formats.binary_column import HeaderFacts, Spans, joined, piece
from spark_hll.core.formats.bit_packing import pack, unpack
from spark_hll.core.formats.foreign import Foreign
from spark_hll.core.hashing.murmur64 import murmur64
from spark_hll.core.ragged import positions_in_runs, ragged_range, run_starts, running_sums, totals
from spark_hll.core.registers import COUPON_PRECISION, coupon_slots, coupon_values
from spark_hll.core.sketches import Sketches

_MAGIC = b"HYLL"
FIRST_BYTES, SECOND_BYTES = _MAGIC[:1], _MAGIC[1:2]
PRECISION_MASK = None
_DENSE, _SPARSE = 0, 1
_HEADER, _PRECISION, _WIDTH = 16, 14, 6
_REGISTERS = 1 << _PRECISION
_DENSE_BYTES = _REGISTERS * _WIDTH // 8
# Without the stale bit, PFCOUNT would give the cached 0.
_STALE_COUNT = bytes(10) + b"\x80"
_SEED = 0xADC83B19
_LONG_ZEROS, _VALUES = 0x40, 0x80
_SHORT_RUN, _VALUE_RUN, _HIGHEST_SPARSE_VALUE = 64, 4, 32
# Redis' default for hll-sparse-max-bytes. It is reached at about 1,650 registers.
_MAX_SPARSE_BYTES, _MAX_COUPONS = 3000, 2048
_SHIFT, _VALUE_MASK = np.uint32(_WIDTH), np.uint32((1 << _WIDTH) - 1)
_FOUR_DIGITS = (np.arange(10_000)[:, None] // [1000, 100, 10, 1] % 10 + ord("0")).astype(np.uint8)


class Redis(Foreign):
    name = "redis"
    precisions = range(_PRECISION, _PRECISION + 1)
    default_precision = _PRECISION
    index_is_high = False

    @property
    def coupon_limit(self) -> int:
        return _MAX_COUPONS

    @property
    def collisions(self) -> None:
        return None

    def hash_integers(self, values: Ints) -> Words:
        return murmur64(*_as_text(values), _SEED)

    def hash_strings(self, data: Bytes, offsets: Ints) -> Words:
        return murmur64(data, offsets[:-1], np.diff(offsets), _SEED)

    def coupons_of(self, hashes: Words) -> Coupons:
        """A native coupon, with its value moved from the top bits to the bottom bits."""
        native = self.native_coupons_of_hashes(hashes)
        return native << _SHIFT | native >> np.uint32(COUPON_PRECISION)

    def native_coupons(self, coupons: Coupons) -> Coupons:
        return coupons >> _SHIFT | coupons << np.uint32(COUPON_PRECISION)

    def hashes_of(self, coupons: Coupons) -> Words:
        zeros = (coupons & _VALUE_MASK).astype(np.uint64) - np.uint64(1)
        return np.asarray(np.uint64(1 << self.precision) << zeros | coupons >> _SHIFT)

    def coupon_ids(self, coupons: Coupons) -> Coupons:
        return coupons >> _SHIFT


SCHEME = Redis


def read_headers(spans: Spans) -> HeaderFacts:
    spans.refuse(spans.sizes < _HEADER + 2, "it is truncated, shorter than a header and a run")
    spans.refuse(spans.number(0, ">u4") != int.from_bytes(_MAGIC, "big"), "it is other data")
    form = spans.number(len(_MAGIC))
    spans.refuse(form > _SPARSE, "its encoding is unknown")
    spans.take(form == _DENSE).require_sizes(_HEADER + _DENSE_BYTES)
    spans.refuse(spans.sizes > _HEADER + 2 * _REGISTERS, "it is longer than its runs can be")
    is_one_run = spans.number(_HEADER, ">u2") == _LONG_ZEROS << 8 | _REGISTERS - 1
    empty, zeros = is_one_run & (spans.sizes == _HEADER + 2), np.zeros(len(spans), np.int64)
    return HeaderFacts(zeros + _PRECISION, zeros, empty, form == _DENSE)


def read(spans: Spans, scheme: Redis) -> Sketches:
    dense, counts = spans.number(len(_MAGIC)) == _DENSE, np.zeros(len(spans), np.int64)
    registers = unpack(spans.take(dense).block(_HEADER, _DENSE_BYTES), _WIDTH, "<")
    spans.take(dense).refuse(registers.max(axis=1) > scheme.q + 1, "a register is out of range")
    counts[~dense], coupons = _read_runs(spans.take(~dense))
    return Sketches.of(scheme, dense, registers, counts, coupons)


def write(sketches: Sketches, scheme: Redis) -> pa.Array:
    """Write the sparse form wherever Redis allows it, whether we hold coupons or registers."""
    few = ~sketches.dense
    few[sketches.dense] = np.count_nonzero(sketches.registers, axis=1) <= _MAX_COUPONS
    counts, indices, values = _occupied(sketches.take(np.flatnonzero(few)))
    runs, sizes = _write_runs(counts, indices, values)
    has_high_value = totals(values > _HIGHEST_SPARSE_VALUE, counts) > 0
    fits = (sizes <= _MAX_SPARSE_BYTES - _HEADER) & ~has_high_value
    sparse = few.copy()
    sparse[few] = fits
    registers = sketches.take(np.flatnonzero(~sparse)).all_registers()
    return joined(
        _MAGIC,
        piece(np.where(sparse, _SPARSE, _DENSE).astype(np.uint8)),
        _STALE_COUNT,
        piece(runs[np.repeat(fits, sizes)], sizes[fits], where=sparse),
        piece(pack(registers, _WIDTH, "<"), where=~sparse),
    )


def _as_text(values: Ints) -> tuple[Bytes, Ints, Ints]:
    """The bytes, starts and lengths of numbers in decimal. Arrow's cast is much slower."""
    remaining = np.abs(values).view(np.uint64)
    fewest, most = len(str(remaining.min(initial=2**63))), len(str(remaining.max(initial=0)))
    lengths = fewest + (values < 0).astype(np.int64)
    for digits in range(fewest, most):
        lengths += remaining >= np.uint64(10**digits)
    # Each number is right-aligned in a row that has room for a sign.
    rows = np.empty((len(values), most // 4 + 1), np.uint32)
    for column in rows.T[::-1]:
        higher = remaining // np.uint64(10_000)
        last_four = (remaining - higher * np.uint64(10_000)).view(np.int64)
        column[:], remaining = _FOUR_DIGITS.view(np.uint32)[:, 0].take(last_four), higher
    data, size = rows.reshape(-1).view(np.uint8), 4 * rows.shape[1]
    starts = np.arange(size, len(data) + 1, size) - lengths
    data[starts[values < 0]] = ord("-")
    return data, starts, lengths


def _read_runs(spans: Spans) -> tuple[Ints, Coupons]:
    """How many registers each sketch has that are not zero, and their coupons."""
    sizes = spans.sizes - _HEADER
    body, ends = spans.series(_HEADER, sizes).astype(np.int64), np.cumsum(sizes)
    # The second byte of a long run can look like a first byte, so such bytes count in pairs.
    looks_long = body >> 6 == _LONG_ZEROS >> 6
    starts = run_starts(looks_long)
    starts[ends[:-1]] = True
    is_long = looks_long & (positions_in_runs(starts) % 2 == 0)
    spans.refuse(is_long[ends - 1], "it is truncated, within a run")
    is_second = np.roll(is_long, 1)
    has_values = (body >= _VALUES) & ~is_second

    lengths = np.where(has_values, body % _VALUE_RUN, body % _SHORT_RUN)
    lengths = np.where(is_long, lengths << 8 | np.roll(body, -1), lengths) + 1
    lengths[is_second] = 0
    covered = totals(lengths, sizes)
    spans.refuse(covered < _REGISTERS, "it is truncated, with runs for too few registers")
    spans.refuse(covered > _REGISTERS, "it has runs for too many registers")
    firsts = (running_sums(lengths, sizes) - lengths)[has_values]
    values = np.repeat((body[has_values] - _VALUES) // _VALUE_RUN + 1, lengths[has_values])
    coupons = ragged_range(firsts, lengths[has_values]) << _WIDTH | values
    return totals(lengths * has_values, sizes), coupons.astype(np.uint32)


def _occupied(sketches: Sketches) -> tuple[Ints, Ints, Bytes]:
    """How many registers of each sketch are not zero, and their indices and values, in order."""
    if sketches.dense.any():
        registers = sketches.all_registers()
        owners, indices = np.nonzero(registers)
        return np.bincount(owners, minlength=len(sketches)), indices, registers[owners, indices]
    native = sketches.scheme.native_coupons(sketches.coupons)
    return sketches.coupon_counts, coupon_slots(native), coupon_values(native)


def _write_runs(counts: Ints, indices: Ints, values: Bytes) -> tuple[Bytes, Ints]:
    """The concatenated bodies, and their sizes. Each register also writes the zeros before it."""
    # A sentinel after each sketch's last register writes the zeros at its end.
    ends = np.cumsum(counts)
    indices, values = np.insert(indices, ends, _REGISTERS), np.insert(values, ends, 0)
    zeros = np.diff(indices, prepend=-1) - 1
    firsts = (ends - counts) + np.arange(len(counts))
    zeros[firsts] = indices[firsts]

    opens = positions_in_runs((zeros > 0) | run_starts(values)) % _VALUE_RUN == 0
    repeats = np.zeros(len(values), np.int64)
    repeats[opens] = np.diff(np.flatnonzero(opens), append=len(values))
    is_long = zeros > _SHORT_RUN
    written = np.column_stack([is_long, zeros > 0, opens & (values > 0)])
    opcodes = np.empty(written.shape, np.uint8)
    opcodes[:, 0], opcodes[:, 1] = _LONG_ZEROS | zeros - 1 >> 8, zeros - 1
    opcodes[:, 2] = _VALUES | (values - 1) * _VALUE_RUN | repeats - 1
    return opcodes[written], totals(written.reshape(-1), 3 * (counts + 1))
