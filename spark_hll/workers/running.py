"""Merges along the periods of each group: running unions, sliding windows and histories."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Bools, Ints, places_in_runs, run_starts, slices_by_weight
from spark_hll.core.buffers import fixed_values
from spark_hll.core.columns import as_binary, merge_rows
from spark_hll.core.formats import Stored
from spark_hll.workers.batches import Batches, concat, gathered

# Of running unions at a time. Those of tiny sketches can be a thousand times their input.
_UNION_BYTES = 8 << 20


def running_merges(sketches: pa.Array, starts: Bools) -> pa.Array:
    """Each sketch merged with those before it in its run: Brent and Kung's scan, 2 merges a row."""
    counts = places_in_runs(starts) + 1
    steps = [1 << power for power in range(int(counts.max(initial=1)).bit_length() - 1)]
    up = [(step, counts % (2 * step) == 0) for step in steps]
    down = [(step, (counts % (2 * step) == step) & (counts > step)) for step in steps[::-1]]
    for step, chosen in up + down:
        rows, sources = np.flatnonzero(chosen), np.arange(len(sketches))
        merged = merge_rows([sketches.take(rows), sketches.take(rows - step)])
        sources[rows] = len(sketches) + np.arange(len(rows))
        sketches = pa.concat_arrays([sketches, merged.cast(sketches.type)]).take(sources)
    return sketches


def running_unions(batches: Batches) -> Iterator[list[pa.Array]]:
    """From rows (labels, period, sketch, start of a run) to (labels, period, union so far)."""
    for (*labels, _), _, unions in _scan(batches):
        yield [column[1:] for column in (*labels, unions)]


def histories(batches: Batches) -> Iterator[list[pa.Array]]:
    """From the same rows to (labels, period, sketch, the last period's, the union of all before).

    The last two are NULL where there is no such period.
    """
    for columns, starts, unions in _scan(batches):
        periods, sketches = fixed_values(columns[-2], np.int64), columns[-1]
        before = np.arange(len(starts) - 1)
        last = sketches.take(pa.array(before, mask=starts[1:] | (np.diff(periods) != 1)))
        earlier = unions.take(pa.array(before, mask=starts[1:]))
        yield [*(column[1:] for column in columns), last, earlier]


def sliding_windows(
    columns: list[pa.Array], starts: Bools, length: int
) -> Iterator[list[pa.Array]]:
    """van Herk's and Gil and Werman's sliding maximum, on rows (labels, period, sketch, block).

    The calendar is cut into blocks as long as the window, and a run holds a block's periods after
    those of the block before. A window is then the end of one block and the start of the next.
    """
    *labels, periods, sketches, blocks = columns
    offsets = fixed_values(periods, np.int64) - fixed_values(blocks, np.int64) * length
    runs = np.cumsum(starts, dtype=np.int64)
    own, earlier = np.flatnonzero(offsets >= 0), np.flatnonzero(offsets < 0)[::-1]
    if not len(own):
        return
    since_block_start = running_merges(sketches.take(own), run_starts(runs[own]))
    until_block_end = running_merges(sketches.take(earlier), run_starts(runs[earlier]))
    reaching_back = until_block_end.take(
        _places_among(earlier, _window_starts(runs, offsets, length)[own], len(runs))
    )
    windows = merge_rows([since_block_start, reaching_back])
    yield [*(column.take(own) for column in (*labels, periods)), windows]


def _window_starts(runs: Ints, offsets: Ints, length: int) -> Ints:
    """The first row in each row's window. On one axis, runs lie too far apart to reach another."""
    axis = runs * 4 * length + offsets
    return np.searchsorted(axis, axis - length, side="right")


def _places_among(chosen: Ints, rows: Ints, count: int) -> pa.Array:
    """Where each row is among the chosen ones; NULL if it is not."""
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    return pa.array(places[rows], mask=places[rows] < 0)


def _scan(batches: Batches) -> Iterator[tuple[list[pa.Array], Bools, pa.Array]]:
    """Pieces of the rows, where their runs start, and their running unions.

    Each piece begins with the row before it, which is all that is kept of a run's past.
    """
    last_row: list[pa.Array] = []
    union = pa.nulls(1, pa.large_binary())
    for *columns, marks in gathered(batches):
        marked = marks.to_numpy(zero_copy_only=False)
        sizes = _union_sizes(columns[-1], marked, union.nbytes)
        for rows in slices_by_weight(sizes, _UNION_BYTES):
            piece = [column[rows] for column in columns]
            starts = np.concatenate([[True, marked[rows.start] or not last_row], marked[rows][1:]])
            unions = running_merges(pa.concat_arrays([union, as_binary(piece[-1])]), starts)
            piece = concat([last_row or [column[:1] for column in piece], piece])
            yield piece, starts, unions.cast(piece[-1].type)
            last_row, union = [column[-1:] for column in piece], unions[-1:]


def _union_sizes(sketches: pa.Array, starts: Bools, carried: int) -> Ints:
    """At most about how many bytes each running union takes."""
    stored = Stored.read(sketches)
    totals = np.cumsum(stored.sizes)
    before_run = np.maximum.accumulate(np.where(starts, totals - stored.sizes, -carried))
    sizes: Ints = np.minimum(totals - before_run, 1 << stored.precision.max())
    return sizes
