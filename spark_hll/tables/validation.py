"""Refuse a batch that would drop a table's column, lower its precision or count keys twice."""

from operator import attrgetter

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.core.formats import common_scheme_by_group, scheme_of
from spark_hll.core.schemes import Scheme
from spark_hll.core.sketch_column import validity
from spark_hll.spark import udfs
from spark_hll.spark.arguments import quoted
from spark_hll.tables.base import TableDefinition, TargetTable
from spark_hll.tables.incoming import FORMAT, KEY_TYPE, PRECISION, TIME_ZONE, Batch
from spark_hll.workers import kernels

_SAMPLE_ROWS = 32
_INTEGERS = ["tinyint", "smallint", "int", "bigint"]
_ADVICE = {
    KEY_TYPE: "the same key would be counted twice, so cast it to the table's key type",
    TIME_ZONE: "days would start at other times, so set spark.sql.session.timeZone to match",
}
# We compare two time zones at one instant of each day from 1970 to 2040.
_COMPARED_DAYS = 70 * 365


class SchemaMismatch(ValueError):
    """A batch's columns differ from its table's. `cause` is the message without the advice."""

    def __init__(self, table: object, stored: T.StructType, given: T.StructType) -> None:
        self.cause = f"{table} has the columns {_dtypes(stored)}, and the batch {_dtypes(given)}"
        super().__init__(f"{self.cause}; give it the same columns and types, or use another table")


def check(batch: Batch, table: TargetTable) -> None:
    """Make every check that is possible without computing the batch."""
    if not (definition := table.definition):
        return
    check_columns(table, definition.schema, batch.rows.schema)
    if batch.partition_by and _lower(batch.partition_by) != _lower(definition.partition_by):
        raise ValueError(
            f"{table} is partitioned by {definition.partition_by or 'nothing'}, not by "
            f"{batch.partition_by}; leave out partition_by, or use another table"
        )
    for name in filter(definition.metadata, batch.by):
        raise ValueError(f"{table} has sketches in {name!r} too; name them all in sketch")
    for sketch, metadata in batch.metadata.items():
        for entry, advice in _ADVICE.items():
            stored, given = definition.metadata(sketch).get(entry), metadata.get(entry)
            if not stored or not given or stored == given:
                continue
            if entry != TIME_ZONE or not _is_same_zone(batch.rows.sparkSession, stored, given):
                raise ValueError(
                    f"{table} was built with the {entry} {stored} and this batch has {given}; "
                    f"{advice}, or use another table"
                )


def check_columns(table: object, stored: T.StructType, given: T.StructType) -> None:
    """The names must match, in any order and letter case, and no value may need narrowing."""
    stored_types = {field.name.lower(): field.dataType for field in stored}
    if _lower(stored.names) != _lower(given.names) or not all(
        _fits(field.dataType, stored_types[field.name.lower()]) for field in given
    ):
        raise SchemaMismatch(table, stored, given)


def conformed(batch: Batch, table: TargetTable) -> Batch:
    """Check the batch, and give it the table's names, types, partitions, metadata and precision."""
    check(batch, table)
    if definition := table.definition:
        batch = _with_definition(batch, definition)
    rows, metadata = batch.rows, dict(batch.metadata)
    batch_codes = _scheme_codes(rows, batch.sketches)
    table_codes = _scheme_codes(table.touched_rows(batch), batch.sketches) if definition else {}
    for sketch, given in batch_codes.items():
        stored = table_codes.get(sketch, [])
        # If neither the touched partitions nor the metadata confirm the scheme, look at other rows.
        is_recorded = not definition or _match_metadata(given, definition.metadata(sketch))
        if not is_recorded and not _nonempty_schemes(stored):
            stored = _sample_scheme_codes(table.sample_rows(batch), sketch)
        if not (scheme := _common_scheme(table, given, stored)):
            continue
        metadata[sketch] = metadata[sketch] | {PRECISION: scheme.precision, FORMAT: scheme.name}
        if any(scheme_of(abs(code)).precision != scheme.precision for code in given):
            folded = udfs.apply(kernels.fold_to_rank, quoted(sketch), F.lit(scheme.precision))
            rows = rows.withColumn(sketch, folded)
    return batch._replace(rows=rows, metadata=metadata)


def _common_scheme(table: TargetTable, given: list[int], stored: list[int]) -> Scheme | None:
    """The table's most precise scheme, or else the batch's least precise. None if all are empty."""
    # This refuses two formats even in different groups: nobody could merge the whole table.
    codes = np.array(given + stored, np.int64)
    common_scheme_by_group(np.abs(codes), codes < 0, np.zeros_like(codes), 1)
    lowest = min(_nonempty_schemes(given), key=attrgetter("precision"), default=None)
    highest = max(_nonempty_schemes(stored), key=attrgetter("precision"), default=lowest)
    if lowest and highest and lowest.precision < highest.precision:
        raise ValueError(
            f"{table} has sketches of precision {highest.precision} and this batch has "
            f"{lowest.precision}, which would lower theirs; build it with {highest.precision}"
        )
    return highest


def _with_definition(batch: Batch, definition: TableDefinition) -> Batch:
    batch_fields = {field.name.lower(): field for field in batch.rows.schema}
    columns, metadata = [], {}
    for field in definition.schema:
        given = batch_fields[field.name.lower()]
        # We avoid needless casts: that of a struct fails if only the table forbids NULL in a field.
        needs_cast = _type_name(field.dataType) not in (_type_name(given.dataType), "void")
        column = quoted(given.name)
        columns.append(column.cast(field.dataType) if needs_cast else column)
        if given.name in batch.metadata:
            metadata[field.name] = batch.metadata[given.name] | definition.metadata(field.name)
    names = definition.schema.names
    by = [name for name in names if name not in metadata]
    return Batch(batch.rows.select(columns).toDF(*names), by, metadata, definition.partition_by)


def _fits(given: T.DataType, stored: T.DataType) -> bool:
    """Here `void` means that the type is unknown, as for the partition columns of a folder."""
    source, target = _type_name(given), _type_name(stored)
    if source in _INTEGERS and target in _INTEGERS:
        return _INTEGERS.index(source) <= _INTEGERS.index(target)
    return source == target or "void" in (source, target)


def _match_metadata(codes: list[int], metadata: dict[str, object]) -> bool:
    recorded = metadata.get(FORMAT, Scheme.name), metadata.get(PRECISION)
    schemes = map(scheme_of, map(abs, codes))
    return all((scheme.name, scheme.precision) == recorded for scheme in schemes)


def _scheme_codes(rows: DataFrame, sketches: list[str]) -> dict[str, list[int]]:
    """The distinct scheme codes in each column. The code of an empty sketch is negated."""
    codes = (udfs.apply(kernels.scheme_code, quoted(name)) for name in sketches)
    return dict(zip(sketches, rows.agg(*map(F.collect_set, codes)).collect()[0], strict=True))


def _sample_scheme_codes(rows: DataFrame, sketch: str) -> list[int]:
    """With `take`, Spark stops after the first files. Damaged sketches are ignored."""
    sample = rows.select(quoted(sketch)).where(quoted(sketch).isNotNull()).take(_SAMPLE_ROWS)
    column = pa.array([bytes(row[0]) for row in sample], pa.large_binary())
    return list(kernels.scheme_code(column.filter(validity(column))).unique().to_pylist())


def _nonempty_schemes(codes: list[int]) -> list[Scheme]:
    return [scheme_of(code) for code in codes if code > 0]


def _is_same_zone(spark: SparkSession, first: str, second: str) -> bool:
    """Whether two names stand for the same time zone, as UTC and Etc/UTC do."""
    time = F.timestamp_seconds(F.col("id") * 86_400)
    differs = F.from_utc_timestamp(time, first) != F.from_utc_timestamp(time, second)
    return spark.range(_COMPARED_DAYS, numPartitions=1).where(differs).isEmpty()


def _type_name(dtype: T.DataType) -> str:
    return dtype.simpleString().lower()


def _dtypes(schema: T.StructType) -> dict[str, str]:
    return {field.name: field.dataType.simpleString() for field in schema}


def _lower(names: list[str]) -> list[str]:
    return sorted(map(str.lower, names))
