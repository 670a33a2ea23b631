from functools import reduce
from operator import or_

import numpy as np
import pyarrow as pa
import pytest

import spark_hll as hll
from spark_hll.workers import arrow_batches, window_merges
from spark_hll.workers.window_merges import merge_in_steps, scan_steps
from tests.support import stored


@pytest.mark.parametrize("budget", [1, 300, 1 << 20])
@pytest.mark.parametrize("batch_rows", [1, 7, 100])
def test_results_do_not_depend_on_where_batches_and_chunks_end(monkeypatch, budget, batch_rows):
    monkeypatch.setattr(window_merges, "_UNION_BYTES", budget)
    monkeypatch.setattr(arrow_batches, "_BATCH_ROWS", batch_rows)
    periods = np.cumsum(np.random.default_rng(3).integers(1, 3, 40))
    firsts = [max(first for first in (0, 7, 8, 30) if first <= n) for n in range(40)]
    sketches = [stored([n]) for n in range(40)]
    starts = [first == n for n, first in enumerate(firsts)]
    rows = pa.table([periods, sketches, starts], names=list("abc")).to_batches(batch_rows)

    def collected(scan):
        return [column.to_pylist() for column in arrow_batches.concat(list(scan(rows)))]

    unions = [stored(range(first, n + 1)) for n, first in enumerate(firsts)]
    assert collected(window_merges.running_unions) == [periods.tolist(), unions]
    adjacent = [not starts[n] and periods[n] == periods[n - 1] + 1 for n in range(40)]
    assert collected(window_merges.with_history)[1:] == [
        sketches,
        [sketches[n - 1] if adjacent[n] else None for n in range(40)],
        [None if starts[n] else unions[n - 1] for n in range(40)],
    ]


@pytest.mark.parametrize("first_batch_rows", [1, 4000])
def test_tiny_sketches_after_a_large_one_come_in_chunks_of_bounded_size(
    monkeypatch, first_batch_rows
):
    monkeypatch.setattr(arrow_batches, "_BATCH_ROWS", 1)
    sketches = [stored(range(10**5)), *[stored([1])] * 4000]
    rows = pa.record_batch([pa.array(range(4001)), sketches, [False] * 4001], names=list("abc"))
    batches = rows[:first_batch_rows], rows[first_batch_rows:]
    sizes = [unions.nbytes for _, unions in window_merges.running_unions(batches)]
    assert max(sizes) < window_merges._UNION_BYTES < sum(sizes) / 3


@pytest.mark.parametrize("length", [2, 3, 7])
def test_sliding_windows_with_gaps(length):
    periods = [n for n in range(-9, 30) if n % 5 and n % 7]
    blocks, copies = zip(
        *sorted((n // length + k, n) for n in periods for k in (0, 1)), strict=True
    )
    columns = [pa.array(blocks), pa.array(copies), pa.array([stored([n]) for n in copies])]
    starts = np.append(True, np.diff(blocks) != 0)
    ((ends, windows),) = window_merges.sliding_windows(columns, starts, length)
    assert ends.to_pylist() == periods
    expected = [stored([n for n in periods if end - length < n <= end]) for end in periods]
    assert windows.to_pylist() == expected


@pytest.mark.parametrize("length", [4, 300])
def test_a_scan_takes_under_two_merges_for_each_row(length):
    rows = np.arange(length)
    steps = scan_steps(rows, rows == 0)
    result = merge_in_steps(pa.array([stored([n]) for n in rows]), steps, rows)
    assert result.to_pylist() == [stored(range(n + 1)) for n in rows]
    assert sum(len(step.targets) for step in steps) < 2 * length


@pytest.mark.parametrize("name", ["datasketches", "bigquery", "postgres", "trino"])
@pytest.mark.parametrize("seed", range(4))
def test_a_scan_of_mixed_precisions_sizes_and_nulls_equals_merging_one_by_one(name, seed):
    rng = np.random.default_rng(seed)
    sketches = [
        hll.Sketch(int(rng.integers(10, 14)), format=name).update(rng.integers(0, 9_000, size))
        for size in rng.choice([0, 0, 3, 40, 200, 3_000], 60)
    ]
    present, starts, rows = rng.random(60) < 0.7, rng.random(60) < 0.1, np.arange(60)
    starts[0] = True
    column = pa.array([sketch.to_bytes() for sketch in sketches], mask=~present)

    def union_up_to(row):
        run = rows[np.flatnonzero(starts[: row + 1])[-1] : row + 1]
        held = [sketches[n] for n in run[present[run]]]
        return reduce(or_, held).to_bytes() if held else None

    wanted = rng.permutation(60)[:45]
    found = merge_in_steps(column, scan_steps(rows, starts), wanted)
    assert found.to_pylist() == list(map(union_up_to, wanted))
