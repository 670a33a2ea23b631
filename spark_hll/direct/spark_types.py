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


def arrow_type(data_type: T.DataType) -> pa.DataType:
    """The Arrow type of a column. Parts that `check_type` would refuse get the null type."""
    if isinstance(data_type, T.StructType):
        return pa.struct([(field.name, arrow_type(field.dataType)) for field in data_type.fields])
    if isinstance(data_type, T.ArrayType):
        return pa.list_(arrow_type(data_type.elementType))
    if data_type.typeName() not in FLAT_TYPES:
        return pa.null()
    if isinstance(data_type, T.CharType | T.VarcharType):
        return pa.string()
    return INSTANT if isinstance(data_type, T.TimestampType) else to_arrow_type(data_type)


def readable_type(data_type: T.DataType) -> pa.DataType:
    """`arrow_type`, or else `NeedsSpark`."""
    try:
        check_type("", data_type, as_key=False)
    except TypeError:
        raise NeedsSpark(f"it reads values of type {data_type.simpleString()}") from None
    return arrow_type(data_type)


def stored_field(field: T.StructField, dtype: pa.DataType, settings: Settings) -> Field:
    """How Spark's Parquet reader finds a field in a file. `dtype` is its type in the table."""
    inner: list[T.StructField] = []
    if isinstance(field.dataType, T.StructType):
        inner = field.dataType.fields
    elif isinstance(field.dataType, T.ArrayType):
        inner = [T.StructField("element", field.dataType.elementType)]
    children = tuple(
        stored_field(child, dtype.field(position).type, settings)
        for position, child in enumerate(inner)
    )
    if _FIELD_ID in field.metadata and settings.is_on("parquet.fieldId.read.enabled"):
        names = () if settings.is_on("parquet.fieldId.read.ignoreMissing") else None
        return Field(dtype, names, field.metadata[_FIELD_ID], children)
    return Field(dtype, (field.name,), None, children)


def has_default(field: T.StructField) -> bool:
    """Whether Spark gives this column a value in files that lack it."""
    return "EXISTS_DEFAULT" in field.metadata
