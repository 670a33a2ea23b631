"""Random tables, settings, filters and groups: both direct reads against Spark's reader.

TABLE_ROUNDS=500 tries more of them. A failure names its seed.
"""

import datetime as dt
import operator
import random
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

from tests.direct.random_schemas import ROUNDS, check_random_tables
from tests.support import (
    ON_CONNECT,
    READS_VERSION_2,
    SPARK_VERSION,
    assert_direct,
    assert_same_as_spark,
    needs_classic,
)

UTC = dt.timezone.utc
TIMES = [dt.datetime(2024, 11, 3) + dt.timedelta(minutes=173 * n) for n in range(-5, 9)]
FLOATS = [0.0, -0.0, float("nan"), 1.0, -2.5, float("inf"), 0.1]


class ColumnCase(NamedTuple):
    """A column's type, its values, literals to compare it with, and the encodings that it takes."""

    type: pa.DataType
    values: list
    literals: list
    encodings: tuple = ("PLAIN",)


PACKED = ("PLAIN", "DELTA_BINARY_PACKED")
# Beside NULLs, Spark 3.5.0's vectorised reader misreads the second, unlike its row reader.
TEXT = ("DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY" if SPARK_VERSION >= (4, 0) else "PLAIN")
COLUMNS = {
    "tiny": ColumnCase(pa.int8(), [-128, 0, 1, 127], [0, 1, 1000, 0.5], PACKED),
    "big": ColumnCase(
        pa.int64(), [-(2**63), 0, 7, 2**53 + 1], [7, 2.0**53, Decimal("6.5")], PACKED
    ),
    "u32": ColumnCase(pa.uint32(), [0, 5, 2**32 - 1], [5, -1, 2**31], PACKED),
    "u64": ColumnCase(pa.uint64(), [0, 5, 2**63, 2**64 - 1], [5, -1, 2**63]),
    "single": ColumnCase(pa.float32(), FLOATS, FLOATS),
    "double": ColumnCase(pa.float64(), FLOATS, [*FLOATS, 1]),
    "price": ColumnCase(
        pa.decimal128(7, 2), [Decimal(n) / 10 for n in range(-2, 5)], [0, 0.3, Decimal("0.1")]
    ),
    "huge": ColumnCase(pa.decimal128(30, 4), [Decimal(10) ** n for n in (-2, 0, 22)], [1, 1e22]),
    "text": ColumnCase(pa.string(), ["", "a", "B", "é", "ab" * 50], ["", "a", "z"], TEXT),
    "raw": ColumnCase(pa.binary(), [b"", b"a", b"b\x7f"], [b"a", b"b"], TEXT),
    "flag": ColumnCase(pa.bool_(), [True, False], [True, False]),
    "day": ColumnCase(pa.date32(), [t.date() for t in TIMES], [TIMES[5].date(), TIMES[7]], PACKED),
    "at": ColumnCase(
        pa.timestamp("us", "UTC"),
        [time.replace(tzinfo=UTC) for time in TIMES],
        [TIMES[5].date(), TIMES[6], TIMES[7].replace(tzinfo=UTC)],
    ),
    "wall": ColumnCase(pa.timestamp("ms"), TIMES, [TIMES[5].date(), TIMES[6]], PACKED),
}
PARTITIONS = {
    "p_int": ColumnCase(pa.int32(), ["1", "02", "-3"], [1, 2, 1.5]),
    "p_day": ColumnCase(pa.date32(), ["2024-11-02", "2024-11-03"], [TIMES[5].date(), TIMES[6]]),
    "p_text": ColumnCase(pa.string(), ["a", "x%2Fy", "é"], ["a", "x/y"]),
}
SETTINGS = {
    "session.timeZone": ["UTC", "America/New_York", "Asia/Kathmandu"],
    "ansi.enabled": ["true", "false"],
    "caseSensitive": ["false", "true"],
    "parquet.mergeSchema": ["false", "true"],
    "parquet.enableVectorizedReader": ["true", "true", "false"],
    "parquet.inferTimestampNTZ.enabled": ["true", "true", "false"],
    "parquet.writeLegacyFormat": ["false", "true"],
    "parquet.outputTimestampType": ["INT96", "TIMESTAMP_MICROS", "TIMESTAMP_MILLIS"],
    # Spark's own pruning trusts statistics that leave NaN out, and tells 0.0 from −0.0.
    "parquet.filterPushdown": ["false"],
}
SIGNS = {"=": operator.eq, "!=": operator.ne, "<": operator.lt, ">=": operator.ge}
SIGNS |= {">": operator.gt, "<=": operator.le}


def random_rows(rng, names, first_id):
    """Few values to a file, in order or not, so that statistics can rule some row groups out."""
    count = rng.choice([1, 40, 300])
    columns = {"id": pa.array(range(first_id, first_id + count))}
    for name in names:
        pool = rng.choices([*COLUMNS[name].values, None], k=4)
        places = rng.choices(range(4), k=count)
        values = [pool[place] for place in (sorted(places) if rng.random() < 0.6 else places)]
        columns[name] = pa.array(values, COLUMNS[name].type)
    absent = [rng.random() < 0.2 for _ in range(count)]
    tags = [[] if absent[n] else [n % 3] * (n % 2) for n in range(count)]
    nested = [columns[names[0]], pa.array(tags, pa.list_(pa.int8()))]
    columns["s"] = pa.StructArray.from_arrays(nested, ["x", "tags"], mask=pa.array(absent))
    return pa.table(columns)


def write_with_arrow(rng, table, path):
    options = {
        "row_group_size": rng.choice([7, 100, 1000]),
        "compression": rng.choice(["none", "snappy", "zstd", "gzip"]),
        "data_page_version": rng.choice(["1.0", "2.0"]),
        "write_statistics": rng.random() < 0.8,
        "store_schema": rng.random() < 0.5,
    }
    if rng.random() < 0.5:
        names = sorted(COLUMNS.keys() & table.column_names)
        encodings = {name: rng.choice(COLUMNS[name].encodings) for name in names}
        options |= {"use_dictionary": False, "column_encoding": encodings}
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)


def write_table(rng, spark, root):
    """Returns its path, and the columns that can be compared."""
    names, levels = rng.sample(sorted(COLUMNS), 5), rng.sample(sorted(PARTITIONS), rng.randrange(3))
    folders = []
    for number in range(rng.randrange(1, 6)):
        values = {name: PARTITIONS[name].values for name in levels}
        if number:
            values = {name: [*own, "__HIVE_DEFAULT_PARTITION__"] for name, own in values.items()}
        folders.append("/".join(f"{name}={rng.choice(own)}" for name, own in values.items()))
    by_spark = rng.random() < 0.4
    for number, folder in enumerate(sorted(folders)):
        # The first file gives the schema. Later ones may lack a column, or have another order.
        table = random_rows(rng, names[: rng.choice([4, 5]) if number else 5], 1000 * number)
        table = table.select(rng.sample(table.column_names, table.num_columns))
        write_with_arrow(rng, table, root / "arrow" / folder / f"{number}.parquet")
    if by_spark:
        writer = spark.read.parquet(str(root / "arrow")).write.partitionBy(*levels)
        writer = writer.option(
            "parquet.writer.version", rng.choice(["v1", "v2" if READS_VERSION_2 else "v1"])
        )
        writer.option("parquet.enable.dictionary", rng.random() < 0.5).parquet(str(root / "spark"))
    cases = {name: (COLUMNS | PARTITIONS)[name] for name in names + levels} | {
        "s.x": COLUMNS[names[0]]
    }
    return root / ("spark" if by_spark else "arrow"), cases


def sql_literal(value):
    """Python's own literals would pass through the zone of this machine."""
    if isinstance(value, dt.date):
        return F.expr(f"{'TIMESTAMP' if isinstance(value, dt.datetime) else 'DATE'} '{value}'")
    if isinstance(value, int) and value >= 2**63:
        return F.lit(Decimal(value))
    return F.lit(bytearray(value) if isinstance(value, bytes) else value)


def random_filter(rng, cases, depth):
    """The same condition for Spark and for pyarrow."""
    if depth and rng.random() < 0.7:
        (a, b), (c, d) = random_filter(rng, cases, depth - 1), random_filter(rng, cases, depth - 1)
        return rng.choice([(a & c, b & d), (a | c, b | d), (~(a & c), ~(b & d)), (~a, ~b)])
    name = rng.choice(sorted(cases))
    column, field = F.col(name), pc.field(*name.split("."))
    value = rng.choice(cases[name].literals)
    plain = Decimal(value) if isinstance(value, int) and value >= 2**63 else value
    match rng.randrange(6):
        case 0:
            return column.isNull(), field.is_null()
        case 1:
            values = [plain, *rng.choice([[], [None], [plain] * 11])]
            return column.isin(list(map(sql_literal, values))), field.isin(values)
    compare = SIGNS[rng.choice(sorted(SIGNS))]
    return compare(column, sql_literal(value)), compare(field, pc.scalar(plain))


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.portable] * (n < 4)) for n in range(ROUNDS)]
)
@pytest.mark.stress
def test_both_routes_give_sparks_answer(spark, tmp_path, session_settings, seed):
    rng = random.Random(seed)
    for name, values in SETTINGS.items():
        session_settings(f"spark.sql.{name}", rng.choice(values))
    path, cases = write_table(rng, spark, tmp_path)
    filtered = dict(rng.sample(sorted(cases.items()), 3))
    condition, where = random_filter(rng, filtered, depth=2)
    by = rng.sample([*sorted(cases), "s", "s.tags"], rng.randrange(3))
    keys = {"ids": "id", "one": rng.choice(sorted(cases)), "pair": rng.sample(sorted(cases), 2)}
    keys = rng.choice([keys, "id"])
    # Connect does not show the rules of its time zone, which a filter on times may need.
    may_fall_back = ON_CONNECT and any(
        pa.types.is_temporal(case.type) for case in filtered.values()
    )
    assert_same_as_spark(spark, path, keys, by, where, condition, None if may_fall_back else True)
    if not ON_CONNECT:
        for name in sorted(cases.keys() & {"at", "wall", "day"}):
            unit = rng.choice(["hour", "day", "week", "month"])
            by.append(rng.choice([F.to_date(name), F.date_trunc(unit, name)]).alias(f"of_{name}"))
        assert_direct(spark.read.parquet(str(path)).where(condition), keys, by)


@needs_classic
@pytest.mark.stress
def test_letter_case_variants_casts_and_nested_schema_changes(spark, tmp_path):
    check_random_tables(spark, "parquet", tmp_path)
