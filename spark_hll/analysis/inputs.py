"""What every analysis starts from: one sketch for each group and label, under names of ours."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.aggregate.api import merge
from spark_hll.spark.arguments import (
    ColumnOrName,
    Columns,
    Resolved,
    check_result_names,
    check_type,
    resolve,
    resolve_groups,
    resolve_sketch,
)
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
