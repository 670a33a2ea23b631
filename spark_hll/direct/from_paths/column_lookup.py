"""The columns of a table that no DataFrame stands for, found by name as Spark finds them."""

from collections.abc import Sequence
from typing import NamedTuple

from pyspark.sql import types as T

from spark_hll.direct.expressions.tree import Column
from spark_hll.direct.reader_settings import Settings
from spark_hll.direct.spark_types import arrow_type
from spark_hll.spark.arguments import missing_column, name_parts


class Found(NamedTuple):
    """The table's column, the steps into it, and the field that selecting their end would give."""

    top: T.StructField
    steps: tuple[int, ...]
    selected: T.StructField

    @property
    def column(self) -> Column:
        """As tasks name it. Its type must be one that `check_type` accepts."""
        return Column(self.top.name, arrow_type(self.selected.dataType), self.steps)


class Catalog:
    """A table's columns. `hint` is for a name that is not among them."""

    def __init__(self, fields: Sequence[T.StructField], settings: Settings, hint: str = "") -> None:
        self.fields, self._fold, self._hint = list(fields), settings.fold, hint

    def find(self, name: str) -> Found:
        """A name is first taken as it stands, and then split at its dots."""
        literal = any(self._fold(field.name) == self._fold(name) for field in self.fields)
        return self.find_parts([name] if literal else name_parts(name) or [name])

    def find_parts(self, parts: Sequence[str]) -> Found:
        """`find`, for a name that is split already."""
        positions, fields, kind = [], self.fields, T.DataType()
        for part in parts:
            names = [field.name for field in fields]
            alike = [n for n, name in enumerate(names) if self._fold(name) == self._fold(part)]
            if not alike:
                present = [field.name for field in self.fields]
                raise missing_column(".".join(parts), present, self._hint)
            positions.append(names.index(part) if part in names else alike[0])
            kind = fields[positions[-1]].dataType
            fields = kind.fields if isinstance(kind, T.StructType) else []
        return Found(
            self.fields[positions[0]], tuple(positions[1:]), T.StructField(parts[-1], kind)
        )
