"""`sketch_parquet` gives the same schema and bytes as `hll.sketch` of what Spark reads."""

import datetime as dt
import logging
import re
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from pyspark.sql import functions as F

import spark_hll as hll
from spark_hll.direct import splits
from spark_hll.direct.from_paths.dataset import ParquetDataset
from spark_hll.direct.from_paths.where_parser import ParsedWhere
from spark_hll.direct.reader import reader
from spark_hll.direct.scan_spec import File, Files, InputSplit
from tests.support import (
    ON_CONNECT,
    assert_equal_results,
    assert_same_as_spark,
    needs_collations,
    only,
    rows,
    stored,
    write,
)
from tests.support import assert_same_as_spark as assert_same

portable = pytest.mark.portable


@portable
@pytest.mark.parametrize("timestamps", ["INT96", "TIMESTAMP_MILLIS"])
def test_every_type_as_spark_writes_it(spark, tmp_path, session_settings, timestamps):
    session_settings("spark.sql.parquet.outputTimestampType", timestamps)
    session_settings("spark.sql.session.timeZone", "America/New_York")
    values = [
        *(f"{kind}(id)" for kind in ("tinyint", "int", "bigint", "string", "boolean")),
        *("float(id / 4)", "id / 3", "binary(string(id))", "id * 1.50", "id * 1e25BD"),
        *("date_from_unix_date(int(id))", "timestamp_seconds(id * 5e8)"),
        *("cast(timestamp_seconds(id) AS timestamp_ntz)", "make_dt_interval(int(id))"),
        *("array(string(id), NULL)", "struct(id, array(timestamp_seconds(id)) AS t)"),
    ]
    columns = [f"IF(id = 3, NULL, {value}) AS c{index}" for index, value in enumerate(values)]
    spark.range(40).selectExpr(*columns).write.parquet(str(tmp_path / "t"))
    names = [f"c{index}" for index in range(len(values))]
    keys = {f"s{name}": name for name in names} | {"both": ["C1", "c3"], "inner": "c15.id"}
    assert len(assert_same(spark, tmp_path / "t", keys, by=names)) == 40


@portable
@pytest.mark.needs_settings
def test_every_type_as_pyarrow_writes_it(spark, tmp_path):
    moments = [dt.datetime(2024, 1, 1, 5), None, dt.datetime(9000, 1, 1)]
    columns = {
        "u8": pa.array([200, None, 1], pa.uint8()),
        "u32": pa.array([2**32 - 1, None, 1], pa.uint32()),
        "u64": pa.array([2**64 - 1, None, 1], pa.uint64()),
        "large": pa.array(["a", None, ""], pa.large_string()),
        "coded": pa.array(["a", None, "b"]).dictionary_encode(),
        "fixed": pa.array([b"ab", None, b"cd"], pa.binary(2)),
        "price": pa.array([Decimal("1.50"), None, Decimal("-2")]),
        "wall": pa.array(moments, pa.timestamp("ms")),
        "zoned": pa.array(moments, pa.timestamp("us", "Asia/Tokyo")),
        "span": pa.array([5, None, 6], pa.duration("ms")),
        "list": pa.array([[1, None], None, []], pa.large_list(pa.int32())),
        "a.b": pa.array([-0.0, 0.0, np.nan]),
    }
    write(tmp_path / "t/a.parquet", unused=pa.array([[(1, 2)]] * 3, pa.map_("i4", "i4")), **columns)
    assert_same(spark, tmp_path / "t", {f"s_{name}": name for name in columns}, by=list(columns))
    old = write(tmp_path / "old.parquet", {"use_deprecated_int96_timestamps": True}, t=moments)
    assert_same(spark, old, "t", by="t")


@portable
def test_partition_columns_get_sparks_types_and_values(spark, tmp_path, session_settings):
    session_settings("spark.sql.session.timeZone", "Europe/Berlin")
    null = "__HIVE_DEFAULT_PARTITION__"
    columns = {
        "int": ["01", "1", null],
        "long": ["1", "-3000000000", "+2"],
        "decimal": ["1", "123456789012345678901234", "1e3"],
        "double": ["1", "1.5", "2d"],
        "lossy": ["3000000000", "1.5", "1"],
        "date": ["2024-01-31", null, "1999-12-01"],
        "nodate": ["2024-02-30", "2024-1-1", "2024-01-01"],
        "moment": ["2024-03-31 02%3A30%3A00", "2024-01-01", "2024-10-27 02%3A30%3A00.5"],
        "text": ["a%2Fb%3Dc", "é 100%25+", "7"],
        "_under%3Ascore": ["true", "false", "x"],
        "void": [null] * 3,
    }
    for index in range(3):
        folder = tmp_path.joinpath(*(f"{name}={values[index]}" for name, values in columns.items()))
        write(folder / "part.parquet", n=[index], text=["hidden by the folder"])
    by = [name.replace("%3A", ":") for name in columns]
    assert_same(spark, tmp_path, {"s": "n", "of_folder": "moment", "mixed": ["int", "n"]}, by=by)


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    root = tmp_path_factory.mktemp("events")
    for day in range(1, 4):
        ids = np.arange(day * 1000, day * 1000 + 3000)
        lands = pa.array(["at", "de", None]).take(ids % 3)
        write(root / f"day={day}/part.parquet", {"row_group_size": 500}, id=ids, land=lands)
    for junk in ("_SUCCESS", ".crc", "_temporary/0/x.parquet", "day=1/x._COPYING_", "day=1/_x"):
        (root / junk).parent.mkdir(parents=True, exist_ok=True)
        (root / junk).write_text("not Parquet")
    (root / "day=2/zero.parquet").touch()
    return root


def test_files_folders_globs_and_lists(spark, events):
    assert len(assert_same(spark, events, "id", by=["day", "land"])) == 9
    assert_same(spark, f"file://{events}/day={{1,3}}/*.parq?et", "id", by="land")
    assert_same(spark, [events / "day=1", events / "day=[2-9]/part.parquet"], "land")
    assert_same(spark, events, F.col("id") % 10, by="day", direct=False)
    assert_same(spark, events, F.col("id"), (), [("day", "=", 2)], "day = 2", not ON_CONNECT)


def test_subfolders_of_an_unpartitioned_table_are_not_entered(spark, tmp_path):
    write(tmp_path / "a.parquet", n=[1])
    write(tmp_path / "backup/a.parquet", n=[2])
    assert assert_same(spark, tmp_path, "n") == [(stored([1]),)]


@portable
def test_the_route_and_its_reason_are_logged(spark, tmp_path, session_settings, caplog):
    def logged(path, key):
        caplog.clear()
        with caplog.at_level(logging.INFO, "spark_hll"):
            hll.sketch_parquet(spark, path, key)
        (message,) = (r.message for r in caplog.records if r.name.endswith("sketch_parquet"))
        return message

    plain = write(tmp_path / "plain.parquet", n=[1])
    nanos = write(tmp_path / "nanos.parquet", n=pa.array([1000], pa.timestamp("ns")))
    assert re.search("reads directly: .", logged(plain, "n"))
    assert re.search("falls back.*has a Column", logged(plain, F.col("n")))
    session_settings("spark.sql.files.ignoreMissingFiles", "true")
    assert re.search("falls back.*ignoreMissingFiles is true", logged(plain, "n"))
    assert re.search("reads directly, because Spark cannot: .", logged(nanos, "n"))


def test_key_types_are_noted_for_merge_into(spark, events):
    sketches = hll.sketch_parquet(spark, events, {"ids": "id", "pairs": ["land", "day"]})
    noted = [field.metadata["spark_hll.recipe"]["key type"] for field in sketches.schema]
    assert noted == ["number", "text, number"]


def test_names_that_differ_only_in_letter_case(spark, tmp_path):
    write(tmp_path / "a.parquet", n=[1], N=[2])
    found = only(hll.sketch_parquet(spark, tmp_path, {"lower": "n", "upper": "N"}))
    assert found == (stored([1]), stored([2]))


def test_a_partition_column_alone(spark, events):
    assert assert_same(spark, events, "day") == [(stored([1, 2, 3]),)]


@pytest.mark.parametrize("first", [pa.array([0.5], pa.float32()), [Decimal("0.5")], [1], ["a"]])
def test_no_value_is_rounded_into_another_files_type(spark, tmp_path, first):
    write(tmp_path / "a.parquet", n=first)
    write(tmp_path / "b.parquet", n=[0.123456789012])
    with pytest.raises(Exception, match=r"other files hold|truncated"):
        hll.sketch_parquet(spark, tmp_path, "n").collect()


def test_columns_that_differ_between_files(spark, tmp_path):
    write(tmp_path / "a.parquet", other=[0])
    write(tmp_path / "b.parquet", n=[1], g=["x"])
    write(tmp_path / "c.parquet", N=pa.array([2], pa.int32()))
    result = hll.sketch_parquet(spark, tmp_path, "n", by="g")
    assert rows(result) == [("x", stored([1])), (None, stored([2]))]
    write(tmp_path / "d.parquet", n=["3"])
    with pytest.raises(Exception, match=r"d\.parquet.*other files hold int64"):
        hll.sketch_parquet(spark, tmp_path, "n").collect()


@pytest.mark.parametrize(
    ("where", "condition"),
    [
        pytest.param([("day", ">", 1), ("id", "<", 3700)], "day > 1 AND id < 3700", marks=portable),
        ([[("land", "in", ["de"])], [("day", "=", 3)]], "land = 'de' OR day = 3"),
        (
            pc.field("land").is_null() | (pc.field("id") < pc.field("day") * 1100),
            "land IS NULL OR id < day * 1100",
        ),
        ([("day", "=", 9)], "false"),
    ],
)
def test_where(spark, events, where, condition):
    assert_same(spark, events, "id", by="land", where=where, condition=condition)


def test_pruned_partitions_and_row_groups_are_not_read(spark, tmp_path):
    for day in (1, 2):
        path = write(tmp_path / f"day={day}/a.parquet", {"row_group_size": 100}, n=range(300))
        damaged = bytearray(path.read_bytes())
        for group in range(3) if day == 2 else [2]:
            start = pq.read_metadata(path).row_group(group).column(0).data_page_offset
            damaged[start : start + 20] = b"\xff" * 20
        path.write_bytes(damaged)
    dataset = ParquetDataset(spark, [tmp_path])
    scan = dataset.scan(dataset.infer_columns(), [], ParsedWhere([("day", "=", 1)]))
    assert [file.path for file in dataset.pruned_files(scan.condition).files] == [
        f"{tmp_path}/day=1/a.parquet"
    ]
    where = [("day", "=", 1), ("n", "<", 150)]
    assert only(hll.sketch_parquet(spark, tmp_path, "n", where=where)) == (stored(range(150)),)
    with pytest.raises(Exception, match=r"cannot read .*day=1/a\.parquet"):
        hll.sketch_parquet(spark, tmp_path, "n", where=where[:1]).collect()


def scan_of(spark, path, name):
    dataset = ParquetDataset(spark, [path])
    columns = dataset.infer_columns()
    return dataset, dataset.scan(columns, [columns.find(name).expression], None)


def test_one_large_file_is_split_evenly_and_read_once(spark, tmp_path):
    values = np.random.default_rng(0).integers(0, 2**62, 600_000)
    path = write(tmp_path / "large.parquet", {"row_group_size": 10_000}, n=values)
    assert only(hll.sketch_parquet(spark, path, "n")) == (stored(values),)
    dataset, scan = scan_of(spark, path, "n")
    files = dataset.pruned_files(scan.condition)
    for count in (1, 7, 100):
        read = [
            [batch[0] for batch in reader.read(scan, split)] for split in splits.cut(files, count)
        ]
        assert np.array_equal(
            np.concatenate([array for arrays in read for array in arrays]), values
        )
        assert max(map(len, read)) <= 60 / count + 2


def test_tasks_are_sized_by_the_columns_that_they_read(spark, tmp_path):
    noise = np.random.default_rng(0).integers(0, 2**62, (4, 10_000))
    write(tmp_path / "a.parquet", **dict(zip("abcd", noise, strict=True)))
    dataset, scan = scan_of(spark, tmp_path, "A")
    assert dataset.sample.read_fraction(scan) == pytest.approx(1 / 4, rel=0.01)
    sized = [splits.task_count(32 << 30, fraction, cores=2) for fraction in (1, 1 / 4, 0)]
    assert sized == [32, 8, 2]
    assert splits.task_count(1000, 1, cores=64) == 1


@portable
@pytest.mark.parametrize("tasks", [2, 6])
def test_a_task_gets_only_its_own_files(spark, tasks):
    size = tasks * (1 << 30) // 600 - (64 << 10)
    files = Files([File(None, f"{number}.parquet", size) for number in range(600)], {})
    assigned = splits.assign(spark, None, files, read_fraction=1).rows

    def names(batches):
        mine = [InputSplit.unpack(row, []) for batch in batches for row in batch[0].to_pylist()]
        yield pa.record_batch([[[file.path for s in mine for file in s.files.files]]], ["n"])

    own = [row.n for row in assigned.mapInArrow(names, "n array<string>").collect()]
    assert [len(paths) for paths in own] == [600 // tasks] * tasks
    assert {path for paths in own for path in paths} == {file.path for file in files.files}


@pytest.mark.stress
def test_ten_thousand_files_are_planned_from_a_few_footers(spark, tmp_path, monkeypatch):
    for index in range(10_000):
        write(tmp_path / f"{index}.parquet", n=[index])
    opened, original = [], pq.read_metadata
    monkeypatch.setattr(pq, "read_metadata", lambda file: opened.append(file) or original(file))
    assert only(hll.sketch_parquet(spark, tmp_path, "n")) == (stored(range(10_000)),)
    assert 0 < len(opened) <= 16


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "streaming"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
@pytest.mark.parametrize("path", ["", "t", "t/data", "t/data/d=1/a.parquet", "t/*/*/*.parquet"])
def test_tables_with_a_log_are_refused(spark, tmp_path, marker, kind, path):
    write(tmp_path / "t/data/d=1/a.parquet", n=[1])
    write(tmp_path / "t" / marker, n=[1])
    with pytest.raises(ValueError, match=rf"{kind}.*hll\.sketch"):
        hll.sketch_parquet(spark, tmp_path / path, "n")


@needs_collations
def test_a_stored_collation_is_seen(spark, tmp_path):
    names = spark.range(4).selectExpr("id", "collate(IF(id < 2, 'a', 'A'), 'UTF8_LCASE') AS name")
    names.write.parquet(str(tmp_path / "t"))
    assert only(hll.sketch_parquet(spark, tmp_path / "t", "id", by="name"))[1] == stored(range(4))
    with pytest.raises(TypeError, match="collation"):
        hll.sketch_parquet(spark, tmp_path / "t", "name")
    with pytest.raises(ValueError, match="collation"):
        hll.sketch_parquet(spark, tmp_path / "t", "id", where=[("name", "=", "a")])


@pytest.mark.parametrize(
    ("path", "options", "error", "message"),
    [
        ("missing", {}, FileNotFoundError, "nothing exists"),
        ("_temporary", {}, FileNotFoundError, "no data files"),
        ("", {"by": "lnd"}, ValueError, "did you mean 'land'"),
        ("day=*", {"by": "day"}, ValueError, "no column 'day'"),
        ("", {"where": "day = 1"}, TypeError, "pyarrow expression"),
        ("", {"where": [("dy", "=", 1)]}, ValueError, "day: int32"),
        ("", {"where": [("day", "=", "1")]}, ValueError, "day: int32"),
        ("_temporary/0", {}, OSError, r"cannot read .*x\.parquet"),
    ],
)
def test_mistakes_fail_at_the_call(spark, events, path, options, error, message):
    with pytest.raises(error, match=message):
        hll.sketch_parquet(spark, events / path, "id", **options)


def test_an_unknown_store(spark):
    with pytest.raises(ValueError, match="mounted path"):
        hll.sketch_parquet(spark, "dbfs:/events", "n")


@pytest.fixture
def s3(session_settings):
    """The bucket `lake` on a loopback server. Spark cannot reach it, because it has no S3A jars."""
    moto = pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {"endpoint": endpoint, "endpoint.region": "us-east-1"}
    for name, value in (settings | {"access.key": "dummy", "secret.key": "dummy"}).items():
        session_settings(f"fs.s3a.{name}", value)
    store = fs.S3FileSystem(
        endpoint_override=endpoint,
        region="us-east-1",
        access_key="dummy",
        secret_key="dummy",
        allow_bucket_creation=True,
    )
    store.create_dir("lake")
    store.delete_dir_contents("lake")  # moto keeps its objects from one server to the next.
    yield store
    server.stop()


@pytest.mark.slow
@portable
def test_s3(spark, s3):
    for day in (1, 2):
        pq.write_table(pa.table({"n": [day, 9]}), f"lake/t/d={day}/a.parquet", filesystem=s3)
    result = hll.sketch_parquet(spark, "s3a://lake/t/", "n", by="d", where=[("n", "<", 9)])
    assert rows(result) == [(1, stored([1])), (2, stored([2]))]
    endpoint = spark.conf.get("fs.s3a.endpoint").removeprefix("http://")
    uri = f"s3://dummy:dummy@lake/t/d=?/*?endpoint_override={endpoint}&scheme=http&region=us-east-1"
    assert only(hll.sketch_parquet(spark, uri, "n")) == (stored([1, 2, 9]),)
    with pytest.raises(ValueError, match="give key and by as names"):
        hll.sketch_parquet(spark, uri, F.col("n"))
    s3.open_output_stream("lake/t/_delta_log/0.json").close()
    with pytest.raises(ValueError, match="Delta"):
        hll.sketch_parquet(spark, "s3a://lake/t/d=1", "n")


@portable
def test_a_store_that_spark_cannot_reach_gives_sparks_result_for_a_local_copy(
    spark, tmp_path, s3, session_settings
):
    session_settings("spark.sql.parquet.mergeSchema", "true")
    session_settings("spark.sql.parquet.binaryAsString", "true")
    session_settings("spark.sql.files.ignoreMissingFiles", "true")
    by_spark = spark.range(0, 3, 1, 1).selectExpr("struct(id AS a) AS s", "array(id) AS ids")
    by_spark.write.parquet(str(tmp_path / "day=2024-01-01/x=1"))
    write(
        tmp_path / "day=2024-01-02/x=1.5/a.parquet",
        s=[{"a": 1, "b": 2}, {"a": None, "b": 3}],
        raw=[b"a", None],
        big=pa.array([2**64 - 1, 1], pa.uint64()),
        wall=[dt.datetime(2024, 1, 1), None],
    )
    for file in tmp_path.rglob("*.parquet"):
        with s3.open_output_stream(f"lake/t/{file.relative_to(tmp_path)}") as copy:
            copy.write(file.read_bytes())
    names = ["s", "ids", "raw", "big", "wall", "day", "x"]
    found = hll.sketch_parquet(spark, "s3a://lake/t", names, by=names)
    expected = hll.sketch(spark.read.parquet(str(tmp_path)), names, by=names)
    assert len(assert_equal_results(found, expected)) == 5


@pytest.mark.portable
def test_many_keys_are_read_in_several_passes(spark, tmp_path):
    ids = np.arange(300)
    columns = {f"c{n}": ids % (n + 2) for n in range(40)}
    path = write(tmp_path / "wide.parquet", g=ids % 3, **columns)
    keys = {"pair": ["c1", "c39"]} | {name: name for name in columns}
    assert (
        len(
            assert_same_as_spark(
                spark, path, keys, by="g", where=[("c5", ">", 0)], condition="c5 > 0"
            )
        )
        == 3
    )
