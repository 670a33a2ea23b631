"""Write conflicts, and the check after a commit. tests/store has two processes on S3."""

import logging
import os
import re
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

import spark_hll as hll
from spark_hll.storage import lock
from spark_hll.tables import commit_safety, merge_into, merge_statement, sql_text
from spark_hll.tables.catalog_table import CatalogTable
from tests.support import ON_CONNECT, needs_classic, rows
from tests.tables.places import Place, batch, expected, frame

OLD, OURS, THEIRS = ([0], range(10)), ([0, 1], range(10, 20)), ([1], range(20, 30))
ON_READ = "merge-on-read"


@pytest.fixture
def retries(caplog, monkeypatch):
    caplog.set_level(logging.INFO, "spark_hll.tables.merge_into")
    monkeypatch.setattr(merge_into, "_LONGEST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(merge_into, "_ATTEMPTS", 3)
    return lambda: [message for message in caplog.messages if message.startswith("Retry")]


@pytest.fixture
def shared(session_settings, tmp_path):
    """`tmp_path` under a scheme on which writers take no lock."""
    name = f"m{uuid.uuid4().hex}"
    session_settings(f"fs.viewfs.mounttable.{name}.link./lake", tmp_path.as_uri())
    return f"viewfs://{name}/lake"


@pytest.fixture
def catalog(session_settings):
    def define(**options):
        name = f"c{uuid.uuid4().hex}"
        session_settings(f"spark.sql.catalog.{name}", "org.apache.iceberg.spark.SparkCatalog")
        for key, value in options.items():
            session_settings(f"spark.sql.catalog.{name}.{key.replace('_', '-')}", value)
        return name

    return define


def before_the_statement(monkeypatch, action):
    """Run `action` once, after a merge has read the table."""
    statement = merge_statement._statement

    def late(*arguments):
        monkeypatch.setattr(merge_statement, "_statement", statement)
        action()
        return statement(*arguments)

    monkeypatch.setattr(merge_statement, "_statement", late)


COMPACT = (
    "CALL {catalog}.system.rewrite_data_files("
    "table => 'db.t', options => map('rewrite-all', 'true'))"
)
DELETE = "DELETE FROM {catalog}.db.t WHERE country = 'XX'"
INSERT = "INSERT INTO {catalog}.db.t SELECT * FROM theirs"
EXPIRE = (
    "CALL {catalog}.system.expire_snapshots(table => 'db.t', older_than => TIMESTAMP '2999-01-01')"
)
SNAPSHOT = {"write.merge.isolation-level": "snapshot"}


@pytest.mark.parametrize(
    ("properties", "statements", "cause"),
    [
        ({"write.merge.mode": ON_READ}, [COMPACT], "missing data files"),
        ({}, [COMPACT], "Missing required files"),
        ({"write.delete.mode": ON_READ}, [DELETE], "found new (position )?delete|conflicting"),
        ({"write.delete.mode": ON_READ, "write.merge.mode": ON_READ}, [DELETE], "new conflicting"),
        ({}, [INSERT], "Found conflicting"),
        ({}, [INSERT, INSERT, EXPIRE], "Cannot determine history|Found conflicting"),
        (SNAPSHOT, [INSERT], "write conflict"),
        (SNAPSHOT | {"write.merge.mode": ON_READ}, [INSERT], "write conflict"),
    ],
)
def test_another_writer_of_iceberg_commits_first(
    spark, catalog, tmp_path, monkeypatch, retries, properties, statements, cause
):
    """Two catalogs have the same table, so our MERGE runs on the snapshot that ours has cached."""
    options = {"type": "hadoop", "warehouse": str(tmp_path)}
    ours = catalog(**options, **{"cache.expiration-interval-ms": "-1"})
    theirs = catalog(**options)
    other = frame(spark, [(expected(OLD)[0][0], "XX", None)])
    writer = batch(spark, *OLD).union(other).coalesce(1).writeTo(f"{ours}.db.t")
    for name, value in properties.items():
        writer = writer.tableProperty(name, value)
    writer.create()

    def write():
        with sql_text.as_view(batch(spark, *THEIRS)) as view:
            for statement in statements:
                spark.sql(statement.format(catalog=theirs).replace("theirs", view)).collect()

    before_the_statement(monkeypatch, write)
    hll.merge_into(batch(spark, *OURS), f"{ours}.db.t")
    added = [THEIRS] if INSERT in statements else []
    stored = spark.table(f"{ours}.db.t").where("NOT country <=> 'XX'")
    assert rows(stored) == expected(OLD, OURS, *added)
    (retry,) = retries()
    assert re.search(cause, retry)


@pytest.mark.stress
@pytest.mark.parametrize("format", ["delta", "iceberg"])
def test_threads_without_our_lock_create_a_table_and_add_to_it(
    spark, catalog, shared, tmp_path, format
):
    place = Place(spark, format, tmp_path)
    place.table = f"{shared}/t"
    if format == "iceberg":
        place.table = f"{catalog(type='hadoop', warehouse=shared)}.db.t"
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(place.add, [batch(spark, *visits) for visits in (OLD, OURS, THEIRS)]))
    assert place.rows() == expected(OLD, OURS, THEIRS)


@pytest.mark.stress
@pytest.mark.parametrize("format", ["delta", "iceberg"])
@pytest.mark.parametrize(
    ("slow", "visits"),
    [
        ("merge", ([1], range(85, 95))),  # It would write a deleted row again.
        ("merge", ([0, 2], range(60, 70))),  # It finds its sketches in a row that then goes.
        ("replacement", ([0, 2], range(60, 70))),  # It does not see the rows of day 2.
    ],
)
def test_a_replacement_beside_a_merge_gives_one_order_or_the_other(
    spark, tmp_path, monkeypatch, retries, format, slow, visits
):
    """As with commits that are atomic, and no lock."""
    place, clean = Place(spark, format, tmp_path), ([0], range(50))
    place.write(batch(spark, [0, 1], range(90)), "day")
    monkeypatch.setattr(lock, "_acquire", lambda file: None)
    monkeypatch.setattr(commit_safety, "of", lambda table: commit_safety.Safety(needs_check=False))
    writers = {
        "merge": lambda: place.add(batch(spark, *visits)),
        "replacement": lambda: place.add(batch(spark, *clean), replace_where="day < '2025-01-01'"),
    }
    first = writers.pop(slow)
    before_the_statement(monkeypatch, *writers.values())
    first()
    assert place.rows() == (expected(clean, visits) if slow == "merge" else expected(clean))
    assert len(retries()) == 1


def test_a_replaced_delta_commit_of_the_same_size_and_time_is_noticed(
    spark, shared, tmp_path, monkeypatch, retries
):
    """S3 gives times in seconds, so Delta's cache can take the new file for its own."""
    place = Place(spark, "delta", tmp_path)
    place.table, merge = f"{shared}/t", merge_statement.LakeTable._merge
    place.write(batch(spark, *OLD), "day")

    def replaced(*arguments):
        monkeypatch.setattr(merge_statement.LakeTable, "_merge", merge)
        merge(*arguments)
        assert place.rows() == expected(OLD, OURS)
        commit = tmp_path / "t" / "_delta_log" / f"{1:020}.json"
        before = commit.stat()
        commit.write_text(commit.read_text().splitlines()[0].ljust(before.st_size))
        os.utime(commit, ns=(before.st_atime_ns, before.st_mtime_ns))
        for checksum in commit.parent.glob(f"*{commit.stem}*.crc"):
            checksum.unlink()

    monkeypatch.setattr(merge_statement.LakeTable, "_merge", replaced)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "two Spark applications")
        place.add(batch(spark, *OURS))
    assert len(retries()) == 1
    place.table = str(tmp_path / "t")
    assert place.rows() == expected(OLD, OURS)


@pytest.mark.filterwarnings("error:two Spark applications")
@pytest.mark.parametrize("table", ["path", "name", "iceberg"])
def test_a_table_under_our_lock_gets_no_warning_and_no_check(spark, tmp_path, monkeypatch, table):
    place = Place(spark, "iceberg" if table == "iceberg" else "delta", tmp_path)
    if table == "name":
        place.table = f"t{uuid.uuid4().hex}"
    monkeypatch.delattr(CatalogTable, "reload")
    for visits in (OLD, OURS):
        place.add(batch(spark, *visits))


def test_a_padded_column_passes_the_check(spark, shared, session_settings, retries):
    session_settings("spark.sql.readSideCharPadding", "false")  # Delta's MERGE fails with it.
    table, columns = f"t{uuid.uuid4().hex}", "(day date, country char(4), sketch binary)"
    spark.sql(f"CREATE TABLE {table} {columns} USING delta LOCATION '{shared}/t'")
    for visits in (OLD, OURS):
        hll.merge_into(batch(spark, *visits), table)
    assert rows(spark.sql(f"SELECT day, trim(country), sketch FROM {table}")) == expected(OLD, OURS)
    assert not retries()


def test_a_staged_commit_is_not_checked(spark, catalog, shared, session_settings, retries):
    table = f"{catalog(type='hadoop', warehouse=shared)}.db.t"
    batch(spark, *OLD).writeTo(table).tableProperty("write.wap.enabled", "true").create()
    session_settings("spark.wap.id", "audit")
    hll.merge_into(batch(spark, *OURS), table)
    assert spark.table(f"{table}.snapshots").count() == 2
    assert not retries()


@pytest.mark.parametrize(
    "value",
    [
        "Found conflicting files",
        "org.apache.iceberg.exceptions.CommitFailedException: x",
        "[DELTA_CONCURRENT_APPEND] ConcurrentAppendException",
        merge_into.WRITE_CONFLICT,
    ],
)
def test_an_error_that_quotes_the_users_text_is_not_retried(spark, tmp_path, retries, value):
    place = Place(spark, "delta", tmp_path)
    place.write(batch(spark, *OLD))
    with pytest.raises(ValueError, match="has the columns"):
        place.add(batch(spark, *OURS).withColumnRenamed("country", value))
    if "iceberg" in value:
        spark.sql(f"ALTER TABLE {place.name} ADD CONSTRAINT c CHECK (NOT country <=> '{value}')")
        with pytest.raises(Exception, match="CHECK constraint"):
            place.add(batch(spark, *OURS).fillna(value, "country"))
    assert not retries()


@pytest.mark.parametrize("format", ["delta", "iceberg"])
def test_a_file_in_place_of_a_folder_is_not_retried(spark, tmp_path, retries, format):
    place = Place(spark, format, tmp_path)
    place.write(batch(spark, *OLD), "day")
    next(place.folder.rglob("day=2024-01-01")).with_name("day=2024-01-02").touch()
    with pytest.raises(Exception, match="day=2024-01-02"):
        place.add(batch(spark, *OURS))
    assert not retries()


def test_an_error_that_prints_the_statement_is_not_retried(spark, tmp_path, monkeypatch, retries):
    """Spark prints the plan, which has our own text for a conflict."""
    place, statement = Place(spark, "iceberg", tmp_path), merge_statement._statement
    place.write(batch(spark, *OLD))
    monkeypatch.setattr(
        merge_statement, "_statement", lambda *given: statement(*given).replace("t.`day`", "t.x")
    )
    with pytest.raises(PySparkException, match=merge_into.WRITE_CONFLICT):
        place.add(batch(spark, *OURS))
    assert not retries()


@needs_classic
@pytest.mark.parametrize(
    ("name", "message", "is_conflict"),
    [
        ("org.apache.hadoop.fs.FileAlreadyExistsException", "s3a://b/t/day=1 is a file", False),
        ("java.nio.file.FileAlreadyExistsException", "/tmp/spill", False),
        ("java.nio.file.FileAlreadyExistsException", f"s3a://b/_delta_log/{7:020}.json", True),
        ("java.lang.IllegalStateException", "Runtime file filtering is not possible: the", True),
        ("java.lang.IllegalStateException", "Table UUID does not match: current=1", True),
        ("java.lang.IllegalStateException", "Connection pool shut down", False),
        ("io.delta.exceptions.ConcurrentDeleteReadException", "This transaction", True),
        ("io.delta.exceptions.MetadataChangedException", "The metadata", True),
    ],
)
def test_which_exceptions_of_the_jvm_are_retried(spark, retries, name, message, is_conflict):
    failed = spark._jvm.java.util.concurrent.CompletableFuture()
    failed.completeExceptionally(getattr(spark._jvm, name)(message))
    with pytest.raises(Exception, match=message):
        merge_into._retry_on_conflict(failed.join)
    assert bool(retries()) == is_conflict


def verdict(spark, format, location, catalog="spark_catalog", properties=()):
    """Most of these stores cannot be run here, so we describe a table and do not open it."""
    table = CatalogTable(spark, "t", format, location, catalog=catalog)
    table.properties = dict(properties)
    needs_check, warning = commit_safety.of(table)
    return "warn" if warning else "check" if needs_check else "safe"


@pytest.fixture
def started_with(spark, session_settings):
    """Give the application a setting as if it had been started with it."""
    names = []

    def add(name, value):
        if ON_CONNECT:
            return session_settings(name, value)
        names.append(name)
        return spark.sparkContext._conf.set(name, value)

    yield add
    for name in names:
        spark.sparkContext._conf._jconf.remove(name)


DYNAMO, SINGLE = (f"io.delta.storage.S3{name}LogStore" for name in ("DynamoDB", "SingleDriver"))


@pytest.mark.parametrize(
    ("scheme", "settings", "result"),
    [
        *((scheme, {}, "warn") for scheme in ("s3", "s3a", "s3n", "S3A")),
        *((scheme, {}, "safe") for scheme in ("hdfs", "abfss", "wasbs", "gs")),
        ("oss", {}, "check"),
        ("file", {}, "check"),
        ("s3a", {"spark.delta.logStore.s3a.impl": DYNAMO}, "safe"),
        ("s3a", {"delta.logStore.s3a.impl": DYNAMO}, "safe"),
        ("s3a", {"spark.delta.logStore.class": DYNAMO}, "safe"),
        ("s3a", {"delta.logStore.class": DYNAMO}, "safe"),
        ("s3a", {"spark.delta.logStore.s3.impl": DYNAMO}, "warn"),
        ("s3a", {"spark.delta.logStore.class": SINGLE}, "warn"),
        ("s3a", {"spark.delta.logStore.class": "io.delta.storage.HDFSLogStore"}, "warn"),
        ("s3a", {"spark.delta.logStore.s3a.impl": "com.example.OurLogStore"}, "check"),
        ("gs", {"spark.delta.logStore.class": SINGLE}, "check"),
        ("s3", {"spark.databricks.clusterUsageTags.sparkVersion": "15.4.x"}, "safe"),
    ],
)
def test_deltas_log_stores(spark, started_with, session_settings, scheme, settings, result):
    for name, value in settings.items():
        (session_settings if "databricks" in name else started_with)(name, value)
    assert verdict(spark, "delta", f"{scheme}:///no/such/table") == result


@needs_classic
def test_a_log_store_that_is_chosen_after_the_start_has_no_effect(spark, session_settings):
    session_settings("spark.delta.logStore.s3a.impl", DYNAMO)
    assert verdict(spark, "delta", "s3a://b/t") == "warn"


def test_a_catalog_makes_deltas_commits_safe(spark):
    properties = {"delta.feature.catalogManaged": "supported"}
    assert verdict(spark, "delta", "s3a://b/t", properties=properties) == "safe"


HADOOP = {"type": "hadoop"}


@pytest.mark.parametrize(
    ("scheme", "options", "result"),
    [
        *((scheme, HADOOP, "warn") for scheme in ("s3", "s3a", "gs", "wasbs")),
        *((scheme, HADOOP, "safe") for scheme in ("hdfs", "abfss")),
        *(("s3", {"type": name}, "safe") for name in ("jdbc", "rest", "glue", "hive")),
        ("s3", {}, "safe"),
        ("viewfs", HADOOP, "check"),
        ("s3a", {"type": "HADOOP"}, "warn"),
        ("s3a", {"catalog_impl": "org.apache.iceberg.hadoop.HadoopCatalog"}, "warn"),
        (
            "s3a",
            HADOOP | {"lock_impl": "org.apache.iceberg.aws.dynamodb.DynamoDbLockManager"},
            "safe",
        ),
        (
            "s3a",
            HADOOP | {"lock_impl": "org.apache.iceberg.util.LockManagers$InMemoryLockManager"},
            "warn",
        ),
    ],
)
def test_icebergs_catalogs(spark, catalog, scheme, options, result):
    assert verdict(spark, "iceberg", f"{scheme}://b/t", catalog(**options)) == result
