"""Reach by frequency: how many values are in exactly, and in at least, 1, 2, … k of the sets."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from spark_hll import estimators
from spark_hll.analysis.inputs import labelled_sets
from spark_hll.analysis.table_functions.table import Plan, Table
from spark_hll.analysis.table_functions.udtf import table_function
from spark_hll.core.arrays import Bools, distinct_values
from spark_hll.core.sketch_column import check_decoded_size, decoded_groups
from spark_hll.spark.arguments import ColumnOrName, Columns
from spark_hll.spark.group_by import map_runs
from spark_hll.workers.kernels import counts
from spark_hll.workers.whole_groups import Sets

_FIELDS = [T.StructField("times", T.IntegerType())] + [
    T.StructField(name, T.LongType()) for name in estimators.with_ends(["exactly", "at_least"])
]
# Larger groups get empty sets up to a multiple of this, so that more of them share a batch.
_SETS_STEP = 32


def _plan(table: Table, label: str, confidence: float) -> Plan:
    compute = partial(_frequencies_of_groups, confidence=estimators.check_confidence(confidence))
    return table.by_label(label, _FIELDS, compute)


@table_function(_plan)
def frequency(
    df: DataFrame,
    label: ColumnOrName,
    *,
    sketch: ColumnOrName = "sketch",
    by: Columns = (),
    confidence: float = 0.95,
) -> DataFrame:
    """How many values are in exactly, and in at least, each number of the labelled sets.

    With days as labels, this is how many users came on at least three days. A value counts once
    for each set that it is in: repeats inside one set do not count. A group has up to 400 sets.
    The arguments are those of `overlap`.

    Returns
    -------
    DataFrame
        The `by` columns, `times` (from 1 to the group's number of sets), `exactly` and `at_least`,
        each also with `_lower` and `_upper`. `at_least` starts with the union, and never rises.

    Examples
    --------
    >>> days = hll.frequency(hll.sketch(visits, "user", by="day"), "day")
    >>> [(row.times, row.exactly, row.at_least) for row in days.orderBy("times").collect()]
    [(1, 3, 4), (2, 1, 1)]
    """
    compute = partial(_frequencies, confidence=estimators.check_confidence(confidence))
    sets, _ = labelled_sets(df, label, sketch, by)
    names = sets.result_names(*(field.name for field in _FIELDS))
    types = [*sets.group_types, *(field.dataType for field in _FIELDS)]
    return map_runs(sets.rows, sets.group_columns, ["label"], compute, types, _check).toDF(*names)


def _check(sets: int, size: int = 0) -> None:
    estimators.check_sampled_set_count(sets)
    check_decoded_size(size)


def _frequencies(
    columns: list[pa.Array], starts: Bools, confidence: float
) -> Iterator[list[pa.Array]]:
    *groups, _, sketches = columns
    first_rows = np.flatnonzero(starts)
    set_counts = np.diff(first_rows, append=len(starts))
    widths = np.where(set_counts > _SETS_STEP, set_counts + -set_counts % _SETS_STEP, set_counts)
    for width in distinct_values(widths):
        firsts, numbers = first_rows[widths == width], np.arange(width)
        exists = numbers < set_counts[widths == width, None]
        for batch, sets in decoded_groups(
            sketches, np.where(exists, firsts[:, None] + numbers, -1)
        ):
            exactly, at_least = estimators.frequency(sets, confidence)
            owners, times = exists[batch].nonzero()
            yield [
                *(column.take(firsts[batch][owners]) for column in groups),
                pa.array(times + 1, pa.int32()),
                *(counts(figure[times, owners]) for figure in (*exactly, *at_least)),
            ]


def _frequencies_of_groups(sets: Sets, confidence: float) -> Iterator[list[Any]]:
    _check(int(np.bincount(sets.groups).max()))
    return _frequencies([sets.rows, sets.rows, sets.sketches], sets.starts, confidence)
