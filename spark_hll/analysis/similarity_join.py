"""The similar pairs among many sets: bands propose, signatures sift, and joint ML decides."""

import operator
from collections.abc import Iterator
from functools import partial, reduce
from numbers import Real

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll import functions as H
from spark_hll.analysis.inputs import Sets, labelled_sets
from spark_hll.core.arrays import Bytes, distinct_values
from spark_hll.core.formats import Stored, mixed_formats, scheme_of
from spark_hll.core.sketch_column import decoded_at, precision_of_rank
from spark_hll.estimators import lsh
from spark_hll.spark.arguments import ColumnOrName
from spark_hll.spark.group_by import aggregated
from spark_hll.spark.native_aggregates import common_ground
from spark_hll.workers.arrow_batches import Batches
from spark_hll.workers.import_cache import as_task

# A band that more sets share than this is not joined on.
_CROWDED = 64
_SETS_AT_ONCE = 256


def similarity_join(
    df: DataFrame,
    label: ColumnOrName,
    *,
    threshold: float,
    other: DataFrame | None = None,
    sketch: ColumnOrName = "sketch",
) -> DataFrame:
    """The rows of `overlap` whose Jaccard estimate reaches a threshold, without trying all pairs.

    A pair right at the threshold is checked with a chance of 98%, and one above it more surely.
    A threshold too low for that, under about 0.3, is refused.

    Examples
    --------
    >>> ids = spark.range(300).selectExpr("id div 100 AS team", "id % 100 + id div 200 * 999 AS id")
    >>> teams = hll.sketch(ids, "id", by="team")
    >>> hll.similarity_join(teams, "team", threshold=0.8).select("a", "b", "jaccard").collect()
    [Row(a=0, b=1, jaccard=1.0)]
    """
    if not isinstance(threshold, Real) or not 0 < float(threshold) <= 1:
        raise ValueError(
            f"threshold must be a Jaccard index above 0 and at most 1, not {threshold!r}; "
            "for all pairs, use hll.overlap"
        )
    lsh.banding(float(threshold), lsh.BAND_PRECISION)
    left = labelled_sets(df, label, sketch, ())
    right = left if other is None else labelled_sets(other, label, sketch, ())
    return (
        candidates(left, right, float(threshold))
        .join(left.rows.toDF("a", "sketch_a"), "a")
        .join(right.rows.toDF("b", "sketch_b"), "b")
        .select("a", "b", H.joint("sketch_a", "sketch_b").alias("joint"))
        .select("a", "b", "joint.*")
        .where(F.col("jaccard") >= float(threshold))
    )


def candidates(left: Sets, right: Sets, threshold: float) -> DataFrame:
    """The pairs of labels `a` and `b` that are worth a joint estimate."""
    tables = [left] if right is left else [left, right]
    everything = _union([table.rows.select("sketch") for table in tables])
    rank = everything.agg(*common_ground(F.col("sketch")))
    prints = [_fingerprints(table, rank, threshold) for table in tables]

    first_band = lsh.SIGNATURE_WORDS + 1
    own_bands = F.explode(F.slice("words", first_band, F.size("words"))).alias("band")
    members = [table.select("label", own_bands) for table in prints]
    every_band = _union([table.select("band") for table in members])
    sizes = aggregated(every_band, ["band"], F.count("*").alias("count"))
    # Nearly all bands belong to one set alone. Without them little is left to join, which Spark
    # learns from the shuffle that the hint adds.
    shared = sizes.where(F.col("count").between(2, _CROWDED)).select("band").hint("rebalance")
    crowded = sizes.where(F.col("count") > _CROWDED).select("band")
    quiet = [table.join(shared, "band", "left_semi") for table in members]
    crowds = [table.join(crowded, "band", "left_semi").select("label") for table in members]

    ordered = F.col("a") < F.col("b") if right is left else F.lit(True)
    of_a, of_b = _signatures(prints[0], "a"), _signatures(prints[-1], "b")
    banded = quiet[0].toDF("band", "a").join(quiet[-1].toDF("band", "b"), "band").where(ordered)
    proposed = banded.select("a", "b").distinct().join(of_a, "a").join(of_b, "b")
    # Joining on crowded bands would skew the join and repeat each pair, and dropping them would
    # lose pairs. So their sets are compared once each, by signature, which takes nanoseconds.
    crowd_a = of_a.join(crowds[0].toDF("a"), "a", "left_semi")
    crowd_b = of_b.join(crowds[-1].toDF("b"), "b", "left_semi")
    close = _differing_bits() <= lsh.most_differing_bits(threshold)
    in_crowds = crowd_a.crossJoin(crowd_b).where(ordered & close).select("a", "b")
    return proposed.where(close).select("a", "b").union(in_crowds).distinct()


def _fingerprints(sets: Sets, rank: DataFrame, threshold: float) -> DataFrame:
    """`label` and `words`. Spark can reuse the shuffle at the end for each branch of the plan."""
    words = T.StructField("words", T.ArrayType(T.LongType(), containsNull=False), nullable=False)
    schema = T.StructType([T.StructField("label", sets.label.type, nullable=False), words])
    task = partial(_fingerprint_batches, threshold=threshold)
    return sets.rows.crossJoin(rank).mapInArrow(as_task(task), schema).repartition("label")


def _fingerprint_batches(batches: Batches, threshold: float) -> Iterator[pa.RecordBatch]:
    plan = None
    for labels, sketches, ranks, formats in (batch.columns for batch in batches if batch.num_rows):
        if len(formats[0]) > 1:
            raise mixed_formats(*sorted(formats[0].as_py())[:2])
        stored = Stored.read(sketches)
        filled = np.flatnonzero(~stored.empty)
        for start in range(0, len(filled), _SETS_AT_ONCE):
            plan = plan or lsh.banding(threshold, int(precision_of_rank(ranks[0].as_py())))
            rows = filled[start : start + _SETS_AT_ONCE]
            registers = _registers(stored.take(rows), plan.precision)
            words, lengths = lsh.fingerprints(registers, plan)
            offsets = pa.array(np.append(0, np.cumsum(lengths)), pa.int32())
            lists = pa.ListArray.from_arrays(offsets, words.view(np.int64))
            yield pa.RecordBatch.from_arrays([labels.take(rows), lists], ["label", "words"])


def _registers(stored: Stored, precision: int) -> Bytes:
    """Of filled sketches, each folded by the rule of its own scheme."""
    registers = np.empty((len(stored), 1 << precision), np.uint8)
    for code in distinct_values(stored.codes):
        rows = np.flatnonzero(stored.codes == code)
        for part, batch in decoded_at(stored.take(rows), scheme_of(code).at(precision)):
            registers[rows[part]] = batch.all_registers()
    return registers


def _union(tables: list[DataFrame]) -> DataFrame:
    return reduce(lambda first, second: first.union(second), tables)


def _signatures(prints: DataFrame, side: str) -> DataFrame:
    # A word that might be NULL would get a filter of its own, and so its own run of the shuffle.
    words = [
        F.coalesce(F.col("words")[i], F.lit(0)).alias(f"{side}{i}")
        for i in range(lsh.SIGNATURE_WORDS)
    ]
    return prints.select(F.col("label").alias(side), *words)


def _differing_bits() -> Column:
    words = range(lsh.SIGNATURE_WORDS)
    counts = [F.bit_count(F.col(f"a{i}").bitwiseXOR(F.col(f"b{i}"))) for i in words]
    return reduce(operator.add, counts)
