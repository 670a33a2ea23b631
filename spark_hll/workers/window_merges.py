"""Merges along the periods of each group: running unions, histories and sliding windows.

Rows arrive sorted, one for each period. A *run* is the consecutive rows of one window partition.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_hll.core.accumulator import Accumulator, results
from spark_hll.core.arrays import Bools, Ints, slices_by_weight
from spark_hll.core.arrow_buffers import fixed_values
from spark_hll.core.formats import Stored, common_scheme_by_row, encode
from spark_hll.core.ragged import positions_in_runs, run_starts, totals
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketch_column import as_binary, by_scheme, decoded_at
from spark_hll.workers.arrow_batches import Batches, concat, gathered

# The bytes of unions to compute at a time. Unions of tiny sketches can be 1,000 times their input.
_UNION_BYTES = 8 << 20


class MergeStep(NamedTuple):
    """One vectorised merge: the row `sources[i]` is merged into the row `targets[i]`."""

    targets: Ints
    sources: Ints


class _Chunk(NamedTuple):
    """Rows and their running unions. Row 0 is the previous chunk's last row, or a placeholder."""

    columns: list[pa.Array]
    starts: Bools
    unions: pa.Array


def running_unions(batches: Batches) -> Iterator[list[pa.Array]]:
    """From rows (groups, period, sketch, starts a run) to rows (groups, period, union so far)."""
    for chunk in _scan(batches):
        yield [column[1:] for column in (*chunk.columns[:-1], chunk.unions)]


def with_history(batches: Batches) -> Iterator[list[pa.Array]]:
    """From the same rows to (groups, period, sketch, previous sketch, union of earlier periods).

    The last two are NULL where there is no such period.
    """
    for columns, starts, unions in _scan(batches):
        periods, sketches = fixed_values(columns[-2], np.int64), columns[-1]
        row_before = np.arange(len(starts) - 1)
        previous = sketches.take(pa.array(row_before, mask=starts[1:] | (np.diff(periods) != 1)))
        history = unions.take(pa.array(row_before, mask=starts[1:]))
        yield [*(column[1:] for column in columns), previous, history]


def _scan(batches: Batches) -> Iterator[_Chunk]:
    """Compute running unions a chunk at a time, so that memory does not grow with a run."""
    chunk: _Chunk | None = None
    for *columns, start_marks in gathered(batches):
        starts = start_marks.to_numpy(zero_copy_only=False)
        carried_bytes = chunk.unions[-1:].nbytes if chunk else 0
        for rows in slices_by_weight(
            _union_bytes(columns[-1], starts, carried_bytes), _UNION_BYTES
        ):
            chunk = _next_chunk(chunk, [column[rows] for column in columns], starts[rows])
            yield chunk


def _next_chunk(previous: _Chunk | None, columns: list[pa.Array], starts: Bools) -> _Chunk:
    if previous is None:  # Row 0 is a placeholder, and a run starts after it.
        row_0, carried_union = [column[:1] for column in columns], pa.nulls(1, pa.binary())
        starts = np.append([True, True], starts[1:])
    else:
        row_0, carried_union = [column[-1:] for column in previous.columns], previous.unions[-1:]
        starts = np.append(True, starts)
    sketches = pa.concat_arrays([as_binary(carried_union), as_binary(columns[-1])])
    rows = np.arange(len(starts))
    unions = merge_in_steps(sketches, scan_steps(rows, starts), rows)
    return _Chunk(concat([row_0, columns]), starts, unions.cast(columns[-1].type))


def _union_bytes(sketches: pa.Array, starts: Bools, carried_bytes: int) -> Ints:
    """A rough upper bound on the size of each running union."""
    stored = Stored.read(sketches)
    bytes_so_far = np.cumsum(stored.sizes)
    before_run = np.maximum.accumulate(
        np.where(starts, bytes_so_far - stored.sizes, -carried_bytes)
    )
    return np.asarray(np.minimum(bytes_so_far - before_run, 1 << stored.precision.max()))


def sliding_windows(
    columns: list[pa.Array], starts: Bools, length: int
) -> Iterator[list[pa.Array]]:
    """The sliding maximum of van Herk, Gil and Werman, on rows (groups, block, period, sketch).

    The calendar is cut into blocks as long as the window. A run has the rows of the previous block
    and then those of its own. A window is a suffix of the first plus a prefix of the second.
    """
    edges = np.append(np.flatnonzero(starts), len(starts))
    run_bytes = totals(_union_bytes(columns[-1], starts, 0), np.diff(edges))
    for runs in slices_by_weight(run_bytes, _UNION_BYTES):
        rows = slice(edges[runs.start], edges[runs.stop])
        *groups, blocks, periods, sketches = (column[rows] for column in columns)
        # From the start of the run's own block, so they are negative in the previous block.
        offsets = fixed_values(periods, np.int64) - fixed_values(blocks, np.int64) * length
        if len(own := np.flatnonzero(offsets >= 0)):
            windows = merge_in_steps(sketches, _window_steps(starts[rows], offsets, length), own)
            yield [*(column.take(own) for column in (*groups, periods)), windows]


def _window_steps(starts: Bools, offsets: Ints, length: int) -> list[MergeStep]:
    """Scan each block forwards and the previous block backwards, then merge prefix and suffix."""
    runs = np.cumsum(starts, dtype=np.int64)
    own, previous = np.flatnonzero(offsets >= 0), np.flatnonzero(offsets < 0)[::-1]
    scan_starts = np.append(run_starts(runs[own]), run_starts(runs[previous]))
    # One sorted key for all rows, in which runs are too far apart for a window to span two.
    sort_keys = runs * 4 * length + offsets
    first_rows = np.searchsorted(sort_keys, sort_keys[own] - length, side="right")
    has_suffix = offsets[first_rows] < 0
    add_suffixes = MergeStep(own[has_suffix], first_rows[has_suffix])
    return [*scan_steps(np.append(own, previous), scan_starts), add_suffixes]


def scan_steps(rows: Ints, starts: Bools) -> list[MergeStep]:
    """The Brent–Kung prefix scan: with 2 merges a row, each gets all earlier rows of its run."""
    positions = positions_in_runs(starts) + 1
    strides = [1 << power for power in range(int(positions.max(initial=1)).bit_length() - 1)]
    up_sweep = [(s, positions % (2 * s) == 0) for s in strides]
    down_sweep = [(s, (positions % (2 * s) == s) & (positions > s)) for s in reversed(strides)]
    return [
        MergeStep(rows[is_target], rows[np.flatnonzero(is_target) - stride])
        for stride, is_target in up_sweep + down_sweep
    ]


def merge_in_steps(column: pa.Array, steps: Sequence[MergeStep], wanted: Ints) -> pa.Array:
    """The sketches of the `wanted` rows after all steps. A union of only NULLs is NULL."""
    stored = Stored.read(column)

    def merged(has_scheme: Bools, scheme: Scheme) -> Iterator[pa.Array]:
        outputs = wanted[has_scheme]
        inputs, needed_steps = _needed_for(outputs, steps, len(stored))
        unions = Accumulator(scheme, len(stored))
        for part, sketches in decoded_at(stored.take(inputs), scheme):
            unions.add_sketches(inputs[part], sketches)
        for targets, sources in needed_steps:
            unions.add_sketches(targets, unions.sketches(sources))
        return (encode(batch) for _, (batch,) in results([unions], outputs))

    return by_scheme(_final_scheme_codes(stored, steps)[wanted], merged)


def _final_scheme_codes(stored: Stored, steps: Sequence[MergeStep]) -> Ints:
    codes, empty = stored.codes.copy(), stored.empty.copy()
    for targets, sources in steps:
        codes[targets] = common_scheme_by_row(
            [codes[targets], codes[sources]], [empty[targets], empty[sources]]
        )
        empty[targets] &= empty[sources]
    return codes


def _needed_for(
    outputs: Ints, steps: Sequence[MergeStep], rows: int
) -> tuple[Ints, list[MergeStep]]:
    """The rows and merges that `outputs` depend on. Other rows may have too low a precision."""
    needed, kept = np.zeros(rows, bool), []
    needed[outputs] = True
    for targets, sources in reversed(steps):
        if (is_needed := needed[targets]).any():
            kept.append(MergeStep(targets[is_needed], sources[is_needed]))
            needed[sources[is_needed]] = True
    return np.flatnonzero(needed), kept[::-1]
