"""The loops of the extra `fast` give what numpy gives, and are used only where they pay."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spark_hll as hll
from benchmarks import extra_fast
from experiments.simulator import draw_sets, seeded
from spark_hll.core.formats import Stored, decode, encode
from spark_hll.core.hashing.keys import key_coupons
from spark_hll.core.schemes import Scheme
from spark_hll.direct.footer_check import Sample
from spark_hll.estimators.joint.statistic import count_patterns
from spark_hll.workers.aggregation import reduce_buckets, sketch_partition
from spark_hll.workers.arrow_batches import record_batch
from tests.core.formats.test_datasketches import valid_samples
from tests.core.formats.test_fuzz import mutate
from tests.support import needs_classic, rows, stored, write

pytest.importorskip("numba")


def assert_same(compute):
    results = []
    for is_on in (False, True):
        with extra_fast.in_this_process(is_on=is_on):
            results.append(compute())
    np.testing.assert_equal(*results)


def arrays(values, *types):
    return st.builds(pa.array, st.lists(st.none() | values, max_size=40), st.sampled_from(types))


@given(
    arrays(st.integers(-(2**63), 2**63 - 1), pa.int64())
    | arrays(st.integers(-128, 127), pa.int8(), pa.int16(), pa.int32())
    | arrays(st.binary(max_size=70), pa.binary(), pa.large_binary())
    | arrays(st.binary(min_size=16, max_size=16), pa.binary(16))
    | arrays(st.text(max_size=20), pa.string(), pa.large_string()),
    st.integers(0, 3),
)
@settings(max_examples=500)
def test_the_same_coupons(keys, skipped):
    assert_same(lambda: key_coupons([keys[skipped:]]))


def test_the_same_coupons_for_every_length_and_for_rare_values():
    data = np.random.default_rng(0).bytes(100)
    assert_same(lambda: key_coupons([pa.array([data[:length] for length in range(100)])]))
    assert_same(lambda: key_coupons([pa.array(np.arange(2_000_000))]))


@given(
    seed=st.integers(0, 99),
    precision=st.sampled_from([4, 8, 11]),
    groups=st.sampled_from([1, 7, 300, 20_000]),
    dtype=st.sampled_from([np.int16, np.int32, np.int64]),
    budget=st.sampled_from([1, 1 << 30]),
)
@settings(max_examples=25)
def test_the_same_sketches_of_groups(seed, precision, groups, dtype, budget):
    rng, count = np.random.default_rng(seed), 140_000
    lowest = rng.choice([np.iinfo(dtype).min, 0, np.iinfo(dtype).max - groups - 1])
    batches = [
        record_batch(
            [
                pa.array((lowest + more + rng.zipf(1.3, count) % groups).astype(dtype)),
                pa.array(rng.integers(50_000, size=count), mask=rng.random(count) < 0.1),
            ]
        )
        for more in (0, 0, 1)
    ]

    def sketches():
        partials = sketch_partition(batches, 1, [1], [Scheme(precision)], budget)
        in_one_bucket = (record_batch([pa.repeat(0, len(b)), *b.columns]) for b in partials)
        merged = pa.Table.from_batches(reduce_buckets(in_one_bucket, 1))
        return merged.sort_by("_0").to_pydict()

    assert_same(sketches)


@given(st.integers(1, 4), st.sampled_from([4, 10]), st.sampled_from([2, 62]), st.integers(0, 7))
@settings(max_examples=40)
def test_the_same_statistic(sets, p, q, digits):
    drawn = draw_sets(seeded(sets, p, q), [10**digits] * (2**sets - 1), 3, p, q)
    assert_same(lambda: count_patterns([batch.all_registers() for batch in drawn], q))


@given(st.sampled_from([4, 9, 14]), st.integers(4, 12))
@settings(max_examples=20)
def test_the_same_registers_from_stored_bytes(p, digits):
    (drawn,) = draw_sets(seeded(p, digits), [10**digits], 5, p)
    assert_same(lambda: decode(Stored.read(encode(drawn)[1:]), Scheme(p)).registers)


@given(st.sampled_from([4, 9, 14]), st.integers(0, 12))
@settings(max_examples=30)
def test_the_same_stored_bytes(p, digits):
    (drawn,) = draw_sets(seeded(p, digits), [10**digits], 5, p)
    assert_same(lambda: encode(drawn.take(np.array([4, 0, 0, 2]))).to_pylist())


def test_the_same_damaged_sketches_are_refused_for_the_same_reasons():
    """The loops check no bounds, so they must get only what the headers have allowed."""
    rng, samples = np.random.default_rng(1), valid_samples()

    def outcome(mutant):
        try:
            return hll.Sketch.from_bytes(mutant).to_bytes()
        except hll.SketchError as error:
            return str(error)

    mutants = [mutate(rng, samples) for _ in range(500)]
    assert_same(lambda: list(map(outcome, mutants)))


def run_in_a_new_process(folder, expected_keys, **variables):
    """On a copy of the package that has no room for numba's cache."""
    package = folder / "spark_hll"
    shutil.copytree(
        Path(hll.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "core" / "compiled" / "__pycache__").touch()
    program = f"""
import logging, sys
import spark_hll
from spark_hll.core import compiled
logging.basicConfig(level="INFO")
with compiled.expecting({expected_keys}):
    print(spark_hll.Sketch().update(range(99_999)).to_bytes().hex(), "numba" in sys.modules)
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder), "NUMBA_CACHE_DIR": ""} | variables
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    sketch, has_numba = done.stdout.split()
    assert sketch == stored(range(99_999)).hex()
    return done.stderr.splitlines(), has_numba == "True"


def test_a_small_task_does_not_even_import_numba(tmp_path):
    assert run_in_a_new_process(tmp_path, 10**7) == ([], False)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"PYTHONPATH": extra_fast.without_numba()}, "numba is hidden"),
        ({"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT"),
        ({"NUMBA_NUM_THREADS": "0"}, "ValueError"),
        ({"XDG_CACHE_HOME": os.devnull}, "cannot cache"),
    ],
    ids=["missing", "off", "broken", "no cache"],
)
def test_numpy_takes_over_with_one_line_in_the_log(tmp_path, variables, cause):
    (line,), _ = run_in_a_new_process(tmp_path, 10**9, **variables)
    assert line.startswith("INFO:spark_hll.core.compiled:No compiled loops")
    assert cause in line


@needs_classic
def test_the_workers_of_a_large_direct_read_take_up_the_loops(spark, tmp_path, monkeypatch):
    ids, cache = np.arange(30_000), tmp_path / "cache"
    path = str(write(tmp_path / "events.parquet", id=ids, name=ids.astype(str), g=ids % 3))
    keys = {"ids": "id", "names": "name"}
    with extra_fast.in_workers(spark, NUMBA_CACHE_DIR=str(cache)):
        expected = rows(hll.sketch_parquet(spark, path, keys, by="g"))
        assert not list(cache.rglob("*.nbc"))
        monkeypatch.setattr(Sample, "row_count", lambda sample, files: 10**9)
        assert rows(hll.sketch_parquet(spark, path, keys, by="g")) == expected
    compiled = {file.name.split("-")[0].removeprefix("loops.") for file in cache.rglob("*.nbc")}
    assert compiled >= {"integer_coupons", "string_coupons", "insert_coupons", "look_up"}
