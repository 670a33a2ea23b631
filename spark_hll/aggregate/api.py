"""Sketch, merge or count a DataFrame, by Spark's aggregate or by our own."""

from collections.abc import Callable, Sequence
from itertools import islice

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.aggregate import arrow_plan
from spark_hll.aggregate.routes import sketch_directly
from spark_hll.core.formats.foreign import Foreign
from spark_hll.core.formats.registry import chosen_scheme
from spark_hll.core.registers import DEFAULT_PRECISION, USUAL_PRECISION, check_precision
from spark_hll.core.schemes import Scheme
from spark_hll.estimators import check_confidence
from spark_hll.spark import key_checks, native_aggregates, udfs
from spark_hll.spark.arguments import (
    Columns,
    Keys,
    Resolved,
    aliased,
    as_list,
    check_not_streaming,
    check_result_names,
    check_type,
    named_keys,
    resolve,
    resolve_groups,
    resolve_sketch,
    warn,
)
from spark_hll.spark.group_by import aggregated, by_position, has_sessions, in_sessions
from spark_hll.spark.sessions import transfers_fast
from spark_hll.workers import kernels
from spark_hll.workers.arrow_batches import column_names
from spark_hll.workers.fallback import NeedsSpark

# Above this, Spark's aggregate would keep large sketches for many groups on the JVM's heap.
_JVM_PRECISION = 14
# What to do with the reason why rows cannot be read directly; None, not to try.
_OnDetour = Callable[[str], None] | None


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
        times faster and gives the same result. It goes around Spark's reader, and fixes the
        table's version at this call. Where it cannot be done, Spark reads, and a warning says why.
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
    return _named_sketches(df, key, by, scheme, _warn_of_detour if direct else None)


def sketch_quietly(df: DataFrame, key: Keys, by: Columns, precision: int) -> DataFrame:
    """`sketch`, directly if that can be done, for a caller who has not asked for either."""
    return _named_sketches(df, key, by, Scheme(precision), lambda reason: None)


def merge(df: DataFrame, sketch: Columns = "sketch", *, by: Columns = ()) -> DataFrame:
    """Merge the sketches of each group into the sketch of their union.

    NULLs are skipped, and mixed precisions fold down to the lowest.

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
    sketches = [resolve_sketch(df, column) for column in as_list(sketch)]
    if not sketches:
        raise ValueError("sketch is empty; name the column of sketches to merge")
    groups = resolve_groups(df, by)
    names = [column.name for column in groups + sketches]
    check_result_names(names)
    check_not_streaming(df)
    rows = by_position(df, groups, [[column] for column in sketches])
    if has_sessions(rows, len(groups)):
        merged = [
            native_aggregates.merge_any_agg(F.col(name)) for name in rows.columns[len(groups) :]
        ]
        return aggregated(rows, rows.columns[: len(groups)], *merged).toDF(*names)
    labels = [T.StructField(group.name, group.type) for group in groups]
    return arrow_plan.merge_rows(rows, labels).toDF(*names)


def count_distinct(
    df: DataFrame,
    key: Columns,
    *,
    by: Columns = (),
    precision: int = DEFAULT_PRECISION,
    confidence: float = 0.95,
    direct: bool = False,
) -> DataFrame:
    """Estimate the number of distinct keys of each group, with an interval.

    `key`, `by`, `precision` and `direct` are those of `sketch`, but for a dict of keys.

    Returns
    -------
    DataFrame
        The `by` columns, `estimate`, `lower` and `upper`.

    Examples
    --------
    >>> hll.count_distinct(visits, "user").first()
    Row(estimate=4, lower=4, upper=4)
    """
    check_confidence(confidence)
    if isinstance(key, dict):
        raise TypeError("count_distinct takes one key; for several, use hll.sketch and H.estimate")
    groups = resolve_groups(df, by)
    keys = [[resolve(df, part) for part in parts] for parts in named_keys(key).values()]
    scheme, on_detour = Scheme(check_precision(precision)), _warn_of_detour if direct else None
    sketches = _sketch(df, keys, groups, scheme, on_detour, confidence)
    return with_counts(sketches, [group.name for group in groups], confidence)


def with_counts(sketches: DataFrame, group_names: Sequence[str], confidence: float) -> DataFrame:
    """From groups and then sketches, or their counts, to the columns of `count_distinct`."""
    names = [*group_names, *kernels.COUNT_FIELDS]
    check_result_names(names)
    *labels, column = positions = column_names(len(group_names) + 1)
    counts = F.col(column)
    if not isinstance(sketches.schema.fields[-1].dataType, T.StructType):
        counts = udfs.apply(kernels.estimate_with_bounds, counts, confidence=confidence)
    figures = [*map(F.col, labels), *(counts[name] for name in kernels.COUNT_FIELDS)]
    return sketches.toDF(*positions).select(aliased(figures, names))


def _named_sketches(
    df: DataFrame, key: Keys, by: Columns, scheme: Scheme, on_detour: _OnDetour
) -> DataFrame:
    keys = named_keys(key)
    groups = resolve_groups(df, by)
    names = [*(group.name for group in groups), *keys]
    check_result_names(names)
    resolved = {name: [resolve(df, part) for part in parts] for name, parts in keys.items()}
    sketches = _sketch(df, list(resolved.values()), groups, scheme, on_detour).toDF(*names)
    kinds = {name: [part.type for part in parts] for name, parts in resolved.items()}
    return key_checks.noting_key_types(sketches, kinds)


def _sketch(
    df: DataFrame,
    keys: Sequence[list[Resolved]],
    groups: list[Resolved],
    scheme: Scheme,
    on_detour: _OnDetour,
    confidence: float | None = None,
) -> DataFrame:
    """The groups and a sketch for each key, named by position."""
    precision, schemes = scheme.precision, [_scheme_for(key, scheme) for key in keys]
    parts = [part for key in keys for part in key]
    for part in parts:
        check_type(part.name, part.type, as_key=True)
    check_not_streaming(df)
    for part, *others in keys:
        if not others and key_checks.seems_to_hold_sketches(df, part):
            key_checks.warn_of_sketches(part.name)
    rows = by_position(df, groups, keys)

    labels, names = rows.columns[: len(groups)], rows.columns[len(groups) :]
    if has_sessions(rows, len(groups)):
        if on_detour:
            on_detour("it is grouped by session windows")
        if not scheme.is_foreign:
            return _sketch_sessions(rows, labels, [len(key) for key in keys], precision)
        rows, on_detour = in_sessions(rows, len(groups)), None
    found = (
        native_aggregates.native_key(F.col(name), rows.schema[name].dataType) for name in names
    )
    native = [key for key in found if key is not None]
    is_native = not scheme.is_foreign and len(native) == len(parts) == len(keys)
    fits_jvm = is_native and (not groups or precision <= _JVM_PRECISION)
    # Spark's aggregate slows down from 128 groups. Only a fast transfer to Python gains by that.
    in_jvm = fits_jvm and not (groups and transfers_fast(df.sparkSession))

    # That aggregate knows which labels cannot be NULL, and every route must give its schema.
    fields = [
        T.StructField(field.name, field.dataType, field.nullable or not fits_jvm)
        for field in rows.schema.fields[: len(groups)]
    ]
    spec = arrow_plan.AggregationSpec(fields, [len(key) for key in keys], schemes, confidence)

    def by_spark(rows: DataFrame, spec: arrow_plan.AggregationSpec) -> DataFrame:
        if not in_jvm:
            return arrow_plan.sketch_rows(rows, spec)
        # Sketches that are only estimated need no canonical form.
        agg = F.hll_sketch_agg if spec.confidence else native_aggregates.sketch_agg
        sketches = aliased([agg(key, precision) for key in native], names)
        # As an expression, a label sheds its column's metadata, as it does on the other routes.
        return aggregated(rows, aliased(list(map(F.coalesce, labels)), labels), *sketches)

    if on_detour:
        try:
            return sketch_directly(rows, spec, by_spark)
        except NeedsSpark as reason:
            on_detour(str(reason))
    return by_spark(rows, spec)


def _scheme_for(key: list[Resolved], scheme: Scheme) -> Scheme:
    """Refuse a key that the format has no hash for."""
    if not isinstance(scheme, Foreign):
        return scheme
    kind, names = key[0].type, [part.name for part in key]
    if len(key) > 1:
        raise TypeError(
            f"the format {scheme.name} has no composite keys; cast {names} to string and join "
            "them, as with F.concat_ws('|', …), and do so in the other system too"
        )
    if isinstance(kind, T.IntegralType | T.StringType | T.BinaryType):
        return scheme.for_integers(isinstance(kind, T.IntegralType))
    if isinstance(kind, T.NullType):
        return scheme
    raise TypeError(
        f"key column {names[0]!r} holds {kind.simpleString()}, which the format {scheme.name} has "
        "no hash for; use .cast('string'), or for whole numbers .cast('bigint'), and cast it so in "
        "the other system too"
    )


def _sketch_sessions(
    rows: DataFrame, labels: list[str], key_widths: list[int], precision: int
) -> DataFrame:
    fields = iter(rows.schema.fields[len(labels) :])
    keys = [[(F.col(f.name), f.dataType) for f in islice(fields, width)] for width in key_widths]
    sketches = [
        native_aggregates.sketch_agg(native_aggregates.any_key(key), precision) for key in keys
    ]
    return aggregated(rows, labels, *sketches)


def _warn_of_detour(reason: str) -> None:
    warn(f"direct=True has no effect here, and Spark reads the rows: {reason}")
