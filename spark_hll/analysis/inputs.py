"""What every analysis starts from: one sketch for each group and label, under names of ours."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.spark.aggregator import merge
from spark_hll.spark.arguments import (
    ColumnOrName,
    Columns,
    Resolved,
    check_result_names,
    check_type,
    resolve,
    resolve_groups,
    resolve_sketch,
    spelled,
)
from spark_hll.workers.batches import column_names

# Over 270 years, and far from overflowing a date.
MAX_DAYS = 100_000
_DAY_PATTERN = "[yyyy-MM-dd][yyyyMMdd]"


@dataclass(frozen=True)
class Sets:
    """`rows` has the columns `keys`, `label` and `sketch`. The others are the user's own."""

    rows: DataFrame
    groups: list[Resolved]
    label: Resolved
    sketch: Resolved

    @property
    def keys(self) -> list[str]:
        return column_names(len(self.groups))

    @property
    def key_types(self) -> list[T.DataType]:
        return [group.type for group in self.groups]

    def result_names(self, *ours: str) -> list[str]:
        """The names of the groups, then ours."""
        names = [*(group.name for group in self.groups), *ours]
        check_result_names(names)
        return names


def labelled_sets(df: DataFrame, label: ColumnOrName, sketch: ColumnOrName, by: Columns) -> Sets:
    """Merge the rows that repeat a label. Those with a NULL label are left out."""
    found = resolve(df, label)
    check_type(found.name, found.type, as_key=False)
    return _merged(df, found, sketch, by)


def daily_sets(df: DataFrame, time: ColumnOrName, sketch: ColumnOrName, by: Columns) -> Sets:
    """Merge the rows of each calendar day. Those with a NULL time are left out."""
    found = resolve(df, time)
    if not isinstance(found.type, T.DateType | T.TimestampType | T.TimestampNTZType):
        raise TypeError(
            f"time column {found.name!r} holds {found.type.simpleString()}, not dates or "
            f"timestamps; {_conversion(spelled(df, time), found.type)}"
        )
    return _merged(df, Resolved(found.column.cast("date"), found.name, T.DateType()), sketch, by)


def _conversion(column: str, kind: T.DataType) -> str:
    """Advice that gives rows when it is followed: without ANSI mode, a wrong pattern gives none."""
    if isinstance(kind, T.NumericType):
        return (
            f"for days such as 20240131 use F.to_date(F.col({column}).cast('long').cast('string'), "
            f"'yyyyMMdd'), and for seconds since 1970 F.timestamp_seconds({column})"
        )
    return (
        f"for days such as 20240131 or 2024-01-31 use F.to_date({column}, '{_DAY_PATTERN}'), and "
        "for others your own pattern: what does not fit it can become NULL, and be left out"
    )


def check_days(days: object, name: str, least: int) -> int:
    """Return a number of days as an int, or say why it is none."""
    if (
        isinstance(days, bool)
        or not isinstance(days, Integral)
        or not least <= int(days) <= MAX_DAYS
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {MAX_DAYS}, not {days!r}")
    return int(days)


def join_on(
    left: DataFrame, right: DataFrame, keys: Sequence[str], how: str = "inner"
) -> DataFrame:
    """Join on columns of the same names, matching NULL with NULL as GROUP BY does."""
    theirs = {key: f"right{key}" for key in keys}
    matches: list[Column] = [F.col(key).eqNullSafe(F.col(theirs[key])) for key in keys]
    renamed = right.toDF(*(theirs.get(name, name) for name in right.columns))
    return left.join(renamed, matches or F.lit(True), how).drop(*theirs.values())


def _merged(df: DataFrame, label: Resolved, sketch: ColumnOrName, by: Columns) -> Sets:
    groups, found = resolve_groups(df, by), resolve_sketch(df, sketch)
    names = [*column_names(len(groups)), "label", "sketch"]
    rows = df.select(*(one.column for one in [*groups, label, found])).toDF(*names)
    return Sets(merge(rows.where(F.col("label").isNotNull()), by=names[:-1]), groups, label, found)
