"""What the aggregator's tasks do to their Arrow batches. The grouping columns always come first."""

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

# When its partial sketches take this many bytes, a task spills them to the shuffle.
MEMORY_BUDGET = 192 << 20
_MIN_MERGE_BYTES = 1 << 20


def sketch_partition(
    batches: Batches,
    grouping_count: int,
    key_widths: Sequence[int],
    schemes: Sequence[Scheme],
    budget: int = MEMORY_BUDGET,
) -> Iterator[pa.RecordBatch]:
    """From rows (grouping, then the parts of each key) to rows (grouping, partial sketches)."""
    groups = Groups(grouping_count)
    accumulators = list(map(Accumulator, schemes))
    edges = np.cumsum([grouping_count, *key_widths]).tolist()

    def wanted_rows() -> int:
        return groups.wanted_rows  # After a spill, that is another object.

    for columns in gathered(batches, wanted_rows):
        numbers = groups.number(columns[:grouping_count], len(columns[0]))
        for accumulator, start, stop in zip(accumulators, edges, edges[1:], strict=False):
            accumulator.grow(len(groups))
            accumulator.add_keys(columns[start:stop], numbers)
        if groups.nbytes + sum(accumulator.nbytes for accumulator in accumulators) > budget:
            yield from _partials(groups, accumulators)
            groups = Groups(grouping_count)
            accumulators = list(map(Accumulator, schemes))
    if len(accumulators[0]):
        yield from _partials(groups, accumulators)


def merge_partition(
    batches: Batches, grouping_count: int, budget: int = MEMORY_BUDGET
) -> Iterator[pa.RecordBatch]:
    """Merge rows (grouping, sketches) into partial sketches of the same columns."""
    merger = _Merger(grouping_count, is_last=False)
    for columns in gathered(batches):
        merger.add(columns)
        if merger.merged_bytes > budget // 8:
            yield from merger.flush()
    yield from merger.flush()


def reduce_buckets(batches: Batches, grouping_count: int) -> Iterator[pa.RecordBatch]:
    """Merge rows (bucket, grouping, sketches) that arrive bucket by bucket, into one each."""
    merger, open_bucket = _Merger(grouping_count, is_last=True), None
    for buckets, *columns in gathered(batches):
        numbers = buckets.to_numpy()
        last = int(np.searchsorted(numbers, numbers[-1]))
        if numbers[-1] != open_bucket:
            merger.add([column[:last] for column in columns])
            yield from merger.flush()
        merger.add([column[last:] for column in columns])
        open_bucket = numbers[-1]
    yield from merger.flush()


def count_sketches(
    batches: Batches, grouping_count: int, confidence: float
) -> Iterator[pa.RecordBatch]:
    """From rows (grouping, sketches) to rows (grouping, the estimate and bounds of each)."""
    for columns in (batch.columns for batch in batches):
        counts = (estimate_with_bounds(column, confidence) for column in columns[grouping_count:])
        yield record_batch([*columns[:grouping_count], *counts])


def merge_runs(
    columns: list[pa.Array], starts: Bools, grouping_count: int
) -> Iterator[list[pa.Array]]:
    """Merge each run of rows (grouping, sketches) into one, under the group of its first row."""
    numbers = np.cumsum(starts) - 1
    merged = [
        merge_groups(column, numbers, int(starts.sum())) for column in columns[grouping_count:]
    ]
    yield [column.filter(pa.array(starts)) for column in columns[:grouping_count]] + merged


class _Merger:
    """Collects rows (grouping, sketches), and merges those of the same group."""

    def __init__(self, grouping_count: int, *, is_last: bool) -> None:
        self._grouping_count, self._is_last = grouping_count, is_last
        self._pieces: list[list[pa.Array]] = []
        self.merged_bytes = self._unmerged_bytes = 0

    def add(self, columns: list[pa.Array]) -> None:
        if len(columns[0]):
            self._pieces.append(columns)
            self._unmerged_bytes += _size(columns)
            # Waiting until the size has doubled keeps the total work linear.
            if self._unmerged_bytes >= max(self.merged_bytes, _MIN_MERGE_BYTES):
                self._merge()

    def flush(self) -> Iterator[pa.RecordBatch]:
        if self._unmerged_bytes:
            self._merge()
        pieces, self._pieces, self.merged_bytes = self._pieces, [], 0
        return map(record_batch, pieces)

    def _merge(self) -> None:
        columns, groups = concat(self._pieces), Groups(self._grouping_count)
        grouping, sketches = columns[: self._grouping_count], columns[self._grouping_count :]
        numbers = groups.number(grouping, len(columns[0]))
        if self._is_last or len(groups) < len(numbers):
            merged = [merge_groups(column, numbers, len(groups)) for column in sketches]
            self._pieces = [groups.columns() + merged]
        else:  # No group repeats. The last merger will check each sketch and make it canonical.
            self._pieces = [grouping + [column.cast(pa.binary()) for column in sketches]]
        self.merged_bytes, self._unmerged_bytes = _size(self._pieces[0]), 0


def _partials(groups: Groups, accumulators: list[Accumulator]) -> Iterator[pa.RecordBatch]:
    """The partial sketches in the order of their buckets, so that they pack into few rows."""
    grouping = groups.columns()
    order, _ = by_bucket(grouping, len(groups))
    for rows, batches in results(accumulators, order):
        yield record_batch([*(column.take(rows) for column in grouping), *map(encode, batches)])


def _size(columns: list[pa.Array]) -> int:
    return sum(column.nbytes for column in columns)
