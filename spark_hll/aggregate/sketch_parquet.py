"""`sketch_parquet`: read Parquet files directly, given only their paths."""

import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import BinaryType

from spark_hll.aggregate import api, arrow_plan
from spark_hll.core.registers import DEFAULT_PRECISION, check_precision
from spark_hll.core.schemes import Scheme
from spark_hll.direct.expressions.timezones import UTC
from spark_hll.direct.from_paths import where_binder, where_to_spark
from spark_hll.direct.from_paths.column_lookup import Catalog
from spark_hll.direct.from_paths.dataset import Location, Paths
from spark_hll.direct.from_paths.where_parser import Syntax
from spark_hll.spark import key_checks
from spark_hll.spark.arguments import (
    Columns,
    Keys,
    as_list,
    check_result_names,
    check_type,
    named_keys,
)
from spark_hll.workers.fallback import NeedsSpark


def sketch_parquet(
    spark: SparkSession,
    path: Location | Sequence[Location],
    key: Keys,
    *,
    by: Columns = (),
    precision: int = DEFAULT_PRECISION,
    where: Any = None,
) -> DataFrame:
    """`sketch(spark.read.parquet(path), …)`, several times faster: tasks read the files themselves.

    Unlike `sketch(…, direct=True)`, this needs no plan of Spark's, so it also works on Connect, and
    on stores that only pyarrow reaches. Delta, Iceberg and Hudi tables and streaming sinks are
    refused: their files are not the table.

    Parameters
    ----------
    spark : SparkSession
    path : str, Path or list
        Files, folders or globs that the driver and the executors can all read: local or mounted,
        or on a store of `pyarrow.fs` such as ``s3://`` (also ``s3a://``) or ``gs://``.
    key, by, precision
        As in `sketch`. With a Column among them, Spark may have to read the files.
    where : pyarrow expression or list, optional
        The rows to count, such as ``[("year", ">=", 2024)]``, with the meaning that it has in
        Spark SQL. It prunes partitions and row groups.

    Examples
    --------
    >>> visits.write.partitionBy("page").parquet("visits")
    >>> home = hll.sketch_parquet(spark, "visits", "user", where=[("page", "=", "home")])
    >>> home.select(H.estimate("sketch")).first()[0]
    3
    """
    precision, keys, groups = check_precision(precision), named_keys(key), as_list(by)
    syntax = None if where is None else where_binder.syntax_of(where)
    paths = Paths(spark, [path] if isinstance(path, str | os.PathLike) else list(path))
    columns = [*groups, *(part for parts in keys.values() for part in parts)]
    names = [column for column in columns if isinstance(column, str)]
    widths = {name: len(parts) for name, parts in keys.items()}

    def by_spark(wanted: list[str] | None) -> DataFrame:
        rows = _filtered(paths.read_with_spark(), wanted, syntax, paths)
        return api.sketch_quietly(rows, key, by, precision)

    if len(names) < len(columns):
        return by_spark(None)
    with suppress(NeedsSpark):
        return _sketch(spark, paths, names, widths, precision, syntax, checked=True)
    with suppress(Exception):
        return by_spark(names)
    # Spark lacks the store or a column, so there is no answer of its own to differ from.
    return _sketch(spark, paths, names, widths, precision, syntax, checked=False)


def _sketch(
    spark: SparkSession,
    paths: Paths,
    names: list[str],
    key_widths: dict[str, int],
    precision: int,
    where: Syntax | None,
    *,
    checked: bool,
) -> DataFrame:
    """`names` are the groups, and then the parts of each key."""
    if checked:
        paths.settings.check(discovering=True)
    found = [paths.catalog.find(name) for name in names]
    groups = len(names) - sum(key_widths.values())
    for index, (_, _, field) in enumerate(found):
        check_type(field.name, field.dataType, as_key=index >= groups)
    labels = [one.selected for one in found[:groups]]
    result_names = [*(field.name for field in labels), *key_widths]
    check_result_names(result_names)

    scan, files = paths.scan(found, where)
    if checked:
        paths.check(scan)
    for field in (one.selected for one in found[groups:] if set(key_widths.values()) == {1}):
        if isinstance(field.dataType, BinaryType) and any(
            key_checks.starts_with_sketches(file.store, file.path, field.name)
            for file in files.files[:1]
        ):
            key_checks.warn_of_sketches(field.name)
    spec = arrow_plan.AggregationSpec(
        labels, list(key_widths.values()), [Scheme(precision)] * len(key_widths)
    )
    sketches = arrow_plan.sketch_files(spark, scan, files, paths.read_fraction(scan), spec)
    parts = (one.selected.dataType for one in found[groups:])
    kinds = {name: list(islice(parts, width)) for name, width in key_widths.items()}
    return key_checks.noting_key_types(sketches.toDF(*result_names), kinds)


def _filtered(
    rows: DataFrame, names: list[str] | None, where: Syntax | None, paths: Paths
) -> DataFrame:
    """What `where` keeps of the rows that Spark reads: the columns of these names, or all."""
    if where is None:
        return rows
    catalog = Catalog(rows.schema.fields, paths.settings)
    wanted = {catalog.find(name).top.name for name in names} if names else rows.columns
    # Spark does the conversions between times itself, so no zone of ours is used.
    condition = where_binder.condition(rows.sparkSession, where, catalog, lambda: UTC)
    return where_to_spark.filtered(rows, condition, list(wanted))
