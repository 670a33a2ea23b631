"""Arrow columns of stored sketches: NULLs, mixed schemes and bounded memory, handled once."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from spark_hll.core.accumulator import Accumulator, results
from spark_hll.core.arrays import Bools, Ints, distinct_values, slices_by_weight, stable_order
from spark_hll.core.arrow_buffers import is_list, list_owners
from spark_hll.core.formats import (
    NO_SCHEME,
    SketchError,
    Stored,
    check_column_type,
    code_of,
    common_scheme_by_group,
    common_scheme_by_row,
    decode,
    encode,
    scheme_of,
)
from spark_hll.core.formats.registry import at_precision
from spark_hll.core.registers import DEFAULT_PRECISION, cannot_raise_precision
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketches import Sketches

# Decoded sketches of this size stay in the CPU's cache.
_DECODED_BYTES = 4 << 20
# The solvers have a cost for each batch, and gain more from twice as many than the cache loses.
_ESTIMATED_BYTES = 8 << 20

# Spark finds the precision at which sketches of ours meet as their lowest rank. An empty sketch
# ranks at EMPTY_RANK − p: above all others, and among the empty ones the most precise comes first.
EMPTY_RANK = 64


def precision_of_rank(ranks: Ints) -> Ints:
    """The precision that a rank stands for. Nothing but NULLs gives the default."""
    precisions = np.minimum(ranks, EMPTY_RANK - ranks)
    return np.where(precisions == 0, DEFAULT_PRECISION, precisions)


def decoded_at(stored: Stored, scheme: Scheme) -> Iterator[tuple[slice, Sketches]]:
    """Decode in one scheme, a few megabytes at a time."""
    for part in slices_by_weight(_decoded_bytes(stored), _DECODED_BYTES):
        yield part, decode(stored.take(part), scheme)


def decoded_rows(columns: Sequence[pa.Array]) -> Iterator[tuple[Ints, list[Sketches]]]:
    """Yield the rows that have no NULL, in batches: their numbers, and each column's sketches.

    A row's sketches are folded to the scheme in which they meet, which the whole batch shares.
    """
    stored = [Stored.read(column) for column in columns]
    codes = common_scheme_by_row(
        [column.codes for column in stored], [column.empty for column in stored]
    )
    complete = ~np.any([column.null for column in stored], axis=0)
    weights = np.max([_decoded_bytes(column) for column in stored], axis=0)
    for code in distinct_values(codes[complete]):
        alike, scheme = np.flatnonzero(complete & (codes == code)), scheme_of(code)
        least = 0 if scheme.collisions else 1 << scheme.precision
        for part in slices_by_weight(np.maximum(weights[alike], least), _ESTIMATED_BYTES):
            rows = alike[part]
            yield rows, [decode(column.take(rows), scheme).for_estimates() for column in stored]


def decoded_pairs(
    column: pa.Array, left: Ints, right: Ints
) -> Iterator[tuple[Ints, Sketches, Sketches, Ints, Ints]]:
    """Decode pairs of rows, each sketch once for each scheme in which it is compared.

    Yields the numbers of some pairs, their left and right sketches, and each pair's place in those.
    """
    stored = Stored.read(column)
    codes = common_scheme_by_row(
        [stored.codes[left], stored.codes[right]], [stored.empty[left], stored.empty[right]]
    )
    for code in distinct_values(codes):
        pairs = np.flatnonzero(codes == code)
        of_a, in_a = np.unique(left[pairs], return_inverse=True)
        of_b, in_b = np.unique(right[pairs], return_inverse=True)
        a, b = (decode(stored.take(rows), scheme_of(code)).for_estimates() for rows in (of_a, of_b))
        yield pairs, a, b, in_a, in_b


def merge_groups(column: pa.Array, groups: Ints, count: int) -> pa.Array:
    """Merge the sketches of each of the groups 0 to count − 1: NULL if it has only NULLs."""
    stored = Stored.read(column)
    return _merge_at(
        stored, groups, common_scheme_by_group(stored.codes, stored.empty, groups, count)
    )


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
    # An empty sketch of ours may stand among another system's, whose precisions go higher.
    precisions = np.where(stored.is_foreign, precisions, precisions.clip(max=Scheme.precisions[-1]))
    wishes, which = np.unique(stored.codes << 8 | precisions, return_inverse=True)
    codes = [
        code and code_of(at_precision(scheme_of(code), precision))
        for code, precision in (divmod(wish, 1 << 8) for wish in wishes.tolist())
    ]
    return _merge_at(stored, np.arange(len(column)), np.array(codes, np.int64)[which])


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
            if len(codes := distinct_values(stored.codes)) > 1:
                pending += [rows[stored.codes == code] for code in codes]
            elif len(parts) > 1:
                pending += [rows[part] for part in parts]
            elif len(rows):
                decode(stored, scheme_of(codes[0]))
        except SketchError as error:
            valid[error._rows] = False
            pending.append(rows[valid[rows]])
    return valid


def empty_sketch(scheme: Scheme) -> bytes:
    """The stored bytes of a sketch of nothing."""
    return bytes(encode(Accumulator(scheme, 1).sketches())[0].as_py())


def by_scheme(codes: Ints, make: Callable[[Bools, Scheme], Iterable[pa.Array]]) -> pa.Array:
    """A column of sketches, those of each scheme made at once. NO_SCHEME asks for NULL."""
    pieces, places, written = [pa.array([], pa.binary())], np.full(len(codes), -1), 0
    found = distinct_values(codes)
    for code in (code for code in found if code != NO_SCHEME):
        chosen = codes == code
        pieces += make(chosen, scheme_of(code))
        places[chosen] = written + np.arange(chosen.sum())
        written += int(chosen.sum())
    column = pa.concat_arrays(pieces)
    is_in_order = len(found) == 1 and written
    return column if is_in_order else column.take(pa.array(places, mask=places < 0))


def _merge_at(stored: Stored, groups: Ints, codes: Ints) -> pa.Array:
    """Merge each group in the scheme of its code."""

    def merged(chosen: Bools, scheme: Scheme) -> Iterator[pa.Array]:
        numbers, rows = np.cumsum(chosen) - 1, np.flatnonzero(chosen[groups])
        # Ordering the rows leaves far less to do than ordering their coupons.
        rows = rows[stable_order(groups[rows])]
        return _merge_ordered(stored.take(rows), numbers[groups[rows]], int(chosen.sum()), scheme)

    return by_scheme(codes, merged)


def _merge_ordered(stored: Stored, groups: Ints, count: int, scheme: Scheme) -> Iterator[pa.Array]:
    """Merge sketches in the order of their groups, a few megabytes of groups at a time."""
    weights = np.bincount(groups, _decoded_bytes(stored), count).astype(np.int64)
    for some in slices_by_weight(weights, _DECODED_BYTES):
        rows = slice(*np.searchsorted(groups, [some.start, some.stop]))
        accumulator = Accumulator(scheme, some.stop - some.start)
        for part, sketches in decoded_at(stored.take(rows), scheme):
            accumulator.add_sketches(groups[rows][part] - some.start, sketches)
        yield from (encode(batch) for _, (batch,) in results([accumulator]))


def _decoded_bytes(stored: Stored) -> Ints:
    return np.where(stored.dense, 1 << stored.precision, 4 * stored.sizes)
