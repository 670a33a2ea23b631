"""What `merge_into` needs of a table, whatever its format."""

from typing import Any, NamedTuple, Protocol

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from spark_hll.tables.incoming import RECIPE, Batch

# In the message of an error that a new attempt will mend.
OVERTAKEN = "another writer has changed the table meanwhile"


class Layout(NamedTuple):
    """The columns of a table that exists. Those of sketches may have a recipe in their metadata."""

    schema: T.StructType
    partition_by: list[str]

    def recipe(self, sketch: str) -> dict[str, Any]:
        """What is known of how a column's sketches were made."""
        notes = (field.metadata for field in self.schema if field.name.lower() == sketch.lower())
        return dict(next(notes, {}).get(RECIPE, {}))


class Table(Protocol):
    """A table as it is now. `str` gives its name for messages."""

    @property
    def layout(self) -> Layout | None:
        """None if it does not exist."""

    def rows(self) -> DataFrame:
        """All its rows."""

    def touched(self, batch: Batch) -> DataFrame:
        """The rows of the partitions that a batch falls in."""

    def some(self, batch: Batch) -> DataFrame:
        """Rows of which the first are quick to find, however long the table is."""

    def add(self, batch: Batch) -> None:
        """Merge a batch that fits, with one row for its labels. Create the table if need be."""
