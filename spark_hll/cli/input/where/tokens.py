"""Split a SQL condition into tokens, nested by brackets and by CASE. Spark checks the grammar."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<space>(?:\s|--[^\n]*|/\*.*?\*/)*)(?:
        (?P<string>r'[^']*'|r"[^"]*"|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?(?:bd|[dflsy])?(?!\w))
      | (?P<name>`(?:[^`]|``)*`|\w+)
      | (?P<symbol><=>|<<|>>>?|[<>=!]=|<>|![<>]|[-=]>|\S)
      | \Z)""",
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)
_CLOSED_BY = {"(": ")", "[": "]", "case": "end"}


class Token(NamedTuple):
    """A `string`, `number`, `name` or `symbol`, or a `group` of tokens that `text` opens."""

    kind: str
    text: str
    space: str = " "
    inner: Sequence[Token] = ()

    def __str__(self) -> str:
        closing = f" {_CLOSED_BY[self.word]}" if self.kind == "group" else ""
        return f"{self.space}{self.text}{joined(self.inner)}{closing}"

    @property
    def word(self) -> str:
        """For comparing with keywords, which are never in backticks."""
        return self.text.lower()

    @property
    def name(self) -> str:
        """Without its backticks."""
        return self.text[1:-1].replace("``", "`") if self.text[0] == "`" else self.text


def tokens_of(sql: str) -> list[Token]:
    """The top-level tokens. A bracket or a CASE that is never closed stays a plain token."""
    tokens: list[Token] = []
    opened: list[int] = []
    for found in _TOKEN.finditer(sql):
        if (kind := found.lastgroup) in (None, "space"):
            continue
        token = Token(str(kind), found[str(kind)], " " if found["space"] else "")
        if opened and token.word == _CLOSED_BY[tokens[opened[-1]].word]:
            start = opened.pop()
            tokens[start:] = [tokens[start]._replace(kind="group", inner=tokens[start + 1 :])]
            continue
        if token.word in _CLOSED_BY:
            opened.append(len(tokens))
        tokens.append(token)
    return tokens


def joined(tokens: Sequence[Token]) -> str:
    """The SQL of these tokens, without its comments."""
    return "".join(map(str, tokens))


def is_column(tokens: Sequence[Token], index: int) -> bool:
    """Whether a token can name a column: it is a name, but not that of a function or a field."""
    before, after = tokens[index - 1 : index], tokens[index + 1 : index + 2]
    is_call, is_field = after and after[0].text == "(", before and before[0].text == "."
    return tokens[index].kind == "name" and not is_call and not is_field


def column_names(tokens: Sequence[Token]) -> Iterator[str]:
    """Every name at any depth that may be a column's. Keywords are among them."""
    for index, token in enumerate(tokens):
        yield from [token.name] if is_column(tokens, index) else column_names(token.inner)
