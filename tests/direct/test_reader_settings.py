"""Each setting that changes what Spark reads is followed, or else Spark reads."""

import datetime as dt

import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import (
    ON_CONNECT,
    SPARK_VERSION,
    assert_direct,
    assert_fallback,
    assert_same_as_spark,
    needs_classic,
    rows,
    stored,
    write,
)

OLD = {"use_deprecated_int96_timestamps": True}
MOMENT, EARLY = dt.datetime(2024, 1, 1, 12), dt.datetime(1000, 1, 1)
# The setting, its value, each file's options and values, and why Spark must read, if it must.
CASES = [
    ("parquet.binaryAsString", "true", {"a": (None, [b"a"])}, None),
    ("parquet.inferTimestampNTZ.enabled", "false", {"a": (None, [MOMENT])}, None),
    ("legacy.parquet.nanosAsLong", "true", {"a": (None, pa.array([1], pa.timestamp("ns")))}, None),
    ("parquet.int96TimestampConversion", "true", {"a": (OLD, [MOMENT])}, "Conversion"),
    ("parquet.int96RebaseModeInRead", "legacy", {"a": (OLD, [EARLY])}, "legacy cal"),
    ("parquet.datetimeRebaseModeInRead", "LEGACY", {"a": (None, [EARLY.date()])}, "legacy"),
    ("parquet.datetimeRebaseModeInRead", "LEGACY", {"a": (None, [MOMENT.date()])}, None),
    ("sources.partitionColumnTypeInference.enabled", "False", {"v=01/a": (), "v=1/a": ()}, None),
    ("timestampType", "timestamp_ntz", {"v=2024-01-01 10%3A00%3A00/a": ()}, None),
    ("legacy.timeParserPolicy", "LEGACY", {"v=2024-1-1/a": ()}, None),
    ("files.ignoreMissingFiles", " TRUE ", {"a": (None, [1])}, "ignoreMissingFiles"),
]
# Under these, Spark must list the files, and only classic Spark shows us its list.
LISTED_BY_SPARK = ("legacy.timeParserPolicy", "files.ignoreInvalid", "files.ignoredPath")
if SPARK_VERSION < (4, 0):
    EARLY_DAY = {"a": (None, [EARLY.date()])}
    CASES += [("legacy.parquet.datetimeRebaseModeInRead", "LEGACY", EARLY_DAY, "legacy")]
if SPARK_VERSION >= (4, 0):
    CASES += [("files.ignoreInvalidPartitionPaths", "true", {"v=1/a": (), "x/v=2/a": ()}, None)]
if SPARK_VERSION >= (4, 1):
    drift = {"a": (None, [{"a": 1}]), "b": (None, [{"b": 1}])}
    CASES += [("legacy.parquet.returnNullStructIfAllFieldsMissing", "true", drift, None)]
if SPARK_VERSION >= (4, 3):
    CASES += [
        ("files.ignoredPathSegmentRegex", "^[._b]", {"a": (None, [1]), "b": (None, [2])}, None),
        (
            "parquet.reader.respectUnknownTypeAnnotation.enabled",
            "true",
            {"a": (None, [None])},
            None,
        ),
    ]


@pytest.mark.parametrize(("name", "value", "files", "reason"), CASES, ids=[c[0] for c in CASES])
@pytest.mark.slow
def test_setting(spark, tmp_path, session_settings, name, value, files, reason):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    for number, (file, content) in enumerate(files.items()):
        options, values = content or (None, None)
        write(
            tmp_path / f"{file}.parquet", options, n=[number], **({"v": values} if content else {})
        )
    session_settings(f"spark.sql.{name}", value)
    direct = not reason and not (ON_CONNECT and name.startswith(LISTED_BY_SPARK))
    assert_same_as_spark(spark, tmp_path, "n", by="v", direct=direct)
    df = spark.read.parquet(str(tmp_path))
    if reason or ON_CONNECT:
        assert_fallback(df, "n", by="v", reason="Connect" if ON_CONNECT else reason)
    else:
        assert_direct(df, "n", by="v")


@pytest.mark.slow
@pytest.mark.portable
def test_field_ids(spark, tmp_path, session_settings):
    for part, name in enumerate(["uid", "user"]):
        column = F.col("id").alias(name, metadata={"parquet.field.id": 1})
        spark.range(10 * part, 10 * part + 10).select(column).write.parquet(f"{tmp_path}/p={part}")
    assert assert_same_as_spark(spark, tmp_path, "uid") == [(stored(range(10)),)]
    session_settings("spark.sql.parquet.fieldId.read.enabled", "true")
    assert assert_same_as_spark(spark, tmp_path, "uid") == [(stored(range(20)),)]
    write(tmp_path / "p=2/a.parquet", uid=[99])
    with pytest.raises(Exception, match=r"field Ids|FAILED_READ_FILE"):
        rows(hll.sketch_parquet(spark, tmp_path, "uid"))
    session_settings("spark.sql.parquet.fieldId.read.ignoreMissing", "true")
    assert assert_same_as_spark(spark, tmp_path, "uid") == [(stored(range(20)),)]


def test_a_setting_does_not_stop_a_read_that_spark_cannot_do(spark, tmp_path, session_settings):
    session_settings("spark.sql.files.ignoreMissingFiles", "true")
    write(tmp_path / "web/d=1/a.parquet", other=[0])
    write(tmp_path / "web/d=1/b.parquet", n=[1])
    write(tmp_path / "app/d=1/a.parquet", n=[2])
    assert rows(hll.sketch_parquet(spark, tmp_path / "web", "n")) == [(stored([1]),)]
    assert rows(hll.sketch_parquet(spark, tmp_path / "*", "n")) == [(stored([1, 2]),)]


@pytest.mark.portable
def test_a_null_test_of_a_struct_that_spark_prunes(spark, tmp_path, session_settings):
    session_settings("spark.sql.legacy.parquet.returnNullStructIfAllFieldsMissing", "true")
    write(tmp_path / "a.parquet", n=[1], s=[{"old": 1, "new": 1}])
    write(tmp_path / "b.parquet", n=[2], s=[{"old": 2}])
    where = pc.field("s").is_valid(), "s IS NOT NULL"
    assert_same_as_spark(spark, tmp_path, "n", "s.new", *where, direct=not ON_CONNECT)


def test_case_sensitive_names(spark, tmp_path, session_settings):
    write(tmp_path / "a.parquet", user=[1])
    write(tmp_path / "b.parquet", USER=[2])
    assert assert_same_as_spark(spark, tmp_path, "user") == [(stored([1, 2]),)]
    session_settings("spark.sql.caseSensitive", "true")
    assert assert_same_as_spark(spark, tmp_path, "user") == [(stored([1]),)]


def test_early_dates_are_refused_where_spark_refuses_them(spark, tmp_path, session_settings):
    write(tmp_path / "a.parquet", day=[EARLY.date()])
    session_settings("spark.sql.parquet.datetimeRebaseModeInRead", "EXCEPTION")
    with pytest.raises(Exception, match="very early dates"):
        rows(hll.sketch_parquet(spark, tmp_path, "day"))


@pytest.mark.portable
@pytest.mark.needs_settings
def test_the_default_rebase_mode_is_that_of_this_spark(spark, tmp_path):
    write(tmp_path / "a.parquet", day=[EARLY.date()])
    if SPARK_VERSION >= (4, 0):
        assert_same_as_spark(spark, tmp_path, "day")
        return
    df = spark.read.parquet(str(tmp_path))
    direct = hll.sketch_parquet(spark, tmp_path, "day"), hll.sketch(df, "day", direct=True)
    for result in (hll.sketch(df, "day"), *direct):
        with pytest.raises(Exception, match=r"READ_ANCIENT_DATETIME|very early dates"):
            rows(result)


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize(
    ("where", "condition"),
    [
        ([("day", "=", 1), ("at", ">", dt.date(1970, 1, 2))], "day = 1 AND at > '1970-01-02'"),
        (
            (pc.field("n") * 2 > 190) | pc.field("s", "x").isin([0.5, float("nan")]),
            "n * 2 > 190 OR s.x IN (0.5)",
        ),
    ],
)
def test_where_holds_when_spark_reads(spark, tmp_path, session_settings, where, condition):
    session_settings("spark.sql.session.timeZone", "Asia/Kolkata")
    columns = ["id n", "id % 2 day", "timestamp_seconds(id * 3600) at", "struct(id / 4 AS x) s"]
    spark.range(100).selectExpr(*columns).write.partitionBy("day").parquet(str(tmp_path / "t"))
    (tmp_path / "t/day=1/zz.parquet").write_text("not Parquet")
    session_settings("spark.sql.files.ignoreCorruptFiles", "true")
    assert_same_as_spark(spark, tmp_path / "t", "n", "at", where, condition, direct=False)


@needs_classic
@pytest.mark.parametrize(
    ("option", "value", "reason"),
    [
        ("datetimeRebaseMode", "LEGACY", "legacy calendar"),
        ("ignoreCorruptFiles", "true", "ignoreCorruptFiles"),
        ("fs.s3a.assumed.role.arn", "other", "the option fs.s3a"),
    ],
)
def test_options_of_the_reader(spark, tmp_path, option, value, reason):
    write(tmp_path / "a.parquet", day=[EARLY.date()])
    df = spark.read.option(option, value)
    if option != "datetimeRebaseMode":
        df = df.option("datetimeRebaseMode", "CORRECTED")
    assert_fallback(df.parquet(str(tmp_path)), "day", reason=reason)
