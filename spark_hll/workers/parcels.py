"""Partial sketches travel in parcels, because Spark's shuffle costs far more by row than by byte.

A group belongs to the bucket that its labels hash to. A parcel is one row for many groups of one
bucket: the bucket's number, then an array for each column of labels or sketches.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Ints, run_starts
from spark_hll.core.buffers import byte_strings, fixed_values
from spark_hll.core.keys import digests
from spark_hll.workers.batches import Batches, record_batch

# More buckets would make smaller parcels; fewer would make a reducer hold more groups at once.
BUCKETS = 4096
# No larger than one full sketch, so that parcels fit every batch that sketches fit.
_PARCEL_BYTES = 8 << 10


def pack(batches: Batches, labels: int) -> Iterator[pa.RecordBatch]:
    """Put rows (labels, sketches) into parcels."""
    for batch in batches:
        buckets = _buckets(batch.columns[:labels], batch.num_rows)
        order = np.argsort(buckets.astype(np.uint16), kind="stable")
        buckets, sizes = buckets[order], _row_sizes(batch, labels)[order]
        starts = run_starts(buckets) | run_starts((np.cumsum(sizes) - sizes) // _PARCEL_BYTES)
        offsets = pa.array(np.append(np.flatnonzero(starts), batch.num_rows), pa.int32())
        arrays = [pa.ListArray.from_arrays(offsets, column.take(order)) for column in batch.columns]
        yield record_batch([pa.array(buckets[starts], pa.int32()), *arrays])


def unpack(parcels: Batches) -> Iterator[pa.RecordBatch]:
    """The rows (bucket, labels, sketches) in parcels."""
    for buckets, *arrays in (batch.columns for batch in parcels if batch.num_rows):
        of_rows = np.repeat(fixed_values(buckets, np.int32), arrays[0].value_lengths().to_numpy())
        yield record_batch([pa.array(of_rows), *(array.flatten() for array in arrays)])


def _buckets(labels: Sequence[pa.Array], rows: int) -> Ints:
    mixed = np.zeros(rows, np.int64)
    for column in labels:
        mixed = 31 * mixed + digests(column)[:, 0].view(np.int64)
    return mixed & (BUCKETS - 1)


def _row_sizes(batch: pa.RecordBatch, labels: int) -> Ints:
    """The bytes of each row's sketches, and the average of its labels."""
    label_bytes = sum(column.nbytes for column in batch.columns[:labels]) // batch.num_rows
    sketch_bytes = [np.diff(byte_strings(column)[1]) for column in batch.columns[labels:]]
    return np.asarray(np.sum(sketch_bytes, axis=0) + label_bytes)
