"""What holds for every table format: `make test` has Parquet, and `make test-lake` the rest."""

import datetime as dt
import logging
from decimal import Decimal

import pytest
from pyspark.sql import functions as F

import spark_hll as hll
from tests.support import ON_CONNECT, rows, stored
from tests.tables.places import batch, day, events, expected, frame

FIRST, SECOND, LATE = ([1, 2], range(5_000)), ([2, 3], range(4_000, 9_000)), ([0, 1], range(10))


@pytest.mark.portable
def test_overlapping_repeated_and_late_batches_give_the_bytes_of_one_pass(spark, place):
    place.add(batch(spark, *FIRST), partition_by="day")
    with_duplicates = batch(spark, *SECOND).union(batch(spark, *LATE)).union(batch(spark, *LATE))
    place.add(with_duplicates.selectExpr("sketch AS Sketch", "country", "day AS DAY"), using=None)
    assert place.rows() == expected(FIRST, SECOND, LATE)
    before = place.files()
    place.add(batch(spark, *FIRST), partition_by=["day"])
    place.add(batch(spark, *FIRST).limit(0))
    assert place.files() == before


def test_the_format_of_the_target_is_logged(spark, place, caplog):
    with caplog.at_level(logging.INFO, "spark_hll.tables.merge_into"):
        place.add(batch(spark, *LATE))
        place.add(batch(spark, *LATE), using=None)
    lines = [line for name, _, line in caplog.record_tuples if name.endswith("merge_into")]
    assert [line.rpartition(" as ")[2] for line in lines] == [
        f"{place.format}: it is new, using='{place.format}'",
        f"{place.format}: it exists in this format",
    ]


def test_only_the_partitions_of_the_batch_are_read(spark, place):
    place.add(batch(spark, *FIRST), partition_by=["day", "country"])
    first, second = [(day(1), "DE", stored([1_000_000])), (day(2), None, stored([1_000_000]))]
    others = {
        path: content
        for path, (_, content) in place.files().items()
        if path.suffix == ".parquet"
        and "day=" in str(path)
        and (f"day={day(1)}" in str(path)) != ("country=DE" in str(path))
    }
    assert len(others) == 2
    for path in others:
        path.write_bytes(b"damaged")
    place.add(frame(spark, [first, second]))
    place.add(batch(spark, [9], range(9)))
    for path, content in others.items():
        path.write_bytes(content)
    sizes = {row[:2]: hll.Sketch.from_bytes(row[2]) for row in expected(FIRST, ([9], range(9)))}
    for row in (first, second):
        sizes[row[:2]].update([1_000_000])
    assert place.rows() == [(*group, sketch.to_bytes()) for group, sketch in sizes.items()]


@pytest.mark.slow
def test_several_sketches_and_grouping_columns_of_any_name_and_type(spark, place):
    schema = (
        "`it's` string, `to_date(at)` timestamp, n bigint, price decimal(5, 2), `a.b` double, "
        "t struct<action: int>, users binary, `se``en` binary"
    )
    moment = dt.datetime(2024, 1, 1, 12, 30, tzinfo=dt.timezone.utc)
    groups = [
        ("007", moment, 1, Decimal("1.50"), float("nan"), (1,)),
        ("7", moment, 1, Decimal("1.50"), 0.0, (None,)),
        ("x') OR 1=1 --/%3D\\ é${a}", moment, -1, None, None, None),
        (None, None, None, None, None, None),
    ]
    options = {"sketch": ["users", "se`en"], "partition_by": ["it's", "to_date(at)", "n", "price"]}
    for key in (1, 2):
        df = frame(spark, [(*group, stored([key]), stored([-key], 10)) for group in groups], schema)
        place.add(df.withColumn("n", F.col("n").cast("int")) if key == 2 else df, **options)
    merged = frame(
        spark, [(*group, stored([1, 2]), stored([-1, -2], 10)) for group in groups], schema
    )
    names = ["`" + name.replace("`", "``") + "`" for name in merged.columns]
    assert repr(rows(place.read(schema).select(names))) == repr(rows(merged))


def test_a_table_without_grouping_columns_has_one_row(spark, place):
    for start in (0, 50):
        place.add(hll.sketch(spark.range(start, start + 100), "id"))
    assert rows(place.read()) == [(stored(range(150)),)]


@pytest.mark.slow
@pytest.mark.parametrize("partition_by", [["day"], []], ids=["by day", "whole"])
def test_a_table_of_sparks_aggregate_with_several_rows_per_group(spark, place, partition_by):
    for visits in (FIRST, FIRST, SECOND):
        daily = events(spark, *visits).groupBy("day", "country")
        place.write(daily.agg(F.hll_sketch_agg("user").alias("sketch")), *partition_by)
    more = ([1, 2, 3, 4], range(20_000, 20_100, 2))
    with pytest.raises(ValueError, match="precision 12 and this batch has 11"):
        place.add(batch(spark, [9], range(9), 11))
    place.add(batch(spark, *more))
    found = [(*row[:2], hll.Sketch.from_bytes(row[2]).to_bytes()) for row in place.rows()]
    assert found == expected(FIRST, SECOND, more, precision=12)


@pytest.mark.slow
def test_a_batch_that_does_not_fit_is_refused_before_anything_is_written(
    spark, place, session_settings
):
    visits, by = events(spark, *FIRST), ["day", "country"]
    good = hll.sketch(visits, "user", by=by)
    damaged = frame(spark, [(day(5), "DE", stored([1])), (day(6), "DE", stored(range(9))[:-1])])
    with pytest.raises(hll.SketchError, match=r"a sketch of the batch.*truncated"):
        place.add(damaged, partition_by="day")
    assert not place.folder.exists()
    place.add(good, partition_by="day")
    before = place.files()
    for df, options, message in [
        (good.drop("country"), {}, "has the columns"),
        (good.withColumn("os", F.lit("x")), {}, "has the columns"),
        (good.withColumn("country", F.lit(1)), {}, "has the columns"),
        (good.withColumn("day", F.to_timestamp("day")), {}, "timestamp"),
        (good, {"partition_by": "country"}, r"partitioned by \['day'\]"),
        (good, {"using": "delta" if place.format != "delta" else "parquet"}, "leave out using"),
        (batch(spark, [7], range(9), 13), {}, "precision 14 and this batch has 13"),
        (hll.sketch(visits, F.col("user").cast("string"), by=by), {}, "key type number"),
    ]:
        with pytest.raises(ValueError, match=message):
            place.add(df, **options)
    session_settings("spark.sql.session.timeZone", "Europe/London")
    with pytest.raises(ValueError, match="time zone UTC and this batch has Europe/London"):
        place.add(hll.sketch(visits, "user", by=by))
    session_settings("spark.sql.session.timeZone", "Etc/UTC")
    place.add(hll.sketch(visits, F.col("user").cast("double"), by=by))
    assert place.files() == before


def test_integers_are_not_narrowed_and_sketches_are_not_grouped_by(spark, place):
    data, sketches = [(1, stored([1]), stored([2]))], ["sketch", "other"]
    place.add(frame(spark, data, "n int, sketch binary, other binary"), sketch=sketches)
    with pytest.raises(ValueError, match="'n': 'bigint'"):
        place.add(frame(spark, data, "n bigint, sketch binary, other binary"), sketch=sketches)
    with pytest.raises(ValueError, match="sketches in 'other' too"):
        place.add(frame(spark, data, "n int, sketch binary, other binary"))


def test_a_damaged_table_is_left_as_it_is(spark, place):
    place.write(frame(spark, [(day(0), "DE", b"oops")]), "day")
    before = place.files()
    with pytest.raises(hll.SketchError, match=r"a sketch in .*is_valid"):
        place.add(batch(spark, *LATE))
    assert place.files() == before


def test_an_empty_partition_value_is_kept_apart_from_null_or_refused(spark, place):
    data = [(day(0), "", stored([1])), (day(0), None, stored([2]))]
    if place.format == "iceberg":
        place.add(frame(spark, data), partition_by="country")
        assert place.rows() == data
    else:
        with pytest.raises(ValueError, match="read back as NULL"):
            place.add(frame(spark, data), partition_by="country")
        assert not place.folder.exists()


@pytest.mark.skipif(ON_CONNECT, reason="the server cannot import these tests")
def test_in_a_stream(spark, place, tmp_path):
    for visits in (FIRST, SECOND):
        events(spark, *visits).write.mode("append").parquet(str(tmp_path / "events"))
    reader = spark.readStream.schema(events(spark, *FIRST).schema).option("maxFilesPerTrigger", 1)
    stream = reader.parquet(str(tmp_path / "events"))

    def add(arrived, _):
        place.add(hll.sketch(arrived, "user", by=["day", "country"]), partition_by="day")

    writer = stream.writeStream.foreachBatch(add).option("checkpointLocation", str(tmp_path / "c"))
    writer.trigger(availableNow=True).start().awaitTermination()
    assert place.rows() == expected(FIRST, SECOND)
