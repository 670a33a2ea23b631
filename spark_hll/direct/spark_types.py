"""Spark's types as tasks need them: in Arrow, and with the names and ids that files give them."""

import pyarrow as pa
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from spark_hll.direct.expressions.timezones import INSTANT
from spark_hll.direct.reader_settings import Settings
from spark_hll.direct.scan_spec import Field
from spark_hll.spark.arguments import FLAT_TYPES, check_type
from spark_hll.workers.fallback import NeedsSpark

_FIELD_ID = "parquet.field.id"


def arrow_type(kind: T.DataType) -> pa.DataType:
    """The Arrow type of a column. What `check_type` would refuse in it becomes NULL."""
    if isinstance(kind, T.StructType):
        return pa.struct([(field.name, arrow_type(field.dataType)) for field in kind.fields])
    if isinstance(kind, T.ArrayType):
        return pa.list_(arrow_type(kind.elementType))
    if kind.typeName() not in FLAT_TYPES:
        return pa.null()
    if isinstance(kind, T.CharType | T.VarcharType):
        return pa.string()
    return INSTANT if isinstance(kind, T.TimestampType) else to_arrow_type(kind)


def readable_type(kind: T.DataType) -> pa.DataType:
    """`arrow_type`, or else `NeedsSpark`."""
    try:
        check_type("", kind, as_key=False)
    except TypeError:
        raise NeedsSpark(f"it reads values of type {kind.simpleString()}") from None
    return arrow_type(kind)


def stored_field(field: T.StructField, kind: pa.DataType, settings: Settings) -> Field:
    """How Spark's Parquet reader finds a field, which the table then shows as `kind`."""
    inner: list[T.StructField] = []
    if isinstance(field.dataType, T.StructType):
        inner = field.dataType.fields
    elif isinstance(field.dataType, T.ArrayType):
        inner = [T.StructField("element", field.dataType.elementType)]
    children = tuple(
        stored_field(child, kind.field(position).type, settings)
        for position, child in enumerate(inner)
    )
    if _FIELD_ID in field.metadata and settings.is_on("parquet.fieldId.read.enabled"):
        names = () if settings.is_on("parquet.fieldId.read.ignoreMissing") else None
        return Field(kind, names, field.metadata[_FIELD_ID], children)
    return Field(kind, (field.name,), None, children)


def has_default(field: T.StructField) -> bool:
    """Whether Spark gives this column a value in files that lack it."""
    return "EXISTS_DEFAULT" in field.metadata
