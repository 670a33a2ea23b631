"""Kernels as Spark UDFs: one table gives both the Column functions and the SQL names."""

import inspect
import operator
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.core.arrow_buffers import whole
from spark_hll.estimators import JOINT_FIELDS
from spark_hll.spark.arguments import expression_text
from spark_hll.workers import kernels, pandas_compat, sql_arguments
from spark_hll.workers.import_cache import forget_spark_archives

Kernel = Callable[..., Any]


def _struct_of(fields: Sequence[str]) -> T.StructType:
    kinds = [T.DoubleType() if "jaccard" in name else T.LongType() for name in fields]
    return T.StructType(list(map(T.StructField, fields, kinds)))


JOINT_TYPE, COUNTS_TYPE = _struct_of(JOINT_FIELDS), _struct_of(kernels.COUNT_FIELDS)
# Each is named hll_<kernel> in SQL.
_SCALARS: dict[Kernel, T.DataType] = {
    kernels.key: T.BinaryType(),
    kernels.merge: T.BinaryType(),
    kernels.downsize: T.BinaryType(),
    kernels.is_valid: T.BooleanType(),
    kernels.estimate: T.LongType(),
    kernels.bounds: _struct_of(kernels.BOUNDS_FIELDS),
    kernels.joint: JOINT_TYPE,
    kernels.intersection_size: T.LongType(),
    kernels.difference_size: T.LongType(),
    kernels.jaccard: T.DoubleType(),
    kernels.segment_size: COUNTS_TYPE,
}
_AGGREGATES: list[Kernel] = [kernels.agg, kernels.merge_agg]
# With the kernels that have no SQL name.
_RESULT_TYPES: dict[Kernel, T.DataType] = {
    **_SCALARS,
    **dict.fromkeys(_AGGREGATES, T.BinaryType()),
    kernels.canonical: T.BinaryType(),
    kernels.fold_to_rank: T.BinaryType(),
    kernels.scheme_code: T.LongType(),
    kernels.estimate_with_bounds: COUNTS_TYPE,
}
_NULL_STRUCTS: list[Kernel] = [kernels.bounds, kernels.joint, kernels.estimate_with_bounds]

# From Spark 4.1. Before it, a UDF gets pandas Series.
_HAS_ARROW_UDFS = hasattr(F, "arrow_udf")
_SUBQUERY = re.compile(r"\bselect\b|subquery", re.IGNORECASE)


def apply(kernel: Kernel, *columns: Column, **options: Any) -> Column:
    """Call a scalar kernel on columns. Its options travel with the function, not with each row."""
    return _nulling(kernel, columns, _udf(kernel, _with_options(kernel, options))(*columns))


def apply_guarded(kernel: Kernel, *columns: Column, **options: Any) -> Column:
    """`apply`, for columns that may be or stand for subqueries, in a session without `repairs`.

    Spark takes two subqueries of one shape for the same argument. It cannot once they are fields of
    structs, under names that tell them apart. Subqueries that we can see all have the same name, so
    their call gets a Python step to itself, in which there is nothing to compare.
    """
    texts = list(map(expression_text, columns))
    names = [f"_{place}_{zlib.crc32(text.encode())}" for place, text in enumerate(texts)]
    packed = F.struct(*(column.alias(name) for column, name in zip(columns, names, strict=True)))
    alone = any(map(_SUBQUERY.search, texts))
    udf = _udf(kernel, _with_options(kernel, options), packed=True, alone=alone)
    return _nulling(kernel, columns, udf(packed))


def register_sql_names(spark: SparkSession) -> None:
    """Make every kernel of the table a SQL function of this session."""
    for kernel in [*_SCALARS, *_AGGREGATES]:
        name = sql_name(kernel)
        spark.udf.register(name, _udf(kernel, partial(sql_arguments.call, kernel, name)))


def sql_name(kernel: Kernel) -> str:
    """What SQL calls a kernel."""
    return f"hll_{kernel.__name__}"


def _with_options(kernel: Kernel, options: dict[str, Any]) -> Kernel:
    first = next(iter(inspect.signature(kernel).parameters))
    others = {name: value for name, value in options.items() if name != first}
    return partial(kernel, *([options[first]] if first in options else []), **others)


def _nulling(kernel: Kernel, columns: Sequence[Column], result: Column) -> Column:
    """pandas has no NULL struct, only a struct of NULLs."""
    if _HAS_ARROW_UDFS or kernel not in _NULL_STRUCTS:
        return result
    return F.when(reduce(operator.and_, [column.isNotNull() for column in columns]), result)


def _udf(kernel: Kernel, function: Kernel, *, packed: bool = False, alone: bool = False) -> Any:
    aggregate = kernel in _AGGREGATES
    to_arrow: Kernel = whole
    if not _HAS_ARROW_UDFS:
        to_arrow = pandas_compat.ToArrow(
            are_keys=kernel in (kernels.agg, kernels.key), packed=packed
        )
    to_pandas = not _HAS_ARROW_UDFS and not aggregate

    def call(*columns: Any, **named: Any) -> Any:
        arrays = to_arrow(columns[0]).flatten() if packed else map(to_arrow, columns)
        result = function(*arrays, **{name: to_arrow(value) for name, value in named.items()})
        if not aggregate:  # That is called for each group.
            forget_spark_archives()
        return pandas_compat.from_arrow(result) if to_pandas else result

    def call_alone(batches: Any) -> Any:
        yield from map(call, batches)

    # Spark tells the kind of UDF by these. One that takes an iterator never shares its step.
    kind: Any = pa.Array if _HAS_ARROW_UDFS else pandas_compat.series_type()
    call.__annotations__ = {"columns": kind, "named": kind, "return": bytes if aggregate else kind}
    call_alone.__annotations__ = {"batches": Iterator[kind], "return": Iterator[kind]}
    udf = call_alone if alone else call
    udf.__name__ = sql_name(kernel)
    make = getattr(F, "arrow_udf" if _HAS_ARROW_UDFS else "pandas_udf")
    return make(udf, _RESULT_TYPES[kernel])
