"""The kernels in one process, with no Spark."""

import datasketches
import numpy as np
import pyarrow as pa

import spark_hll as hll
from benchmarks import extra_fast
from benchmarks.timing import Timing, race
from experiments import bfgs, simulator
from spark_hll.core.formats import encode
from spark_hll.workers import kernels


def update(rows: int) -> dict[str, Timing]:
    """Sketch longs, beside the datasketches package's loop."""
    values = np.random.default_rng(0).integers(0, 2**62, rows)
    numbers = values.tolist()

    def loop() -> bytes:
        sketch = datasketches.hll_sketch(14, datasketches.HLL_8)
        add = sketch.update
        for number in numbers:
            add(number)
        return bytes(sketch.serialize_compact())

    def check(name: str, stored: bytes) -> None:
        assert hll.Sketch.from_bytes(stored) == expected, name

    expected = hll.Sketch.from_bytes(loop())
    return race(
        {"ours": lambda: hll.Sketch().update(values).to_bytes(), "peer": loop}, check, rounds=15
    )


def joint(pairs: int) -> dict[str, Timing]:
    """Seconds for each pair: from stored bytes on a batch, beside BFGS on decoded registers."""
    rng = simulator.seeded("benchmark")
    a, b = simulator.draw_sets(rng, [300_000, 100_000, 50_000], pairs, 14)
    stored = [encode(a), encode(b)]
    sample = list(zip(a.registers[:100], b.registers[:100], strict=True))
    ours = np.array(kernels.intersection_size(*stored))

    def check(name: str, found: pa.Array) -> None:
        assert np.allclose(found, ours[: len(found)], rtol=0.01), name

    def solved(*, is_fast: bool) -> pa.Array:
        with extra_fast.in_this_process(is_on=is_fast):
            return kernels.intersection_size(*stored)

    timings = race(
        {
            "ours": lambda: solved(is_fast=False),
            "fast": lambda: solved(is_fast=True),
            "peer": lambda: [bfgs.solve(*pair, 62)[2] for pair in sample],
        },
        check,
        rounds=15,
    )
    counts = [pairs, pairs, len(sample)]
    return {
        name: Timing(timing.seconds / count, 0)
        for (name, timing), count in zip(timings.items(), counts, strict=True)
    }
