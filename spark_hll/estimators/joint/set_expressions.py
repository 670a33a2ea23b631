"""Set expressions such as `((a | b) & c) - d`: which sets to estimate, and which regions to add."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np

from spark_hll.core.arrays import Bools
from spark_hll.estimators.options import MAX_SETS
from spark_hll.estimators.venn_masks import membership

MAX_EXPRESSION_LENGTH = 400
# The same as for Python's sets.
_PRECEDENCE = {"|": 1, "^": 2, "&": 3, "-": 4}
_OPERATIONS = {"&": np.logical_and, "^": np.logical_xor, "-": np.greater}

ColumnNumbers = frozenset[int]


class Segment(NamedTuple):
    """An expression, as regions of a Venn diagram."""

    sets: list[list[int]]  # For each set of the diagram, the columns whose union it is
    regions: Bools  # Whether each region belongs to the segment, in the order of `venn_masks`

    @classmethod
    def parse(cls, expression: str, columns: int) -> Segment:
        """Read an expression over this many columns, or raise with the position of the mistake."""
        union = _ExpressionParser(expression, columns).parse()
        operands = set(_operands(union))
        fewest = min([_inseparable(operands), operands], key=len)
        sets = sorted(sorted(group) for group in fewest)
        if len(sets) > MAX_SETS:
            names = ", ".join(" | ".join(ascii_lowercase[n] for n in group) for group in sets)
            raise ValueError(
                f"at most {MAX_SETS} sets can be estimated together, and {expression!r} has "
                f"{len(sets)} once its unions are merged ({names}); leave some out"
            )
        return cls(sets, _regions(union, sets))


class _Union(NamedTuple):
    """Any expression is a union, of columns and of the results of other operators."""

    columns: ColumnNumbers = frozenset()
    results: tuple[_Result, ...] = ()


class _Result(NamedTuple):
    operator: str
    left: _Union
    right: _Union


def _combined(operator: str, left: _Union, right: _Union) -> _Union:
    if operator == "|":
        return _Union(left.columns | right.columns, left.results + right.results)
    if (
        operator == "-"
        and not left.columns
        and [result.operator for result in left.results] == ["-"]
    ):
        # a − b − c is a − (b | c).
        _, left, removed = left.results[0]
        right = _combined("|", removed, right)
    return _Union(results=(_Result(operator, left, right),))


def _operands(union: _Union) -> Iterator[ColumnNumbers]:
    if union.columns:
        yield union.columns
    for _, left, right in union.results:
        yield from _operands(left)
        yield from _operands(right)


def _inseparable(operands: set[ColumnNumbers]) -> set[ColumnNumbers]:
    """The groups of columns that always occur in the same unions."""
    used: ColumnNumbers = frozenset().union(*operands)
    return {
        frozenset(n for n in used if all((n in union) == (column in union) for union in operands))
        for column in used
    }


def _regions(union: _Union, sets: Sequence[list[int]]) -> Bools:
    within = [union.columns.issuperset(group) for group in sets]
    inside: Bools = np.asarray(membership(len(sets))[:, within].any(axis=1))
    for operator, left, right in union.results:
        inside |= _OPERATIONS[operator](_regions(left, sets), _regions(right, sets))
    return inside


class _ExpressionParser:
    """Precedence climbing over the characters that are not blank."""

    def __init__(self, expression: str, columns: int) -> None:
        if not isinstance(expression, str):
            raise TypeError(
                f"the expression comes first, as text such as '(a | b) - c', not {expression!r:.60}"
            )
        if len(expression) > MAX_EXPRESSION_LENGTH:
            raise ValueError(
                f"an expression has at most {MAX_EXPRESSION_LENGTH} characters, "
                f"not {len(expression):,}"
            )
        if not 1 <= columns <= len(ascii_lowercase):
            raise ValueError(f"an expression takes 1 to 26 sketch columns, not {columns}")
        self._expression, self._letters = expression, ascii_lowercase[:columns]
        self._positions = [
            position for position, char in enumerate(expression) if not char.isspace()
        ]

    def parse(self) -> _Union:
        union = self._operation()
        if self._positions:
            raise self._unexpected("one of | & - ^")
        return union

    def _operation(self, above: int = 0) -> _Union:
        left = self._operand()
        while _PRECEDENCE.get(self._next, 0) > above:
            operator = self._take()
            left = _combined(operator, left, self._operation(_PRECEDENCE[operator]))
        return left

    def _operand(self) -> _Union:
        if self._next in set(self._letters):
            return _Union(frozenset([self._letters.index(self._take())]))
        if self._next != "(":
            raise self._unexpected(f"( or the letter of a column ({', '.join(self._letters)})")
        self._take()
        inner = self._operation()
        if self._next != ")":
            raise self._unexpected("one of | & - ^ )")
        self._take()
        return inner

    @property
    def _next(self) -> str:
        return self._expression[self._positions[0]] if self._positions else ""

    def _take(self) -> str:
        return self._expression[self._positions.pop(0)]

    def _unexpected(self, wanted: str) -> ValueError:
        position = self._positions[0] if self._positions else len(self._expression)
        found = f"has {self._next!r}" if self._positions else "ends"
        return ValueError(
            f"the expression {self._expression!r} {found} at position {position + 1}, where it "
            f"needs {wanted}; the letters stand for the columns in order, as in '(a | b) - c'"
        )
