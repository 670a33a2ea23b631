"""Each table function gives what its Python call gives, which others hold to exact counts."""

import datetime as dt
import re

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.analysis.table_functions.table import MAX_SETS
from tests.analysis.sketch_tables import assert_same_rows, visits
from tests.support import SPARK_VERSION, rows, stored, table

pytestmark = pytest.mark.skipif(SPARK_VERSION < (4, 0), reason="they need Spark 4")
portable = pytest.mark.portable


@pytest.fixture(scope="module")
def sketches(spark, tmp_path_factory):
    hll.register(spark, safe_subqueries=False)
    sketches = visits(spark, tmp_path_factory.mktemp("visits"))
    sketches.createOrReplaceTempView("stored_visits")
    return sketches


def in_sql(value):
    if value is None:
        return "NULL"
    if isinstance(value, list):
        return f"array({', '.join(map(in_sql, value))})"
    if isinstance(value, dt.date):
        return f"{'TIMESTAMP' if isinstance(value, dt.datetime) else 'DATE'} '{value}'"
    return repr(value)


def called(spark, name, source="stored_visits", **options):
    arguments = "".join(f", {key} => {in_sql(value)}" for key, value in options.items())
    return spark.sql(f"SELECT * FROM hll_{name}(TABLE({source}){arguments})")


def case(name, zone="UTC", marks=(), **options):
    return pytest.param(name, zone, options, marks=marks, id=f"{name}-{'-'.join(options)}")


NEW_YORK, INDIA, GROUPS = "America/New_York", "Asia/Kolkata", ["land", "score"]
BRACKETS, MINUTES_10 = [[1], [0, 6], [8, 70], [3, None]], dt.timedelta(minutes=10)
IN_THE_REPEATED_HOUR = dt.datetime(2024, 11, 3, 6, 30, tzinfo=dt.timezone.utc)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "zone", "options"),
    [
        case("rolling", NEW_YORK, portable, time="at", days=7, by=GROUPS, fill=True),
        case("rolling", time="day", periods=1, unit="month"),
        case(
            "rolling",
            NEW_YORK,
            portable,
            time="at",
            periods=3,
            unit="hour",
            until=IN_THE_REPEATED_HOUR,
        ),
        case("rolling", time="day", days=2, since="2024-11-01", until="2025-01-20", fill=True),
        case("cumulative", INDIA, portable, time="at", reset="month", by="land", fill=True),
        case(
            "cumulative",
            "UTC",
            portable,
            time="wall",
            unit="hour",
            reset="day",
            since=dt.date(2024, 11, 3),
        ),
        case("growth", INDIA, portable, time="at", unit="week", by=GROUPS),
        case("growth", INDIA, time="at", unit="hour", since="2024-10-22", until="2024-10-23"),
        case("retention", NEW_YORK, portable, time="at", periods=[0, 1, 70], by="land"),
        case(
            "retention",
            "UTC",
            portable,
            time="day",
            periods=[1, 2],
            unit="week",
            cohort="new",
            by=GROUPS,
        ),
        case("retention", time="day", periods=[1], unit="month", until=dt.date(2024, 12, 31)),
        case("overlap", INDIA, portable, label="site", by=GROUPS),
        case("overlap", label="at", by="span"),
        case("venn", INDIA, portable, label="site", by=GROUPS),
        case("venn", label="span.end", sketch="SKETCH", by=["site", "day"]),
        case("venn", label="site", confidence=0.5),
        case("frequency", INDIA, portable, label="day", by=GROUPS, confidence=0.8),
        case("funnel", INDIA, portable, label="site", steps=["web", "app", "no"], by=GROUPS),
        case("funnel", NEW_YORK, label="at", steps=[IN_THE_REPEATED_HOUR + MINUTES_10], by="land"),
        case("growth", INDIA, time="at", unit="week", week_start="sunday", confidence=0.5),
        case("cumulative", time="day", unit="month", reset="quarter", year_start=3),
        case("rolling", time="number", unit="period", periods=3, fill=True, since=3, until=40),
        case("retention", time="number", unit="period", periods=[[1, 2]], confidence=0.5),
        case("retention", NEW_YORK, portable, time="at", periods=BRACKETS, by="land"),
    ],
)
def test_it_equals_the_python_call(spark, sketches, session_settings, name, zone, options):
    session_settings("spark.sql.session.timeZone", zone)
    assert_same_rows(called(spark, name, **options), getattr(hll, name)(sketches, **options))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("overlap", {"label": "site", "by": "land"}),
        ("retention", {"time": "day", "periods": [[0], *BRACKETS], "cohort": "new", "by": "land"}),
    ],
)
def test_a_flag_marks_the_rows_of_the_other_table(spark, sketches, name, options):
    source = "SELECT *, score = 0 AND day < '2024-12-01' AS later FROM stored_visits"
    both = spark.sql(source)
    first, other = both.where("later IS NOT true"), both.where("later")
    expected = getattr(hll, name)(first, other=other, **options)
    assert_same_rows(called(spark, name, source, other="later", **options), expected)


@pytest.mark.slow
def test_collations_and_other_systems_formats(spark, sketches):
    ids = spark.range(60).selectExpr(
        "id", "array('a', 'A', 'b')[id % 3] AS g", "date_add('2024-01-01', int(id % 4 * 2)) AS day"
    )
    foreign = hll.sketch(ids, "id", by=["g", "day"], format="postgres", precision=12)
    foreign = foreign.withColumn("g", F.collate("g", "UTF8_LCASE"))
    foreign.createOrReplaceTempView("foreign_sketches")
    options = {"time": "day", "days": 1, "fill": True, "by": "g"}
    results = (
        called(spark, "rolling", "foreign_sketches", **options),
        hll.rolling(foreign, **options),
    )
    assert_same_rows(*(df.withColumn("g", F.lower("g")) for df in results))


@pytest.mark.slow
def test_many_groups_and_more_rows_than_wait_in_memory(spark, sketches):
    full = F.lit(bytearray(stored(range(9000))))
    many = spark.range(3000).selectExpr("IF(id < 1500, 0, id div 2) AS g", "id % 2 AS site")
    many.withColumn("sketch", full).createOrReplaceTempView("many_sketches")
    found = called(spark, "overlap", "many_sketches", label="site", by="g")
    size = round(hll.Sketch().update(range(9000)).estimate("ml"))
    assert [row[0] for row in sorted(rows(found))] == [0, *range(750, 1500)]
    assert {row.intersection for row in found.collect()} == {size}


def test_in_a_join_a_subquery_and_without_rows(spark, sketches):
    query = """
        SELECT site, (SELECT max(intersection) FROM hll_overlap(TABLE(stored_visits), 'site'))
        FROM hll_venn(df => TABLE(stored_visits), LABEL => 'site') JOIN VALUES ('app') AS t(site)
        ON members = array(site)
    """
    most = hll.overlap(sketches, "site").agg(F.max("intersection")).first()[0]
    assert rows(spark.sql(query)) == [("app", most)]
    nothing = "SELECT * FROM stored_visits WHERE day IS NULL"
    assert rows(called(spark, "growth", nothing, time="day", by="land")) == []


@pytest.mark.parametrize("name", ["growth", "retention"])
def test_nothing_shuffles_the_rows_after_their_groups_are_sorted(spark, sketches, capsys, name):
    """Small tables keep their order by chance, so only the plan shows it."""
    options = {"periods": [1]} if name == "retention" else {}
    called(spark, name, time="day", by="land", **options).explain()
    windows = re.findall(r"- Window \[.*", capsys.readouterr().out)
    assert ["row_number()" in window for window in windows] == [True, False]


def test_the_result_knows_its_unit_and_key_type(spark, sketches):
    daily = hll.sketch(spark.range(3), "id", by=F.to_date(F.timestamp_seconds("id")).alias("day"))
    daily.createOrReplaceTempView("described_days")
    options = {"time": "day", "periods": 1, "unit": "week"}
    found = called(spark, "rolling", "described_days", **options)
    assert [f.metadata for f in found.schema] == [
        f.metadata for f in hll.rolling(daily, **options).schema
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("TABLE(stored_visits), 'dai', days => 1", "no column 'dai'; did you mean 'day'"),
        ("TABLE(stored_visits), 'site', days => 1", "holds string, not dates or timestamps"),
        ("TABLE(stored_visits), 'day', days => 1, sketch => 'land'", "holds text; if it spells"),
        ("TABLE(stored_visits), 'day', days => 1, by => 'day'", "two columns named 'day'"),
        ("TABLE(stored_visits), 'day', days => 1, since => 'May'", "since must be a date"),
        ("TABLE(stored_visits), 'day', days => 1, fill => 'no'", "true or false"),
        ("TABLE(stored_visits), 'day', days => int(rand())", "days must be a constant"),
        ("TABLE(stored_visits), 'day', 7", r"the call is hll_rolling\(TABLE\(…\), time, days"),
        ("'stored_visits', 'day', days => 1", "first argument must be a table"),
        (
            "TABLE(stored_visits) PARTITION BY (land), time => 'day', days => 1",
            "without PARTITION BY",
        ),
        (
            "TABLE(stored_visits), 'day', days => 1, fill => true, until => '9999-01-01'",
            r"at most 10,000 periods.*hll\.rolling\(df",
        ),
    ],
)
def test_a_mistake_gets_its_cause_and_fix(spark, sketches, arguments, message):
    with pytest.raises(Exception, match=message):
        spark.sql(f"SELECT * FROM hll_rolling({arguments})").collect()


@pytest.mark.slow
def test_the_limits_of_a_group(spark, sketches):
    one = table(spark, [(stored([1]), stored(range(300_000), 21))], "small binary, large binary")
    days = spark.range(MAX_SETS + 1).select(
        F.date_from_unix_date(F.col("id").cast("int")).alias("day")
    )
    # Spark holds a whole group, and 601 large sketches can exhaust the tests' heap.
    large = F.when(F.unix_date("day") < 100, F.col("large"))
    days.crossJoin(one).withColumn("large", large).createOrReplaceTempView("many_days")
    for name, options, message in [
        ("overlap", {"label": "day", "sketch": "small"}, f"at most {MAX_SETS} sets"),
        ("cumulative", {"time": "day", "sketch": "large"}, "at most 100 MB of sketches"),
    ]:
        with pytest.raises(Exception, match=rf"{message}.*call hll\.{name}\(df, …\) from Python"):
            called(spark, name, "many_days", **options).collect()
