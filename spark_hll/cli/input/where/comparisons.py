"""Find the comparisons among the tokens of one level of brackets."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from spark_hll.cli.input.where.tokens import Token, joined

_ENDS_AN_OPERAND = "or is like ilike rlike regexp when then else as from , ! -> =>"
# Each token of one level gets a letter, so that a pattern can find the comparisons.
LETTERS = {
    **dict.fromkeys(["=", "==", "!=", "<>", "<=>", "<", "<=", ">", ">=", "!<", "!>"], "="),
    **dict.fromkeys(_ENDS_AN_OPERAND.split(), ";"),
    **{"and": "&", "between": "B", "in": "I", "not": "N"},
}
_COMPARISON = re.compile(r"(o+)(?:(=)(o+)|N?B(o+)&(o+)|N?I(o))")

Operand = Sequence[Token]


class Comparison(NamedTuple):
    """The first operand is the left one. Only IN has more than two."""

    operator: str
    operands: list[Operand]

    def sql(self, render: Callable[[Operand], str] = joined) -> str:
        left, *others = map(render, self.operands)
        listed = f"({','.join(others)})" if self.operator == "IN" else others[0]
        return f"({left} {self.operator} {listed})"


def comparisons_in(tokens: Sequence[Token]) -> Iterator[tuple[slice, list[Comparison], bool]]:
    """The tokens of each test, its comparisons, and whether it is negated. The last comes first."""
    letters = "".join(LETTERS.get(token.word, "o") for token in tokens)
    for found in reversed(list(_COMPARISON.finditer(letters))):
        yield slice(*found.span()), _comparisons(found, tokens), "N" in found[0]


def _comparisons(found: re.Match[str], tokens: Sequence[Token]) -> list[Comparison]:
    """BETWEEN gives two. For a subquery after IN, that subquery is the second operand."""
    left, operator, right, low, high, listed = (tokens[slice(*found.span(n))] for n in range(1, 7))
    if operator:
        return [Comparison(operator[0].text, [left, right])]
    if low:
        return [Comparison(">=", [left, low]), Comparison("<=", [left, high])]
    items = listed[0].inner
    commas = "".join("," if token.text == "," else "o" for token in items)
    values = [items[slice(*value.span())] for value in re.finditer("o+", commas)]
    return [Comparison("IN", [left, *values])] if values else []
