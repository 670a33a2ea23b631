"""The table under a scan of Iceberg's."""

import json
import re
from collections.abc import Iterator, Mapping
from itertools import count, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from spark_hll.direct.from_plan.stores import Stores
from spark_hll.direct.reader_settings import Settings
from spark_hll.direct.scan_spec import Deletes, Field, Files, PositionDeletes, Rules, StoredVector
from spark_hll.direct.spark_types import readable_type
from spark_hll.direct.table import Table
from spark_hll.spark.jvm.py4j_batch import CONVERTERS, OBJECT, Java, Many, class_name, struct_fields
from spark_hll.workers.fallback import NeedsSpark

_ICEBERG = "org.apache.iceberg"
_TASK, _FILE, _DELETES = (f"{_ICEBERG}.{n}" for n in ("FileScanTask", "ContentFile", "DeleteFile"))
_SCAN = f"{_ICEBERG}.spark.source.SparkBatchQueryScan"
_RDD_PARTITION = "org.apache.spark.sql.execution.datasources.v2.DataSourceRDDPartition"
_NEWEST_FORMAT = 3
# Spark shows a UUID as text, which is not what the files hold.
_KNOWN_TYPES = re.compile(
    r"boolean|int|long|float|double|decimal.*|date|timestamp|timestamptz|string|binary|fixed.*"
)
# The FileIOs for which a location means what it says.
_KNOWN_IO = {
    f"{_ICEBERG}.{name}"
    for name in (
        *("hadoop.HadoopFileIO", "io.ResolvingFileIO", "aws.s3.S3FileIO"),
        *("gcp.gcs.GCSFileIO", "azure.adlsv2.ADLSFileIO"),
    )
}
_S3_PROPERTIES = {
    "fs.s3a.endpoint": "s3.endpoint",
    "fs.s3a.endpoint.region": "client.region",
    "fs.s3a.access.key": "s3.access-key-id",
    "fs.s3a.secret.key": "s3.secret-access-key",
    "fs.s3a.session.token": "s3.session-token",
}


def table(java: Java, scan: Any, query: Any, names: set[str]) -> Table:
    """The table of a `BatchScanExec`, for reading these columns. `query` is the whole query."""
    if (kind := class_name(scan.scan())) != _SCAN:
        raise NeedsSpark(f"its files are read by {kind}")
    source = scan.table().table()
    _check_table(java, source)
    groups = java.many(scan.inputPartitions())
    if not len(groups):
        return Table.empty()
    schema = groups.items[0].projection()
    fields = _fields(java, schema, source, scan, names)
    tasks = _whole_files(_task_lists(groups).flattened())
    data = tasks.get(_TASK, "file")
    if others := set(data.get(_FILE, "format").texts()) - {"PARQUET"}:
        raise NeedsSpark(f"the Iceberg table has {min(others)} files")

    stores = _stores(java, source.io())
    locations = data.get(_FILE, "path").texts()
    sizes = data.get(_FILE, "fileSizeInBytes").values()
    partitioned_by, values = _partitions(java, data, source, schema, fields)
    deletes = list(_deletes(tasks, locations, stores))
    files = [
        stores.file(location, size, partitioned_by=columns, deletes=own)
        for location, size, columns, own in zip(
            locations, sizes, partitioned_by, deletes, strict=True
        )
    ]
    ours = [number for number, own in enumerate(deletes) if own is not None]
    left = {location for location, own in zip(locations, deletes, strict=True) if own is None}
    rest = _read_by_spark(java, query, left) if left else None
    return Table(Files(files, values).take(ours), fields, Rules(case_sensitive=True), rest)


def _whole_files(pieces: Many) -> Many:
    """One piece of each file, for tasks cut the files anew. A file can have been added twice."""
    data = pieces.get(_TASK, "file")
    marks = [data.get(_FILE, name).texts() for name in ("path", "partition", "dataSequenceNumber")]
    return pieces.take(list({mark: n for n, mark in enumerate(zip(*marks, strict=True))}.values()))


def _check_table(java: Java, source: Any) -> None:
    if not java.class_of(f"{_ICEBERG}.BaseTable").isInstance(source):
        raise NeedsSpark(f"it is no Iceberg table of data, but {class_name(source)}")
    if (version := source.operations().current().formatVersion()) > _NEWEST_FORMAT:
        raise NeedsSpark(f"the Iceberg table has format version {version}")
    if not class_name(source.encryption()).endswith(".PlaintextEncryptionManager"):
        raise NeedsSpark("the Iceberg table is encrypted")
    if (io := class_name(source.io())) not in _KNOWN_IO:
        raise NeedsSpark(f"its files are opened by {io}")


def _stores(java: Java, io: Any) -> Stores:
    """The catalog's own settings for S3 come before Hadoop's."""
    properties, settings = io.properties(), Settings(java.spark)
    return Stores(lambda name: properties.get(_S3_PROPERTIES.get(name, name)) or settings.get(name))


def _task_lists(partitions: Many) -> Many:
    """The pieces of files in each of these input partitions."""
    groups = partitions.get(f"{_ICEBERG}.spark.source.SparkInputPartition", "taskGroup")
    return groups.get(f"{_ICEBERG}.ScanTaskGroup", "tasks")


def _fields(java: Java, schema: Any, source: Any, scan: Any, names: set[str]) -> dict[str, Field]:
    columns = json.loads(java[f"{_ICEBERG}.SchemaParser"].toJson(schema))["fields"]
    kinds = {field.name: field.dataType for field in struct_fields(scan.schema())}
    # Files that were added from outside have no ids, and the table then keeps their names.
    mapping = source.properties().get("schema.name-mapping.default")
    old_names = dict(_mapped_names(json.loads(mapping))) if mapping else None
    fields = {}
    for column in (column for column in columns if column["name"] in names):
        kind = readable_type(kinds[column["name"]])
        field = _field(column["id"], column["type"], kind, old_names)
        if "initial-default" in column:
            own = java.many([schema.findField(column["id"])])
            default = own.get(f"{_ICEBERG}.types.Types$NestedField", "initialDefault")
            field = field._replace(default=_to_arrow(java, default, schema, field))
        fields[column["name"]] = field
    return fields


def _field(
    number: int, declared: Any, kind: pa.DataType, old_names: Mapping[int, list[str]] | None
) -> Field:
    """`declared` is the type in Iceberg's JSON."""
    children = []
    if pa.types.is_list(kind):
        children = [_field(declared["element-id"], declared["element"], kind.value_type, old_names)]
    elif pa.types.is_struct(kind):
        by_name = {child["name"]: child for child in declared["fields"]}
        for child, own in ((child, by_name[child.name]) for child in kind):
            if "initial-default" in own:
                raise NeedsSpark(f"its nested field {child.name} has a default")
            children.append(_field(own["id"], own["type"], child.type, old_names))
    elif not _KNOWN_TYPES.fullmatch(declared):
        raise NeedsSpark(f"it reads a column of Iceberg's type {declared}")
    names = None if old_names is None else tuple(old_names.get(number, ()))
    return Field(kind, names, number, tuple(children))


def _mapped_names(mapping: list[dict[str, Any]]) -> Iterator[tuple[int, list[str]]]:
    for entry in mapping:
        yield entry.get("field-id", -1), entry["names"]
        yield from _mapped_names(entry.get("fields", []))


def _to_arrow(java: Java, values: Many, schema: Any, field: Field) -> pa.Array:
    convert = java.method(
        f"{_ICEBERG}.spark.SparkUtil", "internalToSpark", f"{_ICEBERG}.types.Type", OBJECT
    )
    return values.map(convert.bindTo(schema.findType(field.id))).to_arrow(field.type)


def _partitions(
    java: Java, data: Many, source: Any, schema: Any, fields: Mapping[str, Field]
) -> tuple[list[tuple[str, ...]], dict[str, pa.Array]]:
    """The columns that each file is partitioned by as they are, and their values.

    Files that were added from Hive's folders lack those. Each file has the spec of its day.
    """
    spec_ids, rows = data.get(_FILE, "specId").values(), data.get(_FILE, "partition")
    get = java.method(f"{_ICEBERG}.StructLike", "get", "int", "java.lang.Class")
    names = {field.id: name for name, field in fields.items()}
    columns: dict[int, tuple[str, ...]] = dict.fromkeys(spec_ids, ())
    values: dict[str, list[pa.Array]] = {}
    for spec_id in columns:
        for position, part in enumerate(source.specs().get(spec_id).fields()):
            if part.transform().isIdentity() and (name := names.get(part.sourceId())):
                own = rows.masked([one == spec_id for one in spec_ids])
                raw = own.map(java.bound(get, 1, position, java.class_of(OBJECT)))
                values.setdefault(name, []).append(_to_arrow(java, raw, schema, fields[name]))
                columns[spec_id] += (name,)
    merged = {name: pc.coalesce(*by_spec) for name, by_spec in values.items()}
    return [columns[spec_id] for spec_id in spec_ids], merged


def _deletes(
    tasks: Many, locations: list[str], stores: Stores
) -> Iterator[tuple[Deletes, ...] | None]:
    """The deletes of each task; None if one of them is of a kind that only Spark applies."""
    lists = tasks.get(_TASK, "deletes")
    files = lists.flattened()
    contents, formats, paths = (files.get(_FILE, n).texts() for n in ("content", "format", "path"))
    # Releases of Iceberg that have no deletion vectors lack this method too.
    offsets = files.get(_DELETES, "contentOffset").values() if "PUFFIN" in formats else []

    def described(number: int, location: str) -> Deletes | None:
        match contents[number], formats[number]:
            case "POSITION_DELETES", "PUFFIN":
                return StoredVector(stores.file(paths[number]), offsets[number])
            case "POSITION_DELETES", "PARQUET":
                return PositionDeletes(stores.file(paths[number]), location)
        return None

    numbers = count()
    for location, size in zip(locations, lists.sizes(), strict=True):
        own = [described(number, location) for number in islice(numbers, size)]
        yield tuple(filter(None, own)) if all(own) else None


def _read_by_spark(java: Java, query: Any, locations: set[str]) -> DataFrame:
    """The query's rows, from those of Spark's partitions that read one of these files."""
    rows = query.toRdd()
    parts = java.many([rows.partitions()]).array_elements().get(_RDD_PARTITION, "inputPartitions")
    inputs = parts.map(java.method(CONVERTERS, "asJavaCollection", "scala.collection.Iterable"))
    lists = _task_lists(inputs.flattened())
    owners = np.arange(len(inputs)).repeat(inputs.sizes()).repeat(lists.sizes())
    read = lists.flattened().get(_TASK, "file").get(_FILE, "path").texts()
    chosen = java.copy_of(np.unique(owners[[one in locations for one in read]]).tolist())
    # A Scala set is also the function that says what is in it.
    is_chosen = java[CONVERTERS].asScalaBuffer(chosen.items).toSet()
    pruned = java["org.apache.spark.rdd.PartitionPruningRDD"].create(rows, is_chosen)
    frame = java.session.internalCreateDataFrame(pruned, query.analyzed().schema(), False)
    return DataFrame(frame, java.spark)
