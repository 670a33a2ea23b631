"""What Spark knows of a Delta or Iceberg table, and how it makes one."""

from __future__ import annotations

import json
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from spark_hll.spark.arguments import in_backticks
from spark_hll.spark.sessions import setting
from spark_hll.storage.lock import locked
from spark_hll.storage.path import Location
from spark_hll.tables import sql_text
from spark_hll.tables.base import Layout
from spark_hll.tables.incoming import RECIPE, Batch

_SESSION_CATALOG = "spark_catalog"
_NO_TABLE = re.compile(
    r"PATH_(DOES_NOT_EXIST|NOT_FOUND)|DELTA_MISSING_DELTA_TABLE|DELTA_TABLE_NOT_F"
)
_FOLDER_TAKEN = re.compile("NON_EMPTY_LOCATION|LOCATION_ALREADY_EXISTS")
_CREATION_SECONDS = 5
_LOCAL = ("file:", "/")
_PARTITION_SECTIONS = ("# Partition Information", "# Partitioning", "# Clustering Information")
_NEEDS_COLUMN_MAPPING = re.compile(r"[ ,;{}()\n\t=]")


@dataclass
class Entry:
    """A table that may not exist yet. `name` is safe in SQL. Only one without a name has `path`."""

    spark: SparkSession
    name: str
    using: str
    path: str | None = None
    layout: Layout | None = None
    _warehouse: str = ""
    _details: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return (self.path or re.sub(r"`(\w+)`", r"\1", self.name)).removeprefix("file://")

    @classmethod
    def named(cls, spark: SparkSession, parts: list[str], using: str | None) -> Entry:
        entry = cls(spark, ".".join(map(sql_text.identifier, parts)), using or "")
        catalog, is_iceberg = _catalog_of(spark, parts)
        if entry._exists():
            entry._describe()
            entry._check_format(using)
            return entry
        entry.using = using or ("iceberg" if is_iceberg else "delta")
        own_warehouse = setting(spark, f"spark.sql.catalog.{catalog}.warehouse")
        entry._warehouse = own_warehouse or setting(spark, "spark.sql.warehouse.dir") or ""
        if entry.using == "parquet":
            raise ValueError(
                "a Parquet table in a catalog cannot merge; use Delta or Iceberg, or give a "
                f"folder's path, as in './{entry}'"
            )
        if entry.using == "iceberg" and catalog == _SESSION_CATALOG and not is_iceberg:
            raise ValueError(
                f"{entry} lies in no Iceberg catalog; set spark.sql.catalog.NAME to "
                f"org.apache.iceberg.spark.SparkCatalog, and write to NAME.db.{parts[-1]}"
            )
        return entry

    @classmethod
    def delta_at(cls, spark: SparkSession, path: str) -> Entry:
        entry = cls(spark, f"delta.{sql_text.identifier(path)}", "delta", path)
        try:
            # A writer that was killed before its first commit leaves a log without columns.
            exists = bool(spark.read.format("delta").load(path).columns)
        except AnalysisException as error:
            if not _NO_TABLE.search(str(error)):
                raise
            exists = False
        if exists:
            entry._describe()
        return entry

    @classmethod
    def is_delta_at(cls, spark: SparkSession, path: str) -> bool:
        with suppress(Exception):  # Such as that of a session without Delta.
            return bool(spark.read.format("delta").load(path).columns)
        return False

    def local_folder(self) -> Location | None:
        """The table's folder, if it is on this machine."""
        location = self._details.get("Location", "")
        if location.startswith(_LOCAL):
            for folder in map(Location.parse, (location, unquote(location))):
                if folder.is_folder():
                    return folder
        return None

    def create(self, batch: Batch) -> None:
        """An empty table, in one commit: a writer that is killed leaves no files in its way."""
        rows = batch.with_recipes(batch.rows.limit(0))
        if self.using == "iceberg":  # It keeps no metadata of columns.
            properties = {RECIPE: quote(json.dumps(batch.recipes), safe=' {}":,/')}
        elif _NEEDS_COLUMN_MAPPING.search("".join(rows.columns)):
            properties = {"delta.columnMapping.mode": "name"}
        else:
            properties = {}
        if self.path:
            writer = rows.write.format("delta").options(**properties).mode("ignore")
            writer.partitionBy(*batch.partition_by).save(self.path)
        else:
            # It has no folder to lock yet, and on a local disk two first commits can both succeed.
            is_local = self._warehouse.startswith(_LOCAL)
            with locked(Location.parse(self._warehouse) if is_local else None):
                self._create_named(rows, batch.partition_by, properties)
        self._describe()

    def _create_named(
        self, rows: DataFrame, partition_by: list[str], properties: dict[str, str]
    ) -> None:
        """In SQL, because `writeTo` stumbles over the names of some partition columns."""
        partitions = ", ".join(map(sql_text.identifier, partition_by))
        pairs = ", ".join(f"'{name}' = '{value}'" for name, value in properties.items())
        clauses = f"PARTITIONED BY ({partitions}) " * bool(partitions)
        clauses += f"TBLPROPERTIES ({pairs})" * bool(pairs)
        try:
            with sql_text.as_view(rows) as view:
                statement = f"CREATE TABLE {self.name} USING {self.using} {clauses}"
                self.spark.sql(f"{statement} AS SELECT * FROM {view}").collect()
        except AnalysisException as error:
            # Delta fills a table's folder a moment before it tells the catalog.
            time.sleep(_CREATION_SECONDS if _FOLDER_TAKEN.search(str(error)) else 0)
            if not self._exists():
                raise self._not_created(error) from None

    def _not_created(self, error: AnalysisException) -> ValueError:
        cause = str(error).splitlines()[0].partition(" SQLSTATE")[0]
        fix = (
            "if that folder holds this table, which a catalog in memory forgets, give its path"
            if _FOLDER_TAKEN.search(cause)
            else f"check its catalog and schema, or for a folder write './{self}'"
        )
        return ValueError(f"cannot create the table {self} ({cause}); {fix}")

    def _exists(self) -> bool:
        try:
            return self.spark.catalog.tableExists(self.name)
        except AnalysisException:  # Creating it will tell what is wrong with the name.
            return False

    def _describe(self) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"": []}
        lines = sections[""]
        for name, value, _ in self.spark.sql(f"DESCRIBE TABLE EXTENDED {self.name}").collect():
            if name.startswith("# ") and not value:
                lines = sections.setdefault(name, [])
            elif name:
                lines.append((name, value))
        self._details = dict(sections.get("# Detailed Table Information", []))
        self.using = self._details.get("Provider", "").lower()
        if self.using == "iceberg":
            self.spark.catalog.refreshTable(self.name)  # Its catalogs cache tables.
        schema = self.spark.table(self.name).schema
        terms = [
            value if title == "# Partitioning" else name
            for title in _PARTITION_SECTIONS
            for name, value in sections.get(title, [])
        ]
        if self.using == "delta" and not terms:
            terms = [
                ".".join(path) for path in json.loads(self._property("clusteringColumns", "[]"))
            ]
        partition_by = [name for name in schema.names if any(_uses(term, name) for term in terms)]
        if self.using == "iceberg":
            schema = self._with_recipes(schema)
        self.layout = Layout(schema, partition_by)

    def _property(self, name: str, default: str) -> str:
        properties = self.spark.sql(f"SHOW TBLPROPERTIES {self.name}").collect()
        return next((row.value for row in properties if row.key == name), default)

    def _with_recipes(self, schema: T.StructType) -> T.StructType:
        recipes = json.loads(unquote(self._property(RECIPE, "{}")))
        return T.StructType(
            [
                T.StructField(one.name, one.dataType, metadata={RECIPE: recipes.get(one.name, {})})
                for one in schema
            ]
        )

    def _check_format(self, using: str | None) -> None:
        if not self.using or self._details.get("Type") == "VIEW":
            raise ValueError(f"{self} is a view, which cannot merge; name the table itself")
        if self.using not in ("delta", "iceberg"):
            raise ValueError(
                f"{self} is a {self.using} table, which cannot merge; copy it to Delta or Iceberg, "
                f"as in hll.merge_into(spark.table('{self}'), 'new_name', using='delta')"
            )
        if using not in (None, self.using):
            raise ValueError(f"{self} is in {self.using}, not in {using}; leave out using")


def _catalog_of(spark: SparkSession, parts: list[str]) -> tuple[str, bool]:
    """The catalog that a name lies in, and whether it is one of Iceberg's."""
    is_named = len(parts) > 1 and setting(spark, f"spark.sql.catalog.{parts[0]}")
    catalog = parts[0] if is_named else spark.catalog.currentCatalog()
    return catalog, "iceberg" in (setting(spark, f"spark.sql.catalog.{catalog}") or "").lower()


def _uses(term: str, column: str) -> bool:
    """Whether a partition field is this column, or a transform such as `bucket(4, column)`."""
    inner = re.sub(r"^\w+\((?:\d+, )?(.*?)(?:, \d+)?\)$", r"\1", term)
    return bool({term, inner} & {column, in_backticks(column)})
