"""`merge_into`: check a batch, compute it once, and add it until no other writer is in the way."""

import os
import random
import re
import time
from collections.abc import Callable, Sequence

from pyspark.sql import DataFrame

from spark_hll.tables import resolve, validation
from spark_hll.tables.base import OVERTAKEN
from spark_hll.tables.incoming import Batch, holding, naming_damage

# Spark hands these over as text, in classes that differ between its versions and on Connect.
_OTHER_WRITER = re.compile(
    "|".join(
        [
            r"Concurrent(Append|Delete\w+|Write|Transaction)Exception|DELTA_CONCURRENT",
            r"(Metadata|Protocol)ChangedException|DELTA_(METADATA|PROTOCOL)_CHANGED",
            r"Commit(Failed|StateUnknown)Exception|Found (new )?conflicting|Missing required files",
            r"TABLE_OR_VIEW_ALREADY_EXISTS|AlreadyExistsException|DELTA_TABLE_ALREADY_EXISTS",
            OVERTAKEN,
        ]
    )
)
_ATTEMPTS = 20
_LONGEST_PAUSE_SECONDS = 30


def merge_into(
    df: DataFrame,
    table: str | os.PathLike[str],
    *,
    sketch: str | Sequence[str] = "sketch",
    partition_by: str | Sequence[str] = (),
    using: str | None = None,
) -> None:
    """Add sketches to a table, which then has one row for each combination of labels.

    A row holds the merge of all that was ever added under its labels. So a batch may come twice,
    late or from several writers at once, and a call that failed can simply be made again.

    Parameters
    ----------
    df : DataFrame
        Sketches, and their labels in all other columns.
    table : str or Path
        The name of a Delta or Iceberg table, or the path of a Delta table or a Parquet folder.
        Text is a path if it has a ``/`` outside backquotes. A missing table is created.
    sketch : name or list
        The columns of sketches. Finer ones than the table's are folded down to its precision.
    partition_by : name or list
        The labels that partition a new table. Only the partitions that a batch touches are read.
    using : {"delta", "iceberg", "parquet"}, optional
        The format of a new table. By default a path gets Parquet, a name in an Iceberg catalog
        gets Iceberg, and any other name gets Delta.

    Raises
    ------
    ValueError
        Before anything is written, if the batch does not fit the table or the table cannot merge.

    Examples
    --------
    >>> daily = hll.sketch(visits, "user", by="day")
    >>> hll.merge_into(daily, "./history", partition_by="day")
    >>> hll.merge_into(daily, "./history")
    >>> spark.read.parquet("history").count()
    2
    """
    batch = Batch.of(df, sketch, partition_by)
    target = resolve.Target.of(df.sparkSession, table, using)

    def check() -> None:
        with target.opened() as found:
            validation.check(batch, found)

    def add(rows: DataFrame) -> None:
        with target.opened() as found, naming_damage(f"a sketch in {found}"):
            found.add(validation.fitted(batch._replace(rows=rows), found))

    # Other writers may go on while the batch is computed, so the table is opened again after it.
    _retrying(check)
    with naming_damage("a sketch of the batch"):
        holding(batch.merged(), lambda rows: _retrying(lambda: add(rows)))


def _retrying(attempt: Callable[[], None]) -> None:
    for number in range(1, _ATTEMPTS):
        try:
            return attempt()
        except Exception as error:
            if not _OTHER_WRITER.search(str(error)):
                raise
        # A generator of its own: writers whose programs seed the shared one would stay in step.
        time.sleep(random.Random().uniform(0, min(2**number / 4, _LONGEST_PAUSE_SECONDS)))
    return attempt()
