"""Read a folder of Parquet files, or some single files, as one table or else in parts."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pyarrow import fs
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.streaming.readwriter import DataStreamReader

from spark_hll.cli.input.parquet_parts import ParquetParts
from spark_hll.cli.input.where.tokens import column_names, tokens_of
from spark_hll.spark.arguments import missing_column
from spark_hll.spark.jvm.errors import Py4JError
from spark_hll.storage.path import Location
from spark_hll.storage.table_formats import STREAM_LOG

_NOT_ONE_TABLE = re.compile("CANNOT_MERGE|Failed (to merge|merging)|PARQUET_TYPE_|Illegal Parquet")

Listing = Mapping[Location, fs.FileInfo]


class Used(NamedTuple):
    """The columns that flags name, or None for all; the names in --where; and the key."""

    named: Sequence[str] | None
    in_where: Sequence[str]
    key: Sequence[str]

    @property
    def columns(self) -> set[str] | None:
        """The top-level columns that these may be, in lower case."""
        if self.named is None:
            return None
        return {*map(str.casefold, self.in_where)}.union(*map(_top_level, self.named))


def is_stream_output(root: Location) -> bool:
    """Whether Spark's reader will follow a file sink's log. It does not for an escaped path."""
    return root.pattern == root.uri and (root / STREAM_LOG).is_folder()


@dataclass
class ParquetInput:
    """With `folder` None, single files. Of those in a folder with a log, only some may count."""

    folder: Location | None
    files: Listing
    has_log: bool = False

    @classmethod
    def each_of(
        cls, roots: Mapping[Location, Listing], logged: Collection[Location]
    ) -> list[ParquetInput]:
        """Spark finds partition columns under only one folder per read. Single files share one."""
        loose = {root: files[root] for root, files in roots.items() if root in files}
        inputs = [cls(root, roots[root], root in logged) for root in roots if root not in loose]
        return [*inputs, cls(None, loose)] if loose else inputs

    def suits_sketch_parquet(self, spark: SparkSession, used: Used) -> bool:
        """For a store that Hadoop opens, `sketch_parquet` would need credentials of its own."""
        if self.has_log or self._roots[0].uses_hadoop:
            return False
        return not self.parts(spark, used).needs_parts

    def read(self, spark: SparkSession, used: Used) -> list[DataFrame]:
        whole = self._as_one_table(spark)
        if whole is not None:
            return [whole]
        parts = self.parts(spark, used)
        frames = parts.read()
        for name in used.named or ():
            if _top_level(name).isdisjoint(map(str.casefold, frames[0].columns)):
                raise missing_column(name, parts.names)
        return frames

    def read_stream(self, spark: SparkSession, reader: DataStreamReader, used: Used) -> DataFrame:
        whole, pattern = self._as_one_table(spark), self._roots[0].pattern
        if whole is not None:
            return reader.schema(whole.schema).parquet(pattern)
        parts = self.parts(spark, used)
        return parts.converted(reader.schema(parts.stream_schema()).parquet(pattern))

    def parts(
        self, spark: SparkSession, used: Used, only: Sequence[Location] | None = None
    ) -> ParquetParts:
        files = only or [file for file, info in self.files.items() if info.size]
        return ParquetParts(spark, self.folder, files, used.columns, used.key)

    @property
    def _roots(self) -> list[Location]:
        return [self.folder] if self.folder else list(self.files)

    def _as_one_table(self, spark: SparkSession) -> DataFrame | None:
        # Without mergeSchema, Spark would use the columns of only one file.
        reader = spark.read.option("mergeSchema", True)
        try:
            whole = reader.parquet(*(root.pattern for root in self._roots))
            _ = whole.schema  # Connect reads the footers only now.
        except (PySparkException, Py4JError) as error:
            if self.has_log or not _NOT_ONE_TABLE.search(str(error)):
                raise
            return None
        return whole


def _top_level(name: str) -> set[str]:
    """`a.b` is a column of that name, or a field of `a`."""
    return {found.casefold() for found in (name, *column_names(tokens_of(name)))}
