"""Refuse a batch that would drop a column of a table, coarsen it or count keys twice."""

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
from spark_hll.tables.base import Layout, Table
from spark_hll.tables.incoming import FORMAT, KEY_TYPE, PRECISION, TIME_ZONE, Batch
from spark_hll.workers import kernels

_SOME_ROWS = 32
_INTEGERS = ["tinyint", "smallint", "int", "bigint"]
_FIXES = {
    KEY_TYPE: "the same key would count twice, so cast it to the type that it had",
    TIME_ZONE: "days and hours would be cut elsewhere, so set spark.sql.session.timeZone to match",
}
# Zones are compared once a day, from 1970 to 2040.
_COMPARED_DAYS = 70 * 365


class ColumnError(ValueError):
    """A batch has other columns than its table. `cause` is the message without its advice."""

    def __init__(self, table: object, stored: T.StructType, given: T.StructType) -> None:
        theirs, ours = ({f.name: f.dataType.simpleString() for f in one} for one in (stored, given))
        self.cause = f"{table} has the columns {theirs} and this batch has {ours}"
        super().__init__(f"{self.cause}; give it the same labels and types, or use another table")


def check(batch: Batch, table: Table) -> None:
    """All that can be told without computing the batch."""
    if not (layout := table.layout):
        return
    check_columns(table, layout.schema, batch.rows.schema)
    if batch.partition_by and _lower(batch.partition_by) != _lower(layout.partition_by):
        raise ValueError(
            f"{table} is partitioned by {layout.partition_by or 'nothing'}, not by "
            f"{batch.partition_by}; leave out partition_by, or use another table"
        )
    for label in filter(layout.recipe, batch.labels):
        raise ValueError(f"{table} has sketches in {label!r} too; name them all in sketch")
    for sketch, recipe in batch.recipes.items():
        for fact, fix in _FIXES.items():
            stored, given = layout.recipe(sketch).get(fact), recipe.get(fact)
            if not stored or not given or stored == given:
                continue
            if fact != TIME_ZONE or not _are_one_zone(batch.rows.sparkSession, stored, given):
                raise ValueError(
                    f"{table} was built with the {fact} {stored} and this batch has {given}; "
                    f"{fix}, or use another table"
                )


def check_columns(table: object, stored: T.StructType, given: T.StructType) -> None:
    """The names must be the same, in any order and letter case, and every value must fit."""
    kinds = {field.name.lower(): field.dataType for field in stored}
    if _lower(stored.names) != _lower(given.names) or not all(
        _fits(field.dataType, kinds[field.name.lower()]) for field in given
    ):
        raise ColumnError(table, stored, given)


def fitted(batch: Batch, table: Table) -> Batch:
    """The batch with the table's names, types, partitions, recipes and precisions."""
    check(batch, table)
    if table.layout:
        batch = _in_layout(batch, table.layout)
    rows, recipes = batch.rows, dict(batch.recipes)
    given = _codes(rows, list(recipes))
    stored = _codes(table.touched(batch), list(recipes)) if table.layout else {}
    for sketch in recipes:
        held = stored.get(sketch, [])
        if (
            table.layout
            and not _filled(held)
            and not _is_noted(given[sketch], table.layout, sketch)
        ):
            held = _some_codes(table.some(batch), sketch)
        if not (scheme := _common_scheme(table, given[sketch], held)):
            continue
        recipes[sketch] = recipes[sketch] | {PRECISION: scheme.precision, FORMAT: scheme.name}
        if any(scheme_of(abs(code)).precision != scheme.precision for code in given[sketch]):
            folded = udfs.apply(kernels.fold_to_rank, quoted(sketch), F.lit(scheme.precision))
            rows = rows.withColumn(sketch, folded)
    return batch._replace(rows=rows, recipes=recipes)


def _common_scheme(table: Table, given: list[int], held: list[int]) -> Scheme | None:
    """The table's finest, or else the batch's coarsest; None while all sketches are empty."""
    # Two formats are refused even under other labels: the table could not be merged as a whole.
    codes = np.array(given + held, np.int64)
    common_scheme_by_group(np.abs(codes), codes < 0, np.zeros_like(codes), 1)
    coarsest = min(_filled(given), key=attrgetter("precision"), default=None)
    finest = max(_filled(held), key=attrgetter("precision"), default=coarsest)
    if coarsest and finest and coarsest.precision < finest.precision:
        raise ValueError(
            f"{table} has sketches of precision {finest.precision} and this batch has "
            f"{coarsest.precision}, which would coarsen them; build it with {finest.precision}"
        )
    return finest


def _in_layout(batch: Batch, layout: Layout) -> Batch:
    own = {name.lower(): name for name in batch.rows.columns}
    given = {field.name: batch.rows.schema[own[field.name.lower()]] for field in layout.schema}
    columns = []
    for field in layout.schema:
        column, kind = quoted(given[field.name].name), given[field.name].dataType
        # A cast of a struct fails if only the table forbids NULL in a field.
        is_same = kind.simpleString().lower() == field.dataType.simpleString().lower()
        is_untyped = isinstance(field.dataType, T.NullType)
        columns.append(column if is_same or is_untyped else column.cast(field.dataType))
    recipes = {
        name: batch.recipes[field.name] | layout.recipe(name)
        for name, field in given.items()
        if field.name in batch.recipes
    }
    labels = [name for name in given if name not in recipes]
    return Batch(batch.rows.select(columns).toDF(*given), labels, recipes, layout.partition_by)


def _fits(given: T.DataType, stored: T.DataType) -> bool:
    """NullType stands for a type that is not known, as that of a folder's name."""
    ours, theirs = given.simpleString().lower(), stored.simpleString().lower()
    if ours in _INTEGERS and theirs in _INTEGERS:
        return _INTEGERS.index(ours) <= _INTEGERS.index(theirs)
    return ours == theirs or "void" in (ours, theirs)


def _is_noted(given: list[int], layout: Layout, sketch: str) -> bool:
    """Whether the batch is what the table's recipe says, so that no other rows need be read."""
    recipe = layout.recipe(sketch)
    noted = recipe.get(FORMAT, Scheme.name), recipe.get(PRECISION)
    return all((one.name, one.precision) == noted for one in map(scheme_of, map(abs, given)))


def _some_codes(rows: DataFrame, sketch: str) -> list[int]:
    """Collected, since Spark then stops at the first files. Damaged ones are passed over."""
    found = rows.select(quoted(sketch)).where(quoted(sketch).isNotNull()).take(_SOME_ROWS)
    column = pa.array([bytes(row[0]) for row in found], pa.large_binary())
    codes: list[int] = kernels.scheme_code(column.filter(validity(column))).unique().to_pylist()
    return codes


def _codes(rows: DataFrame, sketches: list[str]) -> dict[str, list[int]]:
    """The distinct values of `kernels.scheme_code` in each column."""
    codes = (udfs.apply(kernels.scheme_code, quoted(name)) for name in sketches)
    return dict(zip(sketches, rows.agg(*map(F.collect_set, codes)).collect()[0], strict=True))


def _filled(codes: list[int]) -> list[Scheme]:
    return [scheme_of(code) for code in codes if code > 0]


def _are_one_zone(spark: SparkSession, first: str, second: str) -> bool:
    """Whether two names mean the same clocks, as UTC and Etc/UTC do."""
    time = F.timestamp_seconds(F.col("id") * 86_400)
    differs = F.from_utc_timestamp(time, first) != F.from_utc_timestamp(time, second)
    return spark.range(_COMPARED_DAYS, numPartitions=1).where(differs).isEmpty()


def _lower(names: list[str]) -> list[str]:
    return sorted(map(str.lower, names))
