"""`where` of `sketch_parquet` means what the same words mean in Spark SQL."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import spark_hll as hll
from tests.support import ON_CONNECT, assert_same_as_spark, only, stored, write

NAN, f = float("nan"), pc.field
TOKYO = dt.timezone(dt.timedelta(hours=9))
portable = pytest.mark.portable


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Six rows, two to a row group. The times are every three hours from midnight in UTC."""
    root, hours = tmp_path_factory.mktemp("filters"), [3 * 3600_000_000 * n for n in range(6)]
    start = int(dt.datetime(2024, 1, 1, tzinfo=dt.timezone.utc).timestamp()) * 1_000_000
    write(
        root / "a.parquet",
        {"row_group_size": 2},
        n=range(6),
        price=[0.0, 0.0, -0.0, 9.5, None, 1.0],
        score=pa.array([1.0, NAN, 1.0, None, NAN, 0.1], pa.float32()),
        land=["DE", "DE", "FR", None, None, None],
        at=pa.array([start + hour for hour in hours], pa.timestamp("us", "UTC")),
        wall=pa.array([start + hour for hour in hours], pa.timestamp("us")),
        day=[dt.date(2024, 1, 1 + n // 3) for n in range(6)],
        account=pa.array([7, 1, 2, 2**64 - 1, 2**63, None], pa.uint64()),
        count=pa.array([1, 2**32 - 1, 3, 4, 5, 6], pa.uint32()),
        cost=[Decimal(n) / 10 for n in range(6)],
        s=[{"x": n} if n else None for n in range(6)],
    )
    return root


@pytest.mark.parametrize(
    ("where", "condition", "kept"),
    [
        pytest.param([("price", "in", [0.0])], "price IN (0d)", [0, 1, 2], marks=portable),
        ([("price", "=", -0.0)], "price = -0d", [0, 1, 2]),
        ([("price", "not in", [0, 1])], "price NOT IN (0, 1)", [3]),
        pytest.param([("score", "!=", 1.0)], "score != 1d", [1, 4, 5], marks=portable),
        (f("score") > 1, "score > 1", [1, 4]),
        (f("score") == NAN, "score = double('nan')", [1, 4]),
        (f("score").isin([NAN, 0.1]), "score IN (double('nan'), 0.1d)", [1, 4]),
        ([("land", "not in", ["DE"])], "land NOT IN ('DE')", [2]),
        (~f("land").isin(["DE", None]), "land NOT IN ('DE', NULL)", []),
        ([("land", "in", ["FR", None])], "land IN ('FR', NULL)", [2]),
        ([("land", "in", [])], "false", []),
        ([("land", "!=", None)], "land != NULL", []),
        pytest.param(
            [("at", ">=", dt.date(2024, 1, 1))],
            "at >= DATE'2024-01-01'",
            range(2, 6),
            marks=portable,
        ),
        ([("at", "<", dt.datetime(2024, 1, 1, 2))], "at < TIMESTAMP'2024-01-01 02:00'", range(3)),
        ([("at", "in", [dt.datetime(2024, 1, 1, 1)])], "at IN (TIMESTAMP'2024-01-01 01:00')", [2]),
        (f("at") == dt.datetime(2024, 1, 1, 12, tzinfo=TOKYO), "at = '2024-01-01 03:00:00Z'", [1]),
        pytest.param(f("at") >= f("day"), "at >= day", [2], marks=portable),
        (
            f("wall") > dt.datetime(2024, 1, 1, 23, tzinfo=TOKYO),
            "wall > TIMESTAMP'2024-01-01 14:00:00Z'",
            [4, 5],
        ),
        (f("day") > dt.datetime(2024, 1, 1, 1), "day > TIMESTAMP'2024-01-01 01:00'", [3, 4, 5]),
        pytest.param([("account", "=", 7)], "account = 7", [0], marks=portable),
        ([("account", "in", [1, 2**63])], "account IN (1, 9223372036854775808)", [1, 4]),
        ([("account", ">", -1), ("count", ">", 4)], "account > -1 AND count > 4", [1, 4]),
        ([("cost", "=", 0.3)], "cost = 0.3d", [3]),
        ([("cost", "<", Decimal("0.15"))], "cost < 0.15", [0, 1]),
        (f("S", "x") >= 4.5, "s.x >= 4.5", [5]),
        (f("score").is_null(nan_is_null=True), "score IS NULL OR isnan(score)", [1, 3, 4]),
        (f("s").is_null() | ~f("price").is_valid(), "s IS NULL OR price IS NULL", [0, 4]),
        pytest.param(
            pc.starts_with(f("land"), "F") | (f("score") > 5),
            "land LIKE 'F%' OR score > 5",
            [1, 2, 4],
            marks=portable,
        ),
        ([[("n", "=", n)] for n in range(4, 2000)], "n >= 4", [4, 5]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_where(spark, folder, session_settings, where, condition, kept):
    session_settings("spark.sql.session.timeZone", "America/New_York")
    # Spark's own pruning trusts statistics that leave NaN out, and tells 0.0 from −0.0.
    session_settings("spark.sql.parquet.filterPushdown", "false")
    # Converting a column to an instant needs the time zone's rules, which Connect does not show.
    direct = not (ON_CONNECT and condition.startswith(("at >= day", "wall >")))
    found = assert_same_as_spark(spark, folder, "n", (), where, condition, direct)
    assert found == [(stored(kept),)]


def test_a_partition_hides_the_statistics_of_a_column_of_its_name(spark, tmp_path):
    write(tmp_path / "day=1/a.parquet", n=[1], day=[5])
    found = hll.sketch_parquet(spark, tmp_path, "n", where=f("day") <= f("n"))
    assert only(found) == (stored([1]),)


@pytest.mark.stress
@portable
@pytest.mark.parametrize(
    "where",
    [[[("n", "=", n)] for n in range(4, 1000)], [("n", "!=", n) for n in range(-1000, 4)]],
    ids=["or", "and"],
)
def test_a_thousand_conditions_when_spark_reads(spark, folder, session_settings, where):
    session_settings("spark.sql.files.ignoreMissingFiles", "true")
    assert_same_as_spark(spark, folder, "n", (), where, "n >= 4", direct=False)


def test_a_column_that_only_a_later_file_has(spark, tmp_path, session_settings):
    session_settings("spark.sql.files.ignoreMissingFiles", "true")
    write(tmp_path / "a.parquet", n=[1])
    write(tmp_path / "b.parquet", n=[2, 3], late=[0, 1])
    assert only(hll.sketch_parquet(spark, tmp_path, "n", where=f("late") == 1)) == (stored([3]),)
