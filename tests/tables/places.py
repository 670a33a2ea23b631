"""Test tables in each format, batches to add, and the rows that those must add up to."""

import datetime as dt
import uuid
from collections import defaultdict
from pathlib import Path

from pyspark.sql import functions as F

import spark_hll as hll
from benchmarks import lake_session
from tests.support import rows, stored

# `make test-lake` has the jars, and `make test` has the newest Spark.
FORMATS = ["delta", "iceberg"] if lake_session.jars() else ["parquet"]
SCHEMA = "day date, country string, sketch binary"
COUNTRIES = ("DE", None)


class Place:
    """A table that may not exist yet. An Iceberg table has a name, and the others have a path."""

    def __init__(self, spark, format, folder):
        self.spark, self.format, name = spark, format, f"t{uuid.uuid4().hex[:12]}"
        if format == "iceberg":
            self.folder = Path(spark.conf.get("spark.sql.catalog.ice.warehouse"), "db", name)
            self.table = self.name = f"ice.db.{name}"
        else:
            self.folder = Path(folder, f"{name} [1] é")
            self.table, self.name = str(self.folder), f"{format}.`{self.folder}`"

    def add(self, df, **options):
        hll.merge_into(df, self.table, **{"using": self.format, **options})

    def write(self, df, *partition_by):
        """Append rows as they are, as a user's own job would."""
        if self.format != "iceberg":
            df.write.format(self.format).partitionBy(*partition_by).mode("append").save(self.table)
        elif self.spark.catalog.tableExists(self.table):
            df.writeTo(self.table).append()
        else:
            writer = df.writeTo(self.table)
            (writer.partitionedBy(*partition_by) if partition_by else writer).create()

    def read(self, schema=None):
        if self.format == "iceberg":
            self.spark.catalog.refreshTable(self.table)
            return self.spark.table(self.table)
        if self.format == "delta":
            return self.spark.read.format("delta").load(self.table)
        reader = self.spark.read.schema(schema) if schema else self.spark.read
        return reader.parquet(self.table.replace("[", r"\["))

    def rows(self):
        return rows(self.read().select("day", "country", "sketch"))

    def files(self):
        found = (path for path in self.folder.rglob("*") if path.is_file())
        return {path: (path.stat().st_ino, path.read_bytes()) for path in found}


def day(number):
    return dt.date(2024, 1, 1) + dt.timedelta(number)


def expected(*visits, precision=14):
    """The rows of one pass over all these (days, users)."""
    users = defaultdict(list)
    for days, visitors in visits:
        for number in days:
            for user in visitors:
                users[day(number), COUNTRIES[user % 2]].append(user + number)
    return sorted(((*group, stored(keys, precision)) for group, keys in users.items()), key=repr)


def batch(spark, days, users, precision=14):
    return frame(spark, expected((days, users), precision=precision))


def frame(spark, data, schema=SCHEMA):
    return spark.createDataFrame(data, schema).coalesce(1)


def events(spark, days, users):
    """The events whose sketches `batch` gives."""
    number = F.explode(F.array(*map(F.lit, days))).alias("number")
    return (
        spark.range(users.start, users.stop, 1, 1)
        .select("id", number)
        .selectExpr(
            "date_add('2024-01-01', number) AS day",
            "IF(id % 2 = 0, 'DE', NULL) AS country",
            "id + number AS user",
        )
    )
