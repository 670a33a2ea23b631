"""The regions of a Venn diagram of up to five sets."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from spark_hll import estimators
from spark_hll.analysis.inputs import labelled_sets
from spark_hll.core.arrays import Bools, Ints, distinct_values
from spark_hll.core.sketch_column import decoded_rows
from spark_hll.spark.arguments import ColumnOrName, Columns
from spark_hll.spark.group_by import map_runs
from spark_hll.workers.kernels import counts


def venn(
    df: DataFrame, label: ColumnOrName, *, sketch: ColumnOrName = "sketch", by: Columns = ()
) -> DataFrame:
    """The size of every region of the Venn diagram of up to five labelled sets.

    The arguments are those of `overlap`.

    Returns
    -------
    DataFrame
        The `by` columns, `members` (a sorted array of labels), `size` (how many values are in
        exactly those sets), and its 95% interval `lower` and `upper`.

    Examples
    --------
    >>> regions = hll.venn(hll.sketch(visits, "user", by="page"), "page")
    >>> sorted((row.members, row.size) for row in regions.collect())
    [(['cart'], 1), (['cart', 'home'], 1), (['home'], 2)]
    """
    sets = labelled_sets(df, label, sketch, by)
    names = sets.result_names("members", "size", "lower", "upper")
    types = [*sets.key_types, T.ArrayType(sets.label.type), *[T.LongType()] * 3]
    regions = map_runs(sets.rows, sets.keys, ["label"], _regions, types, estimators.check_set_count)
    return regions.toDF(*names)


def _regions(columns: list[pa.Array], starts: Bools) -> Iterator[list[pa.Array]]:
    *keys, labels, sketches = columns
    firsts = np.flatnonzero(starts)
    set_counts = np.diff(firsts, append=len(starts))
    for count in distinct_values(set_counts):
        alike = firsts[set_counts == count]
        for rows, sets in decoded_rows([sketches.take(alike + index) for index in range(count)]):
            owners = np.repeat(alike[rows], 2**count - 1)
            sizes = [counts(values.ravel()) for values in estimators.venn(sets)]
            members = _members(labels, alike[rows], count)
            yield [*(key.take(owners) for key in keys), members, *sizes]


def _members(labels: pa.Array, firsts: Ints, count: int) -> pa.Array:
    """The labels of each region of each group, in the estimator's order of regions."""
    inside = np.arange(1, 2**count)[:, None] >> np.arange(count) & 1
    offsets = np.append(0, np.cumsum(np.tile(inside.sum(axis=1), len(firsts))))
    values = labels.take((firsts[:, None] + inside.nonzero()[1]).ravel())
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), values)
