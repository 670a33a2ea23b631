"""Pack many partial sketches into one row, since Spark's shuffle costs more by row than by byte.

Each group hashes to a bucket. A packed row holds many groups of one bucket: the bucket's number,
an array for each grouping column, and two binary values for each sketch column. One has the
sketches' sizes, negative for NULL, and the other their bytes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Ints
from spark_hll.core.arrow_buffers import binary_array, byte_strings, fixed_values, nulls
from spark_hll.core.hashing.keys import digests
from spark_hll.core.ragged import run_starts
from spark_hll.workers.arrow_batches import Batches, record_batch

# More buckets would make smaller rows; fewer would make a reducer hold more groups at once.
BUCKETS = 4096
# No larger than one full sketch, so that batch sizes that suit sketches also suit packed rows.
_PACKED_ROW_BYTES = 8 << 10


def pack(batches: Batches, grouping_count: int) -> Iterator[pa.RecordBatch]:
    """Pack rows (grouping, sketches)."""
    for batch in batches:
        order, buckets = by_bucket(batch.columns[:grouping_count], batch.num_rows)
        columns = (batch if (np.diff(order) == 1).all() else batch.take(order)).columns
        sizes = _row_sizes(batch, grouping_count)[order]
        starts = run_starts(buckets) | run_starts((np.cumsum(sizes) - sizes) // _PACKED_ROW_BYTES)
        edges = np.append(np.flatnonzero(starts), batch.num_rows)
        arrays = [
            pa.ListArray.from_arrays(pa.array(edges, pa.int32()), column)
            for column in columns[:grouping_count]
        ]
        arrays += [value for column in columns[grouping_count:] for value in _joined(column, edges)]
        yield record_batch([pa.array(buckets[starts], pa.int32()), *arrays])


def unpack(packed: Batches, grouping_count: int) -> Iterator[pa.RecordBatch]:
    """From packed rows to rows (bucket, grouping, sketches)."""
    for buckets, *arrays in (batch.columns for batch in packed if batch.num_rows):
        sizes, data = arrays[grouping_count::2], arrays[grouping_count + 1 :: 2]
        row_counts = np.diff(byte_strings(sizes[0])[1]) // 4
        row_buckets = np.repeat(fixed_values(buckets, np.int32), row_counts)
        flat = [array.flatten() for array in arrays[:grouping_count]]
        yield record_batch([pa.array(row_buckets), *flat, *map(_split, sizes, data)])


def _joined(sketches: pa.Array, edges: Ints) -> tuple[pa.Array, pa.Array]:
    """The sizes and the bytes of the sketches from each edge to the next."""
    data, offsets = byte_strings(sketches)
    sizes = np.diff(offsets)
    sizes = np.where(nulls(sketches), ~sizes, sizes)  # Arrow allows a NULL to take up bytes.
    size_bytes = sizes.astype("<i4").view(np.uint8)
    return binary_array(size_bytes, 4 * edges), binary_array(data, offsets[edges])


def _split(sizes: pa.Array, data: pa.Array) -> pa.Array:
    """The inverse of `_joined`."""
    signed_sizes = byte_strings(sizes)[0].view("<i4")
    offsets = np.append(0, np.cumsum(np.maximum(signed_sizes, ~signed_sizes), dtype=np.int64))
    return binary_array(byte_strings(data)[0], offsets, null=signed_sizes < 0)


def by_bucket(grouping: Sequence[pa.Array], rows: int) -> tuple[Ints, Ints]:
    """The row numbers sorted by bucket, and the bucket of each of them."""
    mixed = np.zeros(rows, np.int64)
    for column in grouping:
        mixed = 31 * mixed + digests(column)[:, 0].view(np.int64)
    buckets = mixed & (BUCKETS - 1)
    order = np.argsort(buckets.astype(np.uint16), kind="stable")
    return order, buckets[order]


def _row_sizes(batch: pa.RecordBatch, grouping_count: int) -> Ints:
    """The bytes of each row's sketches, plus the average size of the grouping columns."""
    grouping_bytes = (
        sum(column.nbytes for column in batch.columns[:grouping_count]) // batch.num_rows
    )
    sketch_bytes = [np.diff(byte_strings(column)[1]) for column in batch.columns[grouping_count:]]
    return np.asarray(np.sum(sketch_bytes, axis=0) + grouping_bytes)
