"""The Spark types of Parquet columns, and the Arrow types in which Spark would hand them over."""

import json
from typing import Any

import pyarrow as pa
from pyarrow import types
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from spark_hll.core.buffers import is_bytes

_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_WIDENED: dict[pa.DataType, T.DataType] = {
    pa.uint8(): T.ShortType(),
    pa.uint16(): T.IntegerType(),
    pa.uint32(): T.LongType(),
    pa.uint64(): T.DecimalType(20, 0),
    pa.float16(): T.FloatType(),
    pa.large_string(): T.StringType(),
}


def file_fields(file: Any) -> list[T.StructField]:
    """The columns of a ParquetFile. Like Spark, this trusts a schema that Spark has left in it."""
    if stored := (file.metadata.metadata or {}).get(_SPARK_SCHEMA):
        return [_stored_field(field) for field in json.loads(stored)["fields"]]
    leaves = (file.schema.column(index) for index in range(len(file.schema)))
    int96 = {leaf.path.split(".")[0] for leaf in leaves if leaf.physical_type == "INT96"}
    return [
        T.StructField(field.name, spark_type(field.type, field.name.split(".")[0] in int96))
        for field in file.schema_arrow
    ]


def spark_type(kind: pa.DataType, int96: bool = False) -> T.DataType:
    """What Spark reads, which ignores the Arrow schema that pyarrow stores beside Parquet's."""
    if isinstance(kind, pa.BaseExtensionType):
        return spark_type(kind.storage_type)
    if kind in _WIDENED:
        return _WIDENED[kind]
    if types.is_timestamp(kind):
        return T.TimestampType() if kind.tz or int96 else T.TimestampNTZType()
    if types.is_duration(kind):
        return T.LongType()
    if types.is_dictionary(kind):
        return spark_type(kind.value_type, int96)
    if types.is_struct(kind):
        return T.StructType([T.StructField(f.name, spark_type(f.type, int96)) for f in kind])
    if types.is_map(kind):
        return T.MapType(spark_type(kind.key_type), spark_type(kind.item_type))
    if hasattr(kind, "value_type"):
        return T.ArrayType(spark_type(kind.value_type, int96))
    if is_bytes(kind):
        return T.StringType() if "string" in str(kind) else T.BinaryType()
    try:
        return from_arrow_type(kind)
    except TypeError:
        return Unreadable(str(kind))


def arrow_type(kind: T.DataType) -> pa.DataType:
    """The Arrow type of a column that `check_type` accepts."""
    if isinstance(kind, T.StructType):
        return pa.struct([(field.name, arrow_type(field.dataType)) for field in kind.fields])
    if isinstance(kind, T.ArrayType):
        return pa.list_(arrow_type(kind.elementType))
    if isinstance(kind, T.TimestampType):
        return pa.timestamp("us", "UTC")
    return to_arrow_type(kind)


class Unreadable(T.DataType):
    """A type that Spark lacks. It matters only if the call names a column of it."""

    def __init__(self, description: str) -> None:
        self.description = description

    def simpleString(self) -> str:
        return self.description


def _stored_field(field: dict[str, Any]) -> T.StructField:
    try:
        return T.StructField(field["name"], _nullable(T.StructField.fromJson(field).dataType))
    except (ValueError, ImportError, KeyError):  # from a newer Spark, or a user-defined type
        return T.StructField(field["name"], Unreadable(str(field["type"])))


def _nullable(kind: T.DataType) -> T.DataType:
    """Spark reads everything from files as nullable, and char and varchar as string."""
    if isinstance(kind, T.StructType):
        return T.StructType([T.StructField(f.name, _nullable(f.dataType)) for f in kind.fields])
    if isinstance(kind, T.ArrayType):
        return T.ArrayType(_nullable(kind.elementType))
    return T.StringType() if isinstance(kind, T.CharType | T.VarcharType) else kind
