"""Compare all pairs of sets.

Sets are hashed into blocks. A *tile* is one cell of the matrix of blocks, and one task solves it.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll import estimators
from spark_hll.analysis.inputs import (
    LabelledSets,
    check_same_group_types,
    labelled_sets,
    null_safe_join,
)
from spark_hll.analysis.table_functions.table import Plan, Table
from spark_hll.analysis.table_functions.udtf import table_function
from spark_hll.core.arrays import Bools, Ints, slices_by_weight
from spark_hll.core.arrow_buffers import byte_strings
from spark_hll.core.ragged import ragged_range, totals
from spark_hll.core.sketch_column import decoded_pairs
from spark_hll.estimators import JOINT_FIELDS, with_ends
from spark_hll.spark.arguments import ColumnOrName, Columns, aliased
from spark_hll.spark.group_by import aggregated, map_runs
from spark_hll.spark.udfs import JOINT_TYPE
from spark_hll.workers.kernels import joint_columns
from spark_hll.workers.whole_groups import Sets

MAX_PAIRS = 10**10

_BLOCK_SETS = 200
_BLOCK_BYTES = 8 << 20
# Small tiles are solved together, up to this many pairs plus kilobytes of sketches.
_BATCH_WEIGHT = 1 << 13


class _TileColumns(NamedTuple):
    """What a task receives after the grouping columns. Two tables' labels may differ in type."""

    a: pa.Array
    b: pa.Array
    sketch: pa.Array
    row_block: pa.Array
    column_block: pa.Array
    side: pa.Array  # 0 for a set of the row block, and 1 for a set of the column block.


def _plan(table: Table, label: str, confidence: float) -> Plan:
    confidence = estimators.check_confidence(confidence)
    labels = list(map(T.StructField, "ab", table.label_types(label)))
    compute = partial(_pairs_of_groups, one_table=not table.has_other, confidence=confidence)
    return table.by_label(label, [*labels, *JOINT_TYPE], compute)


@table_function(_plan)
def overlap(
    df: DataFrame,
    label: ColumnOrName,
    *,
    other: DataFrame | None = None,
    sketch: ColumnOrName = "sketch",
    by: Columns = (),
    confidence: float = 0.95,
) -> DataFrame:
    """How each pair of labelled sets overlaps, by joint maximum likelihood.

    Parameters
    ----------
    df : DataFrame
        A table of sketches.
    label : name or Column
        The name of each set. Rows with the same label are merged; a NULL label is left out.
    other : DataFrame, optional
        A table with the same column names. Each set of `df` is paired with each of `other`.
    sketch, by
        The sketch column, and the grouping columns. Sets are paired only within their group.
    confidence : float
        Of the intervals.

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
    confidence = estimators.check_confidence(confidence)
    left, right = labelled_sets(df, label, sketch, by, other)
    names = left.result_names("a", "b", *JOINT_FIELDS)
    check_same_group_types(left.group_types, right.group_types)

    tiles = _tiles_of_one_table(left) if other is None else _tiles_of_two_tables(left, right)
    groups, joint_types = left.group_columns, [field.dataType for field in JOINT_TYPE]
    pairs = map_runs(
        tiles,
        [*groups, "row_block", "column_block"],
        ["side", "a", "b"],
        partial(_compare_tiles, one_table=other is None, confidence=confidence),
        [*left.group_types, left.label.type, right.label.type, *joint_types],
    ).toDF(*groups, "a", "b", *JOINT_FIELDS)
    return (_lower_label_first(pairs) if other is None else pairs).toDF(*names)


def _tiles_of_one_table(sets: LabelledSets) -> DataFrame:
    """Copy each set to its block's row and column in the upper triangle of the matrix."""
    counts = _limit_pairs(_count_blocks(sets, "a"), F.col("sets_a") * (F.col("sets_a") - 1) / 2)
    own, partner, label = F.col("own"), F.col("partner"), F.col("label")
    row, column, side = F.least(own, partner), F.greatest(own, partner), (own > partner).cast("int")
    tile = _TileColumns(label, label, F.col("sketch"), row, column, side)
    return _copy_to_tiles(sets, counts, "blocks_a", "blocks_a", tile)


def _tiles_of_two_tables(left: LabelledSets, right: LabelledSets) -> DataFrame:
    """Copy each left set to its block's row, and each right set to its block's column."""
    counts = null_safe_join(_count_blocks(left, "a"), _count_blocks(right, "b"), left.group_columns)
    counts = _limit_pairs(counts, F.col("sets_a") * F.col("sets_b"))
    own, partner, label, null = F.col("own"), F.col("partner"), F.col("label"), F.lit(None)
    in_rows = _TileColumns(label, null, F.col("sketch"), own, partner, side=F.lit(0))
    in_columns = _TileColumns(null, label, F.col("sketch"), partner, own, side=F.lit(1))
    left_copies = _copy_to_tiles(left, counts, "blocks_a", "blocks_b", in_rows)
    return left_copies.union(_copy_to_tiles(right, counts, "blocks_b", "blocks_a", in_columns))


def _count_blocks(sets: LabelledSets, suffix: str) -> DataFrame:
    """For each group, how many sets it has, and how many blocks they need."""
    count = F.count("*").cast("double")
    blocks = F.greatest(count / _BLOCK_SETS, F.sum(F.length("sketch")) / _BLOCK_BYTES)
    counts = count.alias(f"sets_{suffix}"), F.ceil(blocks).cast("int").alias(f"blocks_{suffix}")
    return aggregated(sets.rows, sets.group_columns, *counts)


def _limit_pairs(counts: DataFrame, pairs: Column) -> DataFrame:
    message = (
        f"overlap compares at most {MAX_PAIRS:,} pairs in a group; use similarity_join to find "
        "the similar ones, or split the sets with `by`"
    )
    return counts.where(F.assert_true(pairs <= MAX_PAIRS, message).isNull())


def _copy_to_tiles(
    sets: LabelledSets, counts: DataFrame, own_blocks: str, partner_blocks: str, tile: _TileColumns
) -> DataFrame:
    """One row for each set, which is in the block `own`, and each `partner` block."""
    return (
        null_safe_join(sets.rows, counts, sets.group_columns)
        .withColumn("own", F.pmod(F.hash("label"), F.col(own_blocks)))
        .withColumn("partner", F.explode(F.sequence(F.lit(0), F.col(partner_blocks) - 1)))
        .select(*sets.group_columns, *aliased(tile, tile._fields))
    )


def _compare_tiles(
    columns: list[pa.Array], starts: Bools, one_table: bool, confidence: float
) -> Iterator[list[pa.Array]]:
    """From whole tiles to rows (grouping columns, a, b, joint fields)."""
    width = len(_TileColumns._fields)
    groups, tiles = columns[:-width], _TileColumns(*columns[-width:])
    edges = np.append(np.flatnonzero(starts), len(starts))
    first_partners, partner_counts = _partner_rows(tiles, edges, one_table)
    kilobytes = np.diff(byte_strings(tiles.sketch)[1]) >> 10
    for batch in slices_by_weight(
        totals(partner_counts + kilobytes, np.diff(edges)), _BATCH_WEIGHT
    ):
        rows = np.arange(edges[batch.start], edges[batch.stop])
        left = np.repeat(rows, partner_counts[rows])
        right = ragged_range(first_partners[rows], partner_counts[rows])
        for pairs, a, b, a_indices, b_indices in decoded_pairs(tiles.sketch, left, right):
            fields = joint_columns(estimators.joint_pairs(a, b, a_indices, b_indices, confidence))
            groups_and_a = [column.take(left[pairs]) for column in [*groups, tiles.a]]
            yield [*groups_and_a, tiles.b.take(right[pairs]), *fields.values()]


def _pairs_of_groups(sets: Sets, one_table: bool, confidence: float) -> Iterator[list[Any]]:
    """Each group is one tile."""
    block, side = pa.array(np.zeros_like(sets.groups)), pa.array(sets.is_other.astype(np.int8))
    tiles = _TileColumns(sets.rows, sets.rows, sets.sketches, block, block, side)
    for a, b, *fields in _compare_tiles(list(tiles), sets.starts, one_table, confidence):
        yield [a, sets.labels_of(a), sets.labels_of(b), *fields]


def _partner_rows(tiles: _TileColumns, edges: Ints, one_table: bool) -> tuple[Ints, Ints]:
    """For each row, the first row that it is compared with, and how many such rows there are.

    A tile lists its row block and then its column block. A diagonal tile lists its one block once.
    """
    lengths, in_column_block = np.diff(edges), tiles.side.to_numpy() == 1
    on_diagonal = one_table & (tiles.row_block.to_numpy() == tiles.column_block.to_numpy())
    column_block_starts = np.repeat(edges[1:] - totals(in_column_block, lengths), lengths)
    first_partners = np.where(on_diagonal, np.arange(edges[-1]) + 1, column_block_starts)
    tile_ends = np.repeat(edges[1:], lengths)
    return first_partners, np.where(in_column_block, 0, tile_ends - first_partners)


def _lower_label_first(pairs: DataFrame) -> DataFrame:
    swaps = {"a": "b"} | dict(zip(with_ends(["only_a"]), with_ends(["only_b"]), strict=True))
    swaps |= {second: first for first, second in swaps.items()}
    in_order = F.col("a") < F.col("b")
    return pairs.withColumns(
        {name: F.when(in_order, F.col(name)).otherwise(F.col(swaps[name])) for name in swaps}
    )
