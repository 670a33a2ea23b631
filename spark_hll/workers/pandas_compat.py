"""Between pandas and Arrow, for UDFs before Spark 4.1, which get their columns as pandas."""

import inspect
from typing import Any

import numpy as np
import pyarrow as pa

from spark_hll.core.arrow_buffers import whole
from spark_hll.core.hashing.python_values import may_be_rounded_integers

_ORIGINAL = "_spark_hll_original"


def series_type() -> Any:
    """pandas' Series, imported only where Spark needs it."""
    import pandas as pd

    return pd.Series


class ToArrow:
    """Turns a UDF's argument into an Arrow array.

    pandas rounds large integers beside NULLs, and drops time zones and nested types. So a task that
    unpickles this keeps the Arrow array that each Series is made from. Where there is none, as in
    a window, keys that pandas may have blurred are refused.
    """

    def __init__(self, *, are_keys: bool, packed: bool) -> None:
        self._convert, self._packed = _from_keys if are_keys else _from_series, packed

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _keep_originals()

    def __call__(self, argument: Any) -> pa.Array:
        if _ORIGINAL in vars(argument):
            return whole(vars(argument)[_ORIGINAL])
        if not self._packed:
            return self._convert(argument)
        fields = [self._convert(argument[name]) for name in argument]
        return pa.StructArray.from_arrays(fields, list(argument))


def from_arrow(array: pa.Array) -> Any:
    """A UDF's result for Spark: a Series, or a DataFrame for a struct."""
    import pandas as pd

    if pa.types.is_struct(array.type):
        array = pa.RecordBatch.from_arrays(array.flatten(), [field.name for field in array.type])
    return array.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)


def _keep_originals() -> None:
    """Have this task's serializer, and no other, pin its input to each Series that it makes."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "read_udfs":
        frame = frame.f_back
    serializer: Any = frame.f_locals.get("ser") if frame else None
    if not hasattr(serializer, "arrow_to_pandas") or "arrow_to_pandas" in vars(serializer):
        return
    convert = serializer.arrow_to_pandas

    def keeping(column: Any, *others: Any, **named: Any) -> Any:
        converted = convert(column, *others, **named)
        vars(converted)[_ORIGINAL] = column
        return converted

    serializer.arrow_to_pandas = keeping


def _from_series(series: Any) -> pa.Array:
    return whole(pa.array(series, from_pandas=True))


def _from_keys(series: Any) -> pa.Array:
    """`_from_series` for values that will be hashed, and so must be exactly Spark's."""
    if series.ndim > 1 or (series.dtype == object and _holds_nested_values(series)):
        raise _blurred("structs and arrays, which arrive untyped")
    if series.dtype.kind == "M":
        raise _blurred("timestamps, which arrive without their zone")
    if may_be_rounded_integers(series):
        raise _blurred("ids above 2^53 beside NULLs, which arrive rounded")
    # Integers beside a NULL arrive as float64, so there a NaN among whole numbers is a NULL.
    floating = series.dtype.kind == "f" and series.hasnans
    if floating and (series.dtype != np.float64 or (series.dropna() % 1 != 0).any()):
        raise _blurred("NULL and NaN, which arrive alike")
    return _from_series(series)


def _holds_nested_values(series: Any) -> bool:
    present = series.dropna()
    return len(present) > 0 and isinstance(present.iloc[0], dict | list | np.ndarray)


def _blurred(what: str) -> ValueError:
    return ValueError(
        f"before Spark 4.1, the keys of this call pass through pandas, so it cannot count {what}; "
        "in a window, use hll_sketch_agg(hll_key(…), 14), and elsewhere hll.sketch"
    )
