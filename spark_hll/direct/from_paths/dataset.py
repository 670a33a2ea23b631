"""From paths to a scan, with no help from Spark, which may be remote or unable to reach them."""

import os
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pyspark.sql import DataFrame, SparkSession

from spark_hll.direct import footer_check
from spark_hll.direct.expressions.tree import TRUE, Expression, columns_in
from spark_hll.direct.from_paths import partition_inference, where_binder
from spark_hll.direct.from_paths.column_lookup import Catalog, Found
from spark_hll.direct.from_paths.schema_inference import inferred_fields
from spark_hll.direct.from_paths.where_parser import Syntax
from spark_hll.direct.jvm_timezones import session_zone
from spark_hll.direct.reader.row_group_pruning import Pieces
from spark_hll.direct.reader_settings import Settings
from spark_hll.direct.scan_spec import File, Files, Scan
from spark_hll.direct.spark_types import arrow_type, has_default, stored_field
from spark_hll.spark.arguments import warn
from spark_hll.storage.filesystems import locate, spark_name
from spark_hll.storage.parquet_roots import Root, list_roots
from spark_hll.workers.fallback import NeedsSpark

Location = str | os.PathLike[str]


class Paths:
    """The Parquet files at some paths. They are listed at once, and opened only when asked."""

    def __init__(self, spark: SparkSession, locations: Sequence[Location]) -> None:
        self._spark, self.settings = spark, Settings(spark)
        self._roots: list[Root] = []
        self._spark_names: list[str | None] = []
        for location in locations:
            store, pattern = locate(location, self.settings.get)
            roots = list_roots(store, pattern)
            self._roots += roots
            self._spark_names.append(spark_name(spark, location, pattern, [r.path for r in roots]))
        if not any(one.file.size for root in self._roots for one in root.listed):
            raise FileNotFoundError(
                f"there are no data files in {[root.path for root in self._roots][:10]}; as in "
                "Spark, subfolders are read only if named column=value, or matched by a glob such "
                "as /*"
            )
        if skipped := [file for root in self._roots for file in root.skipped]:
            warn(f"{skipped[0].path} lies beside partition folders, so it is left out, as by Spark")

    def read_with_spark(self) -> DataFrame:
        """The rows as Spark's own reader gives them."""
        names = [name for name in self._spark_names if name]
        if len(names) < len(self._spark_names):
            raise ValueError("Spark cannot open a URI with options; give key and by as names")
        return self._spark.read.parquet(*names)

    @cached_property
    def _partitions(self) -> partition_inference.Partitions:
        return partition_inference.discover(self._spark, self._roots, self.settings)

    @cached_property
    def _sample(self) -> footer_check.Sample:
        return footer_check.Sample.of(self._partitions.files)

    @cached_property
    def catalog(self) -> Catalog:
        """The columns, from the folders and from a few footers, or from all to merge schemas."""
        files, footers = self._partitions.files.files, self._sample.footers
        if self.settings.is_on("parquet.mergeSchema"):
            footers, hint = footer_check.read_footers(files), ""
        else:
            summaries = [
                File(root.store, file.path, file.size)
                for root in self._roots
                for file in root.summaries
            ]
            footers = [*footer_check.read_footers(summaries[:1]), *footers]
            hint = (len(self._sample.footers) < len(files)) * (
                f" The columns are those of {len(self._sample.footers)} sampled files; for a "
                "rarer one, set spark.sql.parquet.mergeSchema."
            )
        fields = inferred_fields(footers, self._partitions.fields, self.settings)
        return Catalog(fields, self.settings, hint)

    def scan(self, selected: Sequence[Found], where: Syntax | None) -> tuple[Scan, Files]:
        """How to read these columns, and the files whose partitions the filter leaves."""
        condition: Expression = TRUE
        if where:
            condition = where_binder.condition(
                self._spark, where, self.catalog, lambda: session_zone(self._spark)
            )
        outputs = [found.column for found in selected]
        names = {column.name for column in columns_in(*outputs, condition)}
        fields = {
            field.name: stored_field(field, arrow_type(field.dataType), self.settings)
            for field in self.catalog.fields
            if field.name in names
        }
        files = self._partitions.files
        values = {
            column: files.partition_values[column.name]
            for column in columns_in(condition)
            if column.name in files.partition_values
        }
        kept = np.broadcast_to(Pieces(values).may_give(condition), len(files.files))
        scan = Scan(outputs, condition, fields, self.settings.rules())
        return scan, files.take(np.flatnonzero(kept).tolist())

    def check(self, scan: Scan) -> None:
        """Raise `NeedsSpark` unless tasks are known to read what Spark would."""
        if not self._partitions.certain:
            raise NeedsSpark("only Spark can tell the types of its partition columns")
        if any(has_default(field) for field in self.catalog.fields if field.name in scan.fields):
            raise NeedsSpark("a column has a default")
        # Types that clash do so for Spark too, and a task says it better, if it needs the file.
        self._sample.check(scan, tolerated=(TypeError,))

    def read_fraction(self, scan: Scan) -> float:
        """How much of the files a scan reads."""
        return self._sample.read_fraction(scan)
