"""Other systems' sketches in Spark: built, merged, analysed, stored and refused."""

import base64
import datetime as dt
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll import cli
from spark_hll import functions as H
from tests.support import only, rows, table

FOREIGN = ["bigquery", "postgres", "trino", "redis"]
DAYS = {1: range(60), 2: range(40, 100), 5: range(10)}


def stored(name, values, *precision):
    return hll.Sketch(*precision, format=name).update(values).to_bytes()


def day(number):
    return dt.date(2024, 1, number)


def every_format(spark):
    """A history in each format. These sets are so small that even Redis counts them exactly."""
    data = [(name, day(n), stored(name, users)) for name in FOREIGN for n, users in DAYS.items()]
    return table(spark, data, "name string, day date, sketch binary")


@pytest.mark.parametrize(
    "name", [pytest.param(FOREIGN[0], marks=pytest.mark.portable), *FOREIGN[1:]]
)
def test_groups_of_every_size_have_the_bytes_of_one_sketch(spark, name):
    events = spark.range(0, 60_000, 1, 3).selectExpr(
        "int(log2(id + 1)) div 3 AS g",
        "int(id) AS n",
        "IF(id = 0, NULL, IF(id = 1, '', string(id))) AS t",
    )
    found = hll.sketch(events, {"numbers": "n", "texts": "t"}, by="g", format=name)
    keys = events.toPandas().groupby("g")
    assert rows(found) == [(g, stored(name, group.n), stored(name, group.t)) for g, group in keys]
    nothing = only(hll.sketch(events.limit(0), "n", format=name, precision=14))[0]
    assert repr(hll.Sketch.from_bytes(nothing)) == f"Sketch(precision=14, format={name!r})"


def test_other_keys_are_refused_with_the_cast(spark):
    events = spark.range(1).selectExpr("id", "current_date() AS day")
    with pytest.raises(TypeError, match=r"'day' holds date.*cast\('string'\)"):
        hll.sketch(events, "day", format="trino")
    with pytest.raises(TypeError, match="concat_ws"):
        hll.sketch(events, ["id", "day"], format="redis")


@pytest.mark.portable
def test_merges_and_windows_give_the_format_that_came_in(spark):
    history = every_format(spark)
    assert rows(hll.merge(history, by="name")) == sorted(
        (n, stored(n, range(100))) for n in FOREIGN
    )
    windows = {1: range(60), 2: range(100), 3: range(40, 100), 4: [], 5: range(10)}
    assert rows(hll.rolling(history, "day", days=2, fill=True, by="name")) == sorted(
        (name, day(n), stored(name, users)) for name in FOREIGN for n, users in windows.items()
    )


def test_the_analyses(spark):
    history = every_format(spark).cache()

    def for_all(df, *names):
        found = {name: [] for name in FOREIGN}
        for name, *figures in rows(df.select("name", *names)):
            found[name].append(tuple(figures))
        assert all(figures == found["trino"] for figures in found.values()), found
        return found["trino"]

    so_far = hll.cumulative(history, "day", by="name").withColumn("n", H.estimate("sketch"))
    assert for_all(so_far, "n") == [(100,), (100,), (60,)]
    growth = hll.growth(history, "day", by="name")
    assert for_all(growth, "day", "new", "returned", "churned")[1:] == [
        (day(2), 40, 0, 40),
        (day(3), 0, 0, 60),
        (day(4), 0, 0, 0),
        (day(5), 0, 10, 0),
    ]
    retention = hll.retention(history, "day", periods=[1], by="name")
    assert for_all(retention, "start", "retained") == [(day(1), 20), (day(2), 0)]
    assert for_all(hll.overlap(history, "day", by="name"), "intersection") == [(0,), (10,), (20,)]
    regions = hll.venn(history, "day", by="name").where("size > 0")
    assert for_all(regions, "size") == [(10,), (20,), (30,), (40,)]
    history.unpersist()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["postgres", "redis"])
def test_similar_sets_of_mixed_precisions(spark, name):
    lower = [8] if name == "postgres" else []
    sets = {"a": stored(name, range(50_000)), "b": stored(name, range(48_000), *lower)}
    sets |= {"c": stored(name, range(-9_000, 0)), "none": None}
    found = hll.similarity_join(
        table(spark, list(sets.items()), "l string, sketch binary"), "l", threshold=0.8
    )
    assert rows(found.select("a", "b")) == [("a", "b")]


@pytest.mark.slow
def test_sessions(spark):
    events = spark.range(6).select(F.timestamp_seconds(F.col("id") ** 3).alias("at"), "id")
    session = F.session_window("at", "20 seconds")
    expected = [(stored("trino", ids),) for ids in ([0, 1, 2, 3], [4], [5])]
    built = hll.sketch(events, "id", by=session, format="trino")
    merged = hll.merge(hll.sketch(events, "id", by="at", format="trino"), by=session)
    assert (
        rows(built.select("sketch")) == rows(merged.select("sketch")) == sorted(expected, key=repr)
    )


@pytest.mark.slow
def test_two_formats_are_not_compatible(spark, tmp_path):
    hll.register(spark)
    mixed = every_format(spark).where("name IN ('redis', 'trino')")
    mixed.createOrReplaceTempView("mixed_formats")
    redis, trino = (mixed.where(F.col("name") == name) for name in ("redis", "trino"))
    hll.merge_into(redis, tmp_path, partition_by="name")
    for call in (
        lambda: hll.merge(mixed).collect(),
        lambda: hll.overlap(redis, "day", other=trino).collect(),
        lambda: hll.similarity_join(mixed, "name", threshold=0.9).collect(),
        lambda: spark.sql("SELECT hll_merge_agg(sketch) FROM mixed_formats").collect(),
        lambda: hll.merge_into(trino, tmp_path),
    ):
        with pytest.raises(Exception, match="a redis sketch is not compatible with a trino sketch"):
            call()
    assert [path.name for path in tmp_path.iterdir()] == ["name=redis"]
    with pytest.raises(Exception, match=r"cannot read a trino sketch; use hll\.merge"):
        trino.agg(H.merge_agg("sketch")).collect()


@pytest.mark.slow
def test_the_command(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert cli.main(line.split()) == 0, capsys.readouterr().err
        return [line.split() for line in capsys.readouterr().out.splitlines()]

    encoded = [base64.b64encode(stored(name, range(7))).decode() for name in FOREIGN]
    encoded += ["\\x" + stored("postgres", range(9)).hex()]
    Path("saved.csv").write_text("\n".join(["sketch", *encoded]))
    header, _, *found = run("inspect saved.csv")
    assert header[:3] == ["state", "format", "precision"]
    assert [[*row[1:4], row[-1]] for row in found] == [
        ["bigquery", "15", "1", "7"],
        ["postgres", "11", "2", "9"],
        ["trino", "12", "1", "7"],
        ["redis", "14", "1", "7"],
    ]

    events = spark.range(300).selectExpr("id", "TIMESTAMP '2024-01-01' AS at")
    events.where("id < 200").write.parquet(str(tmp_path / "events"))
    flags = "events --key id --sketch-format postgres"
    run(f"sketch {flags} --output once")
    assert pq.read_table("once")["sketch"].to_pylist() == [stored("postgres", range(200))]
    daily = [*flags.split(), "--time", "at", "--window", "1 day", "--into", "daily"]
    assert cli.main(["rollup", *daily]) == 0
    events.where("id >= 150").write.mode("append").parquet(str(tmp_path / "events"))
    assert cli.main(["stream", *daily, "--checkpoint", "state", "--once"]) == 0
    assert pq.read_table("daily")["sketch"].to_pylist() == [stored("postgres", range(300))]
