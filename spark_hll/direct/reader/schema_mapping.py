"""Find a table's columns in one file, and give them the types and values that Spark would read."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from spark_hll.core.arrow_buffers import is_bytes
from spark_hll.direct.expressions.tree import Column
from spark_hll.direct.reader.footers import Footer, rebase_mode
from spark_hll.direct.scan_spec import Field, Rules, Scan
from spark_hll.workers.fallback import NeedsSpark

_FIELD_ID = b"PARQUET:field_id"
# Before these, Spark 2's calendar and time zones differ from today's.
_FIRST_SAFE_DAY, _FIRST_SAFE_MICROS = -141_427, -2_208_988_800_000_000
# Families of types that Parquet stores alike, and those that are read as another without loss.
_SHARE_STORAGE = {"integer", "decimal", "date", "timestamp", "time", "duration"}
_CONVERSIONS = {
    *(("integer", wider) for wider in ("float", "decimal", "duration")),
    ("float", "integer"),
    ("date", "timestamp"),
}


class Match(NamedTuple):
    """A field of the table, found in a file.

    Attributes
    ----------
    stored
        The file's field.
    leaf
        The number of the first leaf column in it.
    children
        The match for each of the field's children, or None where the file lacks it.
    calendar
        How Spark treats its early dates and times.
    """

    field: Field
    stored: pa.Field
    leaf: int
    children: tuple[Match | None, ...]
    calendar: str = "CORRECTED"

    def walk(self) -> Iterator[Match]:
        """The parts of it that are read from one leaf column each."""
        found = list(filter(None, self.children))
        if not found:
            yield self  # Of a struct, any leaf tells where it is NULL.
        for child in found:
            yield from child.walk()


class Layout:
    """Where the columns of a scan lie in one file.

    Attributes
    ----------
    constants
        The one value of each column that the file lacks, or that its partition gives.
    paths
        For each other column, the matches from the top of the schema down to it.
    """

    def __init__(self, scan: Scan, footer: Footer, partition: dict[str, pa.Array]) -> None:
        matcher = _Matcher(footer, scan.rules)
        self.constants: dict[Column, pa.Array] = {}
        self.paths: dict[Column, list[Match]] = {}
        for column in scan.columns:
            if column.name in partition:
                self.constants[column] = partition[column.name]
                continue
            field = scan.fields[column.name]
            path = [matcher.find(_only(field, column.steps), list(footer.schema), 0)]
            while path[-1] and len(path) <= len(column.steps):
                path += path[-1].children
            if path[-1]:
                self.paths[column] = list(filter(None, path))
            elif len(path) == 1 and field.default is not None:
                self.constants[column] = field.default
            else:
                self.constants[column] = pa.nulls(1, column.type)

    @property
    def leaves(self) -> list[int]:
        """The numbers of the leaf columns to read."""
        return sorted({part.leaf for path in self.paths.values() for part in path[-1].walk()})

    def columns(self, batch: pa.RecordBatch) -> dict[Column, pa.Array]:
        """Each column, from a batch of the leaves. Strings may still be dictionaries."""
        columns = dict(self.constants)
        for column, path in self.paths.items():
            values = batch.column(path[0].stored.name)
            for match in path[1:]:
                values = _child(values, match)
            columns[column] = conformed(values, path[-1])
        return columns


class _Matcher:
    """Finds fields in one file: by id where both have ids, and otherwise by name."""

    def __init__(self, footer: Footer, rules: Rules) -> None:
        self._metadata, self._schema, self._rules = footer.metadata, footer.schema, rules

    def find(self, field: Field, among: Sequence[pa.Field], first_leaf: int) -> Match | None:
        places = self._places(field, among)
        if len(places) > 1:
            raise NeedsSpark(f"it has two columns that stand for {among[places[0]].name!r}")
        if not places:
            return None
        leaf = first_leaf + sum(map(_leaf_count, among[: places[0]]))
        return self._match(field, among[places[0]], leaf)

    def _places(self, field: Field, among: Sequence[pa.Field]) -> list[int]:
        if field.id is not None and any(map(_has_id, self._schema)):
            return [place for place, stored in enumerate(among) if _id(stored) == field.id]
        if field.names is None:
            raise NeedsSpark("it has no field ids, by which the table names its columns")
        names = [stored.name for stored in among]
        exact = [place for place, name in enumerate(names) if name in field.names]
        if exact or self._rules.case_sensitive:
            return exact
        lowered = [name.lower() for name in field.names]
        return [place for place, name in enumerate(names) if name.lower() in lowered]

    def _match(self, field: Field, stored: pa.Field, leaf: int) -> Match | None:
        if types.is_null(stored.type):
            # It is there, so a default does not apply.
            return None if field.children else Match(field, stored, leaf, ())
        _check_type(stored, field.type)
        inner = _children(stored)
        if types.is_list(field.type):
            return Match(field, stored, leaf, (self._match(field.children[0], inner[0], leaf),))
        if types.is_struct(field.type):
            children = tuple(self.find(child, inner, leaf) for child in field.children)
            bare = not any(self._places(child, inner) for child in field.children)
            if bare and self._rules.nulls_bare_structs:
                return None
            return Match(field, stored, leaf, children)
        return Match(field, stored, leaf, (), self._calendar(stored, field.type, leaf))

    def _calendar(self, stored: pa.Field, wanted: pa.DataType, leaf: int) -> str:
        if not (types.is_date(stored.type) or (types.is_timestamp(wanted) and wanted.tz)):
            return "CORRECTED"
        int96 = self._metadata.schema.column(leaf).physical_type == "INT96"
        foreign = not (self._metadata.created_by or "").startswith("parquet-mr")
        if int96 and foreign and self._rules.converts_int96:
            raise NeedsSpark("spark.sql.parquet.int96TimestampConversion changes its timestamps")
        return rebase_mode(self._metadata, self._rules, int96)


def conformed(values: pa.Array, match: Match | None, kind: pa.DataType = None) -> pa.Array:
    """A file's values in the table's type; NULLs of that `kind` where nothing matched."""
    kind = match.field.type if match else kind
    if match is None or types.is_null(values.type):
        return pa.nulls(len(values), kind)
    if isinstance(values.type, pa.BaseExtensionType):
        values = values.storage
    if types.is_dictionary(values.type):
        return pa.DictionaryArray.from_arrays(
            values.indices, conformed(values.dictionary, match), safe=False
        )
    if types.is_struct(kind):
        children = [
            conformed(_child(values, child) if child else values, child, field.type)
            for child, field in zip(match.children, kind, strict=True)
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=values.is_null())
    if types.is_list(kind):
        offsets = np.append(0, np.cumsum(values.value_lengths().fill_null(0))).astype(np.int32)
        elements = conformed(values.flatten(), match.children[0], kind.value_type)
        return pa.ListArray.from_arrays(offsets, elements, mask=values.is_null())
    if match.calendar != "CORRECTED":
        _refuse_ancient(values, match)
    if values.type == kind:
        return values
    if is_bytes(kind):  # Spark does not ask whether a string is valid UTF-8.
        return pa.concat_arrays([values]).cast(pa.binary()).view(kind)
    if types.is_timestamp(values.type) and types.is_integer(kind):
        return values.view(kind)
    return values.cast(kind)


def _only(field: Field, steps: tuple[int, ...]) -> Field:
    """A struct without the fields that lie off the way."""
    if not steps:
        return field
    return field._replace(children=(_only(field.children[steps[0]], steps[1:]),))


def _child(struct: pa.Array, match: Match) -> pa.Array:
    return struct.flatten()[struct.type.get_field_index(match.stored.name)]


def _children(stored: pa.Field) -> list[pa.Field]:
    kind = getattr(stored.type, "storage_type", stored.type)
    return [kind.field(index) for index in range(kind.num_fields)]


def _leaf_count(stored: pa.Field) -> int:
    return sum(map(_leaf_count, _children(stored))) or 1


def _id(stored: pa.Field) -> int:
    return int((stored.metadata or {}).get(_FIELD_ID, -1))


def _has_id(stored: pa.Field) -> bool:
    return _id(stored) >= 0 or any(map(_has_id, _children(stored)))


def _check_type(stored: pa.Field, wanted: pa.DataType) -> None:
    """Accept only casts that keep every value or else fail."""
    kind = getattr(stored.type, "storage_type", stored.type)
    held, asked = _family(kind), _family(wanted)
    rounds = held == asked == "float" and kind.bit_width > wanted.bit_width
    needs_zone = held == "date" and asked == "timestamp" and wanted.tz
    as_nanos = held == "timestamp" and kind.unit == "ns" and wanted == pa.int64()
    if as_nanos or (
        (held == asked or (held, asked) in _CONVERSIONS) and not (rounds or needs_zone)
    ):
        return
    clash = f"its column {stored.name!r} holds {kind}, but other files hold {wanted}"
    if {held, asked} <= _SHARE_STORAGE or {held, asked} == {"decimal", "bytes"}:
        raise NeedsSpark(clash)  # Spark may take the stored numbers or bytes as they are.
    raise TypeError(f"{clash}; cast them to one type with Spark and use hll.sketch")


def _family(kind: pa.DataType) -> str:
    if is_bytes(kind):
        return "bytes"
    if types.is_integer(kind) or types.is_floating(kind):
        return "integer" if types.is_integer(kind) else "float"
    return re.split(r"[^a-z]", str(kind))[0]


def _refuse_ancient(values: pa.Array, match: Match) -> None:
    is_date = types.is_date(values.type)
    ticks = values.view(pa.int32()) if is_date else values.cast(match.field.type).view(pa.int64())
    if (pc.min(ticks).as_py() or 0) < (_FIRST_SAFE_DAY if is_date else _FIRST_SAFE_MICROS):
        raise NeedsSpark(
            f"its column {match.stored.name!r} holds very early dates, which may be in Spark's "
            "legacy calendar"
        )
