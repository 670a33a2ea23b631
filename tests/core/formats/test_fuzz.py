"""Seeded mutants of sketches of every format and form."""

import contextlib
import os
import time
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from spark_hll import Sketch, SketchError
from spark_hll.core.sketch_column import validity
from tests.core.formats.test_datasketches import valid_samples
from tests.core.formats.test_foreign import FOREIGN, samples_of


def mutate(rng, samples):
    data = bytearray(samples[rng.integers(len(samples))])
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(max(1, min(len(data), rng.choice([8, 44, 999])))))
        action = rng.integers(8)
        if action == 0:
            del data[at : at + rng.integers(1, 9)]
        elif action == 1:
            data[at:] = samples[rng.integers(len(samples))][at:]
        elif action < 5 and data:
            data[at] ^= 1 << rng.integers(8)
        else:
            data[at : at + 1] = rng.bytes(1)
    return bytes(data)


@pytest.mark.parametrize("name", ["datasketches", *FOREIGN])
@pytest.mark.stress
def test_fuzz(name):
    """Set FUZZ_ROUNDS for a longer run. Every mutant is refused, or is a valid sketch."""
    rng = np.random.default_rng(0)
    samples = samples_of(name) if name in FOREIGN else valid_samples()
    mutants = [mutate(rng, samples) for _ in range(int(os.environ.get("FUZZ_ROUNDS", "1000")))]
    accepted = np.zeros(len(mutants), bool)
    tracemalloc.start()
    for index, mutant in enumerate(mutants):
        start = time.process_time()
        with contextlib.suppress(SketchError):
            Sketch.from_bytes(mutant)
            accepted[index] = True
        # A guard against runaway work, hundreds of times what a mutant takes.
        assert time.process_time() - start < 5, mutant.hex()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 << 20
    for index in np.flatnonzero(accepted):
        sketch = Sketch.from_bytes(mutants[index])
        assert Sketch.from_bytes(sketch.to_bytes()) == sketch
        assert sketch.estimate() >= 0
    assert 0 < accepted.sum() < len(mutants)
    assert validity(pa.array(mutants)).tolist() == accepted.tolist()
