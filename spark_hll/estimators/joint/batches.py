"""Compare the sketches of several batches: by their coupons if all have them, else by registers.

`rows` is (sets, comparisons): the row of each batch that takes part in each comparison.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spark_hll.core.arrays import Floats, Ints, row_slices, slices_by_weight
from spark_hll.core.schemes import Collisions
from spark_hll.core.sketches import Sketches
from spark_hll.estimators import sparse
from spark_hll.estimators.joint.fit import Evidence
from spark_hll.estimators.joint.statistic import BlockStatistic, count_patterns
from spark_hll.estimators.options import check_aligned

_CHUNK_COUPONS = 1 << 17
_CHUNK_REGISTERS = 1 << 21
# The most comparisons and entries in one fit. A likelihood has about 6^sets entries for each level.
_FIT_COMPARISONS, _FIT_ENTRIES = 1024, 1 << 16
_BLOCK_SIDE, _BLOCK_REGISTERS = 256, 1 << 24


def compare(
    sets: Sequence[Sketches],
    rows: Ints,
    shape: tuple[int, ...],
    from_coupons: Callable[[Floats, Collisions], ArrayLike],
    from_registers: Callable[[Evidence], ArrayLike],
) -> Floats:
    """Figures of this shape for each comparison: (*shape, comparisons)."""
    figures = np.empty((*shape, rows.shape[1]))
    coupon_counts = np.array(list(map(_coupon_counts, sets, rows)))
    totals = coupon_counts.sum(axis=0)  # NaN if any sketch has registers
    of_coupons, of_registers = np.flatnonzero(~np.isnan(totals)), np.flatnonzero(np.isnan(totals))
    weights = totals[of_coupons].astype(np.int64) + (1 << len(sets))
    for piece in slices_by_weight(weights, _CHUNK_COUPONS):
        chosen = of_coupons[piece]
        counts = sparse.count_regions(list(map(Sketches.take, sets, rows[:, chosen])))
        figures[..., chosen] = from_coupons(counts, sparse.collisions_of(sets[0]))
    for chosen, counts_of_patterns in _statistics(sets, rows, of_registers):
        evidence = Evidence.of(counts_of_patterns, coupon_counts[:, chosen], sets[0])
        figures[..., chosen] = from_registers(evidence)
    return figures


def aligned_rows(sets: Sequence[Sketches]) -> Ints:
    """The `rows` that compare the batches row by row."""
    check_aligned(sets)
    return np.tile(np.arange(len(sets[0])), (len(sets), 1))


def _coupon_counts(batch: Sketches, rows: Ints) -> Floats:
    return np.where(batch.dense[rows], np.nan, batch.coupon_counts[rows])


def _statistics(sets: Sequence[Sketches], rows: Ints, wanted: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Yield the wanted comparisons and their statistic, as many at a time as one fit takes."""
    per_fit = min(_FIT_COMPARISONS, _FIT_ENTRIES // 6 ** len(sets))
    is_pending = np.ones(len(wanted), bool)
    for tile in _crowded_tiles(sets, rows[:, wanted]) if len(sets) == 2 else []:
        of_a, left = np.unique(rows[0, wanted[tile]], return_inverse=True)
        of_b, right = np.unique(rows[1, wanted[tile]], return_inverse=True)
        # In a block, a cell costs about a third of a pair counted alone, and a sketch about twelve.
        if len(of_a) * len(of_b) / 3 + 12 * (len(of_a) + len(of_b)) < len(tile):
            is_pending[tile] = False
            a, b = sets
            block = BlockStatistic(a.registers_at(of_a), b.registers_at(of_b), a.q)
            for piece in row_slices(len(tile), 1, per_fit):
                yield wanted[tile[piece]], block.take(left[piece], right[piece])
    pending = wanted[is_pending]
    for piece in row_slices(len(pending), 1, per_fit):
        yield pending[piece], _count_one_by_one(sets, rows[:, pending[piece]])


def _crowded_tiles(sets: Sequence[Sketches], rows: Ints) -> list[Ints]:
    """Cut the grid of all pairs into squares, and list the pairs of each square that has many."""
    side = min(_BLOCK_SIDE, max(1, _BLOCK_REGISTERS >> sets[0].precision))
    tiles = rows[0] // side * len(sets[1]) + rows[1] // side
    order = np.argsort(tiles, kind="stable")
    _, starts, sizes = np.unique(tiles[order], return_index=True, return_counts=True)
    return [order[starts[i] : starts[i] + sizes[i]] for i in np.flatnonzero(sizes > side)]


def _count_one_by_one(sets: Sequence[Sketches], rows: Ints) -> Ints:
    """The statistic of each comparison. Coupons expand to registers, so we take few at a time."""
    parts = []
    for piece in row_slices(rows.shape[1], 1 << sets[0].precision, _CHUNK_REGISTERS):
        registers = list(map(Sketches.registers_at, sets, rows[:, piece]))
        parts.append(count_patterns(registers, sets[0].q))
    return np.concatenate(parts)
