"""Take a pyarrow expression apart.

An expression has no accessors, but it pickles as an Arrow file: its schema's metadata lists the
nodes in order, and its columns hold the literals and options.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from spark_hll.direct.expressions.tree import flattened

# `Schema.metadata` is a dict, which would drop the keys that repeat.
_ENTRY = re.compile(r"\n(\w+): '(.*?)'(?=\n\w+: '|\Z)", re.DOTALL)


class Name(NamedTuple):
    """A column, or the way to a nested field."""

    parts: tuple[str, ...]


class Function(NamedTuple):
    """A call, with the stretch of the entries that it takes up."""

    name: str
    arguments: list[Node]
    options: Any
    span: slice


# An array is a literal.
Node: TypeAlias = Name | Function | pa.Array


class Syntax:
    """The tree of an expression, from `root` down."""

    def __init__(self, expression: Any) -> None:
        self._load, (stored,) = expression.__reduce__()
        file = pa.ipc.open_file(stored)
        self._values = file.get_batch(0)
        listed = file.schema.to_string(truncate_metadata=False).rpartition("-- schema metadata --")
        self._entries: list[tuple[str, str]] = _ENTRY.findall(listed[2])
        self.root = self._parse()

    def expression(self, call: Function) -> Any:
        """A call as a pyarrow expression of its own."""
        schema = pa.schema([*self._values.schema], pa.KeyValueMetadata(self._entries[call.span]))
        sink = pa.BufferOutputStream()
        with pa.ipc.new_file(sink, schema) as writer:
            writer.write_batch(self._values)
        return self._load(sink.getvalue())

    def _parse(self) -> Node:
        """With a stack, because a list of a thousand filters is a tree of that depth."""
        open_calls = [Function("", [], None, slice(0))]
        entries = enumerate(self._entries)
        for place, (kind, text) in entries:
            call = open_calls[-1]
            if kind == "call":
                open_calls.append(Function(text, [], None, slice(place, None)))
            elif kind == "options":
                open_calls[-1] = call._replace(options=self._values.column(int(text)))
            elif kind == "end":
                open_calls.pop()
                open_calls[-1].arguments.append(
                    call._replace(span=slice(call.span.start, place + 1))
                )
            elif kind == "literal":
                call.arguments.append(self._values.column(int(text)))
            elif kind == "nested_field_ref":
                call.arguments.append(Name(tuple(next(entries)[1][1] for _ in range(int(text)))))
            else:
                call.arguments.append(Name((text,)))
        return open_calls[0].arguments[0]


def operands(chain: Function) -> list[Node]:
    """The conditions that a chain of ANDs, or of ORs, joins."""

    def links(node: Node) -> Sequence[Node] | None:
        return node.arguments if isinstance(node, Function) and node.name == chain.name else None

    return flattened(chain, links)


def names_in(node: Node) -> Iterator[Name]:
    """The names at any depth."""
    if isinstance(node, Name):
        yield node
    elif isinstance(node, Function):
        for argument in node.arguments:
            yield from names_in(argument)
