"""Between pandas and Arrow, for UDFs before Spark 4.1. What pandas may have blurred is refused."""

from typing import Any

import numpy as np
import pyarrow as pa

from spark_hll.core.buffers import whole
from spark_hll.core.values import may_be_rounded_integers


def series_type() -> Any:
    """pandas' Series, imported only where Spark needs it."""
    import pandas as pd

    return pd.Series


def to_arrow(series: Any) -> pa.Array:
    """A UDF's argument as an Arrow array."""
    return whole(pa.array(series, from_pandas=True))


def keys_to_arrow(series: Any) -> pa.Array:
    """`to_arrow` for values that will be hashed, and so must be exactly those that Spark holds."""
    if series.dtype.kind == "M":
        raise _blurred("timestamps, which arrive without their zone", "pass unix_micros(column)")
    if series.dtype == object:
        present = series.dropna()
        if len(present) and isinstance(present.iloc[0], dict | list | np.ndarray):
            raise _blurred("structs and arrays, which arrive untyped", "pass to_json(column)")
    if may_be_rounded_integers(series):
        raise _blurred(
            "ids above 2^53 beside NULLs, which arrive rounded",
            "filter the NULLs out with WHERE, or use hll_sketch_agg",
        )
    # Integers beside a NULL arrive as float64, so there a NaN among whole numbers is a NULL.
    floating = series.dtype.kind == "f" and series.hasnans
    if floating and (series.dtype != np.float64 or (series.dropna() % 1 != 0).any()):
        raise _blurred("NULL and NaN, which arrive alike", "filter both out with WHERE")
    return to_arrow(series)


def from_arrow(array: pa.Array) -> Any:
    """A UDF's result for Spark: a Series, or a DataFrame for a struct."""
    import pandas as pd

    if pa.types.is_struct(array.type):
        array = pa.RecordBatch.from_arrays(array.flatten(), [field.name for field in array.type])
    return array.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)


def _blurred(what: str, fix: str) -> ValueError:
    return ValueError(
        f"before Spark 4.1, hll_agg gets its values through pandas and cannot count {what}; "
        f"{fix}, or use hll.sketch"
    )
