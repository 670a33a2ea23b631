"""--into and --into-table: the table that `rollup` and `stream` add to, and its recipe."""

from __future__ import annotations

from argparse import Namespace
from contextlib import suppress
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.cli.console import note
from spark_hll.cli.errors import CommandError
from spark_hll.cli.output import refuse_to_touch
from spark_hll.cli.windows import WINDOW_START, Windowing
from spark_hll.spark.arguments import resolve
from spark_hll.spark.key_checks import key_type
from spark_hll.storage.path import Location
from spark_hll.tables import validation
from spark_hll.tables.incoming import KEY_TYPE, PRECISION, RECIPE, TIME_ZONE, Batch, holding
from spark_hll.tables.resolve import Target, is_path

DAY = "day"
SKETCH = "sketch"


class History:
    """A table of sketches by day, which has been found to fit the flags."""

    def __init__(self, spark: SparkSession, args: Namespace, inputs: list[Location]) -> None:
        self._args, self._table = args, _table_of(spark, args)
        self._target = Target.of(spark, self._table, args.using)
        if args.into:
            refuse_to_touch(inputs, Location.parse(args.into))
        with self._target.opened() as found:
            self._shown, layout = str(found), found.layout
            self.windowing = (
                Windowing.of(spark, found, SKETCH, args.window) if args.window else None
            )
        self._partition_by = [] if layout else [DAY]
        # To `merge_into`, a window is just a label, and a finer precision is one to fold down.
        window = self.windowing.in_recipe if self.windowing else "none"
        self._recipe: dict[str, Any] = {PRECISION: args.scheme.precision, "window": window}
        stored = layout.recipe(SKETCH) if layout else {}
        for name, value in self._recipe.items():
            if stored.get(name, value) != value:
                raise CommandError(
                    f"{self} was built with the {name} {stored[name]} and this run has {value}: "
                    "use the same, or another table."
                )

    def __str__(self) -> str:
        return self._shown

    def expect(self, events: DataFrame, sketches: DataFrame) -> None:
        """Note how the sketches are made, and refuse them now if they will not fit."""
        self._recipe[KEY_TYPE] = key_type(resolve(events, name).type for name in self._args.key)
        self._recipe[TIME_ZONE] = events.sparkSession.conf.get("spark.sql.session.timeZone")
        try:
            with self._target.opened() as found:
                validation.check(
                    Batch.of(self._as_stored(sketches), SKETCH, self._partition_by), found
                )
        except validation.ColumnError as error:
            raise CommandError(
                f"{error.cause}: use the --by, --type and --window that it was built with, or "
                "another table."
            ) from None

    def add(self, sketches: DataFrame, *, tell_if_idle: bool) -> None:
        """Merge sketches in, and say how many days they fell on."""

        def add_and_count(held: DataFrame) -> int:
            rows, using = self._as_stored(held), self._args.using
            days = rows.select(DAY).distinct().count()
            if days or tell_if_idle:
                hll.merge_into(rows, self._table, partition_by=self._partition_by, using=using)
            return days

        if (days := holding(sketches, add_and_count)) or tell_if_idle:
            note(f"Updated {days:,} {'day' if days == 1 else 'days'} in {self}")

    def _as_stored(self, sketches: DataFrame) -> DataFrame:
        if WINDOW_START in sketches.columns:
            sketches = sketches.withColumn(DAY, F.to_date(WINDOW_START))
        return sketches.withMetadata(SKETCH, {RECIPE: self._recipe})


def _table_of(spark: SparkSession, args: Namespace) -> str:
    """What to call the table for `merge_into`, to which a bare word is a name."""
    if args.into is None:
        if is_path(args.into_table):
            raise CommandError(f"{args.into_table} is a path: pass it as --into.")
        return str(args.into_table)
    with suppress(Exception):  # Most paths do not even parse as a name.
        if not is_path(args.into) and spark.catalog.tableExists(args.into):
            note(
                f"--into is a path, so this goes to the folder ./{args.into}. For the catalog's "
                "table of that name, pass --into-table."
            )
    return Location.parse(args.into).uri
