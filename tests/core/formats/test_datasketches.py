"""The codec against the datasketches package, and against damaged bytes."""

import datasketches as ds
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spark_hll import Sketch, SketchError
from spark_hll.core.sketch_column import validity
from tests.reference import hll8_registers

WIDTHS = [ds.HLL_4, ds.HLL_6, ds.HLL_8]
KEYS = {"long": lambda i: i * 2**33 - 7, "int": lambda i: i - 5, "string": lambda i: f"é-{i}" * 3}


def peer(values, precision, width=ds.HLL_8):
    sketch = ds.hll_sketch(precision, width)
    for value in values:
        sketch.update(value)
    return sketch


def sizes_around_each_form(precision):
    limit = 3 * 2**precision // 32
    return sorted({0, 1, 7, 8, 9, 24, 25, limit, limit + 1, 5 * 2**precision})


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("precision", [4, 7, 8, 12])
def test_same_registers_and_forms_as_datasketches(key, precision):
    for size in sizes_around_each_form(precision):
        values = [KEYS[key](i) for i in range(size)]
        ours, theirs = Sketch(precision).update(values), peer(values, precision)
        stored = theirs.serialize_updatable()
        assert ours.registers.tolist() == hll8_registers(stored).tolist()
        assert ours.to_bytes()[7] & 3 == stored[7] & 3
        for width in WIDTHS:
            theirs = peer(values, precision, width)
            for form in (theirs.serialize_compact(), theirs.serialize_updatable()):
                assert Sketch.from_bytes(form).to_bytes() == ours.to_bytes()


@pytest.mark.parametrize("precision", range(4, 22))
def test_updatable_hll4_of_every_precision(precision):
    values = range(max(9, 2**precision // 10))
    stored = peer(values, precision, ds.HLL_4).serialize_updatable()
    assert Sketch.from_bytes(stored) == Sketch(precision).update(values)


@pytest.mark.parametrize("width", WIDTHS)
def test_an_empty_sketch_that_started_as_registers(width):
    stored = ds.hll_sketch(10, width, True).serialize_compact()
    assert Sketch.from_bytes(stored) == Sketch(10)


def spread_registers(seed, precision):
    rng = np.random.default_rng(seed)
    registers = np.minimum(rng.geometric(0.5, 2**precision) + rng.integers(0, 45), 63)
    registers[rng.integers(0, 2**precision, 5)] = rng.integers(registers.min(), 64, 5)
    return registers


@given(st.integers(0, 10**6), st.integers(4, 10))
def test_registers_with_exceptions_survive_both_codecs(seed, precision):
    registers = spread_registers(seed, precision)
    stored = Sketch.from_registers(registers).to_bytes()
    assert Sketch.from_bytes(stored).registers.tolist() == registers.tolist()

    theirs = ds.hll_sketch.deserialize(stored)
    assert Sketch.from_bytes(theirs.serialize_updatable()).to_bytes() == stored
    union = ds.hll_union(precision)
    union.update(theirs)
    widened = union.get_result(ds.HLL_8)
    assert hll8_registers(widened.serialize_updatable()).tolist() == registers.tolist()
    kxq = np.frombuffer(stored, "<f8", 2, 16)
    assert kxq.sum() == pytest.approx(np.sum(0.5**registers), rel=1e-12)


@given(st.lists(st.integers(0, 63), min_size=16, max_size=16))
def test_any_registers_round_trip(registers):
    stored = Sketch.from_registers(registers).to_bytes()
    assert Sketch.from_bytes(stored).registers.tolist() == registers


@pytest.mark.parametrize("size", [0, 5, 300, 50_000])
def test_datasketches_estimates_from_our_bytes(size):
    theirs = ds.hll_sketch.deserialize(Sketch(12).update(range(size)).to_bytes())
    assert theirs.get_lower_bound(3) <= size <= theirs.get_upper_bound(3)


def valid_samples():
    sketches = [peer(range(size), 8, width) for size in (0, 3, 20, 900) for width in WIDTHS]
    sketches.append(ds.hll_sketch.deserialize(Sketch.from_registers([1, 40] + [3] * 14).to_bytes()))
    return [form for s in sketches for form in (s.serialize_compact(), s.serialize_updatable())]


def test_every_truncation_and_extension_is_refused():
    for sample in valid_samples():
        assert not validity(pa.array([sample[:end] for end in range(len(sample))])).any()
        with pytest.raises(SketchError, match="truncated"):
            Sketch.from_bytes(sample[:-1])
        with pytest.raises(SketchError, match="longer than it claims"):
            Sketch.from_bytes(sample + bytes(4))


def test_a_theta_sketch_is_named():
    theta = ds.update_theta_sketch()
    theta.update(1)
    with pytest.raises(SketchError, match="theta"):
        Sketch.from_bytes(theta.compact().serialize())


LIST = Sketch(8).update([1, 2]).to_bytes()
SET = Sketch(8).update(range(20)).to_bytes()
HLL4 = Sketch.from_registers([1, 40] + [3] * 14).to_bytes()


@pytest.mark.parametrize(
    ("stored", "at", "patch", "cause"),
    [
        (LIST, 0, b"\3", "preamble"),
        (LIST, 1, b"\2", "version"),
        (LIST, 3, b"\x16", "precision"),
        (LIST, 5, b"\x0c", "empty flag"),
        (LIST, 5, b"\x09", "big-endian"),
        (LIST, 7, b"\3", "mode"),
        (LIST, 8, LIST[12:], "repeats"),
        (LIST, 8, bytes(4), "a different number"),
        (LIST, 11, b"\0", "no value"),
        (SET, 8, b"\xff" * 4, "more coupons"),
        (HLL4, 36, b"\xff" * 4, "truncated"),
        (HLL4, 5, b"\x1c", "empty flag"),
        (HLL4, 41, b"\x2f", "exception is missing"),
        (HLL4, 48, b"\2", "does not fit"),
        (peer(range(99), 4).serialize_compact(), 40, b"\x40", "out of range"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_inconsistent_bytes_name_their_cause(stored, at, patch, cause):
    with pytest.raises(SketchError, match=cause):
        Sketch.from_bytes(stored[:at] + patch + stored[at + len(patch) :])
