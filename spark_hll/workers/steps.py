"""Merges that build on each other, as in a scan. Each sketch is decoded and encoded only once."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_hll.core.accumulator import Accumulator, results
from spark_hll.core.arrays import Bools, Ints, places_in_runs
from spark_hll.core.formats import Stored, encode, meet
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketch_column import by_scheme, decoded_at


class Step(NamedTuple):
    """Each of the rows `sources` is merged into its row of `targets`, all at once."""

    targets: Ints
    sources: Ints


def scan_steps(rows: Ints, starts: Bools) -> list[Step]:
    """Brent and Kung's scan: in 2 merges a row, each takes in those before it in its run."""
    counts = places_in_runs(starts) + 1
    reaches = [1 << power for power in range(int(counts.max(initial=1)).bit_length() - 1)]
    up = [(reach, counts % (2 * reach) == 0) for reach in reaches]
    down = [(reach, (counts % (2 * reach) == reach) & (counts > reach)) for reach in reaches[::-1]]
    return [Step(rows[chosen], rows[np.flatnonzero(chosen) - reach]) for reach, chosen in up + down]


def merge_in_steps(column: pa.Array, steps: Sequence[Step], wanted: Ints) -> pa.Array:
    """What the wanted rows hold after all steps: NULL where only NULLs have met."""
    stored = Stored.read(column)

    def merged(chosen: Bools, scheme: Scheme) -> Iterator[pa.Array]:
        outputs = wanted[chosen]
        inputs, needed_steps = _leading_to(outputs, steps, len(stored))
        unions = Accumulator(scheme, len(stored))
        for part, sketches in decoded_at(stored.take(inputs), scheme):
            unions.add_sketches(inputs[part], sketches)
        for targets, sources in needed_steps:
            unions.add_sketches(targets, unions.sketches(sources))
        return (encode(batch) for _, (batch,) in results([unions], outputs))

    return by_scheme(_codes_after(stored, steps)[wanted], merged)


def _codes_after(stored: Stored, steps: Sequence[Step]) -> Ints:
    """The scheme that each row ends in."""
    codes, empty = stored.codes.copy(), stored.empty.copy()
    for targets, sources in steps:
        codes[targets] = meet([codes[targets], codes[sources]], [empty[targets], empty[sources]])
        empty[targets] &= empty[sources]
    return codes


def _leading_to(outputs: Ints, steps: Sequence[Step], rows: int) -> tuple[Ints, list[Step]]:
    """Only the rows and the merges that these outputs are made of. Others may be coarser."""
    needed, kept = np.zeros(rows, bool), []
    needed[outputs] = True
    for targets, sources in reversed(steps):
        if (chosen := needed[targets]).any():
            kept.append(Step(targets[chosen], sources[chosen]))
            needed[sources[chosen]] = True
    return np.flatnonzero(needed), kept[::-1]
