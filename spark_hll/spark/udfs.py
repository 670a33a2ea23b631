"""Kernels as Spark UDFs: one table gives both the Column functions and the SQL names."""

import inspect
import operator
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.core.buffers import whole
from spark_hll.estimators import JOINT_FIELDS
from spark_hll.workers import kernels, series
from spark_hll.workers.imports import forget_spark_archives

Kernel = Callable[..., Any]


def _struct_of(fields: Sequence[str]) -> T.StructType:
    kinds = [T.DoubleType() if "jaccard" in name else T.LongType() for name in fields]
    return T.StructType(list(map(T.StructField, fields, kinds)))


JOINT_TYPE, COUNTS_TYPE = _struct_of(JOINT_FIELDS), _struct_of(kernels.COUNT_FIELDS)
# Each is named hll_<kernel> in SQL.
_SCALARS: dict[Kernel, T.DataType] = {
    kernels.merge: T.BinaryType(),
    kernels.downsize: T.BinaryType(),
    kernels.is_valid: T.BooleanType(),
    kernels.estimate: T.LongType(),
    kernels.bounds: _struct_of(kernels.BOUNDS_FIELDS),
    kernels.joint: JOINT_TYPE,
    kernels.intersection_size: T.LongType(),
    kernels.difference_size: T.LongType(),
    kernels.jaccard: T.DoubleType(),
}
_AGGREGATES: list[Kernel] = [kernels.agg, kernels.merge_agg]
# With the kernels that have no SQL name.
_RESULT_TYPES: dict[Kernel, T.DataType] = {
    **_SCALARS,
    **dict.fromkeys(_AGGREGATES, T.BinaryType()),
    kernels.fold_to_rank: T.BinaryType(),
    kernels.estimate_with_bounds: COUNTS_TYPE,
}

# From Spark 4.1. Before it, a UDF gets pandas Series.
_HAS_ARROW_UDFS = hasattr(F, "arrow_udf")


def apply(kernel: Kernel, *columns: Column, **options: Any) -> Column:
    """Call a scalar kernel on columns. Its options travel with the function, not with each row."""
    result: Column = _udf(kernel, lambda *arrays: kernel(*arrays, **options))(*columns)
    if not _HAS_ARROW_UDFS and isinstance(_RESULT_TYPES[kernel], T.StructType):
        # pandas has no NULL struct, only a struct of NULLs.
        return F.when(reduce(operator.and_, [column.isNotNull() for column in columns]), result)
    return result


def register_sql_names(spark: SparkSession) -> None:
    """Make every kernel of the table a SQL function of this session."""
    for kernel in [*_SCALARS, *_AGGREGATES]:
        spark.udf.register(sql_name(kernel), _udf(kernel, _taking_options_as_columns(kernel)))


def sql_name(kernel: Kernel) -> str:
    """What SQL calls a kernel."""
    return f"hll_{kernel.__name__}"


def _udf(kernel: Kernel, function: Kernel) -> Any:
    aggregate = kernel in _AGGREGATES
    to_arrow: Kernel = whole
    if not _HAS_ARROW_UDFS:
        to_arrow = series.keys_to_arrow if kernel is kernels.agg else series.to_arrow
    to_pandas = not _HAS_ARROW_UDFS and not aggregate

    def udf(*columns: Any, **named: Any) -> Any:
        result = function(*map(to_arrow, columns), **{k: to_arrow(v) for k, v in named.items()})
        if not aggregate:  # That is called for each group.
            forget_spark_archives()
        return series.from_arrow(result) if to_pandas else result

    udf.__name__ = sql_name(kernel)
    # Spark tells a scalar UDF from an aggregate by these.
    kind = pa.Array if _HAS_ARROW_UDFS else series.series_type()
    udf.__annotations__ = {"columns": kind, "named": kind, "return": bytes if aggregate else kind}
    make = getattr(F, "arrow_udf" if _HAS_ARROW_UDFS else "pandas_udf")
    return make(udf, _RESULT_TYPES[kernel])


def _taking_options_as_columns(kernel: Kernel) -> Kernel:
    """SQL passes every argument as a column; an option's is turned back into one value."""
    name, signature = sql_name(kernel), inspect.signature(kernel)
    parameters = signature.parameters.values()
    options = {p.name for p in parameters if p.default is not p.empty and p.kind != p.KEYWORD_ONLY}
    usage = ", ".join(
        f"[{p.name}]" if p.default not in (p.empty, None) else p.name for p in parameters
    )

    def call(*columns: pa.Array, **named: pa.Array) -> Any:
        try:
            bound = inspect.signature(kernel).bind(*columns, **named)
        except TypeError as error:
            raise TypeError(f"{error}; the call is {name}({usage})") from None
        for option in options & bound.arguments.keys():
            values = bound.arguments.pop(option).unique().to_pylist()
            if len(values) > 1:
                raise ValueError(f"the {option} of {name} must be the same for every row")
            if values:
                value = values[0]
                bound.arguments[option] = float(value) if isinstance(value, Decimal) else value
        return kernel(*bound.args, **bound.kwargs)

    return call
