"""All pairs of sets. They are dealt into blocks, and a task compares one block with another."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from spark_hll import estimators
from spark_hll.analysis.inputs import Sets, check_same_groups, join_on, labelled_sets
from spark_hll.core.arrays import Bools, Ints, slices_by_weight
from spark_hll.core.arrow_buffers import byte_strings, fixed_values
from spark_hll.core.ragged import ragged_range
from spark_hll.core.sketch_column import decoded_pairs
from spark_hll.estimators import JOINT_FIELDS
from spark_hll.spark.arguments import ColumnOrName, Columns
from spark_hll.spark.group_by import aggregated, map_runs
from spark_hll.spark.udfs import JOINT_TYPE
from spark_hll.workers.kernels import joint_columns

MAX_PAIRS = 10**10

_BLOCK_SETS = 200
_BLOCK_BYTES = 8 << 20
# Tiles are solved together until they reach this many pairs, a kilobyte of sketch counting as one.
_BATCH_WEIGHT = 1 << 13


def overlap(
    df: DataFrame,
    label: ColumnOrName,
    *,
    other: DataFrame | None = None,
    sketch: ColumnOrName = "sketch",
    by: Columns = (),
) -> DataFrame:
    """How each pair of labelled sets overlaps, by joint maximum likelihood.

    Parameters
    ----------
    df : DataFrame
        A table of sketches.
    label : name or Column
        What names a set. Rows that repeat a label are merged; those with NULL are left out.
    other : DataFrame, optional
        A table with the same column names. Each set of `df` is paired with each of `other`.
    sketch, by
        The sketch column, and the groups within which sets are paired.

    Returns
    -------
    DataFrame
        The `by` columns, the labels `a` and `b`, and the fields of `H.joint`. Within one table
        each pair comes once, with `a < b`.

    Examples
    --------
    >>> pages = hll.sketch(visits, "user", by="page")
    >>> hll.overlap(pages, "page").select("a", "b", "intersection").collect()
    [Row(a='cart', b='home', intersection=1)]
    """
    left = labelled_sets(df, label, sketch, by)
    right = left if other is None else labelled_sets(other, label, sketch, by)
    names = left.result_names("a", "b", *JOINT_FIELDS)
    check_same_groups(left, right)

    tiles = _tiles_within(left) if other is None else _tiles_across(left, right)
    types = [*left.key_types, left.label.type, right.label.type, *(f.dataType for f in JOINT_TYPE)]
    compare = partial(_compare, within=other is None)
    pairs = map_runs(tiles, [*left.keys, "row", "column"], ["side", "a", "b"], compare, types)
    pairs = pairs.toDF(*left.keys, "a", "b", *JOINT_FIELDS)
    return (_lower_label_first(pairs) if other is None else pairs).toDF(*names)


def _tiles_within(sets: Sets) -> DataFrame:
    """Each set in its block's row and column of the upper triangle of tiles."""
    sizes = _block_counts(sets, "a")
    sizes = _refusing_too_many(sizes, F.col("sets_a") * (F.col("sets_a") - 1) / 2)
    rows = _dealt(sets, sizes, "blocks_a", "blocks_a")
    own, partner = F.col("own"), F.col("partner")
    side = (own > partner).cast("int")
    return _tile_rows(rows, sets, F.least(own, partner), F.greatest(own, partner), side, "ab")


def _tiles_across(left: Sets, right: Sets) -> DataFrame:
    """Each left set in its block's row of tiles, and each right set in its block's column."""
    sizes = join_on(_block_counts(left, "a"), _block_counts(right, "b"), left.keys)
    sizes = _refusing_too_many(sizes, F.col("sets_a") * F.col("sets_b"))
    own, partner = F.col("own"), F.col("partner")
    of_left = _dealt(left, sizes, "blocks_a", "blocks_b")
    of_right = _dealt(right, sizes, "blocks_b", "blocks_a")
    return _tile_rows(of_left, left, own, partner, F.lit(0), "a").union(
        _tile_rows(of_right, right, partner, own, F.lit(1), "b")
    )


def _block_counts(sets: Sets, side: str) -> DataFrame:
    count = F.count("*").cast("double")
    blocks = F.greatest(count / _BLOCK_SETS, F.sum(F.length("sketch")) / _BLOCK_BYTES)
    sizes = count.alias(f"sets_{side}"), F.ceil(blocks).cast("int").alias(f"blocks_{side}")
    return aggregated(sets.rows, sets.keys, *sizes)


def _refusing_too_many(sizes: DataFrame, pairs: Column) -> DataFrame:
    message = (
        f"overlap compares at most {MAX_PAIRS:,} pairs in a group; use similarity_join to find "
        "the similar ones, or split the sets with `by`"
    )
    return sizes.where(F.assert_true(pairs <= MAX_PAIRS, message).isNull())


def _dealt(sets: Sets, sizes: DataFrame, own_blocks: str, partner_blocks: str) -> DataFrame:
    """A row for each set and each block that it is to meet."""
    return (
        join_on(sets.rows, sizes, sets.keys)
        .withColumn("own", F.pmod(F.hash("label"), F.col(own_blocks)))
        .withColumn("partner", F.explode(F.sequence(F.lit(0), F.col(partner_blocks) - 1)))
    )


def _tile_rows(
    rows: DataFrame, sets: Sets, row: Column, column: Column, side: Column, roles: str
) -> DataFrame:
    # Two tables' labels may differ in type, so each has a column of its own.
    labels = [(F.col("label") if role in roles else F.lit(None)).alias(role) for role in "ab"]
    place = [row.alias("row"), column.alias("column"), side.alias("side")]
    return rows.select(*sets.keys, *labels, "sketch", *place)


def _compare(columns: list[pa.Array], starts: Bools, within: bool) -> Iterator[list[pa.Array]]:
    """A run is a tile: the sets of its row, then those of its column unless they are the same."""
    *keys, a, b, sketches, row, column, side = columns
    edges = np.append(np.flatnonzero(starts), len(starts))
    tiles, positions = np.cumsum(starts) - 1, np.arange(len(starts))
    on_right = fixed_values(side, np.int32) == 1
    diagonal = within & (fixed_values(row, np.int32) == fixed_values(column, np.int32))
    ends = edges[1:][tiles]
    first_partners = np.where(diagonal, positions + 1, ends - _by_tile(on_right, edges)[tiles])
    partner_counts = np.where(on_right, 0, ends - first_partners)

    kilobytes = np.diff(byte_strings(sketches)[1]) >> 10
    for part in slices_by_weight(_by_tile(partner_counts + kilobytes, edges), _BATCH_WEIGHT):
        rows = slice(edges[part.start], edges[part.stop])
        left = np.repeat(positions[rows], partner_counts[rows])
        right = ragged_range(first_partners[rows], partner_counts[rows])
        for pairs, of_a, of_b, in_a, in_b in decoded_pairs(sketches, left, right):
            fields = joint_columns(estimators.joint_pairs(of_a, of_b, in_a, in_b))
            labels = [*(key.take(left[pairs]) for key in [*keys, a]), b.take(right[pairs])]
            yield [*labels, *fields.values()]


def _by_tile(values: Ints | Bools, edges: Ints) -> Ints:
    return np.add.reduceat(values.astype(np.int64), edges[:-1])


def _lower_label_first(pairs: DataFrame) -> DataFrame:
    mirrors = {"a": "b"} | {f"only_a{end}": f"only_b{end}" for end in ("", "_lower", "_upper")}
    mirrors |= {second: first for first, second in mirrors.items()}
    ordered = F.col("a") < F.col("b")
    return pairs.withColumns(
        {
            name: F.when(ordered, F.col(name)).otherwise(F.col(mirror))
            for name, mirror in mirrors.items()
        }
    )
