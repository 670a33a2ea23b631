"""Numbers that do not fill whole bytes: registers of a few bits each, and protobuf's varints."""

from typing import Literal

import numpy as np

from spark_hll.core.arrays import Bools, Bytes, Ints, Words

ByteOrder = Literal["<", ">"]
_MORE = 0x80
_LONGEST_VARINT = 10


def unpack(packed: Bytes, width: int, order: ByteOrder) -> Bytes:
    """Rows of registers from rows of bytes. Eight registers are one number of `width` bytes."""
    rows, eights = len(packed), packed.shape[1] // width
    padded = np.zeros((rows, eights, 8), np.uint8)
    padded[:, :, _used_bytes(width, order)] = packed.reshape(rows, eights, width)
    words = padded.view(f"{order}u8")[:, :, 0].astype(np.uint64)
    registers = np.empty((rows, eights, 8), np.uint8)
    for position, shift in enumerate(_shifts(width, order)):
        registers[:, :, position] = words >> shift
    registers &= np.uint8((1 << width) - 1)
    return registers.reshape(rows, 8 * eights)


def pack(registers: Bytes, width: int, order: ByteOrder) -> Bytes:
    """The inverse of `unpack`."""
    rows, eights = len(registers), registers.shape[1] // 8
    words = np.zeros((rows, eights), np.uint64)
    for position, shift in enumerate(_shifts(width, order)):
        words |= registers[:, position::8].astype(np.uint64) << shift
    padded = words.astype(f"{order}u8").view(np.uint8).reshape(rows, eights, 8)
    return padded[:, :, _used_bytes(width, order)].reshape(rows, eights * width)


def varint_sizes(values: Ints) -> Bytes:
    """How many bytes each takes: one for every 7 bits."""
    sizes = np.ones(len(values), np.uint8)
    for bits in range(7, int(values.max(initial=0)).bit_length(), 7):
        sizes += values >= 1 << bits
    return sizes


def as_varints(values: Ints) -> tuple[Bytes, Bytes]:
    """Encode non-negative numbers: their bytes, concatenated, and the size of each."""
    sizes = varint_sizes(values)
    ends = np.cumsum(sizes, dtype=np.int64)
    data, at, remaining = np.empty(sizes.sum(dtype=np.int64), np.uint8), ends - sizes, values
    while len(at):
        has_more = remaining >= _MORE
        data[at] = remaining.astype(np.uint8) | has_more.view(np.uint8) << np.uint8(7)
        longer = np.flatnonzero(has_more)
        at, remaining = at[longer] + 1, remaining[longer] >> 7
    return data, sizes


def ends_varint(data: Bytes) -> Bools:
    """Which bytes are the last of their varint."""
    return data < _MORE


def varints_at(data: Bytes, starts: Ints) -> tuple[Ints, Ints]:
    """The varint at each start, and its size. An overlong one gets a size beyond the data."""
    first = data.take(starts, mode="clip")
    values, sizes = (first & np.uint8(0x7F)).astype(np.int64), np.ones(len(starts), np.int64)
    longer = np.flatnonzero(first >= _MORE)
    for position in range(1, _LONGEST_VARINT):
        if not len(longer):
            break
        following = data.take(starts[longer] + position, mode="clip")
        values[longer] |= (following & np.uint8(0x7F)).astype(np.int64) << 7 * position
        sizes[longer] += 1
        longer = longer[following >= _MORE]
    sizes[longer] = len(data) + 1
    return values, sizes


def _used_bytes(width: int, order: ByteOrder) -> slice:
    return slice(width) if order == "<" else slice(8 - width, 8)


def _shifts(width: int, order: ByteOrder) -> Words:
    shifts = np.arange(0, 8 * width, width, dtype=np.uint64)
    return shifts if order == "<" else shifts[::-1]
