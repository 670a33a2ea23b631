"""Same set, same bytes: under any order, partitioning, merge tree and mix of precisions."""

from itertools import permutations

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_hll import Sketch
from spark_hll.core.sketch_column import decoded_rows, downsize, merge_groups, merge_rows, validity


def stored(values, precision=8):
    return Sketch(precision).update(values).to_bytes()


def merged(sketches):
    column = pa.array(sketches, pa.binary())
    return merge_groups(column, np.zeros(len(column), np.int64), 1)[0].as_py()


ranges = st.builds(lambda start, n: range(start, start + n), st.integers(0, 99), st.integers(0, 70))
parts = st.lists(st.tuples(ranges, st.sampled_from([4, 8, 9, 11])), min_size=1, max_size=6)


@pytest.mark.slow
@given(parts, st.randoms(use_true_random=False))
def test_any_merge_tree_gives_the_sketch_of_the_union(parts, random):
    filled = [precision for values, precision in parts if values]
    precision = min(filled) if filled else max(precision for _, precision in parts)
    union = [value for values, _ in parts for value in values]
    random.shuffle(union)
    pending = [stored(*part) for part in parts] + [None]
    while len(pending) > 1:
        random.shuffle(pending)
        count = random.randint(2, len(pending))
        pending = [merged(pending[:count]), *pending[count:]]
    assert pending == [stored(union, precision)]


@pytest.mark.parametrize(("count", "precision"), [(3, 8), (100, 8), (100, 16)])
def test_few_or_many_groups_of_registers_in_one_piece_or_several(count, precision):
    groups = np.random.default_rng(0).integers(0, count, 4 * count)
    values = np.arange(len(groups) * 7000).reshape(len(groups), -1)
    column = pa.array([stored(row, precision) for row in values])
    assert merge_groups(column, groups, count).to_pylist() == [
        stored(values[groups == group].ravel(), precision) if group in groups else None
        for group in range(count)
    ]


@given(st.lists(st.tuples(st.integers(0, 3), ranges), min_size=1, max_size=30))
def test_groups_do_not_mix(rows):
    column = pa.array([stored(values) for _, values in rows])
    result = merge_groups(column, np.array([group for group, _ in rows]), 4).to_pylist()
    for group in range(4):
        mine = [values for owner, values in rows if owner == group]
        assert result[group] == (stored([v for values in mine for v in values]) if mine else None)


def test_mixed_precisions_in_every_order():
    sketches = [stored(range(5000), 14), stored([-1], 10), stored([], 6), None]
    for order in permutations(sketches):
        columns = [pa.array([sketch], pa.binary()) for sketch in order]
        assert merge_rows(columns).to_pylist() == [stored(range(-1, 5000), 10)]


def test_downsizing_equals_building_small():
    sizes = [0, 7, 8, 24, 25, 384, 385, 9000]
    column = pa.array([None] + [stored(range(size), 12) for size in sizes])
    for precision in (4, 8, 12):
        result = downsize(column, np.full(len(column), precision)).to_pylist()
        assert result == [None] + [stored(range(size), precision) for size in sizes]
    with pytest.raises(ValueError, match="12 cannot be raised to 13"):
        downsize(column, np.full(len(column), 13))


def test_large_columns_are_decoded_in_bounded_batches():
    full = stored(range(300_000), 21)
    column = pa.array([None, *[full] * 9, stored([1], 21)]).slice(1)
    batches = list(decoded_rows([column]))
    assert np.concatenate([rows for rows, _ in batches]).tolist() == list(range(10))
    assert max(batch.registers.nbytes for _, (batch,) in batches) <= 16 << 20
    damaged = pa.array([full] * 9 + [full[:40] + b"\xff" + full[41:], None])
    assert validity(damaged).tolist() == [True] * 9 + [False, True]


def test_a_column_of_values_is_refused_as_sketches():
    with pytest.raises(TypeError, match=r"hll\.sketch"):
        merge_rows([pa.array([1]), pa.array([stored([1])])])
