"""What every analysis starts from: one sketch for each group and label, under names of ours."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.aggregate import arrow_plan
from spark_hll.aggregate.api import merge
from spark_hll.analysis.periods import UNIT_MARK, Calendar, Moment
from spark_hll.spark import native_aggregates
from spark_hll.spark.arguments import (
    ColumnOrName,
    Columns,
    Resolved,
    check_not_streaming,
    check_result_names,
    check_type,
    resolve,
    resolve_groups,
    resolve_sketch,
    spelled,
)
from spark_hll.spark.group_by import aggregated
from spark_hll.spark.sessions import source_bytes
from spark_hll.workers.arrow_batches import column_names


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
    sets = unmerged_sets(df, found, sketch, by)
    return replace(sets, rows=merge(sets.rows, by=[*sets.keys, "label"]))


def unmerged_sets(df: DataFrame, label: Resolved, sketch: ColumnOrName, by: Columns) -> Sets:
    """The rows that have a label, which may still repeat."""
    groups, found = resolve_groups(df, by), resolve_sketch(df, sketch)
    names = [*column_names(len(groups)), "label", "sketch"]
    rows = df.select(*(one.column for one in [*groups, label, found])).toDF(*names)
    return Sets(rows.where(F.col("label").isNotNull()), groups, label, found)


def check_same_groups(left: Sets, right: Sets) -> None:
    """Refuse two tables whose groups Spark would match only after converting them."""
    ours, theirs = ([kind.simpleString() for kind in sets.key_types] for sets in (left, right))
    if ours != theirs:
        raise TypeError("the `by` columns have other types in `other`; cast them to the same")


def join_on(
    left: DataFrame, right: DataFrame, keys: Sequence[str], how: str = "inner"
) -> DataFrame:
    """Join on columns of the same names, matching NULL with NULL as GROUP BY does."""
    theirs = {key: f"right{key}" for key in keys}
    matches: list[Column] = [F.col(key).eqNullSafe(F.col(theirs[key])) for key in keys]
    renamed = right.toDF(*(theirs.get(name, name) for name in right.columns))
    return left.join(renamed, matches or F.lit(True), how).drop(*theirs.values())


# 114 years of hours. More means a stray time, such as 9999-12-31.
MAX_FILLED_PERIODS = 1_000_000
# The rows of a period lie close together, so a task gains nothing by holding many periods.
_MERGE_BUDGET = 32 << 20
# Spark gives this much of a file to one task, so one can also merge it.
_SMALL_TABLE_BYTES = 128 << 20
_PLAIN_LABELS = T.IntegralType, T.StringType, T.BooleanType, T.DateType, T.TimestampType
_DAY_PATTERN = "[yyyy-MM-dd][yyyyMMdd]"


@dataclass(frozen=True)
class Timeline:
    """A table's rows, labelled by their times, and the calendar to read those by."""

    sets: Sets
    calendar: Calendar

    @classmethod
    def of(
        cls, df: DataFrame, time: ColumnOrName, sketch: ColumnOrName, by: Columns, unit: str
    ) -> Timeline:
        found = resolve(df, time)
        if not isinstance(found.type, T.DateType | T.TimestampType | T.TimestampNTZType):
            raise TypeError(
                f"time column {found.name!r} holds {found.type.simpleString()}, not dates or "
                f"timestamps; {_conversion(spelled(df, time), found.type)}"
            )
        if unit == "hour" and isinstance(found.type, T.DateType):
            raise TypeError(
                f"time column {found.name!r} holds dates, which have no hours; use a unit of a "
                "day or more, or sketch the events by F.date_trunc('hour', …)"
            )
        check_not_streaming(df)
        return cls(unmerged_sets(df, found, sketch, by), Calendar(unit, found.type))

    def number_of(self, since: Moment | None) -> Column | None:
        """The period that holds the argument `since`."""
        return None if since is None else self.calendar.number_of(since, "since")

    def periods(
        self,
        *,
        read_from: Column | None = None,
        lump_until: Column | None = None,
        fill: bool = False,
        in_format: bool = True,
        may_repeat: bool = True,
    ) -> DataFrame:
        """Rows for each group and period: the keys, `period` (its number) and `sketch`.

        A small table's periods `may_repeat`: `merging_repeats` then spares it a shuffle.

        Periods before `read_from` are not read, and those up to `lump_until` count as that one.
        `fill` adds empty sketches, from each group's first period to the table's last. They are
        of the group's format, unless `in_format` is turned off to spare a look at the sketches.
        """
        rows, time, keys = self.sets.rows, F.col("label"), self.sets.keys
        period = self.calendar.number(time)
        if lump_until is not None:
            period = F.greatest(period, lump_until)
        if read_from is not None:
            # Compared with a constant, the time lets Spark skip partitions and files.
            rows = rows.where(time >= self.calendar.first_moment(read_from))
        numbered = rows.select(*keys, period.alias("period"), "sketch")
        if fill:
            first = period if read_from is None else F.greatest(period, read_from)
            every = self._every_period(first)
            numbered = numbered.union(_in_format_of(rows, every, keys) if in_format else every)
        if may_repeat and self._is_small:
            return numbered
        labels = [
            T.StructField(field.name, field.dataType) for field in numbered.schema.fields[:-1]
        ]
        return arrow_plan.merge_rows(numbered, labels, _MERGE_BUDGET).toDF(*numbered.columns)

    def named(self, rows: DataFrame, since: Column | None, *figures: str) -> DataFrame:
        """The result from `since` on, under the user's names, and with periods as their starts."""
        keys = self.sets.keys
        names = self.sets.result_names(self.sets.label.name, *figures)
        _, *columns = rows.columns[len(keys) :]
        if since is not None:
            rows = rows.where(F.col("period") >= since)
        start = self.marked(self.calendar.start(F.col("period")), "start")
        return rows.select(*keys, start, *columns).toDF(*names)

    def marked(self, column: Column, name: str) -> Column:
        """A result's column of times, which tells plots its unit."""
        unit = self.calendar.unit
        return column.alias(name, metadata={} if unit == "day" else {UNIT_MARK: unit})

    @cached_property
    def _is_small(self) -> bool:
        # Only a merge gives other labels, such as −0.0 and 0.0, one spelling.
        are_plain = all(isinstance(kind, _PLAIN_LABELS) for kind in self.sets.key_types)
        return are_plain and source_bytes(self.sets.rows) <= _SMALL_TABLE_BYTES

    def _every_period(self, first_needed: Column) -> DataFrame:
        rows, keys = self.sets.rows, self.sets.keys
        firsts = aggregated(rows, keys, F.min(first_needed).alias("first"))
        ends = rows.agg(self.calendar.number(F.max("label")).alias("last"))
        first, last = F.col("first"), F.col("last")
        refusal = F.concat(
            F.lit(
                f"ValueError: at most {MAX_FILLED_PERIODS:,} periods can be filled, not all from "
            ),
            self.calendar.start(first).cast("string"),
            F.lit(" to "),
            self.calendar.start(last).cast("string"),
            F.lit("; filter out stray times, or use a longer unit"),
        )
        end = F.when(last - first < MAX_FILLED_PERIODS, last).otherwise(F.raise_error(refusal))
        spans, nothing = firsts.crossJoin(ends).where(first <= last), F.lit(None).cast("binary")
        return spans.select(*keys, F.explode(F.sequence(first, end)).alias("period"), nothing)


def _in_format_of(rows: DataFrame, fills: DataFrame, keys: list[str]) -> DataFrame:
    """Give the fills of a group of another system's sketches that system's empty one."""
    foreign = rows.where(native_aggregates.is_foreign(F.col("sketch")))
    formats = aggregated(
        foreign, keys, F.min(native_aggregates.format_name(F.col("sketch"))).alias("format")
    )
    empty = native_aggregates.usual_empty_sketch(F.col("format"))
    return join_on(fills, formats, keys, "left").select(*keys, "period", empty)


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
