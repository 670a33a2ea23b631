"""A Delta or Iceberg table, changed by one MERGE INTO.

The merged sketches are computed first, so that rows which stay the same are never named to the
table, and the statement needs no function of ours. It fails if it meets a row that was not merged.
"""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.spark import udfs
from spark_hll.spark.arguments import quoted
from spark_hll.spark.group_by import aggregated
from spark_hll.storage.lock import locked
from spark_hll.tables import sql_text, validation
from spark_hll.tables.base import OVERTAKEN
from spark_hll.tables.catalog_table import Entry
from spark_hll.tables.hive_partitions import changed_value
from spark_hll.tables.incoming import Batch, holding
from spark_hll.workers import kernels


class Lake:
    """A `Table`."""

    def __init__(self, entry: Entry) -> None:
        self._entry, self._spark, self.layout = entry, entry.spark, entry.layout
        self._condition: str | None = None

    def __str__(self) -> str:
        return str(self._entry)

    def rows(self) -> DataFrame:
        return self._spark.table(self._entry.name)

    def touched(self, batch: Batch) -> DataFrame:
        return self.rows().alias("t").where(self._touched_partitions(batch))

    def some(self, batch: Batch) -> DataFrame:
        return self.rows()

    def add(self, batch: Batch) -> None:
        if self._entry.using == "delta":
            _refuse_empty_partition_values(batch)
        if self.layout:
            return self._add(batch)
        self._entry.create(batch)
        # The table that is there now may be another writer's. One with a path is locked already.
        self.layout = self._entry.layout
        with locked(None if self._entry.path else self._entry.local_folder()):
            return self._add(validation.fitted(batch, self))

    def _add(self, batch: Batch) -> None:
        holding(_changes(batch, self.touched(batch)), lambda changes: self._merge(batch, changes))

    def _touched_partitions(self, batch: Batch) -> str:
        self._condition = self._condition or sql_text.covering(batch.rows, batch.partition_by, "t")
        return self._condition

    def _merge(self, batch: Batch, changes: DataFrame) -> None:
        if changes.isEmpty():
            return
        with sql_text.as_view(changes) as view:
            statement = _statement(batch, self._entry.name, view, self._touched_partitions(batch))
            self._spark.sql(statement).collect()


def _changes(batch: Batch, stored: DataFrame) -> DataFrame:
    """What to do to the rows of each combination of labels that changes, or that repeats.

    Beside the columns of `_places`, `seen` has the digests of the stored rows that were merged.
    `action` is to "set" its one row, or else to "delete" all its rows and to "insert" a new one.
    """
    places = _places(batch)
    labels, sketches = ([places[name] for name in names] for names in (batch.labels, batch.recipes))
    digest = F.expr(_digest(sketches))

    def placed(rows: DataFrame) -> DataFrame:
        return rows.select(*(quoted(name).alias(place) for name, place in places.items()))

    rows = placed(stored).withColumn("digest", digest)
    rows = rows.unionByName(placed(batch.rows), allowMissingColumns=True)
    groups = aggregated(
        rows,
        labels,
        *(F.collect_list(name).alias(name) for name in sketches),
        F.collect_list("digest").alias("seen"),
        F.count("*").alias("rows"),
    )
    copies = F.size("seen")
    merged = groups.where(F.col("rows") > F.least(copies, F.lit(1))).select(
        *labels, *(udfs.apply(kernels.merge, F.col(name)).alias(name) for name in sketches), "seen"
    )
    # As a filter, this would have Spark merge twice.
    actions = F.when(copies > 1, F.array(F.lit("delete"), F.lit("insert"))).when(
        ~F.array_contains("seen", digest), F.array(F.lit("set"))
    )
    return merged.withColumn("action", F.explode(actions))


def _statement(batch: Batch, table: str, changes: str, partitions: str) -> str:
    names = {name: sql_text.identifier(name) for name in batch.rows.columns}
    new = {name: f"n.{place}" for name, place in _places(batch).items()}
    same_labels = [f"t.{names[name]} <=> {new[name]}" for name in batch.labels]
    was_merged = (
        f"array_contains(n.seen, {_digest([f't.{names[name]}' for name in batch.recipes])})"
    )
    updates = [
        f"{names[name]} = IF({was_merged}, {new[name]}, raise_error('{OVERTAKEN}'))"
        for name in batch.recipes
    ]
    return f"""
        MERGE INTO {table} t USING {changes} n
        ON {" AND ".join([partitions, *same_labels])} AND n.action != 'insert'
        WHEN MATCHED AND n.action = 'delete' AND {was_merged} THEN DELETE
        WHEN MATCHED THEN UPDATE SET {", ".join(updates)}
        WHEN NOT MATCHED AND n.action != 'delete'
        THEN INSERT ({", ".join(names.values())}) VALUES ({", ".join(map(new.__getitem__, names))})
    """


def _places(batch: Batch) -> dict[str, str]:
    """Names for the batch's columns, which neither need quoting nor meet those of `_changes`."""
    return {name: f"column_{number}" for number, name in enumerate(batch.rows.columns)}


def _digest(sketches: list[str]) -> str:
    return "concat({})".format(", ".join(f"coalesce(sha2({name}, 256), '-')" for name in sketches))


def _refuse_empty_partition_values(batch: Batch) -> None:
    for name in batch.partition_by:
        is_text = isinstance(batch.rows.schema[name].dataType, T.StringType | T.BinaryType)
        if is_text and not batch.rows.where(F.length(quoted(name)) == 0).isEmpty():
            raise changed_value(name, "")
