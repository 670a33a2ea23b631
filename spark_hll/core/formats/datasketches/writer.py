"""Write the canonical form: compact, with sorted coupons or HLL_4 registers."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spark_hll.core import compiled
from spark_hll.core.arrays import Bytes, Coupons, Ints
from spark_hll.core.arrow_buffers import binary_array, unaligned, windows
from spark_hll.core.formats.datasketches import layout
from spark_hll.core.ragged import put_runs
from spark_hll.core.registers import (
    COUPON_PRECISION,
    MAX_LIST_COUPONS,
    coupon_values,
    register_counts,
)
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketches import Sketches


def write(sketches: Sketches, scheme: Scheme) -> pa.Array:
    """The stored bytes of sketches of q = 62 and a precision of at most 21."""
    dense, counts = sketches.dense, sketches.coupon_counts
    mode = np.where(dense, layout.HLL, np.where(counts > MAX_LIST_COUPONS, layout.SET, layout.LIST))
    lowest = sketches.registers.min(axis=1)
    packed, exception_counts, exceptions = _pack(sketches.registers, lowest)

    preambles = layout.PREAMBLE_BYTES[mode]
    sizes = preambles + 4 * counts
    sizes[dense] += packed.shape[1] + 4 * exception_counts
    offsets = np.append(0, np.cumsum(sizes))
    starts, bodies = offsets[:-1], offsets[:-1] + preambles
    data = np.empty(offsets[-1], np.uint8)
    words = data.view(np.uint32)

    header = _header(sketches, mode)
    header["p"] = scheme.precision
    header["low"][dense] = lowest
    unaligned(data, "<u8")[starts] = header.view(np.uint64)
    words[bodies[mode == layout.SET] // 4 - 1] = counts[mode == layout.SET]
    put_runs(words, bodies // 4, counts, sketches.coupons)

    fields = _hll_fields(packed, lowest, exception_counts, exceptions)
    windows(data, fields.shape[1])[starts[dense] + layout.HEADER.itemsize] = fields
    windows(data, packed.shape[1])[bodies[dense]] = packed
    put_runs(words, (bodies[dense] + packed.shape[1]) // 4, exception_counts, exceptions)
    return binary_array(data, offsets)


def _header(sketches: Sketches, mode: Ints) -> NDArray[Any]:
    counts = sketches.coupon_counts
    # The table that DataSketches would hold: the smallest that is at most three quarters full.
    capacities = 3 << np.arange(layout.MIN_SET_LG_ARR - 2, COUPON_PRECISION)
    set_lg_arr = layout.MIN_SET_LG_ARR + np.searchsorted(capacities, counts)
    header = np.zeros(len(sketches), layout.HEADER)
    header["preamble"] = layout.PREAMBLE_BYTES[mode] // 4
    header["version"], header["family"] = layout.VERSION, layout.FAMILY
    list_lg_arr = np.where(mode == layout.LIST, layout.LIST_LG_ARR, 0)
    header["lg_arr"] = np.where(mode == layout.SET, set_lg_arr, list_lg_arr)
    # The out-of-order flag tells DataSketches to estimate from the registers, not from hip.
    state = np.where(sketches.dense, layout.OUT_OF_ORDER, np.where(counts == 0, layout.EMPTY, 0))
    header["flags"] = layout.COMPACT | state
    header["low"] = np.where(mode == layout.LIST, counts, 0)
    header["form"] = layout.HLL_4 << 2 | mode
    return header


def _pack(registers: Bytes, lowest: Bytes) -> tuple[Bytes, Ints, Coupons]:
    """HLL_4's nibbles, how many exceptions each sketch has, and those in register order."""
    cells = np.flatnonzero(registers >= (lowest + layout.EXCEPTION_NIBBLE)[:, None])
    rows, slots = np.divmod(cells, registers.shape[1])
    exceptions = registers[rows, slots].astype(np.int64) << COUPON_PRECISION | slots
    if loop := compiled.loop("join_nibbles", registers.size):
        packed = np.empty((len(registers), registers.shape[1] // 2), np.uint8)
        loop(np.ascontiguousarray(registers), lowest, packed)
    else:
        nibbles = registers - lowest[:, None]
        nibbles[rows, slots] = layout.EXCEPTION_NIBBLE
        pairs = nibbles.view(np.uint16)
        packed = (pairs | pairs >> 4).astype(np.uint8)
    return packed, np.bincount(rows, minlength=len(registers)), exceptions.astype(np.uint32)


def _hll_fields(packed: Bytes, lowest: Bytes, exception_counts: Ints, exceptions: Coupons) -> Bytes:
    # Counting the packed bytes is several times faster than counting the registers.
    pairs = register_counts(packed, 256).reshape(-1, 16, 16)
    nibble_counts = (pairs.sum(axis=1) + pairs.sum(axis=2))[:, : layout.EXCEPTION_NIBBLE]
    rows = np.arange(len(packed))
    counts = np.zeros((len(packed), layout.MAX_VALUE + layout.EXCEPTION_NIBBLE), np.int64)
    counts[rows[:, None], lowest[:, None] + np.arange(layout.EXCEPTION_NIBBLE)] = nibble_counts
    np.add.at(counts, (np.repeat(rows, exception_counts), coupon_values(exceptions)), 1)

    # Each half spans under 53 bits, so its sum is exact and the same on every machine.
    terms = np.ldexp(counts, -np.arange(counts.shape[1], dtype=np.int32))
    fields = np.zeros(len(packed), layout.HLL_FIELDS)
    fields["kxq0"], fields["kxq1"] = terms[:, :32].sum(axis=1), terms[:, 32:].sum(axis=1)
    fields["at_min"], fields["exceptions"] = nibble_counts[:, 0], exception_counts
    return fields.view(np.uint8).reshape(-1, layout.HLL_FIELDS.itemsize)
