"""Properties of other systems' formats. tests/peers checks them against the real systems."""

import datetime as dt
import itertools
import pickle
import tracemalloc

import datasketches
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_hll import Sketch, SketchError
from spark_hll.core import sketch_column
from spark_hll.core.accumulator import Accumulator
from spark_hll.core.arrow_buffers import byte_strings
from spark_hll.core.coupon_buffer import CouponBuffer, sorted_distinct_pairs, tag_coupons
from spark_hll.core.formats import FORMATS, encode
from spark_hll.spark import native_aggregates
from spark_hll.workers import kernels

FOREIGN = ["bigquery", "postgres", "trino", "redis"]
SMALLEST = {"bigquery": 10, "postgres": 6, "trino": 6, "redis": 14}
# The hashes of the bigint 1, of "user-1", and of 40 and of 100 times "a", as the systems give them.
MURMUR3 = [0x004403B7FB05C44A, 0x61ACCD4B12FF3576, 0x32A6CEAD6B7128DB, 0x22CF2A60CE33F832]
HASHES = {
    "postgres": MURMUR3,
    "trino": MURMUR3,
    "redis": [0xD68CFA33AC865D67, 0x7AB4CB62301C005A, 0x333CC0A48C1C241E, 0xEED536EE7F9B88B9],
    "bigquery": [0xB91968B83211C978, 0x2F02D92C3914B875, 0xD7C2B207E88B98DA, 0x30F26160C939E53C],
}
# Registers 3 and 18, then 2 in all the rest.
OLD_TRINO = bytes([1, 4, 2, 0x1F, *[0] * 7, 1, 0, 1])
each_format = pytest.mark.parametrize("name", FOREIGN)


def built(name, values, *precision):
    return Sketch(*precision, format=name).update(values)


def samples_of(name):
    sizes = (0, 1, 4, 12, 400, 3_000)
    samples = [built(name, range(size), SMALLEST[name]).to_bytes() for size in sizes]
    if name == "trino":
        samples += [OLD_TRINO, b"\3" + OLD_TRINO[1:-3] + b"\1\0\1\0\1"]
    return samples


@each_format
def test_hashes(name):
    scheme = FORMATS[name].SCHEME.with_defaults(14)
    texts = byte_strings(pa.array(["user-1", "a" * 40, "a" * 100]))
    assert [*scheme.hash_integers(np.array([1])), *scheme.hash_strings(*texts)] == HASHES[name]


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-(10**5), 10**5)))
def test_redis_hashes_a_number_as_its_text(numbers):
    texts = built("redis", list(map(str, numbers)))
    assert built("redis", np.array(numbers, np.int64)).to_bytes() == texts.to_bytes()


def test_known_bytes():
    """BigQuery's come from its manual for HLL_COUNT.MERGE_PARTIAL, except for the row count."""
    manual = bytes.fromhex("087010061802200b8207101003180f20143208d0a038ea7da49302")
    customers = built("bigquery", [f"customer_id_{number}" for number in (1, 2, 3)])
    assert Sketch.from_bytes(manual) == customers
    assert customers.to_bytes() == manual.replace(b"\x10\x06", b"\x10\x03")
    assert Sketch(format="postgres").to_bytes().hex() == "118b7f"
    assert Sketch(format="trino").to_bytes().hex() == "020c0000"
    assert Sketch(format="redis").to_bytes() == b"HYLL\1" + bytes(10) + b"\x80\x7f\xff"
    assert Sketch.from_bytes(OLD_TRINO).registers.tolist() == [3, 18, *[2] * 14]


@each_format
@pytest.mark.parametrize("size", [0, 5, 150, 170, 515, 530, 1_500, 1_900, 22_500, 23_000, 90_000])
def test_same_set_same_bytes(name, size):
    keys = np.random.default_rng(size).permutation(size)
    whole = built(name, pa.array(range(size), pa.int64()))
    parts = [
        built(name, part.astype(np.int32)) for part in (keys[::2], keys[1::2], keys[: size // 3])
    ]
    merged = kernels.merge_agg(pa.array([part.to_bytes() for part in parts] + [None]))
    assert merged == whole.to_bytes() == (parts[0] | parts[1]).to_bytes()
    read = Sketch.from_bytes(merged)
    assert read == whole == pickle.loads(pickle.dumps(whole))
    assert (read.format, read.to_bytes()) == (name, merged)
    assert read.estimate() == pytest.approx(size, rel=4 * 1.04 / 2 ** (read.precision / 2))


@each_format
def test_every_text_type_gives_the_same_bytes_and_the_empty_string_counts(name):
    texts = ["", "ann", None, "é", "ann"]
    expected = built(name, [text.encode() for text in texts if text is not None])
    assert round(expected.estimate()) == 3
    for column in (
        texts,
        pa.array(texts).dictionary_encode(),
        pa.array(["x", *texts], pa.large_string())[1:],
    ):
        assert built(name, column).to_bytes() == expected.to_bytes()


@pytest.mark.parametrize("name", FOREIGN[:3])
@pytest.mark.parametrize("size", [20, 300, 50_000])
def test_precisions_fold(name, size):
    low, high = built(name, range(size), 10), built(name, range(size), 16)
    assert high.downsize(10).to_bytes() == low.to_bytes() == (high | low).to_bytes()
    pair = [pa.array([sketch.to_bytes()]) for sketch in (low, high)]
    assert kernels.jaccard(*pair).to_pylist() == [1]
    assert kernels.downsize(pair[1], 10) == kernels.merge(*pair) == pair[0]


@pytest.mark.parametrize(("name", "size"), [("postgres", 150), ("trino", 500), ("bigquery", 100)])
def test_small_sets_are_exact(name, size):
    a, b, c = (built(name, range(start, start + size)) for start in (0, size - 30, size - 10))
    both = a.joint(b)
    assert (both.intersection, both.union) == (30, 2 * size - 30)
    three = [pa.array([sketch.to_bytes()]) for sketch in (a, b, c)]
    assert kernels.intersection_size(*three).to_pylist() == [10]


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "size"), [(15, 15_000), (10, 600)])
def test_intervals_of_sparse_bigquery_sketches_cover_the_truth(precision, size):
    trials, covered = 300, []
    for start in range(0, trials * 10**6, 10**6):
        a, b = (built("bigquery", np.arange(size) + start + n, precision) for n in (0, size // 2))
        (lower, upper), both = a.bounds(), a.joint(b)
        covered += [
            [
                lower <= size <= upper,
                both.intersection_lower <= size // 2 <= both.intersection_upper,
            ]
        ]
    assert np.mean(covered, axis=0).min() >= 0.95 - 3 * (0.95 * 0.05 / trials) ** 0.5


@each_format
def test_two_formats_are_not_compatible(name):
    own = built(name, range(9))
    others = [built(other, range(9)) for other in FORMATS if other != name]
    for theirs in others + [Sketch(format=other) for other in FOREIGN if other != name]:
        stored = [pa.array([sketch.to_bytes()]) for sketch in (own, theirs)]
        message = "a {} sketch is not compatible with a {} sketch".format(
            *sorted([name, theirs.format])
        )
        for function in (Sketch.__or__, Sketch.joint):
            with pytest.raises(SketchError, match=message):
                function(theirs, own)
        for kernel in (kernels.merge, kernels.joint, kernels.intersection_size):
            with pytest.raises(SketchError, match=message):
                kernel(*stored)
        assert own != theirs
    assert (Sketch(10) | own).to_bytes() == own.to_bytes()


def test_one_column_may_hold_every_format():
    sketches = [built(name, range(size)) for size in (0, 7, 60_000) for name in FORMATS]
    column = pa.array([None, *(sketch.to_bytes() for sketch in sketches)])
    assert kernels.estimate(column).to_pylist() == [
        None,
        *(round(sketch.estimate()) for sketch in sketches),
    ]
    assert kernels.merge(column, column) == column
    assert sketch_column.validity(column).all()


def test_a_postgres_merge_takes_the_narrower_registers():
    empty_with_three_bits = bytes.fromhex("114b7f")
    narrow = Sketch.from_bytes(empty_with_three_bits).update(range(5_000))
    merged = narrow | built("postgres", range(5_000, 9_000))
    expected = Sketch.from_bytes(empty_with_three_bits).update(range(9_000))
    assert merged.to_bytes() == expected.to_bytes()


def test_postgres_padding_is_not_read_as_a_register():
    # p = 4 and 1-bit registers: the words 0001 1 and 0101 1, then six bits of padding.
    registers = Sketch.from_bytes(bytes.fromhex("1304401ac0")).registers
    assert np.flatnonzero(registers).tolist() == [1, 5]


def test_redis_stays_dense_for_a_value_that_its_sparse_form_cannot_hold():
    stored = b"HYLL\0" + bytes(10) + b"\x80" + bytes([33]) + bytes(12_287)
    assert Sketch.from_bytes(stored).to_bytes() == stored


def test_bigquery_keeps_its_key_types_apart():
    numbers = built("bigquery", [1])
    with pytest.raises(SketchError, match="INT64 is not compatible with one of STRING"):
        numbers.update(["a"])
    with pytest.raises(SketchError, match="INT64 is not compatible with one of STRING"):
        numbers | built("bigquery", ["a"])
    assert numbers == built("bigquery", [1])


@each_format
def test_what_a_system_cannot_hash_or_hold_is_refused(name):
    for values in ([1.0], [True], [dt.date(2024, 1, 1)], [(1, 2)], [2**64]):
        with pytest.raises(TypeError, match="cast it to bigint, string or binary"):
            built(name, values)
    with pytest.raises(ValueError, match="too large for a bigint"):
        built(name, np.array([2**63], np.uint64))
    with pytest.raises(ValueError, match=f"precision of a {name} sketch must be"):
        Sketch(25, format=name)
    with pytest.raises(ValueError, match="leave q out"):
        Sketch(q=62, format=name)
    with pytest.raises(ValueError, match="format must be one of"):
        Sketch(format=name.title())


@each_format
def test_a_cut_or_lengthened_sketch_is_refused(name):
    for sample in samples_of(name):
        # PostgreSQL's small forms have no count, so a cut between two entries leaves a sketch.
        if name != "postgres" or sample[0] not in (0x12, 0x13):
            cuts = [sample[:end] for end in range(len(sample))] + [sample + b"\xff" * 3]
            assert not sketch_column.validity(pa.array(cuts)).any()


@pytest.mark.parametrize(
    ("hexadecimal", "cause"),
    [
        ("108b7f", "undefined"),
        ("139f7f00", "precision"),
        ("14917f00", "truncated"),
        ("128b7f" + "00" * 16, "out of order"),
        ("138b7f00410021", "out of order"),
        ("020cffff00000000", "truncated"),
        ("020c0100ff000000", "out of range"),
        ("03043f" + "00" * 10, "out of range"),
        ("030400" + "00" * 8 + "0100100001", "overflow"),
        ("48594c4c02" + "00" * 13, "encoding"),
        ("48594c4c01" + "00" * 11 + "7fff" * 9, "too many registers"),
        ("48594c4c01" + "00" * 11 + "807f", "within a run"),
        ("087018028207ffffffffffffffff7f", "truncated"),
        ("0870180282070518182a0100", "do not fit its precision"),
        ("087018028207091002180f2014320101", "a different number of entries"),
        ("087018028207091001180f2014320120", "out of range"),
        ("0870180282070a1002180f201432020100", "repeats an entry"),
        ("0870" + "1000" * 99, "too many fields"),
        ("087018018207021810", "version"),
        (b"\\x118b7f".hex(), r"unhex\(substring"),
        (b"CHAQBhgC".hex(), "unbase64"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_bytes_name_their_cause(hexadecimal, cause):
    with pytest.raises(SketchError, match=cause):
        Sketch.from_bytes(bytes.fromhex(hexadecimal))


def many_groups(name, groups, rows):
    rng = np.random.default_rng(5)
    keys, labels = rng.integers(0, 2**40, rows), rng.integers(0, groups, rows)
    scheme_type = FORMATS[name].SCHEME
    accumulator = Accumulator(scheme_type.with_defaults(scheme_type.default_precision), groups)
    accumulator.add_keys([pa.array(keys)], labels)
    return accumulator, keys, labels


@each_format
@pytest.mark.parametrize("rows", [20_000, 150_000, 600_000])
def test_groups_finalized_block_by_block_equal_those_built_alone(name, rows, monkeypatch):
    # Short blocks, so that some end within a run of one coupon id.
    monkeypatch.setattr(CouponBuffer.blocks, "__defaults__", (7 + rows // 2_000,))
    accumulator, keys, labels = many_groups(name, 40, rows)
    together = encode(accumulator.sketches()).to_pylist()
    monkeypatch.undo()
    assert together == [built(name, keys[labels == group]).to_bytes() for group in range(40)]


@pytest.mark.parametrize("name", ["bigquery", "redis"])
def test_finalizing_makes_no_copies_of_the_whole_buffer(name):
    accumulator, keys, _ = many_groups(name, 2_000, 2_000_000)
    tracemalloc.start()
    accumulator.sizes()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * keys.nbytes


def test_hashes_that_differ_only_in_their_low_half_are_sorted():
    tagged = tag_coupons(np.array([1, 0, 0, 0, 0]), np.array([0, 9, 2, 9, 5], np.uint64))
    assert sorted_distinct_pairs(tagged, has_sorted_runs=False).tolist() == [
        [0, 2],
        [0, 5],
        [0, 9],
        [1, 0],
    ]


def bigquery_fields(keys):
    """Those of a small sketch, each with its tag: aggregator, rows, version, key type and state."""
    data = built("bigquery", keys).to_bytes()
    return [data[0:2], data[2:4], data[4:6], data[6:8], data[8:]]


def test_bigquery_fields_in_any_order():
    fields = bigquery_fields([1, 2, 3])
    orders = list(map(b"".join, itertools.permutations(fields)))
    assert {Sketch.from_bytes(data).to_bytes() for data in orders} == {b"".join(fields)}
    with pytest.raises(SketchError, match="undefined"):
        Sketch.from_bytes(b"\x10\x8b\x7f")
    with pytest.raises(SketchError, match="other data"):
        Sketch.from_bytes(b"".join([*fields[1:], b"\x08\x64"]))


def test_spark_names_a_bigquery_sketch_in_any_order(spark):
    orders = [*map(b"".join, itertools.permutations(bigquery_fields([1]))), b"\x10\x8b\x7f"]
    column = spark.createDataFrame([(data,) for data in orders], "s binary")
    names = [row[0] for row in column.select(native_aggregates.format_name(column.s)).collect()]
    assert names == [*["bigquery"] * 120, "postgres"]


@pytest.mark.parametrize(("name", "varint"), [("NUMERIC", "cdb0f459"), ("BIGNUMERIC", "ceb0f459")])
def test_bigquery_numeric_keys_keep_their_type(name, varint):
    fields = bigquery_fields([1, 2, 3])
    fields[3] = bytes.fromhex(f"20{varint}")
    sketch = Sketch.from_bytes(b"".join(fields))
    assert (round(sketch.estimate()), (sketch | sketch).to_bytes()) == (3, b"".join(fields))
    with pytest.raises(SketchError, match=f"INT64 is not compatible with one of {name}"):
        sketch | built("bigquery", [1])


def test_an_older_bigquery_sketch_has_its_key_type_in_its_state():
    *head, _, state = fields = bigquery_fields([1, 2, 3])
    old = Sketch.from_bytes(
        b"".join([*head, state[:2], bytes([state[2] + 2]), state[3:], b"\x38\x02"])
    )
    assert old.to_bytes() == b"".join(fields)
    with pytest.raises(SketchError, match="STRING or BYTES"):
        old | built("bigquery", ["1"])


@pytest.mark.parametrize(("count", "lg_k"), [(2, 12), (100, 12), (100_000, 12), (1_000, 5)])
def test_a_compressed_theta_sketch_is_named(count, lg_k):
    theta = datasketches.update_theta_sketch(lg_k)
    for key in range(count):
        theta.update(key)
    data = theta.compact().serialize(compress=True)
    assert data[1] == 4
    with pytest.raises(SketchError, match="looks like a theta sketch"):
        Sketch.from_bytes(data)


@pytest.mark.parametrize(("fixed", "lower"), [(0x4E, 0x7F), (0x48, 0x48), (0x40, 0x40)])
def test_of_two_explicit_limits_of_postgres_the_lower_holds(fixed, lower):
    """The automatic limit is 160 here, and the fixed ones are 8,192, 128 and 0."""
    a, b = (Sketch.from_bytes(bytes([0x11, 0x8B, last])).update(range(9)) for last in (0x7F, fixed))
    assert (a | b).to_bytes()[2] == (b | a).to_bytes()[2] == lower


def test_tiny_sketches_of_a_high_precision_are_compared_a_few_at_a_time():
    """Each is six bytes, and has 131,072 registers."""
    words = [(index << 5 | 1) << 2 for index in range(1_000)]
    column = pa.array([b"\x13\x91\x40" + word.to_bytes(3, "big") for word in words])
    left, right = np.arange(1_000), np.arange(1_000)[::-1]
    seen = []
    for pairs, a, b, in_a, in_b in sketch_column.decoded_pairs(column, left, right):
        assert a.registers.nbytes + b.registers.nbytes < 40 << 20
        assert (a.registers.argmax(axis=1)[in_a] == left[pairs]).all()
        assert (b.registers.argmax(axis=1)[in_b] == right[pairs]).all()
        seen += pairs.tolist()
    assert sorted(seen) == list(range(1_000))
