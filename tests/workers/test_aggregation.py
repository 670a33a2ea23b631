"""The aggregator's tasks on Arrow batches, where budgets and batch edges can be forced."""

import math
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_hll import Sketch
from spark_hll.core.schemes import Scheme
from spark_hll.workers import aggregation, arrow_batches, shuffle_packing
from spark_hll.workers.group_index import Groups
from tests.support import stored

pytestmark = pytest.mark.portable


@pytest.fixture(autouse=True, scope="module")
def unjoined_batches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(aggregation, "gathered", lambda source, *_: (one.columns for one in source))
        patch.setattr(aggregation, "_MIN_MERGE_BYTES", 0)
        yield


def as_rows(output):
    return [tuple(row.values()) for batch in output for row in batch.to_pylist()]


def in_batches(size, *columns):
    whole = arrow_batches.record_batch([pa.array(column) for column in columns])
    return [whole.slice(start, size) for start in range(0, whole.num_rows, size)]


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(st.integers(0, 4), st.none() | st.integers(0, 60)), min_size=1, max_size=150
    ),
    st.integers(1, 60),
    st.sampled_from([0, 900, 10**9]),
)
def test_batching_and_flushing_do_not_change_the_bytes(data, size, budget):
    labels, keys = zip(*data, strict=True)
    partials = as_rows(
        aggregation.sketch_partition(in_batches(size, labels, keys), 1, [1], [Scheme(5)], budget)
    )
    merged = aggregation.merge_partition(in_batches(size, *zip(*partials, strict=True)), 1, budget)
    sent = sorted(
        as_rows(shuffle_packing.unpack(shuffle_packing.pack(merged, 1), 1)), key=lambda row: row[0]
    )
    reduced = as_rows(aggregation.reduce_buckets(in_batches(size, *zip(*sent, strict=True)), 1))
    assert sorted(reduced) == [
        (label, stored([key for owner, key in data if owner == label], 5))
        for label in sorted(set(labels))
    ]


def test_a_bucket_that_spans_batches_gives_each_of_its_groups_once():
    buckets, labels = [1, 1, 1, 1, 1, 2, 2, 3], ["a", "b", "a", None, "b", "c", "c", "d"]
    columns = pa.array(buckets, pa.int32()), labels, [stored([n]) for n in range(8)]
    members = {"a": [0, 2], "b": [1, 4], None: [3], "c": [5, 6], "d": [7]}
    for size in range(1, 9):
        reduced = as_rows(aggregation.reduce_buckets(in_batches(size, *columns), 1))
        assert sorted(reduced, key=repr) == sorted(
            ((label, stored(values)) for label, values in members.items()), key=repr
        )


def test_packed_rows_hold_many_small_sketches_or_one_full_one():
    small, full = [stored([1])] * 100_000, [stored(range(9999))] * 3
    (of_small,) = shuffle_packing.pack(in_batches(len(small), np.arange(len(small)), small), 1)
    (of_full,) = shuffle_packing.pack(in_batches(3, full), 0)
    assert of_small.num_rows < 1.1 * shuffle_packing.BUCKETS
    assert of_full.num_rows == 3


def test_packed_rows_tell_null_from_no_bytes():
    sketches = [stored([1]), None, b"", stored(range(9999)), None]
    sent = shuffle_packing.pack(in_batches(3, list("abcde"), sketches, sketches[::-1]), 1)
    received = sorted(row[1:] for row in as_rows(shuffle_packing.unpack(sent, 1)))
    assert received == list(zip("abcde", sketches, sketches[::-1], strict=True))


def test_equal_values_share_a_bucket_and_a_group_whatever_their_bits():
    other_nan = np.array([0xFFF8000000000001], np.uint64).view(float)[0]
    labels, sketches = [0.0, math.nan, -0.0, other_nan], [stored([n]) for n in range(4)]
    sent = as_rows(
        shuffle_packing.unpack(shuffle_packing.pack(in_batches(1, labels, sketches), 1), 1)
    )
    arrived = in_batches(1, *zip(*sorted(sent, key=lambda row: row[0]), strict=True))
    reduced = {
        repr(label): sketch for label, sketch in as_rows(aggregation.reduce_buckets(arrived, 1))
    }
    assert reduced == {"0.0": stored([0, 2]), "nan": stored([1, 3])}


def test_large_and_small_groups_side_by_side():
    rng = np.random.default_rng(0)
    labels, keys = rng.zipf(1.5, 200_000) % 300, rng.integers(0, 50_000, 200_000)
    partials = as_rows(
        aggregation.sketch_partition(in_batches(70_000, labels, keys), 1, [1], [Scheme(10)])
    )
    assert dict(partials) == {label: stored(keys[labels == label], 10) for label in set(labels)}


def test_a_task_over_its_budget_spills_partials_before_its_input_ends():
    source = iter(in_batches(1000, np.arange(50_000), np.arange(50_000)))
    first = next(aggregation.sketch_partition(source, 1, [1], [Scheme(14)], budget=1 << 20))
    assert first.num_rows < 20_000
    assert next(source).num_rows == 1000


def test_merging_registers_into_a_group_that_had_coupons():
    sketches = [stored([-1, -2]), stored(range(5000)), stored([-3])]
    ((merged,),) = as_rows(aggregation.merge_partition(in_batches(1, sketches), 0))
    assert Sketch.from_bytes(merged) == Sketch().update(range(-3, 5000))


@pytest.mark.parametrize("size", [7, 100])
def test_batches_are_joined_or_cut_to_a_bounded_size(size):
    values = [bytes([n]) * (1 << 20) for n in range(100)]
    source = [
        arrow_batches.record_batch([pa.array(values[i : i + size])]) for i in range(0, 100, size)
    ]
    columns = [column for (column,) in arrow_batches.gathered(source)]
    assert pa.concat_arrays(columns).to_pylist() == values
    assert all(12 <= len(column) <= 36 for column in columns[:-1])


@given(st.lists(st.lists(st.none() | st.integers(-128, 127), min_size=1, max_size=80), max_size=4))
def test_integers_keep_their_numbers_whether_looked_up_or_hashed(pieces):
    groups = Groups(1)
    for piece in [[-128, 127] * 40, [3, 4], *pieces]:
        numbers = groups.number([pa.array(piece, pa.int8())], len(piece))
        assert groups.columns()[0].take(numbers).to_pylist() == piece
    assert len(groups.columns()[0].unique()) == len(groups)


def test_groups_of_several_columns_across_batches():
    first = [pa.array(["a", None, "a", "b"]), pa.array([[1], None, [1], []]), pa.array([-0.0] * 4)]
    unused = pa.array(["x", "b", None, "a"]).dictionary_encode()[1:]
    second = [unused, pa.array([[], None, [2]]), pa.array([-0.0, -0.0, math.nan])]
    groups, members = Groups(3), defaultdict(list)
    for columns in (first, second):
        for number, label in zip(groups.number(columns, len(columns[0])), columns[0], strict=True):
            members[number].append(label.as_py())
    assert list(members.values()) == [["a", "a"], [None, None], ["b", "b"], ["a"]]
    assert repr([column.to_pylist() for column in groups.columns()]) == repr(
        [["a", None, "b", "a"], [[1], None, [], [2]], [0.0, 0.0, 0.0, math.nan]]
    )
