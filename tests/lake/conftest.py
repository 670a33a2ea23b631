"""Real Delta and Iceberg tables. `make test-lake` runs these, on a Spark that both support."""

import itertools

import pytest

EVENTS = """
SELECT int(id) AS id, int(id * 7 % 1000) AS user,
       element_at(array('DE', 'FR', 'a/b %é', NULL), int(id % 4) + 1) AS country,
       TIMESTAMP'2024-03-08 00:00:00Z' + make_dt_interval(0, 0, int(id) * 2) AS at,
       IF(id % 9 = 0, NULL, struct(string(id % 3) AS os, int(id % 5) AS version)) AS device,
       array(struct(int(id % 2) AS n)) AS tags, float(id % 4 / 8) AS share,
       cast(id % 3 AS decimal(5, 2)) AS price, date_add('2024-03-08', int(id % 2)) AS day
FROM range({start}, {stop}, 1, 2)
"""
_numbers = itertools.count()


class Table:
    """A table of 3,000 events over four days, around a change of New York's clocks."""

    def __init__(self, spark, using, partitions, properties):
        self.spark = spark
        self.name = f"{'ice.db.' if using == 'iceberg' else ''}events_{next(_numbers)}"
        listed = ", ".join(f"'{name}' = '{value}'" for name, value in properties.items())
        clauses = f"PARTITIONED BY ({partitions})" if partitions else ""
        clauses += f" TBLPROPERTIES ({listed})" if listed else ""
        self.sql(
            f"CREATE TABLE {{}} USING {using} {clauses} AS {EVENTS.format(start=0, stop=3000)}"
        )

    def sql(self, *statements):
        """Run statements in which {} stands for the table."""
        return [self.spark.sql(one.replace("{}", self.name)).collect() for one in statements][-1]

    def append(self, *more, start=3000):
        """A thousand more events, with these values in the columns that were added."""
        events = EVENTS.format(start=start, stop=start + 1000)
        self.sql(f"INSERT INTO {{}} SELECT {', '.join(['*', *more])} FROM ({events})")

    @property
    def df(self):
        return self.spark.table(self.name)


@pytest.fixture
def create(spark, session_settings):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    return lambda using, partitions="", properties=(): Table(
        spark, using, partitions, dict(properties)
    )


@pytest.fixture
def old_iceberg(spark):
    """Before 1.12, Iceberg's reader is inconsistent on a struct of which a file has no leaf."""
    major, minor = spark._jvm.org.apache.iceberg.IcebergBuild.version().split(".")[:2]
    return (int(major), int(minor)) < (1, 12)
