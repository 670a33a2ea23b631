import numpy as np
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from experiments import other_systems
from experiments.peers import Numbered
from spark_hll import Sketch
from spark_hll import functions as H

# On each side of every change of form.
SIZES = [0, 1, 2, 100, 160, 161, 500, 520, 700, 1_000, 1_600, 2_000, 22_000, 24_000, 10**5, 10**6]
PRECISIONS = {
    "bigquery": [10, 15, 20, 24],
    "postgres": [4, 11, 17],
    "trino": [4, 12, 16],
    "redis": [14],
}


def ours(name, keys, precision):
    if isinstance(keys, Numbered):
        numbers = np.arange(keys.start, keys.stop)
        keys = np.char.add(keys.prefix, numbers.astype(str)) if keys.prefix else numbers
    return Sketch(precision, format=name).update(keys)


def comparable(name, stored):
    """Drop what the set does not determine: Redis' cache and runs, and BigQuery's row count."""
    if name == "redis":
        return stored[16:] if stored[4] == 0 else Sketch.from_bytes(stored).registers.tobytes()
    return stored[stored.index(b"\x18\x02", 4) :] if name == "bigquery" else stored


@pytest.mark.parametrize("prefix", ["", "user-"], ids=["bigint", "text"])
def test_each_reads_and_merges_what_the_other_built(spark, tmp_path, system, name, prefix):
    sizes = spark.createDataFrame([(size,) for size in SIZES], "size int").coalesce(1)
    numbers = F.when(F.col("size") > 0, F.sequence(F.lit(-5), F.col("size") - 6))
    rows = sizes.select("size", F.explode_outer(numbers).alias("key"))
    rows = rows.withColumn("key", F.concat(F.lit(prefix), "key")) if prefix else rows
    rows.write.parquet(str(tmp_path / "keys"))
    rows = spark.read.parquet(str(tmp_path / "keys"))
    built, direct = (
        dict(hll.sketch(rows, "key", by="size", format=name, direct=direct).collect())
        for direct in (False, True)
    )
    assert built == direct
    precision = Sketch(format=name).precision
    natives = {size: system.build(Numbered(-5, size - 5, prefix), precision) for size in SIZES}
    for size, native in natives.items():
        registers = system.registers(Numbered(-5, size - 5, prefix), precision)
        assert Sketch.from_bytes(native).registers.tolist() == registers
        assert Sketch.from_bytes(built[size]).registers.tolist() == registers
        is_typeless = (name, size) == ("bigquery", 0)
        assert is_typeless or comparable(name, built[size]) == comparable(name, native), size
        assert system.count(built[size]) == system.count(native)
        for more in (30, 40_000):
            other = system.build(Numbered(size - 5, size - 5 + more, prefix), precision)
            union = system.registers(Numbered(-5, size - 5 + more, prefix), precision)
            for merged in (system.merge(built[size], other), system.merge(other, built[size])):
                assert Sketch.from_bytes(merged).registers.tolist() == union

    stored = spark.createDataFrame(natives.items(), "size int, sketch binary").coalesce(1)
    for size, estimate in stored.select("size", H.estimate("sketch")).collect():
        assert estimate == pytest.approx(size, rel=4 * 1.04 / 2 ** (precision / 2))
    assert hll.merge(stored).first()[0] == built[SIZES[-1]]


def test_keys_of_every_length_and_extreme_numbers(system, name):
    rng = np.random.default_rng(0)
    texts = [rng.bytes(length) for length in [*range(200), 255, 256, 257, 5_000]]
    numbers = [0, 1, -1, 2**31, 2**63 - 1, -(2**63), *rng.integers(-(2**63), 2**63, 90).tolist()]
    precision = Sketch(format=name).precision
    for keys in (numbers, texts[:100], texts[100:], texts, [b""], ["é😀".encode()]):
        stored = ours(name, keys, precision).to_bytes()
        assert comparable(name, stored) == comparable(name, system.build(keys, precision))


@pytest.mark.parametrize("size", [0, 3, 90, 600, 30_000])
def test_every_precision_folds_to_what_the_system_builds(system, name, size):
    keys = Numbered(0, size)
    natives = {precision: system.build(keys, precision) for precision in PRECISIONS[name]}
    for precision, native in natives.items():
        read = Sketch.from_bytes(native)
        assert read.precision == precision
        assert np.array_equal(read.registers, ours(name, keys, precision).registers)
        for finer in (natives[other] for other in natives if other >= precision):
            folded = Sketch.from_bytes(finer).downsize(precision)
            assert np.array_equal(folded.registers, read.registers)
            # At its lowest precisions, Airlift turns dense sooner than we do.
            assert not size or folded.to_bytes() in (ours(name, keys, precision).to_bytes(), native)
            merged = system.merge(native, folded.to_bytes())
            assert np.array_equal(Sketch.from_bytes(merged).registers, read.registers)


@pytest.mark.parametrize(
    ("name", "precision", "options", "q"),
    [
        *(("bigquery", 12, options, 52) for options in ("dense", "12", "13", "25")),
        ("postgres", 11, "1,-1,1", 0),
        ("postgres", 4, "3,0,1", 6),
        ("postgres", 11, "3,4,0", 6),
        ("postgres", 12, "6,1024,1", 52),
        ("postgres", 17, "7,0,1", 47),
        ("trino", 12, "dense", 52),
        ("redis", 14, "dense", 50),
    ],
)
def test_other_parameters_are_kept(system, name, precision, options, q):
    for size in (0, 1, 5, 300, 4_000):
        native = system.build(Numbered(0, size), precision, options)
        read = Sketch.from_bytes(native)
        lower, upper = read.bounds(0.9999)
        assert read.q == q
        assert lower <= size <= upper
        grown = read.update(range(size, size + 50)).to_bytes()
        theirs = system.build(Numbered(0, size + 50), precision, options)
        assert np.array_equal(read.registers, Sketch.from_bytes(theirs).registers)
        assert np.array_equal(
            read.registers, Sketch.from_bytes(system.merge(native, grown)).registers
        )
        assert name != "postgres" or grown == theirs


def test_our_estimate_is_that_of_redis(systems):
    for size in (1, 50, 1_000, 30_000):
        native = systems["redis"].build(Numbered(0, size), 14)
        assert round(Sketch.from_bytes(native).estimate()) == systems["redis"].count(native)


@pytest.mark.parametrize(("name", "size"), other_systems.CASES)
def test_our_overlap_is_no_worse_than_the_systems_own(system, name, size):
    trials = 20 if size >= 100_000 else 60
    found = other_systems.score(system, name, size, trials)
    assert found.excess <= 3
    assert found.coverage >= 0.95 - 3 * (0.95 * 0.05 / trials) ** 0.5
