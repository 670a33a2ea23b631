"""The batch that `merge_into` adds: its rows, and metadata on how its sketches were built."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from spark_hll.aggregate import api
from spark_hll.core.formats import SketchError
from spark_hll.spark.arguments import (
    as_list,
    check_result_names,
    missing_column,
    quoted,
    resolve_groups,
    resolve_sketch,
)
from spark_hll.spark.key_checks import noted_key_type
from spark_hll.spark.sessions import release_checkpoint

logger = logging.getLogger(__name__)

# Tables store these strings, so they must never change. Under this key, a sketch column's metadata
# records the settings that two sketches must share for their merge to be right.
METADATA_KEY = "spark_hll.recipe"
KEY_TYPE, TIME_ZONE, PRECISION, FORMAT = "key type", "time zone", "precision", "format"

_Result = TypeVar("_Result")
_NO_CHECKPOINTS = re.compile(r"NOT_IMPLEMENTED|UNIMPLEMENTED|NOT_SUPPORTED_WITH_SERVERLESS")
_CHECKPOINT_LOST = re.compile(r"CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND|Checkpoint block \w+ not found")


class Batch(NamedTuple):
    """Rows to add. `by` names the grouping columns, and `metadata` has a key per sketch column."""

    rows: DataFrame
    by: list[str]
    metadata: dict[str, dict[str, Any]]
    partition_by: list[str]

    @classmethod
    def of(
        cls, df: DataFrame, sketch: str | Sequence[str], partition_by: str | Sequence[str]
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
        has_times = any(_has_date_or_timestamp(group.type) for group in resolve_groups(df, by))
        for name in by:
            if noted_key_type(df, name) or METADATA_KEY in df.schema[name].metadata:
                raise ValueError(
                    f"{name!r} holds sketches, but would be used as a grouping column; pass "
                    f"sketch={[*sketches, name]}, or drop it"
                )
        partitions = _column_names(df, partition_by, "partition_by")
        if both := set(partitions) & set(sketches):
            raise ValueError(f"{both.pop()!r} holds sketches; partition by a grouping column")
        return cls(df, by, {name: _metadata(df, name, has_times) for name in sketches}, partitions)

    @property
    def sketches(self) -> list[str]:
        """The names of the sketch columns."""
        return list(self.metadata)

    def merged(self) -> DataFrame:
        """One row per group. Computing it also finds any damaged sketch."""
        return api.merge(self.rows, self.sketches, by=self.by).select(
            *map(quoted, self.rows.columns)
        )

    def with_metadata(self, rows: DataFrame) -> DataFrame:
        """The batch's columns of `rows`, with the metadata attached for a writer to store."""
        stored = {name: {METADATA_KEY: entries} for name, entries in self.metadata.items()}
        return rows.select(
            *(quoted(name).alias(name, metadata=stored.get(name, {})) for name in self.rows.columns)
        )


def with_checkpoint(df: DataFrame, work: Callable[[DataFrame], _Result]) -> _Result:
    """Call `work` on a local checkpoint, so that `df` is computed once. It may be called twice.

    We do not use a cache, which would stop Spark from coalescing shuffle partitions.
    """
    try:
        checkpoint = df.localCheckpoint()
    except Exception as error:
        if not _NO_CHECKPOINTS.search(str(error)[:300]):
            raise
        logger.info("This session has no local checkpoints, so the rows are computed for each use")
        return work(df)
    try:
        return work(checkpoint)
    except Exception as error:
        if not _CHECKPOINT_LOST.search(str(error)):
            raise
        logger.info("A checkpoint was lost with its executor, so the rows are computed again")
        return work(df)
    finally:
        release_checkpoint(checkpoint)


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


def _metadata(df: DataFrame, sketch: str, has_times: bool) -> dict[str, Any]:
    if METADATA_KEY in (stored := df.schema[sketch].metadata):
        return dict(stored[METADATA_KEY])
    # The session's time zone decides which day or hour an event belongs to.
    zone = df.sparkSession.conf.get("spark.sql.session.timeZone") if has_times else None
    entries = {KEY_TYPE: noted_key_type(df, sketch), TIME_ZONE: zone}
    return {name: value for name, value in entries.items() if value}


def _has_date_or_timestamp(dtype: T.DataType) -> bool:
    if isinstance(dtype, T.StructType):
        return any(_has_date_or_timestamp(field.dataType) for field in dtype.fields)
    return isinstance(dtype, T.DateType | T.TimestampType)
