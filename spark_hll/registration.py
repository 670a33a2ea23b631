"""`register`: the SQL names, and the accessor `df.hll`."""

from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_hll.aggregate.api import count_distinct, merge, sketch
from spark_hll.analysis.cumulative import cumulative
from spark_hll.analysis.growth import growth
from spark_hll.analysis.overlap import overlap
from spark_hll.analysis.retention import retention
from spark_hll.analysis.rolling import rolling
from spark_hll.analysis.similarity_join import similarity_join
from spark_hll.analysis.venn import venn
from spark_hll.spark import udfs
from spark_hll.spark.jvm import planner_rules
from spark_hll.tables.merge_into import merge_into

_METHODS: list[Any] = [
    sketch,
    merge,
    count_distinct,
    merge_into,
    cumulative,
    growth,
    overlap,
    retention,
    rolling,
    similarity_join,
    venn,
]


def register(spark: SparkSession) -> None:
    """Add the SQL functions to this session, and `df.hll` to DataFrames. It can be called twice.

    In a DataFrame with a column named hll, `df.hll` is still that column. A classic session also
    gets three small planner rules, unless `spark.hll.plannerRules.enabled` is false.

    Examples
    --------
    >>> hll.register(spark)
    >>> spark.sql("SELECT hll_estimate(hll_agg(id)) FROM range(100)").first()[0]
    100
    >>> visits.hll.count_distinct("user").first().estimate
    4
    """
    planner_rules.install_for_sql(spark)
    udfs.register_sql_names(spark)
    # Classic Spark and Connect each have a DataFrame class of their own.
    setattr(type(spark.range(0)), "hll", property(_accessor))  # noqa: B010


def _accessor(df: DataFrame) -> Any:
    return df["hll"] if "hll" in df.columns else _Accessor(df)


class _Accessor:
    """The DataFrame functions of spark_hll, applied to one DataFrame."""

    def __init__(self, df: DataFrame) -> None:
        for function in _METHODS:
            method = partial(function, df)
            method.__doc__ = function.__doc__
            setattr(self, function.__name__, method)
