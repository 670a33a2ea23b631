"""Partial sketches travel in parcels, because Spark's shuffle costs far more by row than by byte.

A group belongs to the bucket that its labels hash to. A parcel is one row for many groups of one
bucket: the bucket's number, an array for each column of labels, and for each column of sketches
two binary values: their sizes, negative for NULL, and their bytes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Ints
from spark_hll.core.arrow_buffers import binary_array, byte_strings, fixed_values, nulls
from spark_hll.core.hashing.keys import digests
from spark_hll.core.ragged import run_starts
from spark_hll.workers.arrow_batches import Batches, record_batch

# More buckets would make smaller parcels; fewer would make a reducer hold more groups at once.
BUCKETS = 4096
# No larger than one full sketch, so that parcels fit every batch that sketches fit.
_PARCEL_BYTES = 8 << 10


def pack(batches: Batches, labels: int) -> Iterator[pa.RecordBatch]:
    """Put rows (labels, sketches) into parcels."""
    for batch in batches:
        order, buckets = by_bucket(batch.columns[:labels], batch.num_rows)
        columns = (batch if (np.diff(order) == 1).all() else batch.take(order)).columns
        sizes = _row_sizes(batch, labels)[order]
        starts = run_starts(buckets) | run_starts((np.cumsum(sizes) - sizes) // _PARCEL_BYTES)
        edges = np.append(np.flatnonzero(starts), batch.num_rows)
        arrays = [
            pa.ListArray.from_arrays(pa.array(edges, pa.int32()), one) for one in columns[:labels]
        ]
        arrays += [value for one in columns[labels:] for value in _joined(one, edges)]
        yield record_batch([pa.array(buckets[starts], pa.int32()), *arrays])


def unpack(parcels: Batches, labels: int) -> Iterator[pa.RecordBatch]:
    """The rows (bucket, labels, sketches) in parcels."""
    for buckets, *arrays in (batch.columns for batch in parcels if batch.num_rows):
        sizes, data = arrays[labels::2], arrays[labels + 1 :: 2]
        row_counts = np.diff(byte_strings(sizes[0])[1]) // 4
        of_rows = np.repeat(fixed_values(buckets, np.int32), row_counts)
        flat = [array.flatten() for array in arrays[:labels]]
        yield record_batch([pa.array(of_rows), *flat, *map(_split, sizes, data)])


def _joined(sketches: pa.Array, edges: Ints) -> tuple[pa.Array, pa.Array]:
    """The sizes and the bytes of the sketches from each edge to the next."""
    data, offsets = byte_strings(sketches)
    sizes = np.diff(offsets)
    sizes = np.where(nulls(sketches), ~sizes, sizes)  # Arrow allows a NULL to take up bytes.
    size_bytes = sizes.astype("<i4").view(np.uint8)
    return binary_array(size_bytes, 4 * edges), binary_array(data, offsets[edges])


def _split(sizes: pa.Array, data: pa.Array) -> pa.Array:
    """The inverse of `_joined`."""
    each = byte_strings(sizes)[0].view("<i4")
    offsets = np.append(0, np.cumsum(np.maximum(each, ~each), dtype=np.int64))
    return binary_array(byte_strings(data)[0], offsets, null=each < 0)


def by_bucket(labels: Sequence[pa.Array], rows: int) -> tuple[Ints, Ints]:
    """The rows in the order of their buckets, and then the bucket of each."""
    mixed = np.zeros(rows, np.int64)
    for column in labels:
        mixed = 31 * mixed + digests(column)[:, 0].view(np.int64)
    buckets = mixed & (BUCKETS - 1)
    order = np.argsort(buckets.astype(np.uint16), kind="stable")
    return order, buckets[order]


def _row_sizes(batch: pa.RecordBatch, labels: int) -> Ints:
    """The bytes of each row's sketches, and the average of its labels."""
    label_bytes = sum(column.nbytes for column in batch.columns[:labels]) // batch.num_rows
    sketch_bytes = [np.diff(byte_strings(column)[1]) for column in batch.columns[labels:]]
    return np.asarray(np.sum(sketch_bytes, axis=0) + label_bytes)
