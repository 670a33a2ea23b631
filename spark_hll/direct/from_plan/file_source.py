"""The table under Spark's own file scan: Parquet, or Delta, which builds on it."""

from collections.abc import Iterable
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from spark_hll.direct.from_plan import delta
from spark_hll.direct.from_plan.stores import Stores
from spark_hll.direct.reader_settings import Settings
from spark_hll.direct.scan_spec import Field, Files
from spark_hll.direct.spark_types import has_default, readable_type, stored_field
from spark_hll.direct.table import Table
from spark_hll.spark.jvm.py4j_batch import Java, Many, class_name, each, spark_type, struct_fields
from spark_hll.workers.fallback import NeedsSpark

_SOURCES = "org.apache.spark.sql.execution.datasources"
_SPLIT = f"{_SOURCES}.PartitionedFile"
_PARQUET = f"{_SOURCES}.parquet.ParquetFileFormat"


def table(java: Java, scan: Any, names: set[str]) -> Table:
    """The table of a `FileSourceScanExec`, for reading these columns."""
    relation = scan.relation()
    file_format = relation.fileFormat()
    if (kind := class_name(file_format)) not in (_PARQUET, delta.FORMAT):
        raise NeedsSpark(f"its files are read by {kind}")
    pairs = each(relation.options().toList())
    settings = Settings(java.spark, {pair._1(): pair._2() for pair in pairs})
    settings.check()
    is_delta = kind == delta.FORMAT
    if is_delta:
        delta.check_features(java, file_format)

    required = scan.requiredSchema()
    in_files = file_format.prepareSchemaForRead(required) if is_delta else required
    fields = dict(_fields(java, required, in_files, names, settings))
    stores, splits = Stores(settings.get), _splits(java, scan)
    paths = splits.get(_SPLIT, "filePath").get("org.apache.spark.paths.SparkPath", "urlEncoded")
    values = dict(_partition_values(java, splits, relation.partitionSchema(), names))
    located = partial(stores.file, partitioned_by=tuple(values))
    sizes = splits.get(_SPLIT, "fileSize").values()
    files = [located(unquote(path), size) for path, size in zip(paths.values(), sizes, strict=True)]
    if is_delta and file_format.hasTablePath():
        extras = splits.get(_SPLIT, "otherConstantMetadataColumnValues")
        vectors = delta.deletion_vectors(java, file_format, extras, stores)
        files = [file._replace(deletes=own) for file, own in zip(files, vectors, strict=True)]
        fields |= delta.NOT_DELETED

    # Tasks cut the files anew, so each is taken once.
    starts = splits.get(_SPLIT, "start").values()
    whole = Files(files, values).take([number for number, at in enumerate(starts) if at == 0])
    rules = settings.rules("EXCEPTION" if settings.version < (4, 0) else "CORRECTED")
    return Table(whole, fields, rules)


def _splits(java: Java, scan: Any) -> Many:
    """The pieces of files that Spark would read, after all its pruning."""
    partitions = java.many(scan.inputRDD().filePartitions())
    return partitions.get(f"{_SOURCES}.FilePartition", "files").array_elements()


def _fields(
    java: Java, required: Any, in_files: Any, names: set[str], settings: Settings
) -> Iterable[tuple[str, Field]]:
    """Delta's column mapping gives the fields of the files other names than the table has."""
    pairs = zip(struct_fields(required), struct_fields(in_files), strict=True)
    for position, (column, stored) in enumerate(pairs):
        if column.name in names:
            field = stored_field(stored, readable_type(column.dataType), settings)
            if has_default(stored):
                field = field._replace(default=_default(java, in_files.apply(position), field.type))
            yield column.name, field


def _default(java: Java, field: Any, kind: pa.DataType) -> pa.Array:
    """The value of a column in the files that were written before it was added."""
    struct = java["org.apache.spark.sql.types.StructType"]().add(field)
    defaults = java["org.apache.spark.sql.catalyst.util.ResolveDefaultColumns"]
    return java.many([defaults.getExistenceDefaultValues(struct)]).array_elements().to_arrow(kind)


def _partition_values(
    java: Java, splits: Many, schema: Any, names: set[str]
) -> Iterable[tuple[str, pa.Array]]:
    rows = splits.get(_SPLIT, "partitionValues")
    getters = "org.apache.spark.sql.catalyst.expressions.SpecializedGetters"
    get = java.method(getters, "get", "int", "org.apache.spark.sql.types.DataType")
    for position, field in enumerate(schema.fields()):
        if field.name() in names:
            values = rows.map(java.bound(get, 1, position, field.dataType()))
            yield field.name(), values.to_arrow(readable_type(spark_type(field.dataType())))
