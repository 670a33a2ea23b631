"""What the aggregator's tasks do to their Arrow batches. Label columns always come first."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from spark_hll.core.accumulator import Accumulator, results
from spark_hll.core.arrays import Bools
from spark_hll.core.formats import encode
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketch_column import merge_groups
from spark_hll.workers.arrow_batches import Batches, concat, gathered, record_batch
from spark_hll.workers.group_index import Groups
from spark_hll.workers.kernels import estimate_with_bounds
from spark_hll.workers.shuffle_packing import by_bucket

# A task hands on its partial sketches, and starts afresh, when they take this much.
MEMORY_BUDGET = 192 << 20
_LEAST_MERGED_BYTES = 1 << 20


def sketch_partition(
    batches: Batches,
    labels: int,
    key_widths: Sequence[int],
    schemes: Sequence[Scheme],
    budget: int = MEMORY_BUDGET,
) -> Iterator[pa.RecordBatch]:
    """Fold rows (labels, then the parts of each key) into partial sketches (labels, sketches)."""
    groups = Groups(labels)
    accumulators = list(map(Accumulator, schemes))
    edges = np.cumsum([labels, *key_widths]).tolist()

    def wanted_rows() -> int:
        # Numbering a batch also costs a pass over the known groups, so batches grow with them.
        return 16 * len(groups)

    for columns in gathered(batches, wanted_rows):
        numbers = groups.number(columns[:labels], len(columns[0]))
        for accumulator, start, stop in zip(accumulators, edges, edges[1:], strict=False):
            accumulator.grow(len(groups))
            accumulator.add_keys(columns[start:stop], numbers)
        if groups.nbytes + sum(accumulator.nbytes for accumulator in accumulators) > budget:
            yield from _partials(groups, accumulators)
            groups = Groups(labels)
            accumulators = list(map(Accumulator, schemes))
    if len(accumulators[0]):
        yield from _partials(groups, accumulators)


def merge_partition(
    batches: Batches, labels: int, budget: int = MEMORY_BUDGET
) -> Iterator[pa.RecordBatch]:
    """Merge rows (labels, sketches) into partial sketches of the same columns."""
    merger = _Merger(labels, is_last=False)
    for columns in gathered(batches):
        merger.add(columns)
        if merger.merged_bytes > budget // 8:
            yield from merger.flush()
    yield from merger.flush()


def reduce_buckets(batches: Batches, labels: int) -> Iterator[pa.RecordBatch]:
    """Merge rows (bucket, labels, sketches) that arrive bucket by bucket, into one for a group."""
    merger, open_bucket = _Merger(labels, is_last=True), None
    for buckets, *columns in gathered(batches):
        numbers = buckets.to_numpy()
        last = int(np.searchsorted(numbers, numbers[-1]))
        if numbers[-1] != open_bucket:
            merger.add([column[:last] for column in columns])
            yield from merger.flush()
        merger.add([column[last:] for column in columns])
        open_bucket = numbers[-1]
    yield from merger.flush()


def count_sketches(batches: Batches, confidence: float) -> Iterator[pa.RecordBatch]:
    """From rows (labels, sketch) to rows (labels, its estimate and bounds)."""
    for *labels, sketches in (batch.columns for batch in batches):
        yield record_batch([*labels, estimate_with_bounds(sketches, confidence)])


def merge_runs(columns: list[pa.Array], starts: Bools, labels: int) -> Iterator[list[pa.Array]]:
    """Merge each run of rows (labels, sketches) into one, under the labels of its first."""
    numbers = np.cumsum(starts) - 1
    merged = [merge_groups(column, numbers, int(starts.sum())) for column in columns[labels:]]
    yield [column.filter(pa.array(starts)) for column in columns[:labels]] + merged


class _Merger:
    """Rows (labels, sketches) on their way to one for each group."""

    def __init__(self, labels: int, *, is_last: bool) -> None:
        self._labels, self._is_last = labels, is_last
        self._pieces: list[list[pa.Array]] = []
        self.merged_bytes = self._unmerged_bytes = 0

    def add(self, columns: list[pa.Array]) -> None:
        if len(columns[0]):
            self._pieces.append(columns)
            self._unmerged_bytes += _size(columns)
            # What is merged already is merged again only when as much has come in.
            if self._unmerged_bytes >= max(self.merged_bytes, _LEAST_MERGED_BYTES):
                self._merge()

    def flush(self) -> Iterator[pa.RecordBatch]:
        if self._unmerged_bytes:
            self._merge()
        pieces, self._pieces, self.merged_bytes = self._pieces, [], 0
        return map(record_batch, pieces)

    def _merge(self) -> None:
        columns, groups = concat(self._pieces), Groups(self._labels)
        labels, sketches = columns[: self._labels], columns[self._labels :]
        numbers = groups.number(labels, len(columns[0]))
        if self._is_last or len(groups) < len(numbers):
            merged = [merge_groups(one, numbers, len(groups)) for one in sketches]
            self._pieces = [groups.labels() + merged]
        else:  # Nothing meets here. The last merger checks each sketch, and gives it its form.
            self._pieces = [labels + [one.cast(pa.binary()) for one in sketches]]
        self.merged_bytes, self._unmerged_bytes = _size(self._pieces[0]), 0


def _partials(groups: Groups, accumulators: list[Accumulator]) -> Iterator[pa.RecordBatch]:
    """Bucket by bucket, which makes for few and full parcels."""
    labels = groups.labels()
    order, _ = by_bucket(labels, len(groups))
    for some, batches in results(accumulators, order):
        yield record_batch([*(column.take(some) for column in labels), *map(encode, batches)])


def _size(columns: list[pa.Array]) -> int:
    return sum(column.nbytes for column in columns)
