"""The common scheme of several sketches: the lowest non-empty one, or else the highest.

Sketches of two formats are not compatible, because the same key has a different hash in each. The
exception is an empty native sketch, which we use in place of NULL and of a missing row.
"""

from functools import cache

import numpy as np

from spark_hll.core.arrays import Bools, Ints, distinct_values
from spark_hll.core.formats.binary_column import SketchError
from spark_hll.core.formats.registry import NO_SCHEME, code_of, scheme_of

# A state is `2 * code` for a non-empty sketch, and one more for an empty one.
_NULL = 2 * NO_SCHEME + 1


def common_scheme_by_group(codes: Ints, empty: Bools, groups: Ints, count: int) -> Ints:
    """The code of each of the groups 0 to count − 1: NO_SCHEME if it has only NULLs."""
    states, common = 2 * codes + empty, np.full(count, _NULL)
    for state in distinct_values(states):
        chosen = groups[states == state]
        before = common[chosen]
        for other in distinct_values(before):
            common[chosen[before == other]] = _common_state(state, other)
    return np.asarray(common >> 1)


def common_scheme_by_row(codes: list[Ints], empty: list[Bools]) -> Ints:
    """The code of each row of several columns."""
    if len(codes) == 1:
        return codes[0]
    count = len(codes[0])
    rows = np.tile(np.arange(count), len(codes))
    return common_scheme_by_group(np.concatenate(codes), np.concatenate(empty), rows, count)


def mixed_formats(first: str, second: str) -> SketchError:
    """The error for sketches of two formats."""
    first, second = sorted([first, second])
    return SketchError(
        f"a {first} sketch is not compatible with a {second} sketch, because the two hash keys "
        "differently; build both from the keys in one format, with hll.sketch(…, format=…)"
    )


@cache
def _common_state(first: int, second: int) -> int:
    states = [state for state in (first, second) if state != _NULL]
    if len(states) < 2:
        return max(first, second)
    a, b = (scheme_of(state >> 1) for state in states)
    if a.name != b.name:
        native = min(states)
        if scheme_of(native >> 1).is_foreign or not native & 1:
            raise mixed_formats(a.name, b.name)
        return max(states)
    filled = [state for state in states if not state & 1]
    if len(filled) == 2:
        return 2 * code_of(a.common_scheme(b))
    return filled[0] if filled else max(states)
