"""What a source has to say of its table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from pyspark.sql import DataFrame

from spark_hll.direct.scan_spec import Field, Files, Rules


class Table(NamedTuple):
    """The files that are left after pruning, and how to read them.

    `rest` has the selected rows of any other files, which Spark must read. It may repeat rows of
    `files`, which does a sketch no harm.
    """

    files: Files
    fields: Mapping[str, Field]
    rules: Rules
    rest: DataFrame | None = None

    @classmethod
    def empty(cls) -> Table:
        """A table of no files."""
        return cls(Files([], {}), {}, Rules())
