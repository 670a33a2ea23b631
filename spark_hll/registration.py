"""`register`: the SQL names, and the accessor `df.hll`."""

from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from spark_hll import analysis, tables
from spark_hll.spark import aggregator, repairs, udfs

_METHODS: dict[str, Any] = {
    "sketch": aggregator.sketch,
    "merge": aggregator.merge,
    "merge_into": tables.merge_into,
    "count_distinct": aggregator.count_distinct,
    **{name: getattr(analysis, name) for name in analysis.__all__},
}


def register(spark: SparkSession) -> None:
    """Add the SQL functions to this session, and `df.hll` to DataFrames. It can be called twice.

    A column named hll keeps its place as `df.hll`.

    Examples
    --------
    >>> hll.register(spark)
    >>> spark.sql("SELECT hll_estimate(hll_agg(id)) FROM range(100)").first()[0]
    100
    >>> visits.hll.count_distinct("user").first().estimate
    4
    """
    repairs.install(spark)
    udfs.register_sql_names(spark)
    # Classic Spark and Connect each have a DataFrame class of their own.
    setattr(type(spark.range(0)), "hll", property(_accessor))  # noqa: B010


def _accessor(df: DataFrame) -> Any:
    return df["hll"] if "hll" in df.columns else _Accessor(df)


class _Accessor:
    """The DataFrame functions of spark_hll, applied to one DataFrame."""

    def __init__(self, df: DataFrame) -> None:
        for name, function in _METHODS.items():
            method = partial(function, df)
            method.__doc__ = function.__doc__
            setattr(self, name, method)
