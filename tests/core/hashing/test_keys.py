import datetime as dt
import math
import uuid
from decimal import Context, Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_hll.core.hashing.keys import MAX_NESTING, key_coupons
from tests.reference import coupon

WIDE = Context(prec=50)


def coupons(values, dtype=None):
    return key_coupons([pa.array(values, dtype)]).tolist()


def decimals(scale):
    shifted = st.builds(lambda n, k: n * 10**k, st.integers(-(10**17), 10**17), st.integers(0, 20))
    binary = st.builds(lambda n, k: n * 5**k, st.integers(-(2**54), 2**54), st.integers(0, 28))
    unscaled = st.integers(-(10**38) + 1, 10**38 - 1) | shifted | binary
    return unscaled.map(lambda n: Decimal(n).scaleb(-scale, WIDE))


def optional(values):
    return st.none() | values


TYPES = [
    (pa.int8(), st.integers(-128, 127)),
    (pa.uint32(), st.integers(0, 2**32 - 1)),
    (pa.int64(), st.integers(-(2**63), 2**63 - 1)),
    (pa.uint64(), st.integers(0, 2**64 - 1)),
    (pa.bool_(), st.booleans()),
    (pa.float32(), st.floats(width=32)),
    (pa.float64(), st.floats()),
    *[(pa.decimal128(38, scale), decimals(scale)) for scale in (0, 2, 18, 38)],
    (pa.string(), st.text()),
    (pa.large_string(), st.text()),
    (pa.binary(), st.binary()),
    (pa.binary(3), st.binary(min_size=3, max_size=3)),
    (pa.date32(), st.dates()),
    (pa.date64(), st.dates()),
    (pa.timestamp("us"), st.datetimes()),
    (pa.duration("us"), st.timedeltas(dt.timedelta(-9999), dt.timedelta(9999))),
    (pa.list_(pa.string()), st.lists(optional(st.text()))),
    (pa.large_list(pa.list_(pa.int64())), st.lists(optional(st.lists(st.integers(0, 9))))),
    (pa.list_(pa.int64(), 2), st.lists(st.integers(0, 9), min_size=2, max_size=2)),
    (
        pa.struct([("a", pa.string()), ("b", pa.float64())]),
        st.tuples(optional(st.text()), optional(st.floats())),
    ),
]


@pytest.mark.parametrize(("dtype", "values"), TYPES, ids=[str(dtype) for dtype, _ in TYPES])
@given(data=st.data())
def test_every_type_follows_the_documented_encoding(dtype, values, data):
    drawn = data.draw(st.lists(optional(values), max_size=8))
    start = data.draw(st.integers(0, len(drawn)))
    sliced = pa.array(drawn, dtype).slice(start)
    assert key_coupons([sliced]).tolist() == [coupon(value) for value in drawn[start:]]


@pytest.mark.parametrize(
    "equal_values",
    [
        [5, 5.0, np.int8(5), np.float32(5), Decimal("5.00")],
        [0, 0.0, -0.0, Decimal("-0.000"), False],
        [1.5, Decimal("1.5"), Decimal("1.50")],
        [-19.99, Decimal("-19.99"), Decimal("-19.990000000000000000")],
        [-(2**63), -(2.0**63), Decimal(-(2**63))],
        [np.uint64(2**63), 2.0**63, Decimal(2**63)],
        [1e30, Decimal(10**30)],
        [math.nan, -math.nan, np.float32("nan"), np.uint64(0x7FF8000000000123).view(float)],
        [
            dt.datetime(2024, 1, 1, 12, tzinfo=dt.timezone.utc),
            dt.datetime(2024, 1, 1, 14, tzinfo=dt.timezone(dt.timedelta(hours=2))),
        ],
    ],
)
def test_equal_values_are_one_key(equal_values):
    assert len({coupons([value])[0] for value in equal_values}) == 1


def test_different_values_are_different_keys():
    values = [7, "7", [7], {"a": 7}, [[7]], [], [None], 2**53, 2**53 + 1, 0.1, np.float32(0.1)]
    values += [Decimal("0.10000000000000000001"), np.float64(0.1).tobytes(), math.inf, -math.inf]
    assert len({coupons([value])[0] for value in values} - {0}) == len(values)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_time_units_do_not_matter(unit):
    moment = dt.datetime(2024, 2, 29, 1, 2, 3)
    assert coupons([moment, None], pa.timestamp(unit)) == [coupon(moment), 0]


def test_composite_keys():
    rows = [("ab", "c"), ("a", "bc"), ("", ""), ("a", None), (None, "a")]
    found = key_coupons([pa.array(column) for column in zip(*rows, strict=True)]).tolist()
    assert found == [*map(coupon, rows[:3]), 0, 0]
    assert found[0] != found[1]


@pytest.mark.parametrize("rows", [slice(None), slice(1, 3)])
@pytest.mark.parametrize("null_encoding", ["mask", "encode"])
def test_dictionaries(rows, null_encoding):
    values = ["b", None, "a", "", "b", "c"]
    encoded = pa.array(values).dictionary_encode(null_encoding)[rows]
    assert key_coupons([encoded]).tolist() == coupons(values[rows], pa.string())
    assert key_coupons([encoded] * 2).tolist() == key_coupons([pa.array(values)[rows]] * 2).tolist()


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this pyarrow has no views or UUIDs")
def test_views_and_uuids():
    values = ["short", None, "longer than twelve bytes", ""]
    assert coupons(values, pa.string_view()) == coupons(values)
    assert coupons([[1], None, []], pa.list_view(pa.int64())) == coupons([[1], None, []])
    raw = uuid.UUID(int=5).bytes
    assert coupons([raw], pa.uuid()) == [coupon(raw)]


def test_a_column_longer_than_one_block():
    assert coupons(range(40_000)) == [coupon(value) for value in range(40_000)]


def test_what_cannot_be_counted_is_refused_with_the_fix():
    with pytest.raises(TypeError, match="sorted entries"):
        coupons([[("a", 1)]], pa.map_(pa.string(), pa.int64()))
    with pytest.raises(ValueError, match="round it to microseconds"):
        coupons([1], pa.timestamp("ns"))
    deep = 1
    for _ in range(MAX_NESTING):
        deep = [deep]
    assert coupons([deep]) == [coupon(deep)]
    with pytest.raises(TypeError, match="flatten"):
        coupons([[deep]])
