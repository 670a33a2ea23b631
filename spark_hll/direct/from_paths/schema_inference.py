"""The columns of a set of files, as Spark would infer them from their footers."""

import json
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa
from pyarrow import types
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from spark_hll.core.arrow_buffers import is_bytes
from spark_hll.direct.reader.footers import Footer
from spark_hll.direct.reader_settings import Settings

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_WIDENED: dict[pa.DataType, T.DataType] = {
    pa.uint8(): T.ShortType(),
    pa.uint16(): T.IntegerType(),
    pa.uint32(): T.LongType(),
    pa.uint64(): T.DecimalType(20, 0),
    pa.float16(): T.FloatType(),
}


class Unreadable(T.DataType):
    """A type that Spark lacks. It matters only if the call names a column of it."""

    def __init__(self, description: str) -> None:
        self.description = description

    def simpleString(self) -> str:
        return self.description


def inferred_fields(
    footers: Iterable[Footer], partition_fields: Sequence[T.StructField], settings: Settings
) -> list[T.StructField]:
    """A column has the type of the first file that holds it, unless Spark merges schemas."""
    inference = _Inference(settings)
    schemas = ([*inference.fields(footer)] for footer in footers)
    in_files = reduce(inference.merged_fields, schemas)
    hidden = {settings.fold(field.name) for field in partition_fields}
    return [*partition_fields, *(f for f in in_files if settings.fold(f.name) not in hidden)]


class _Inference:
    def __init__(self, settings: Settings) -> None:
        self._fold = settings.fold
        self._merges = settings.is_on("parquet.mergeSchema")
        self._binary_as_string = settings.is_on("parquet.binaryAsString")
        self._infers_wall_time = settings.is_on("parquet.inferTimestampNTZ.enabled", True)
        self._nanos_as_long = settings.is_on("legacy.parquet.nanosAsLong")
        self._respects_unknown = settings.is_on(
            "parquet.reader.respectUnknownTypeAnnotation.enabled"
        )

    def fields(self, footer: Footer) -> Iterator[T.StructField]:
        """Like Spark, this trusts a schema that Spark has left in the file."""
        if stored := (footer.metadata.metadata or {}).get(_SPARK_SCHEMA):
            return map(_stored_field, json.loads(stored)["fields"])
        leaves = map(footer.metadata.schema.column, range(footer.metadata.num_columns))
        return (T.StructField(one.name, self._type(one.type, leaves)) for one in footer.schema)

    def _type(self, kind: pa.DataType, leaves: Iterator[Any]) -> T.DataType:
        """Takes the type's leaf columns from `leaves`."""
        kind = getattr(kind, "storage_type", kind)
        if not kind.num_fields:
            return self._leaf_type(kind, next(leaves))
        inner = [kind.field(position) for position in range(kind.num_fields)]
        fields = [T.StructField(one.name, self._type(one.type, leaves)) for one in inner]
        if types.is_struct(kind):
            return T.StructType(fields)
        if isinstance(element := fields[0].dataType, T.StructType) and types.is_map(kind):
            return T.MapType(element[0].dataType, element[1].dataType)
        return T.ArrayType(element)

    def _leaf_type(self, kind: pa.DataType, leaf: Any) -> T.DataType:
        logical = leaf.logical_type.type
        if kind in _WIDENED:
            return _WIDENED[kind]
        if types.is_null(kind) and not self._respects_unknown:
            return T.IntegerType()
        if types.is_timestamp(kind):
            if kind.unit == "ns" and self._nanos_as_long:
                return T.LongType()
            is_instant = kind.tz or leaf.physical_type == "INT96" or not self._infers_wall_time
            return T.TimestampType() if is_instant else T.TimestampNTZType()
        if is_bytes(kind):
            plain = logical == "NONE" and leaf.physical_type == "BYTE_ARRAY"
            is_text = logical in ("STRING", "ENUM", "JSON") or (plain and self._binary_as_string)
            return T.StringType() if is_text else T.BinaryType()
        try:
            return from_arrow_type(kind)
        except TypeError:
            return Unreadable(str(kind))

    def merged_fields(
        self, first: list[T.StructField], later: list[T.StructField]
    ) -> list[T.StructField]:
        others = {self._fold(field.name): field for field in later}
        merged = []
        for field in first:
            other = others.pop(self._fold(field.name), field)
            kind = self._merged(field.dataType, other.dataType) if self._merges else field.dataType
            merged.append(T.StructField(field.name, kind, True, field.metadata))
        return merged + list(others.values())

    def _merged(self, first: T.DataType, later: T.DataType) -> T.DataType:
        match first, later:
            case T.StructType(fields=a), T.StructType(fields=b):
                return T.StructType(self.merged_fields(a, b))
            case T.ArrayType(elementType=a), T.ArrayType(elementType=b):
                return T.ArrayType(self._merged(a, b))
            case T.DecimalType() as a, T.DecimalType() as b if a.scale == b.scale:
                return T.DecimalType(max(a.precision, b.precision), a.scale)
        return later if isinstance(first, T.NullType) else first


def _stored_field(field: dict[str, Any]) -> T.StructField:
    try:
        return _nullable_field(T.StructField.fromJson(field))
    except (ValueError, ImportError, KeyError):  # from a newer Spark, or a user-defined type
        return T.StructField(field["name"], Unreadable(str(field["type"])))


def _nullable_field(field: T.StructField) -> T.StructField:
    return T.StructField(field.name, _nullable(field.dataType), True, field.metadata)


def _nullable(kind: T.DataType) -> T.DataType:
    """Spark reads everything from files as nullable, and char and varchar as string."""
    if isinstance(kind, T.StructType):
        return T.StructType(list(map(_nullable_field, kind.fields)))
    if isinstance(kind, T.ArrayType):
        return T.ArrayType(_nullable(kind.elementType))
    return T.StringType() if isinstance(kind, T.CharType | T.VarcharType) else kind
