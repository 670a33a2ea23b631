"""Collect the rows that a plot draws, and refuse a DataFrame that it cannot show."""

import datetime as dt
from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_hll.plot.labels import label_key
from spark_hll.spark import pipelines
from spark_hll.spark.arguments import quoted

MAX_ROWS = 20_000


def collect(df: DataFrame) -> list[Any]:
    """Timestamps keep the session's UTC offset. `collect` alone would use Python's time zone."""
    zoned = [dtype == "timestamp" for _, dtype in df.dtypes]
    columns = [
        F.date_format(column, "yyyy-MM-dd HH:mm:ss.SSSSSSZ") if is_zoned else column
        for column, is_zoned in zip(map(quoted, df.columns), zoned, strict=True)
    ]
    rows = df.select(columns).limit(MAX_ROWS + 1).collect()
    if not rows:
        raise ValueError("there is nothing to plot: the DataFrame has no rows")
    if len(rows) > MAX_ROWS:
        raise ValueError(f"a plot collects at most {MAX_ROWS:,} rows; filter the DataFrame first")
    return [tuple(map(_parsed, row, zoned)) for row in rows]


def _parsed(value: Any, is_zoned: bool) -> Any:
    return dt.datetime.strptime(value, "%Y-%m-%d %H:%M:%S.%f%z") if is_zoned and value else value


def check_columns(df: DataFrame, analysis: str, columns: Sequence[str]) -> None:
    pipelines.refuse_in_query_function(df, f"plot.{analysis}", "draw its table after the run")
    if missing := [name for name in columns if name not in df.columns]:
        raise ValueError(
            f"expected the result of hll.{analysis}, which has a column {missing[0]!r}"
        )


def one_group(df: DataFrame, analysis: str, columns: Sequence[str]) -> list[Any]:
    """Collect `columns`. The grouping columns, which come before them, must hold one group."""
    check_columns(df, analysis, columns)
    groups = df.columns[: min(map(df.columns.index, columns))]
    rows = collect(df.select(*map(quoted, [*groups, *columns])))
    if len({label_key(row[: len(groups)]) for row in rows}) > 1:
        raise ValueError(f"this plot shows one group; filter {', '.join(groups)} to one value")
    return [row[len(groups) :] for row in rows]
