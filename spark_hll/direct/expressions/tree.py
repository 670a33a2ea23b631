"""Expressions as plain trees, which the driver builds and a task evaluates.

An array of length 1 stands for that value in every row, so a constant is computed only once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import pyarrow as pa

from spark_hll.direct.expressions import operators

_Node = TypeVar("_Node")


@dataclass(frozen=True)
class ColumnRef:
    """A column of the table, or a nested field: `steps` are its positions in each struct."""

    name: str
    type: pa.DataType
    steps: tuple[int, ...] = ()

    def field(self, position: int) -> ColumnRef:
        """A field of this struct."""
        return ColumnRef(self.name, self.type[position].type, (*self.steps, position))


@dataclass(frozen=True, eq=False)
class Literal:
    """One value."""

    value: pa.Array

    @property
    def type(self) -> pa.DataType:
        return self.value.type


@dataclass(frozen=True, eq=False)
class Call:
    """A function of `operators` or `timezones`."""

    function: Callable[..., pa.Array]
    arguments: tuple[Expression, ...]
    type: pa.DataType = field(default_factory=pa.bool_)
    options: dict[str, Any] = field(default_factory=dict)


Expression: TypeAlias = ColumnRef | Literal | Call

TRUE = Literal(pa.array([True]))


def negated(condition: Expression) -> Call:
    """NOT."""
    return Call(operators.negate, (condition,))


def flattened(root: _Node, operands_of: Callable[[_Node], Sequence[_Node] | None]) -> list[_Node]:
    """The leaves of nested ANDs or ORs, which can be too deep to recurse. A leaf has None."""
    leaves, pending = [], [root]
    while pending:
        if (operands := operands_of(node := pending.pop())) is None:
            leaves.append(node)
        pending += reversed(operands or ())
    return leaves


def joined(function: Callable[..., pa.Array], conditions: Iterable[Expression]) -> Call:
    """`all_of` or `any_of`, kept flat so that a long chain does not become a deep tree."""
    operands: list[Expression] = []
    for term in conditions:
        nested = term.arguments if isinstance(term, Call) and term.function is function else None
        operands += [term] if nested is None else nested
    return Call(function, tuple(operands))


def compared(a: Expression, sign: str, b: Expression) -> Call:
    """A comparison by its SQL sign. Spark's order is total, so < and = can express them all."""
    function = {"=": operators.equal, "!=": operators.equal, "<=>": operators.same}.get(sign)
    call = Call(function or operators.less, (b, a) if sign in (">", "<=") else (a, b))
    return negated(call) if sign in ("!=", "<=", ">=") else call


def columns_in(*expressions: Expression) -> list[ColumnRef]:
    """The columns that the expressions use, without repeats."""
    found: dict[ColumnRef, None] = {}
    for expression in expressions:
        if isinstance(expression, ColumnRef):
            found[expression] = None
        elif isinstance(expression, Call):
            found |= dict.fromkeys(columns_in(*expression.arguments))
    return list(found)


def evaluate(expression: Expression, columns: Mapping[ColumnRef, pa.Array]) -> pa.Array:
    """The value in each row, or a single value for all rows."""
    if isinstance(expression, ColumnRef):
        return columns[expression]
    if isinstance(expression, Literal):
        return expression.value
    arguments = [evaluate(argument, columns) for argument in expression.arguments]
    varying = [argument for argument in arguments if len(argument) != 1]
    # For a dictionary column, evaluate each entry once. Not so for a user's pyarrow expression,
    # which could fail on an entry that no row uses.
    is_encoded = len(varying) == 1 and pa.types.is_dictionary(varying[0].type)
    if not is_encoded or expression.function is operators.by_arrow:
        return _apply(expression, arguments)
    (column,) = varying
    entries = pa.concat_arrays([column.dictionary, pa.nulls(1, column.type.value_type)])
    results = _apply(expression, [entries if array is column else array for array in arguments])
    return results.take(column.indices.fill_null(len(entries) - 1))


def holds(condition: Expression, columns: Mapping[ColumnRef, pa.Array], rows: int) -> pa.Array:
    """Which rows a WHERE keeps."""
    kept = evaluate(condition, columns).fill_null(False)
    return kept if len(kept) == rows else pa.repeat(kept[0], rows)


def _apply(call: Call, arguments: list[pa.Array]) -> pa.Array:
    plain = [a.dictionary_decode() if pa.types.is_dictionary(a.type) else a for a in arguments]
    if any(len(argument) != 1 for argument in plain):
        plain = [argument[0] if len(argument) == 1 else argument for argument in plain]
    return call.function(*plain, **call.options)
