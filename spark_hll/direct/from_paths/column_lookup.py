"""Find a column in a schema by its name, as Spark does, but without a DataFrame."""

from collections.abc import Sequence
from typing import NamedTuple

from pyspark.sql import types as T

from spark_hll.direct.expressions.tree import ColumnRef
from spark_hll.direct.reader_settings import Settings
from spark_hll.direct.spark_types import arrow_type
from spark_hll.spark.arguments import check_type, missing_column, name_parts


class FoundColumn(NamedTuple):
    """A column or nested field: as a scan reads it, and as `select` would name and type it."""

    expression: ColumnRef
    field: T.StructField


class TableColumns:
    """A table's columns. `hint` is added to the error for a missing column."""

    def __init__(self, fields: Sequence[T.StructField], settings: Settings, hint: str = "") -> None:
        self.fields, self._fold, self._hint = list(fields), settings.fold, hint

    def find(self, name: str, *, as_key: bool = False) -> FoundColumn:
        """A column of a supported type. Try the whole name first, and then split it at its dots."""
        is_whole = any(self._fold(field.name) == self._fold(name) for field in self.fields)
        return self.find_nested([name] if is_whole else name_parts(name) or [name], as_key=as_key)

    def find_nested(self, parts: Sequence[str], *, as_key: bool = False) -> FoundColumn:
        """`find`, for a name that is already split."""
        positions, fields, dtype = [], self.fields, T.DataType()
        for part in parts:
            names = [field.name for field in fields]
            matches = [n for n, name in enumerate(names) if self._fold(name) == self._fold(part)]
            if not matches:
                present = [field.name for field in self.fields]
                raise missing_column(".".join(parts), present, self._hint)
            positions.append(names.index(part) if part in names else matches[0])
            dtype = fields[positions[-1]].dataType
            fields = dtype.fields if isinstance(dtype, T.StructType) else []
        check_type(parts[-1], dtype, as_key=as_key)
        column = ColumnRef(self.fields[positions[0]].name, arrow_type(dtype), tuple(positions[1:]))
        return FoundColumn(column, T.StructField(parts[-1], dtype))
