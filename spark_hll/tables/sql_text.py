"""Names and values for the text of a statement, in which neither can become anything else."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.spark.arguments import in_backticks, quoted

# Beyond this, a condition would cost more than the reading that it saves.
_MOST_PARTITIONS = 10_000
_MOST_COMBINATIONS = 200
# Iceberg has no literal for NaN, and nested values have no spelling that a cast would undo.
_UNSPELLED = T.FloatType | T.DoubleType | T.StructType | T.ArrayType


def identifier(name: str) -> str:
    """A column's name, or a part of a table's."""
    if "${" in name:
        raise ValueError(f"Spark's SQL would take a part of {name!r} for a variable; rename it")
    return in_backticks(name)


@contextmanager
def as_view(rows: DataFrame) -> Iterator[str]:
    """Lend a name for a DataFrame."""
    name = f"spark_hll_{uuid.uuid4().hex}"
    rows.createTempView(name)
    try:
        yield name
    finally:
        rows.sparkSession.catalog.dropTempView(name)


def covering(rows: DataFrame, columns: list[str], table: str) -> str:
    """A condition on `table` that holds where its columns have the values of one of the rows."""
    fields = [rows.schema[name] for name in columns]
    fields = [field for field in fields if not isinstance(field.dataType, _UNSPELLED)]
    if not fields:
        return "true"
    spelled = rows.select(F.array(*map(_literal, fields))).distinct()
    found = [row[0] for row in spelled.limit(_MOST_PARTITIONS + 1).collect()]
    if not 0 < len(found) <= _MOST_PARTITIONS:
        return "true" if found else "false"
    names = [f"{table}.{identifier(field.name)}" for field in fields]
    if len(fields) == 1 or len(found) > _MOST_COMBINATIONS:
        return " AND ".join(map(_among, names, map(set, zip(*found, strict=True))))
    each = (" AND ".join(map(_among, names, ({value} for value in one))) for one in found)
    return f"({' OR '.join(each)})"


def _among(name: str, literals: set[str | None]) -> str:
    listed = ", ".join(sorted(filter(None, literals)))
    tests = [f"{name} IN ({listed})"] * bool(listed) + [f"{name} IS NULL"] * (None in literals)
    return f"({' OR '.join(tests)})"


def _literal(field: T.StructField) -> Column:
    """Each value as SQL, or NULL. Numbers and dates are plain, for Delta skips files by those."""
    value, kind = quoted(field.name), field.dataType
    text = value.cast("string")
    if isinstance(kind, T.IntegralType):
        return text
    if isinstance(kind, T.DateType):
        return F.concat(F.lit("DATE '"), text, F.lit("'"))
    if isinstance(kind, T.TimestampType):
        return F.concat(F.lit("timestamp_micros("), F.unix_micros(value).cast("string"), F.lit(")"))
    digits = F.hex(text.cast("binary"))
    return F.concat(F.lit("CAST(CAST(X'"), digits, F.lit(f"' AS string) AS {kind.simpleString()})"))
