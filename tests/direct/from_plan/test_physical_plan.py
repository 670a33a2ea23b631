"""`direct=True` on Parquet: the usual route's schema and bytes, or that route with a warning."""

import pytest
from pyspark.sql import functions as F
from pyspark.sql import types as T

import spark_hll as hll
from spark_hll.direct.from_plan import physical_plan
from tests.support import (
    ON_CONNECT,
    assert_direct,
    assert_equal_results,
    assert_fallback,
    is_read_directly,
    needs_classic,
    needs_collations,
    only,
    stored,
    write,
)

portable = pytest.mark.portable
COLUMNS = [
    "id",
    "IF(id % 11 = 0, NULL, int(id % 50)) AS user",
    "tinyint(id % 5) AS small",
    "element_at(array(0d, -0d, double('nan'), 1.5d, NULL, double('inf')), int(id % 6) + 1) AS x",
    "float(id / 10) AS f",
    "cast(id / 8 AS decimal(9, 3)) AS price",
    "element_at(array('DE', 'FR', '', NULL, 'é'), int(id % 5) + 1) AS land",
    "binary(string(id % 3)) AS raw",
    "IF(id % 7 = 0, NULL, id % 2 = 0) AS flag",
    "IF(id % 13 = 0, NULL, TIMESTAMP'2024-03-08 00:00:00Z' + make_dt_interval(0, int(id))) AS at",
    "TIMESTAMP_NTZ'2024-03-08 00:30:00' + make_dt_interval(0, int(id)) AS wall",
    "IF(id % 9 = 0, NULL, struct(id % 4 AS n, struct(string(id % 3) AS os) AS device)) AS s",
    "map(id, 1) AS tags",
    "date_add('2024-03-08', int(id % 3)) AS day",
]
CONDITIONS = [
    *("user > 20", "user <= 20.5", "user != 3", "user <=> 3", "user <=> small", "user < id"),
    *("user IN (1, 2, NULL)", "user NOT IN (1, 2)", "small IN (user, 3)", "small > 1000"),
    *(f"user IN {tuple(range(0, 40, 3))}", f"land NOT IN {tuple('abcdefghijklé')}"),
    *("x = 0", "x > 1", "x <= double('nan')", "x IN (-0d, double('nan'))", "x < f", "f >= 0.3"),
    *(f"x IN {(0.0, *range(2, 15))}", "f BETWEEN 1 AND price", "price > 1.1234", "price < x"),
    *("price IN (0.125, 2)", "land >= 'FR'", "land = ''", "raw = X'31'", "raw > binary(land)"),
    *("flag", "NOT flag", "flag IS NULL", "flag > false", "flag OR user > 9", "flag AND x > 1"),
    *("at >= DATE'2024-03-10'", "at < '2024-03-10 03:30:00'", "at > wall", "at >= day"),
    *("to_date(at) = day", "wall < day", "date_trunc('week', at) = '2024-03-11'"),
    *(
        "s IS NULL",
        "s.device IS NOT NULL",
        "s.device.os = '1'",
        "NOT (s.n = 1 OR day = '2024-03-09')",
    ),
]


@pytest.fixture(scope="module")
def path(spark, tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("direct") / "events 100% é")
    spark.range(0, 200, 1, 4).selectExpr(*COLUMNS).write.partitionBy("day").parquet(folder)
    return folder


@pytest.fixture
def events(spark, path, session_settings):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    return spark.read.parquet(path)


@pytest.mark.slow
@portable
@needs_classic
def test_users_by_day_and_country(events):
    recent = events.where("at >= '2024-03-09' AND land IS NOT NULL").withColumnRenamed("land", "c")
    by = [F.to_date("at"), "c"]
    assert len(assert_direct(recent, "user", by)) == 31
    counts = hll.count_distinct(recent, "user", by=by, confidence=0.9, direct=True)
    assert is_read_directly(counts)
    assert_equal_results(counts, hll.count_distinct(recent, "user", by=by, confidence=0.9))


@portable
@needs_classic
def test_every_condition_has_sparks_value_in_every_row(events):
    for start in range(0, len(CONDITIONS), 15):
        some = enumerate(CONDITIONS[start : start + 15])
        by = ["id", *(F.expr(condition).alias(f"c{n}") for n, condition in some)]
        assert len(assert_direct(events, "user", by)) == 200


@needs_classic
@pytest.mark.parametrize("condition", [*CONDITIONS[::6], "day > '2024-03-08'", "false", "id < 0"])
def test_where(events, condition, session_settings):
    if condition.startswith("x"):
        # Spark's own pruning tells 0.0 from −0.0, and so loses rows that its SQL keeps.
        session_settings("spark.sql.parquet.filterPushdown", "false")
    assert_direct(events.where(condition), "id", "land")


@portable
@needs_classic
def test_keys_and_groups_of_every_kind(events):
    keys = {"pair": ["user", "land"], "nested": "s", "os": "s.device.os", "days": "day"}
    keys |= {"wide": F.col("price").cast("double"), "one": F.lit(1)}
    by = [F.col("small").cast("decimal(5, 1)"), "s.n", F.lit("all"), F.col("wall").cast("date")]
    assert_direct(events, keys, by)
    assert_direct(events.where("false"), keys)


@needs_classic
def test_a_table_through_a_view_with_columns_added_later(spark, events, request):
    request.addfinalizer(lambda: spark.sql("DROP TABLE IF EXISTS visits"))
    events.select("id", "user", "land").write.partitionBy("land").saveAsTable("visits")
    spark.sql("ALTER TABLE visits ADD COLUMNS (plan string DEFAULT 'free', seats int)")
    spark.sql("INSERT INTO visits (id, user, plan, seats, land) VALUES (-1, 7, NULL, 2, 'IT')")
    spark.sql("CREATE OR REPLACE TEMP VIEW v AS SELECT user AS who, * FROM visits WHERE id < 90")
    found = assert_direct(spark.table("v").where("land != 'FR'"), "who", ["plan", "seats"])
    assert [row[:2] for row in found] == [("free", None), (None, 2)]


@needs_classic
def test_a_default_is_for_files_that_lack_the_column_and_not_for_nulls(spark, tmp_path):
    write(tmp_path / "a.parquet", n=[1])
    write(tmp_path / "b.parquet", n=[2], seats=[None])
    schema = T.StructType().add("n", "long").add("seats", "integer", True, {"EXISTS_DEFAULT": "5"})
    df = spark.read.schema(schema).parquet(str(tmp_path))
    assert assert_direct(df, "n", "seats") == [(5, stored([1])), (None, stored([2]))]
    assert_direct(df.where("seats > 1 OR seats IS NULL"), "n")


@needs_classic
def test_what_spark_prunes_is_not_read(spark, tmp_path):
    write(tmp_path / "day=1/a.parquet", n=[1, 2])
    write(tmp_path / "day=2/a.parquet", n=[3]).write_text("not Parquet")
    df = spark.read.schema("n long, day int").parquet(str(tmp_path)).where("day % 2 = 1")
    assert assert_direct(df, "n") == [(stored([1, 2]),)]


@needs_classic
def test_a_file_that_spark_would_split_is_read_whole_and_once(spark, tmp_path, session_settings):
    session_settings("spark.sql.files.maxPartitionBytes", "2000")
    write(tmp_path / "a.parquet", {"row_group_size": 100}, n=range(1000))
    df = spark.read.parquet(str(tmp_path))
    assert assert_direct(df, "n") == [(stored(range(1000)),)]
    _, table = physical_plan.describe(df)
    assert len(table.files.files) == 1  # A sketch would not show that it was read twice.


@needs_classic
@needs_collations
def test_collated_strings_are_grouped_directly_but_compared_by_spark(spark, tmp_path):
    names = spark.range(4).selectExpr("id", "collate(IF(id < 2, 'a', 'A'), 'UTF8_LCASE') AS name")
    names.write.parquet(str(tmp_path / "t"))
    df = spark.read.parquet(str(tmp_path / "t"))
    grouped = hll.sketch(df, "id", by="name", direct=True)
    assert is_read_directly(grouped)
    assert only(grouped)[1] == stored(range(4))
    assert assert_fallback(df.where("name = 'a'"), "id", reason="collate") == [(stored(range(4)),)]


@needs_classic
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda df: df.join(df.select("user").distinct(), "user"), "a join"),
        (lambda df: df.orderBy("id").limit(9), "a limit"),
        (lambda df: df.sample(0.5, 1), "a sample"),
        (lambda df: df.where(F.udf(lambda n: n > 9, "boolean")("id")), "a UDF"),
        (lambda df: df.union(df), "Union"),
        (lambda df: df.where("land LIKE '%E'"), "only Spark can evaluate"),
        (lambda df: df.withColumn("id", F.col("id").cast("int")), "CAST"),
        (lambda df: df.where("s.device = named_struct('os', '1')"), "of type struct"),
        (lambda df: df.where("tags IS NULL"), "of type map"),
        (lambda df: df.where("_metadata.row_index < 5"), "metadata column|only Spark can"),
        (lambda df: df.where("day = (SELECT max(DATE'2024-03-09') FROM range(2))"), "a subquery"),
        (lambda df: df.sparkSession.range(5), "Range"),
    ],
)
def test_anything_else_falls_back_to_spark(events, change, reason):
    assert_fallback(change(events), "id", reason=reason)


@needs_classic
def test_a_cache_is_used(events, request):
    request.addfinalizer(events.cache().unpersist)
    assert_fallback(events, "id", reason="a cache")


@needs_classic
def test_other_formats_readers_and_stores(spark, events, tmp_path, path, session_settings):
    events.select("id").write.orc(str(tmp_path / "orc"))
    assert_fallback(spark.read.orc(str(tmp_path / "orc")), "id", reason="OrcFileFormat")
    write(tmp_path / "mounted/a.parquet", id=[1])
    hadoop = spark.sparkContext._jsc.hadoopConfiguration()
    hadoop.set("fs.viewfs.mounttable.tests.link./events", f"file://{tmp_path}/mounted")
    assert_fallback(spark.read.parquet("viewfs://tests/events"), "id", reason="ViewFileSystem")
    session_settings("spark.sql.sources.useV1SourceList", "")
    assert_fallback(spark.read.parquet(path), "id", reason="ParquetScan")


@needs_classic
def test_the_output_of_a_stream_is_what_its_log_says(spark, tmp_path):
    write(tmp_path / "in/a.parquet", n=[1, 2])
    stream = spark.readStream.schema("n long").parquet(str(tmp_path / "in")).writeStream
    stream = stream.option("checkpointLocation", str(tmp_path / "state")).trigger(availableNow=True)
    stream.start(str(tmp_path / "out")).awaitTermination()
    write(tmp_path / "out/orphan.parquet", n=[3])
    assert assert_direct(spark.read.parquet(str(tmp_path / "out")), "n") == [(stored([1, 2]),)]


@needs_classic
def test_the_result_is_a_dataframe_like_any_other(spark, events):
    first, second = (
        hll.count_distinct(events.where(f"id < {n}"), "id", by="flag", direct=True)
        for n in (10, 20)
    )
    both = first.alias("a").join(second.alias("b"), F.expr("a.flag <=> b.flag"))
    assert only(both.agg(F.sum("a.estimate"), F.sum("b.estimate"))) == (10, 20)
    assert only(first.union(second).agg(F.sum("estimate"))) == (30,)


@portable
@pytest.mark.skipif(not ON_CONNECT, reason="classic Spark reads directly")
def test_connect_falls_back_to_spark(events):
    assert_fallback(events, "user", "land", reason="Connect")


def test_count_distinct_warns_at_the_callers_line(spark):
    with pytest.warns(UserWarning, match="direct") as caught:
        assert hll.count_distinct(spark.range(5), "id", direct=True).first().estimate == 5
    assert [one.filename for one in caught if one.category is UserWarning] == [__file__]
