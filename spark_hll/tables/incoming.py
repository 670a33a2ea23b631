"""The rows that are to be added, and how their sketches were made."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from spark_hll.aggregate import api
from spark_hll.core.formats import SketchError
from spark_hll.spark import key_checks
from spark_hll.spark.arguments import (
    as_list,
    check_result_names,
    missing_column,
    quoted,
    resolve_groups,
    resolve_sketch,
)
from spark_hll.spark.sessions import release_checkpoint

# In a sketch column's metadata: what must be the same for two sketches to merge with good sense.
RECIPE = "spark_hll.recipe"
KEY_TYPE, TIME_ZONE, PRECISION, FORMAT = "key type", "time zone", "precision", "format"

_Result = TypeVar("_Result")
_CANNOT_HOLD = re.compile(r"NOT_IMPLEMENTED|UNIMPLEMENTED|NOT_SUPPORTED_WITH_SERVERLESS")
_LOST = re.compile(r"CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND|Checkpoint block \w+ not found")


class Batch(NamedTuple):
    """Rows, the names of their labels, and a recipe for each column of sketches."""

    rows: DataFrame
    labels: list[str]
    recipes: dict[str, dict[str, Any]]
    partition_by: list[str]

    @classmethod
    def of(
        cls, df: DataFrame, sketch: str | Sequence[str], partition_by: str | Sequence[str]
    ) -> Batch:
        """Check all that needs neither the table nor a job."""
        sketches = _own_names(df, sketch, "sketch")
        if not sketches:
            raise ValueError("sketch is empty; name the column of sketches to add")
        if df.isStreaming:
            raise ValueError("this DataFrame is a stream; call merge_into inside foreachBatch")
        check_result_names(df.columns)
        labels = [name for name in df.columns if name not in sketches]
        for name in sketches:
            resolve_sketch(df, name)
        groups = resolve_groups(df, labels)
        for label in groups:
            if (
                key_checks.noted_key_type(df, label.name)
                or RECIPE in df.schema[label.name].metadata
            ):
                raise ValueError(
                    f"{label.name!r} holds sketches, and would be taken for a label; pass "
                    f"sketch={[*sketches, label.name]}, or drop it"
                )
        has_times = any(_is_local_time(label.type) for label in groups)
        partitions = _own_names(df, partition_by, "partition_by")
        if both := set(partitions) & set(sketches):
            raise ValueError(f"{both.pop()!r} holds sketches; partition by a label, such as a day")
        recipes = {name: _recipe(df, name, has_times) for name in sketches}
        return cls(df, labels, recipes, partitions)

    def merged(self) -> DataFrame:
        """One row for each combination of labels. This also finds any damaged sketch."""
        merged = api.merge(self.rows, list(self.recipes), by=self.labels)
        return merged.select(*map(quoted, self.rows.columns))

    def with_recipes(self, rows: DataFrame) -> DataFrame:
        """Rows of this batch's columns, with the recipes where a writer will store them."""
        notes = {name: {RECIPE: recipe} for name, recipe in self.recipes.items()}
        return rows.select(
            *(quoted(name).alias(name, metadata=notes.get(name, {})) for name in self.rows.columns)
        )


def holding(df: DataFrame, work: Callable[[DataFrame], _Result]) -> _Result:
    """Compute the rows once for work that looks at them often, and may be done twice.

    A cache would keep Spark from coalescing the partitions of a shuffle.
    """
    try:
        held = df.localCheckpoint()
    except Exception as error:
        if not _CANNOT_HOLD.search(str(error)[:300]):
            raise
        return work(df)
    try:
        return work(held)
    except Exception as error:
        if not _LOST.search(str(error)):  # With an executor.
            raise
        return work(df)
    finally:
        release_checkpoint(held)


@contextmanager
def naming_damage(what: str) -> Iterator[None]:
    """Raise a task's `SketchError` as one on the driver."""
    try:
        yield
    except SketchError:
        raise
    except Exception as error:
        if found := re.search(r"\bSketchError: (.+)", str(error)):
            raise SketchError(f"nothing was added, because of {what}: {found[1]}") from None
        raise


def _own_names(df: DataFrame, names: str | Sequence[str], argument: str) -> list[str]:
    """The names as the DataFrame spells them."""
    if not hasattr(df, "mapInArrow"):
        raise TypeError(f"expected a Spark DataFrame, not {type(df).__name__}")
    spellings, found = {name.lower(): name for name in df.columns}, []
    for name in as_list(names):
        if not isinstance(name, str):
            raise TypeError(f"{argument} takes names; add the column first, with withColumn")
        if name.lower() not in spellings:
            raise missing_column(name, df.columns, f" See the argument {argument}.")
        found.append(spellings[name.lower()])
    return list(dict.fromkeys(found))


def _recipe(df: DataFrame, sketch: str, has_times: bool) -> dict[str, Any]:
    if RECIPE in (stored := df.schema[sketch].metadata):
        return dict(stored[RECIPE])
    zone = df.sparkSession.conf.get("spark.sql.session.timeZone") if has_times else None
    facts = {KEY_TYPE: key_checks.noted_key_type(df, sketch), TIME_ZONE: zone}
    return {name: value for name, value in facts.items() if value}


def _is_local_time(kind: T.DataType) -> bool:
    """Whether labels of this type may have been cut from instants, in the session's time zone."""
    if isinstance(kind, T.StructType):
        return any(_is_local_time(field.dataType) for field in kind.fields)
    return isinstance(kind, T.DateType | T.TimestampType)
