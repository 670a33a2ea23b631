"""The batch that `merge_into` adds: its rows, and metadata on how its sketches were built."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.aggregate import api
from spark_hll.core.formats import SketchError
from spark_hll.spark import description, lineage
from spark_hll.spark.arguments import (
    Resolved,
    as_list,
    check_result_names,
    missing_column,
    quoted,
    resolve_groups,
    resolve_sketch,
)
from spark_hll.spark.description import RECIPE, WINDOW, Cut, Metadata

_MAY_CHANGE = re.compile(r"\(\s*(select|with)\b|\b(rand|randn|random|uniform|uuid)\s*\(", re.I)


class Batch(NamedTuple):
    """Rows to add. `by` names the grouping columns.

    `recipes` has a key for each sketch column, and `cuts` for each time column. With
    `names_a_kind`, a constant label may keep the rows apart from those of other keys or units.
    Unless `is_computed`, each use of the rows computes them again, and may find other ones.
    """

    rows: DataFrame
    by: list[str]
    recipes: dict[str, Metadata]
    cuts: dict[str, Cut]
    partition_by: list[str]
    names_a_kind: Callable[[], bool]
    replace_where: str | None
    is_computed: bool = False

    @classmethod
    def of(
        cls,
        df: DataFrame,
        sketch: str | Sequence[str],
        partition_by: str | Sequence[str],
        replace_where: str | None = None,
    ) -> Batch:
        """Make every check that needs neither the table nor a Spark job."""
        sketches = _column_names(df, sketch, "sketch")
        if not sketches:
            raise ValueError("sketch is empty; name the column of sketches to add")
        if df.isStreaming:
            raise ValueError("this DataFrame is a stream; call merge_into inside foreachBatch")
        check_result_names(df.columns)
        for name in sketches:
            resolve_sketch(df, name)
        by = [name for name in df.columns if name not in sketches]
        for name in by:
            if RECIPE in df.schema[name].metadata:
                raise ValueError(
                    f"{name!r} holds sketches, but would be used as a grouping column; pass "
                    f"sketch={[*sketches, name]}, or drop it"
                )
        partitions = _column_names(df, partition_by, "partition_by")
        if both := set(partitions) & set(sketches):
            raise ValueError(f"{both.pop()!r} holds sketches; partition by a grouping column")
        labels = resolve_groups(df, by)
        times = [label for label in labels if description.is_time(label.type)]
        recipes = {name: _recipe(df, name, labels) for name in sketches}
        cuts = {time.name: _cut(df, time, sketches[0]) for time in times}
        if replace_where is not None:
            _check_condition(df, by, replace_where)
        names_a_kind = partial(description.names_a_kind, df, labels)
        return cls(df, by, recipes, cuts, partitions, names_a_kind, replace_where)

    @property
    def sketches(self) -> list[str]:
        """The names of the sketch columns."""
        return list(self.recipes)

    def replaced(self, rows: DataFrame) -> DataFrame:
        """Those of the rows that meet `replace_where`."""
        return rows.where(self._is_replaced)

    def kept(self, rows: DataFrame) -> DataFrame:
        """The other rows."""
        return rows.where(~self._is_replaced.eqNullSafe(True))

    def checked(self, condition: str, message: str) -> Batch:
        """The batch, whose rows fail the job unless they meet the condition. They are `t` in it."""
        check = F.when(F.expr(condition), True).otherwise(F.raise_error(message))
        return self if self.is_computed else self._replace(rows=self.rows.alias("t").where(check))

    @property
    def _is_replaced(self) -> Column:
        return F.expr(self.replace_where or "false")

    def merged(self) -> DataFrame:
        """One row per group. Computing it also finds any damaged sketch."""
        merged = api.merge_without_description(self.rows, self.sketches, self.by)
        return merged.select(*map(quoted, self.rows.columns))

    def with_metadata(self, rows: DataFrame) -> DataFrame:
        """The batch's columns of `rows`, with the metadata attached for a writer to store."""
        stored = {name: {RECIPE: recipe} for name, recipe in self.recipes.items()}
        stored |= {name: cut.metadata for name, cut in self.cuts.items()}
        return rows.select(
            *(quoted(name).alias(name, metadata=stored.get(name, {})) for name in self.rows.columns)
        )


@contextmanager
def reraising_sketch_errors(culprit: str) -> Iterator[None]:
    """Spark wraps a task's `SketchError` in its own exception. Raise it as a `SketchError`."""
    try:
        yield
    except SketchError:
        raise
    except Exception as error:
        if found := re.search(r"\bSketchError: (.+)", str(error)):
            raise SketchError(f"nothing was added, because of {culprit}: {found[1]}") from None
        raise


def _column_names(df: DataFrame, names: str | Sequence[str], argument: str) -> list[str]:
    """The names in the DataFrame's own letter case, without duplicates."""
    if not hasattr(df, "mapInArrow"):
        raise TypeError(f"expected a Spark DataFrame, not {type(df).__name__}")
    columns, found = {name.lower(): name for name in df.columns}, []
    for name in as_list(names):
        if not isinstance(name, str):
            raise TypeError(f"{argument} takes names; add the column first, with withColumn")
        if name.lower() not in columns:
            raise missing_column(name, df.columns, f" See the argument {argument}.")
        found.append(columns[name.lower()])
    return list(dict.fromkeys(found))


def _recipe(df: DataFrame, sketch: str, labels: list[Resolved]) -> Metadata:
    recipe = description.recipe_in(df.schema[sketch].metadata)
    recipe.pop(description.KEY_TYPE, None)
    if WINDOW in recipe and description.is_of_a_table(recipe):
        times = (label for label in labels if description.is_time(label.type))
        if any(side.sql for time in times for side in lineage.origins(df, time)):
            del recipe[WINDOW]  # The times were cut anew.
    key_types = description.key_types(df, sketch, labels)
    return recipe | description.recipe_in(description.sketch_metadata(key_types))


def _cut(df: DataFrame, time: Resolved, sketch: str) -> Cut:
    """The session's time zone decides which day or hour an event belongs to."""
    cut = description.cut_of(df, time, sketch, assume_zone=True)
    if cut.zones and lineage.follows_the_session(df):
        return cut._replace(zones=frozenset([description.session_zone(df.sparkSession)]))
    return cut


def _check_condition(df: DataFrame, by: list[str], condition: str) -> None:
    if not isinstance(condition, str):
        raise TypeError("replace_where takes a condition as text, such as \"day = '2024-01-03'\"")
    try:
        # In a filter, Spark would also find the columns that were left out.
        (dtype,) = df.select(*map(quoted, by)).select(F.expr(condition)).schema.fields
    except (AnalysisException, ParseException, ValueError) as error:
        cause = str(error).strip().splitlines()[0].partition(" SQLSTATE")[0]
        raise ValueError(
            f"replace_where must be a condition on the columns {by}: {cause}"
        ) from None
    if not isinstance(dtype.dataType, T.BooleanType):
        raise ValueError(f"replace_where gives {dtype.dataType.simpleString()}; write a condition")
    if _MAY_CHANGE.search(re.sub(r"'(?:[^'\\]|\\.)*'|`[^`]*`", "", condition)):
        raise ValueError(
            "replace_where must mean the same rows each time that it is tested; put values in "
            "place of its subquery or random function"
        )
