import numpy as np
import pyarrow as pa
import pytest

from spark_hll.workers import arrow_batches, window_merges
from tests.support import stored


@pytest.mark.parametrize("budget", [1, 300, 1 << 20])
@pytest.mark.parametrize("batch_rows", [1, 7, 100])
def test_a_run_goes_on_wherever_it_is_cut(monkeypatch, budget, batch_rows):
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
    assert collected(window_merges.histories)[1:] == [
        sketches,
        [sketches[n - 1] if adjacent[n] else None for n in range(40)],
        [None if starts[n] else unions[n - 1] for n in range(40)],
    ]


def test_tiny_sketches_after_a_large_one_come_in_bounded_pieces():
    sketches = [stored(range(10**5)), *[stored([1])] * 4000]
    rows = pa.table([range(4001), sketches, [False] * 4001], names=list("abc")).to_batches()
    sizes = [unions.nbytes for _, unions in window_merges.running_unions(rows)]
    assert max(sizes) < window_merges._UNION_BYTES < sum(sizes) / 3
