"""Arrow arrays as numpy views, NULLs and slices included, and back."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from spark_hll.core.arrays import Bools, Bytes, Ints


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column as one array, copied only if it has several chunks."""
    if isinstance(column, pa.Array):
        return column
    if column.num_chunks == 1:
        return column.chunk(0)
    return pa.concat_arrays(column.chunks or [pa.array([], column.type)])


def nulls(array: pa.Array) -> Bools:
    """Which elements are NULL."""
    if not array.null_count:
        return np.zeros(len(array), bool)
    return np.asarray(array.is_null().to_numpy(zero_copy_only=False))


def fixed_values(array: pa.Array, dtype: DTypeLike) -> NDArray[Any]:
    """The values of a fixed-width array, arbitrary where it is NULL."""
    values = np.frombuffer(array.buffers()[1] or b"", dtype, array.offset + len(array))
    return values[array.offset :]


def is_bytes(dtype: pa.DataType) -> bool:
    """Whether this is one of Arrow's string or binary types."""
    name = str(dtype).partition("[")[0].removeprefix("large_").removesuffix("_view")
    return name in ("string", "binary", "fixed_size_binary")


def is_list(array: pa.Array) -> bool:
    """Whether the array has one of Arrow's list types."""
    return hasattr(array, "value_lengths") and not pa.types.is_map(array.type)


def list_owners(lists: pa.Array) -> Ints:
    """The row that each element of `lists.flatten()` comes from."""
    return np.repeat(np.arange(len(lists)), lists.value_lengths().fill_null(0).to_numpy())


def byte_strings(array: pa.Array) -> tuple[Bytes, Ints]:
    """The bytes of a string or binary array, and the n + 1 offsets of its elements in them."""
    if not len(array):
        return np.zeros(0, np.uint8), np.zeros(1, np.int64)
    if pa.types.is_fixed_size_binary(array.type):
        # A cast would crash pyarrow 14 on a sliced array.
        size = array.type.byte_width
        data = np.frombuffer(array.buffers()[1], np.uint8, size * len(array), size * array.offset)
        return data, size * np.arange(len(array) + 1)
    if array.type not in (pa.string(), pa.binary(), pa.large_string()):
        array = array.cast(pa.large_binary())
    width = np.int32 if array.type in (pa.string(), pa.binary()) else np.int64
    _, offset_buffer, data = array.buffers()
    offsets = np.frombuffer(offset_buffer, width, array.offset + len(array) + 1)[array.offset :]
    used = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    return used, np.subtract(offsets, offsets[0], dtype=np.int64)


def binary_array(data: Bytes, offsets: Ints, null: Bools | None = None) -> pa.Array:
    """The inverse of `byte_strings`."""
    validity = pa.array(~null).buffers()[1] if null is not None and null.any() else None
    buffers = [validity, pa.array(offsets, pa.int32()).buffers()[1], pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)


def windows(data: Bytes, width: int) -> Bytes:
    """A view whose row i is `data[i : i + width]`: indexing it copies whole runs of bytes."""
    return np.ndarray((max(len(data) - width + 1, 0), width), np.uint8, data, strides=(1, 1))


def unaligned(data: Bytes, dtype: DTypeLike) -> NDArray[Any]:
    """A view whose element i is the value that starts at byte i."""
    count = max(len(data) - np.dtype(dtype).itemsize + 1, 0)
    return np.ndarray((count,), dtype, data, strides=(1,))
