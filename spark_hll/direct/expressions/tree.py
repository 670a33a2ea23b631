"""Expressions as plain trees, which the driver builds and a task evaluates.

An array of one value stands for that value in every row, so what is constant is computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import pyarrow as pa

from spark_hll.direct.expressions import operators

_Node = TypeVar("_Node")


@dataclass(frozen=True)
class Column:
    """A column of the table, or what `steps` reach in it, from struct to field by position."""

    name: str
    type: pa.DataType
    steps: tuple[int, ...] = ()

    def field(self, position: int) -> Column:
        """A field of this struct."""
        return Column(self.name, self.type[position].type, (*self.steps, position))


@dataclass(frozen=True, eq=False)
class Literal:
    """One value."""

    value: pa.Array

    @property
    def type(self) -> pa.DataType:
        return self.value.type


@dataclass(frozen=True, eq=False)
class Call:
    """A function of `operators` or `zones`."""

    function: Callable[..., pa.Array]
    arguments: tuple[Expression, ...]
    type: pa.DataType = field(default_factory=pa.bool_)
    options: dict[str, Any] = field(default_factory=dict)


Expression: TypeAlias = Column | Literal | Call

TRUE = Literal(pa.array([True]))


def negated(condition: Expression) -> Call:
    """NOT."""
    return Call(operators.negate, (condition,))


def flattened(chain: _Node, links: Callable[[_Node], Sequence[_Node] | None]) -> list[_Node]:
    """The conditions that nested ANDs, or nested ORs, join, from left to right.

    `links` gives the arguments of a node that continues the chain, and None for any other node.
    A chain can be thousands deep, so this does not recurse.
    """
    conditions, pending = [], [chain]
    while pending:
        node = pending.pop()
        if (arguments := links(node)) is None:
            conditions.append(node)
        else:
            pending += reversed(arguments)
    return conditions


def joined(function: Callable[..., pa.Array], conditions: Iterable[Expression]) -> Call:
    """`all_of` or `any_of`, kept flat so that a long chain is no deep tree."""

    def links(node: Expression) -> Sequence[Expression] | None:
        return node.arguments if isinstance(node, Call) and node.function is function else None

    chain: Expression = Call(function, tuple(conditions))
    return Call(function, tuple(flattened(chain, links)))


def compared(a: Expression, sign: str, b: Expression) -> Call:
    """A comparison by its SQL sign. Spark's order is total, so < and = serve for all."""
    function = {"=": operators.equal, "!=": operators.equal, "<=>": operators.same}.get(sign)
    call = Call(function or operators.less, (b, a) if sign in (">", "<=") else (a, b))
    return negated(call) if sign in ("!=", "<=", ">=") else call


def columns_in(*expressions: Expression) -> list[Column]:
    """The columns that these need, each once."""
    found: dict[Column, None] = {}
    for one in expressions:
        if isinstance(one, Column):
            found[one] = None
        elif isinstance(one, Call):
            found |= dict.fromkeys(columns_in(*one.arguments))
    return list(found)


def evaluate(expression: Expression, columns: Mapping[Column, pa.Array]) -> pa.Array:
    """The value in each row, or one for all."""
    if isinstance(expression, Column):
        return columns[expression]
    if isinstance(expression, Literal):
        return expression.value
    arguments = [evaluate(argument, columns) for argument in expression.arguments]
    varying = [argument for argument in arguments if len(argument) != 1]
    # The entries of a dictionary are fewer than its rows. Arrow's own functions can fail, though,
    # so they see only values that are in use.
    coded = len(varying) == 1 and pa.types.is_dictionary(varying[0].type)
    if not coded or expression.function is operators.by_arrow:
        return _apply(expression, arguments)
    (column,) = varying
    entries = pa.concat_arrays([column.dictionary, pa.nulls(1, column.type.value_type)])
    results = _apply(expression, [entries if one is column else one for one in arguments])
    return results.take(column.indices.fill_null(len(entries) - 1))


def holds(condition: Expression, columns: Mapping[Column, pa.Array], rows: int) -> pa.Array:
    """Which rows a WHERE keeps."""
    kept = evaluate(condition, columns).fill_null(False)
    return kept if len(kept) == rows else pa.repeat(kept[0], rows)


def _apply(call: Call, arguments: list[pa.Array]) -> pa.Array:
    plain = [a.dictionary_decode() if pa.types.is_dictionary(a.type) else a for a in arguments]
    if any(len(argument) != 1 for argument in plain):
        plain = [argument[0] if len(argument) == 1 else argument for argument in plain]
    return call.function(*plain, **call.options)
