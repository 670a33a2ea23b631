from functools import reduce
from operator import or_

import numpy as np
import pyarrow as pa
import pytest

import spark_hll as hll
from spark_hll.workers.window_merges import merge_in_steps, scan_steps
from tests.support import stored


@pytest.mark.parametrize("length", [4, 300])
def test_the_merges_for_each_row_do_not_grow_with_the_run(length):
    rows = np.arange(length)
    steps = scan_steps(rows, rows == 0)
    result = merge_in_steps(pa.array([stored([n]) for n in rows]), steps, rows)
    assert result.to_pylist() == [stored(range(n + 1)) for n in rows]
    assert sum(len(step.targets) for step in steps) < 2 * length


@pytest.mark.parametrize("name", ["datasketches", "bigquery", "postgres", "trino"])
@pytest.mark.parametrize("seed", range(4))
def test_a_scan_of_mixed_precisions_sizes_and_nulls_gives_the_unions_one_by_one(name, seed):
    rng = np.random.default_rng(seed)
    sketches = [
        hll.Sketch(int(rng.integers(10, 14)), format=name).update(rng.integers(0, 9_000, size))
        for size in rng.choice([0, 0, 3, 40, 200, 3_000], 60)
    ]
    present, starts, rows = rng.random(60) < 0.7, rng.random(60) < 0.1, np.arange(60)
    starts[0] = True
    column = pa.array([one.to_bytes() for one in sketches], mask=~present)

    def union_up_to(row):
        run = rows[np.flatnonzero(starts[: row + 1])[-1] : row + 1]
        held = [sketches[n] for n in run[present[run]]]
        return reduce(or_, held).to_bytes() if held else None

    wanted = rng.permutation(60)[:45]
    found = merge_in_steps(column, scan_steps(rows, starts), wanted)
    assert found.to_pylist() == list(map(union_up_to, wanted))
