"""A store that only Spark can open, such as `dbfs:`. Here it is a local folder behind viewfs."""

import uuid

import pytest

import spark_hll as hll
from tests.cli.conftest import run
from tests.support import assert_fallback, needs_classic, rows
from tests.tables.places import batch, expected

__all__ = ["run"]
pytestmark = pytest.mark.portable


@pytest.fixture
def remote(tmp_path, session_settings):
    name = f"store{uuid.uuid4().hex[:8]}"
    (tmp_path / "remote").mkdir()
    session_settings(f"fs.viewfs.mounttable.{name}.link./lake", (tmp_path / "remote").as_uri())
    return f"viewfs://{name}/lake"


@needs_classic
@pytest.mark.slow
def test_merge_into_a_parquet_folder(spark, remote, tmp_path):
    first, second = ([0, 1], range(50)), ([1, 2], range(40, 90))
    for visits, spelling in ((first, "t/"), (second, "/t"), (first, "other/.././t")):
        hll.merge_into(batch(spark, *visits), f"{remote}/{spelling}", partition_by="day")
    table = spark.read.parquet(f"{remote}/t")
    assert rows(table.select("day", "country", "sketch")) == expected(first, second)
    assert len(list((tmp_path / "remote").rglob("*.parquet"))) == 3
    assert_fallback(table, "day", reason="its files are opened by .*ViewFileSystem")


@needs_classic
@pytest.mark.slow
def test_the_command_reads_and_writes_there(run, remote):
    for name in ("sketches", "sketches.csv", "sketches.jsonl"):
        assert (
            run(f"sketch visits.csv --key user --by country --output {remote}/{name}").status == 0
        )
        assert run(f"count {remote}/{name}").rows[0][0] == "5"


def test_a_catalog_table_may_lie_there(spark, run, remote):
    name = f"events_{uuid.uuid4().hex}"
    spark.range(7).write.option("path", f"{remote}/events").saveAsTable(name)
    assert run(f"sketch {name} --format table --key id --output result").status == 0
    assert run("count result").rows[0][0] == "7"
    spark.sql(f"DROP TABLE {name}")
