"""Hand a function whole runs of rows, wherever Spark has cut its batches."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bools
from spark_hll.workers.arrow_batches import Batches, concat, gathered, record_batch

# From the columns of whole runs, and where each starts, to the columns of results.
RunFunction = Callable[[list[pa.Array], Bools], Iterator[list[pa.Array]]]


def over_runs(
    batches: Batches, function: RunFunction, check_length: Callable[[int], None]
) -> Iterator[pa.RecordBatch]:
    """Apply a function to batches whose last column marks the starts of runs."""
    unfinished: list[list[pa.Array]] = []
    for arrived in gathered(batches):
        *columns, marks = joined = concat([*unfinished, arrived])
        starts = np.append(True, marks[1:].to_numpy(zero_copy_only=False))
        edges = np.append(np.flatnonzero(starts), len(starts))
        check_length(int(np.diff(edges).max()))
        if last := int(edges[-2]):
            yield from map(record_batch, function([one[:last] for one in columns], starts[:last]))
        unfinished = [[column[last:] for column in joined]]
    for *columns, marks in unfinished:
        yield from map(record_batch, function(columns, np.arange(len(marks)) == 0))
