"""`register`: the SQL names, and the accessor `df.hll`."""

import inspect
from functools import partial
from typing import Any

from pyspark.sql import DataFrame, SparkSession

import spark_hll
from spark_hll.spark import udfs
from spark_hll.spark.jvm import planner_rules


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
    """The public functions that take a DataFrame first, applied to one DataFrame."""

    def __init__(self, df: DataFrame) -> None:
        for name, function in inspect.getmembers(spark_hll, inspect.isfunction):
            if next(iter(inspect.signature(function).parameters)) == "df":
                method = partial(function, df)
                method.__doc__ = function.__doc__
                setattr(self, name, method)
