"""`sketch`, `merge` and `count_distinct`: check the arguments, and name the result's columns."""

from collections.abc import Mapping, Sequence
from itertools import chain

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.aggregate import in_pipelines, routes
from spark_hll.aggregate.arrow_plan import AggregationSpec
from spark_hll.aggregate.routes import OnFallback
from spark_hll.core.formats.foreign import Foreign
from spark_hll.core.formats.registry import chosen_scheme
from spark_hll.core.registers import DEFAULT_PRECISION, USUAL_PRECISION, check_precision
from spark_hll.core.schemes import Scheme
from spark_hll.estimators import check_confidence, with_ends
from spark_hll.spark import description, key_checks, pipelines, udfs
from spark_hll.spark.arguments import (
    Columns,
    Keys,
    Resolved,
    aliased,
    as_list,
    check_result_names,
    check_type,
    named_keys,
    resolve,
    resolve_groups,
    resolve_sketch,
    warn,
)
from spark_hll.spark.group_by import by_position, check_not_streaming
from spark_hll.workers import kernels
from spark_hll.workers.arrow_batches import column_names


def sketch(
    df: DataFrame,
    key: Keys,
    *,
    by: Columns = (),
    precision: int = USUAL_PRECISION,
    direct: bool = False,
    format: str = "datasketches",
) -> DataFrame:
    """Build a sketch of the distinct keys of each group.

    Parameters
    ----------
    df : DataFrame
    key : name, Column, list or dict
        What to count. A list is a composite key. A dict such as ``{"users": "user_id"}`` gives
        a sketch column for each entry, in one pass.
    by : name, Column or list
        What to group by. Without it the result has one row, even if `df` has none.
    precision : int
        From 4 to 21. The standard error is about 1.04 / sqrt(2^precision).
    direct : bool
        Have tasks read the files of a Parquet, Delta or Iceberg table themselves, which is several
        times faster and gives the same result. It bypasses Spark's reader, and reads the table as
        it is at this call. Where that cannot be done, Spark reads, and a warning says why.
    format : str
        `bigquery`, `postgres`, `trino` or `redis` for sketches that merge with that system's own.
        Its precisions and its default precision then apply, and a key is one integer, string or
        binary column.

    Returns
    -------
    DataFrame
        The `by` columns, and `sketch`.

    Examples
    --------
    >>> daily = hll.sketch(visits, "user", by="day")
    >>> [row[0] for row in daily.orderBy("day").select(H.estimate("sketch")).collect()]
    [3, 2]
    """
    scheme = chosen_scheme(format, precision)
    if _is_in_pipeline(df, direct):
        return in_pipelines.sketch(df, named_keys(key), by, scheme)
    return _named_sketches(df, key, by, scheme, _warn_of_fallback if direct else None)


def sketch_quietly(df: DataFrame, key: Keys, by: Columns, precision: int) -> DataFrame:
    """`sketch` with `direct=True`, but with no warning if it falls back to Spark."""
    return _named_sketches(df, key, by, Scheme(precision), lambda reason: None)


def merge(df: DataFrame, sketch: Columns = "sketch", *, by: Columns = ()) -> DataFrame:
    """Merge the sketches of each group into the sketch of their union.

    NULLs are skipped. If the precisions differ, the result has the lowest.

    Parameters
    ----------
    df : DataFrame
    sketch : name, Column or list
        The sketch columns, which keep their names.
    by : name, Column or list
        What to group by. Without it the result has one row, even if `df` has none.

    Examples
    --------
    >>> daily = hll.sketch(visits, "user", by="day")
    >>> hll.merge(daily).select(H.estimate("sketch")).first()[0]
    4
    """
    if (columns := as_list(sketch)) and _is_in_pipeline(df):
        return in_pipelines.merge(df, columns, by)
    merged, groups, names = _merge(df, sketch, by)
    key_types = [description.key_types(df, column, groups) for column in columns]
    for mixed in dict.fromkeys(key_types):
        description.warn_if_mixed(mixed)
    metadata = [description.label_metadata(df, group, columns[0]) for group in groups]
    return description.described(
        merged, names, [*metadata, *map(description.sketch_metadata, key_types)]
    )


def merge_without_description(df: DataFrame, sketch: Columns, by: Columns) -> DataFrame:
    """`merge`, for callers that have made its checks of the metadata themselves."""
    merged, _, names = _merge(df, sketch, by)
    return merged.toDF(*names)


def _merge(
    df: DataFrame, sketch: Columns, by: Columns
) -> tuple[DataFrame, list[Resolved], list[str]]:
    sketches = [resolve_sketch(df, column) for column in as_list(sketch)]
    if not sketches:
        raise ValueError("sketch is empty; name the column of sketches to merge")
    groups = resolve_groups(df, by)
    names = [column.name for column in groups + sketches]
    check_result_names(names)
    check_not_streaming(df)
    rows = by_position(df, groups, [[column] for column in sketches])
    return routes.merge(rows, len(groups)), groups, names


def count_distinct(
    df: DataFrame,
    key: Keys,
    *,
    by: Columns = (),
    precision: int = DEFAULT_PRECISION,
    confidence: float = 0.95,
    direct: bool = False,
) -> DataFrame:
    """Estimate the number of distinct keys of each group, with an interval.

    `key`, `by`, `precision` and `direct` are those of `sketch`.

    Returns
    -------
    DataFrame
        The `by` columns, `estimate`, `lower` and `upper`. With a dict of keys, each entry gives
        three columns instead, such as `users`, `users_lower` and `users_upper`.

    Examples
    --------
    >>> hll.count_distinct(visits, "user").first()
    Row(estimate=4, lower=4, upper=4)
    >>> both = hll.count_distinct(visits, {"users": "user", "pages": "page"}).first()
    >>> both.users, both.pages, both.pages_upper
    (4, 2, 2)
    """
    check_confidence(confidence)
    scheme, on_fallback = Scheme(check_precision(precision)), _warn_of_fallback if direct else None
    keys, names = list(named_keys(key).values()), list(kernels.COUNT_FIELDS)
    if isinstance(key, Mapping):
        names = with_ends(key)
    if _is_in_pipeline(df, direct):
        return in_pipelines.count_distinct(df, keys, names, by, scheme, confidence)
    groups, resolved = resolve_groups(df, by), [[resolve(df, part) for part in k] for k in keys]
    sketches = _sketch(df, resolved, groups, scheme, on_fallback, confidence)
    return with_counts(sketches, [group.name for group in groups], confidence, names)


def with_counts(
    sketches: DataFrame,
    group_names: Sequence[str],
    confidence: float,
    count_names: Sequence[str] = kernels.COUNT_FIELDS,
) -> DataFrame:
    """From rows (grouping columns, sketches or their counts) to the result of `count_distinct`."""
    names = [*group_names, *count_names]
    check_result_names(names)
    fields = sketches.schema.fields
    positions, grouping_count = column_names(len(fields)), len(group_names)
    columns = list(map(F.col, positions[:grouping_count]))
    for counts in map(F.col, positions[grouping_count:]):
        if not isinstance(fields[-1].dataType, T.StructType):
            counts = udfs.apply(kernels.estimate_with_bounds, counts, confidence=confidence)
        columns += [counts[name] for name in kernels.COUNT_FIELDS]
    return sketches.toDF(*positions).select(aliased(columns, names))


def _named_sketches(
    df: DataFrame, key: Keys, by: Columns, scheme: Scheme, on_fallback: OnFallback
) -> DataFrame:
    keys = named_keys(key)
    groups = resolve_groups(df, by)
    names = [*(group.name for group in groups), *keys]
    check_result_names(names)
    resolved = {name: [resolve(df, part) for part in parts] for name, parts in keys.items()}
    sketches = _sketch(df, list(resolved.values()), groups, scheme, on_fallback)
    metadata = [description.label_metadata(df, group) for group in groups]
    for parts in resolved.values():
        metadata.append(description.sketch_metadata([description.new_key_type(df, parts, scheme)]))
    return description.described(sketches, names, metadata)


def _sketch(
    df: DataFrame,
    keys: Sequence[list[Resolved]],
    groups: list[Resolved],
    scheme: Scheme,
    on_fallback: OnFallback,
    confidence: float | None = None,
) -> DataFrame:
    """The grouping columns and a sketch for each key, named by position."""
    schemes = [_scheme_for(key, scheme) for key in keys]
    _check_keys(df, keys)
    rows = by_position(df, groups, keys)
    spec = AggregationSpec(
        rows.schema.fields[: len(groups)], list(map(len, keys)), schemes, confidence
    )
    return routes.sketch(rows, spec, on_fallback)


def _check_keys(df: DataFrame, keys: Sequence[list[Resolved]]) -> None:
    for part in chain.from_iterable(keys):
        check_type(part.name, part.type, as_key=True)
    check_not_streaming(df)
    for key in keys:
        if len(key) == 1 and key_checks.seems_to_hold_sketches(df, key[0]):
            key_checks.warn_of_sketches(key[0].name)


def _scheme_for(key: list[Resolved], scheme: Scheme) -> Scheme:
    """Refuse a key that the format has no hash for."""
    if not isinstance(scheme, Foreign):
        return scheme
    dtype, names = key[0].type, [part.name for part in key]
    if len(key) > 1:
        raise TypeError(
            f"the format {scheme.name} has no composite keys; cast {names} to string and join "
            "them, as with F.concat_ws('|', …), and do so in the other system too"
        )
    if isinstance(dtype, T.IntegralType | T.StringType | T.BinaryType):
        return scheme.for_integers(isinstance(dtype, T.IntegralType))
    if isinstance(dtype, T.NullType):
        return scheme
    raise TypeError(
        f"key column {names[0]!r} holds {dtype.simpleString()}, which the format {scheme.name} has "
        "no hash for; use .cast('string'), or for whole numbers .cast('bigint'), and cast it so in "
        "the other system too"
    )


def _is_in_pipeline(df: DataFrame, direct: bool = False) -> bool:
    if (is_inside := pipelines.in_query_function(df)) and direct:
        _warn_of_fallback("a pipeline does not show its plans")
    return is_inside


def _warn_of_fallback(reason: str) -> None:
    warn(f"direct=True has no effect here, and Spark reads the rows: {reason}")
