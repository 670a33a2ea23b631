"""Merges along the periods of each group: running unions, sliding windows and histories."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_hll.core.accumulator import Accumulator, results
from spark_hll.core.arrays import Bools, Ints, slices_by_weight
from spark_hll.core.arrow_buffers import fixed_values
from spark_hll.core.formats import Stored, common_scheme_by_row, encode
from spark_hll.core.ragged import places_in_runs, run_starts, totals
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketch_column import as_binary, by_scheme, decoded_at, merge_groups
from spark_hll.workers.arrow_batches import Batches, concat, gathered, record_batch


class Step(NamedTuple):
    """Each of the rows `sources` is merged into its row of `targets`, all at once."""

    targets: Ints
    sources: Ints


def scan_steps(rows: Ints, starts: Bools) -> list[Step]:
    """Brent and Kung's scan: in 2 merges a row, each takes in those before it in its run."""
    counts = places_in_runs(starts) + 1
    reaches = [1 << power for power in range(int(counts.max(initial=1)).bit_length() - 1)]
    up = [(reach, counts % (2 * reach) == 0) for reach in reaches]
    down = [(reach, (counts % (2 * reach) == reach) & (counts > reach)) for reach in reaches[::-1]]
    return [Step(rows[chosen], rows[np.flatnonzero(chosen) - reach]) for reach, chosen in up + down]


def merge_in_steps(column: pa.Array, steps: Sequence[Step], wanted: Ints) -> pa.Array:
    """What the wanted rows hold after all steps: NULL where only NULLs have met."""
    stored = Stored.read(column)

    def merged(chosen: Bools, scheme: Scheme) -> Iterator[pa.Array]:
        outputs = wanted[chosen]
        inputs, needed_steps = _leading_to(outputs, steps, len(stored))
        unions = Accumulator(scheme, len(stored))
        for part, sketches in decoded_at(stored.take(inputs), scheme):
            unions.add_sketches(inputs[part], sketches)
        for targets, sources in needed_steps:
            unions.add_sketches(targets, unions.sketches(sources))
        return (encode(batch) for _, (batch,) in results([unions], outputs))

    return by_scheme(_codes_after(stored, steps)[wanted], merged)


def _codes_after(stored: Stored, steps: Sequence[Step]) -> Ints:
    """The scheme that each row ends in."""
    codes, empty = stored.codes.copy(), stored.empty.copy()
    for targets, sources in steps:
        codes[targets] = common_scheme_by_row(
            [codes[targets], codes[sources]], [empty[targets], empty[sources]]
        )
        empty[targets] &= empty[sources]
    return codes


def _leading_to(outputs: Ints, steps: Sequence[Step], rows: int) -> tuple[Ints, list[Step]]:
    """Only the rows and the merges that these outputs are made of. Others may be coarser."""
    needed, kept = np.zeros(rows, bool), []
    needed[outputs] = True
    for targets, sources in reversed(steps):
        if (chosen := needed[targets]).any():
            kept.append(Step(targets[chosen], sources[chosen]))
            needed[sources[chosen]] = True
    return np.flatnonzero(needed), kept[::-1]


# Of running unions at a time. Those of tiny sketches can be a thousand times their input.
_UNION_BYTES = 8 << 20


def merging_repeats(batches: Batches) -> Iterator[pa.RecordBatch]:
    """Sorted rows (labels, period, sketch, start of a run), with one for each period of a run."""
    last_row: list[list[pa.Array]] = []  # The next batch may go on with its period.
    for arrived in gathered(batches):
        *labels, periods, sketches, marks = columns = concat([*last_row, arrived])
        firsts = marks.to_numpy(zero_copy_only=False) | run_starts(fixed_values(periods, np.int64))
        if not firsts.all():
            merged = merge_groups(sketches, np.cumsum(firsts) - 1, int(firsts.sum()))
            *labels, marks = (one.filter(pa.array(firsts)) for one in (*labels, periods, marks))
            columns = [*labels, merged.cast(sketches.type), marks]
        yield record_batch([column[:-1] for column in columns])
        last_row = [[column.take([len(column) - 1]) for column in columns]]
    yield from map(record_batch, last_row)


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
    """van Herk's and Gil and Werman's sliding maximum, on rows (labels, block, period, sketch).

    The calendar is cut into blocks as long as the window, and a run holds a block's periods after
    those of the block before. A window is then the end of one block and the start of the next.
    """
    edges = np.append(np.flatnonzero(starts), len(starts))
    sizes = totals(_union_sizes(columns[-1], starts, 0), np.diff(edges))
    for runs in slices_by_weight(sizes, _UNION_BYTES):
        rows = slice(edges[runs.start], edges[runs.stop])
        *labels, blocks, periods, sketches = (column[rows] for column in columns)
        offsets = fixed_values(periods, np.int64) - fixed_values(blocks, np.int64) * length
        if len(own := np.flatnonzero(offsets >= 0)):
            windows = merge_in_steps(sketches, _window_steps(starts[rows], offsets, length), own)
            yield [*(column.take(own) for column in (*labels, periods)), windows]


def _window_steps(starts: Bools, offsets: Ints, length: int) -> list[Step]:
    """Scan each block forwards and the one before it backwards, then join the two."""
    runs = np.cumsum(starts, dtype=np.int64)
    own, earlier = np.flatnonzero(offsets >= 0), np.flatnonzero(offsets < 0)[::-1]
    scan_starts = np.append(run_starts(runs[own]), run_starts(runs[earlier]))
    firsts = _window_starts(runs, offsets, length)[own]
    reach_back = offsets[firsts] < 0
    joining = Step(own[reach_back], firsts[reach_back])
    return [*scan_steps(np.append(own, earlier), scan_starts), joining]


def _window_starts(runs: Ints, offsets: Ints, length: int) -> Ints:
    """The first row in each row's window. On one axis, runs lie too far apart to reach another."""
    axis = runs * 4 * length + offsets
    return np.searchsorted(axis, axis - length, side="right")


def _scan(batches: Batches) -> Iterator[tuple[list[pa.Array], Bools, pa.Array]]:
    """Pieces of the rows, where their runs start, and their running unions.

    Each piece begins with the row before it, which is all that is kept of a run's past.
    """
    last_row: list[pa.Array] = []
    union = pa.nulls(1, pa.large_binary())
    for *columns, marks in gathered(merging_repeats(batches)):
        marked = marks.to_numpy(zero_copy_only=False)
        sizes = _union_sizes(columns[-1], marked, union.nbytes)
        for rows in slices_by_weight(sizes, _UNION_BYTES):
            piece = [column[rows] for column in columns]
            starts = np.concatenate([[True, marked[rows.start] or not last_row], marked[rows][1:]])
            sketches = pa.concat_arrays([union, as_binary(piece[-1])])
            every = np.arange(len(starts))
            unions = as_binary(merge_in_steps(sketches, scan_steps(every, starts), every))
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
