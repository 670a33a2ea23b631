"""Arrow columns of stored sketches: NULLs, mixed precisions and bounded memory, handled once."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from spark_hll.core.accumulator import Accumulator, results
from spark_hll.core.arrays import Bools, Ints, slices_by_weight
from spark_hll.core.buffers import is_list, list_owners
from spark_hll.core.formats.datasketches import (
    SketchError,
    Stored,
    check_column_type,
    decode,
    encode,
)
from spark_hll.core.registers import DEFAULT_PRECISION, cannot_raise_precision
from spark_hll.core.sketches import Sketches

# Decoded sketches of this size stay in the CPU's cache.
_DECODED_BYTES = 4 << 20

# Sketches that meet take the precision of the one that ranks lowest. An empty sketch ranks at
# EMPTY_RANK − p: above all others, and among the empty ones the most precise comes first.
EMPTY_RANK = 64


def precision_of_rank(ranks: Ints) -> Ints:
    """The precision that a rank stands for. Nothing but NULLs gives the default."""
    precisions = np.minimum(ranks, EMPTY_RANK - ranks)
    return np.where(precisions == 0, DEFAULT_PRECISION, precisions)


def ranks(stored: Stored) -> Ints:
    """Each sketch's rank."""
    return np.where(stored.empty, EMPTY_RANK - stored.precision, stored.precision)


def decoded_at(stored: Stored, precision: int) -> Iterator[tuple[slice, Sketches]]:
    """Decode at one precision, a few megabytes at a time."""
    for part in slices_by_weight(_decoded_bytes(stored), _DECODED_BYTES):
        yield part, decode(stored.take(part), precision)


def decoded_rows(columns: Sequence[pa.Array]) -> Iterator[tuple[Ints, list[Sketches]]]:
    """Yield the rows that have no NULL, in batches: their numbers, and each column's sketches.

    A row's sketches are folded to its lowest precision, which the whole batch shares.
    """
    stored = [Stored.read(column) for column in columns]
    precisions = precision_of_rank(np.min([ranks(column) for column in stored], axis=0))
    complete = ~np.any([column.null for column in stored], axis=0)
    weights = np.max([_decoded_bytes(column) for column in stored], axis=0)
    for precision in np.unique(precisions[complete]).tolist():
        alike = np.flatnonzero(complete & (precisions == precision))
        for part in slices_by_weight(weights[alike], _DECODED_BYTES):
            yield alike[part], [decode(column.take(alike[part]), precision) for column in stored]


def decoded_pairs(
    column: pa.Array, left: Ints, right: Ints
) -> Iterator[tuple[Ints, Sketches, Sketches, Ints, Ints]]:
    """Decode pairs of rows, each sketch once for each precision at which it is compared.

    Yields the numbers of some pairs, their left and right sketches, and each pair's place in those.
    """
    stored = Stored.read(column)
    precisions = precision_of_rank(ranks(stored).take([left, right]).min(axis=0))
    for precision in np.unique(precisions).tolist():
        pairs = np.flatnonzero(precisions == precision)
        of_a, in_a = np.unique(left[pairs], return_inverse=True)
        of_b, in_b = np.unique(right[pairs], return_inverse=True)
        a, b = (decode(stored.take(rows), precision) for rows in (of_a, of_b))
        yield pairs, a, b, in_a, in_b


def merge_groups(column: pa.Array, groups: Ints, count: int) -> pa.Array:
    """Merge the sketches of each of the groups 0 to count − 1: NULL if it has only NULLs."""
    stored = Stored.read(column)
    lowest = np.full(count, EMPTY_RANK)
    np.minimum.at(lowest, groups, ranks(stored))
    return _merge_at(stored, groups, np.where(lowest == EMPTY_RANK, 0, precision_of_rank(lowest)))


def merge_rows(columns: Sequence[pa.Array]) -> pa.Array:
    """Merge the sketches, and arrays of sketches, of each row: NULL if it has only NULLs."""
    count = len(columns[0])
    sketches = [as_binary(one.flatten() if is_list(one) else one) for one in columns]
    owners = [list_owners(one) if is_list(one) else np.arange(count) for one in columns]
    return merge_groups(pa.concat_arrays(sketches), np.concatenate(owners), count)


def as_binary(column: pa.Array) -> pa.Array:
    """A column of sketches in the one type that all can take."""
    check_column_type(column)  # The cast would hide a wrong one.
    return column.cast(pa.large_binary())


def downsize(column: pa.Array, precisions: Ints) -> pa.Array:
    """Fold each sketch to its given precision, in canonical form. NULL stays NULL."""
    stored = Stored.read(column)
    if (coarser := ~stored.empty & (stored.precision < precisions)).any():
        raise cannot_raise_precision(stored.precision[coarser][0], precisions[coarser][0])
    return _merge_at(stored, np.arange(len(column)), np.where(stored.null, 0, precisions))


def validity(column: pa.Array) -> Bools:
    """Which rows can be decoded. NULL can."""
    valid = np.ones(len(column), bool)
    # A failure names all the rows that share its fault, so few rounds are needed.
    pending = [np.arange(len(column))]
    while pending:
        rows = pending.pop()
        try:
            stored = Stored.read(column, rows)
            parts = list(slices_by_weight(_decoded_bytes(stored), _DECODED_BYTES))
            if len(parts) > 1:
                pending += [rows[part] for part in parts]
            elif len(rows):
                decode(stored, int(precision_of_rank(ranks(stored).min())))
        except SketchError as error:
            valid[error._rows] = False
            pending.append(rows[valid[rows]])
    return valid


def empty_sketch(precision: int) -> bytes:
    """The stored bytes of a sketch of nothing."""
    return bytes(encode(Accumulator(precision, 1).sketches())[0].as_py())


def _merge_at(stored: Stored, groups: Ints, precisions: Ints) -> pa.Array:
    """Merge each group at its precision; 0 asks for NULL."""
    pieces, places, written = [pa.array([], pa.binary())], np.full(len(precisions), -1), 0
    for precision in np.unique(precisions[precisions > 0]).tolist():
        chosen = precisions == precision
        numbers = np.cumsum(chosen) - 1
        rows = np.flatnonzero(chosen[groups])
        # Ordering the rows leaves far less to do than ordering their coupons.
        rows = rows[np.argsort(groups[rows], kind="stable")]
        count = int(chosen.sum())
        pieces += _merge_ordered(stored.take(rows), numbers[groups[rows]], count, precision)
        places[chosen] = written + numbers[chosen]
        written += count
    return pa.concat_arrays(pieces).take(pa.array(places, mask=places < 0))


def _merge_ordered(stored: Stored, groups: Ints, count: int, precision: int) -> Iterator[pa.Array]:
    """Merge sketches in the order of their groups, a few megabytes of groups at a time."""
    weights = np.bincount(groups, _decoded_bytes(stored), count).astype(np.int64)
    for some in slices_by_weight(weights, _DECODED_BYTES):
        rows = slice(*np.searchsorted(groups, [some.start, some.stop]))
        accumulator = Accumulator(precision, some.stop - some.start)
        for part, sketches in decoded_at(stored.take(rows), precision):
            accumulator.add_sketches(groups[rows][part] - some.start, sketches)
        yield from (encode(batch) for _, (batch,) in results([accumulator]))


def _decoded_bytes(stored: Stored) -> Ints:
    return np.where(stored.dense, 1 << stored.precision, 4 * stored.sizes)
