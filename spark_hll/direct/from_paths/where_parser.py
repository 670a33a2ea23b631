"""Parse the `where` of `sketch_parquet` into a tree.

A pyarrow expression has no accessors, but it pickles as an Arrow file. The metadata of that file's
schema lists the nodes in order, and its columns hold the literals and the options of functions.
"""

from __future__ import annotations

import re
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# We parse the printed schema, because `Schema.metadata` is a dict and drops repeated keys.
_ENTRY = re.compile(r"\n(\w+): '(.*?)'(?=\n\w+: '|\Z)", re.DOTALL)


class FunctionCall(NamedTuple):
    """A call of an Arrow function. `span` says which metadata entries describe it."""

    name: str
    arguments: list[Node]
    options: Any
    span: slice

    def arguments_if_same(self, node: Node) -> list[Node] | None:
        """The arguments of `node`, if it calls the same function, as in a chain of ANDs."""
        return node.arguments if isinstance(node, FunctionCall) and node.name == self.name else None


# A list of names is a column or a nested field, and an array is a literal.
Node: TypeAlias = FunctionCall | list[str] | pa.Array


class ParsedWhere:
    """A pyarrow expression, or the `filters` lists of pandas, as a tree under `root`."""

    def __init__(self, where: Any) -> None:
        if not isinstance(where, pc.Expression | list):
            raise TypeError(
                "where must be a pyarrow expression, such as pc.field('year') >= 2024, or a list "
                f"such as [('year', '>=', 2024)], not {type(where).__name__}"
            )
        expression = pq.filters_to_expression(_huge_integers_as_decimals(where))
        self._unpickle, (pickled,) = expression.__reduce__()
        file = pa.ipc.open_file(pickled)
        self._values = file.get_batch(0)
        printed = file.schema.to_string(truncate_metadata=False).rpartition("-- schema metadata --")
        self._entries: list[tuple[str, str]] = _ENTRY.findall(printed[2])
        # Each column that it names, by the position of its entry.
        self.columns: dict[int, list[str]] = {}
        self.root = self._parse()

    def subexpression(self, call: FunctionCall) -> tuple[Any, list[str]]:
        """One call as a pyarrow expression, and the top-level columns that it reads."""
        schema = pa.schema([*self._values.schema], pa.KeyValueMetadata(self._entries[call.span]))
        sink = pa.BufferOutputStream()
        with pa.ipc.new_file(sink, schema) as writer:
            writer.write_batch(self._values)
        positions = self.columns.keys() & range(call.span.start, call.span.stop)
        names = {self.columns[position][0] for position in positions}
        return self._unpickle(sink.getvalue()), sorted(names)

    def _parse(self) -> Node:
        # No recursion: a list of a thousand filters is a tree of that depth.
        open_calls = [FunctionCall("", [], None, slice(0))]
        entries = enumerate(self._entries)
        for position, (tag, text) in entries:
            call = open_calls[-1]
            if tag == "call":
                open_calls.append(FunctionCall(text, [], None, slice(position, None)))
            elif tag == "options":
                open_calls[-1] = call._replace(options=self._values.column(int(text)))
            elif tag == "end":
                closed = open_calls.pop()._replace(span=slice(call.span.start, position + 1))
                open_calls[-1].arguments.append(closed)
            elif tag == "literal":
                call.arguments.append(self._values.column(int(text)))
            else:
                # A nested field's entry has the number of its names, and those entries follow.
                is_nested = tag == "nested_field_ref"
                parts = [next(entries)[1][1] for _ in range(int(text))] if is_nested else [text]
                self.columns[position] = parts
                call.arguments.append(parts)
        return open_calls[0].arguments[0]


def _huge_integers_as_decimals(where: Any) -> Any:
    """Arrow refuses a Python integer beyond bigint, although an unsigned column can hold it."""
    if isinstance(where, list | tuple | set | frozenset):
        return (tuple if isinstance(where, tuple) else list)(map(_huge_integers_as_decimals, where))
    return Decimal(where) if isinstance(where, int) and not -(2**63) <= where < 2**63 else where
