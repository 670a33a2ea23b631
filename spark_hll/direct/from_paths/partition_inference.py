"""Hive partition columns, with the types and values that Spark gives them."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import types as T

from spark_hll.direct import jvm_timezones
from spark_hll.direct.reader_settings import Settings
from spark_hll.direct.scan_spec import File, Files
from spark_hll.direct.spark_types import arrow_type
from spark_hll.storage.listing import NULL_PARTITION, parse_partition
from spark_hll.storage.parquet_roots import Root

_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_DATE = r"\d{4}-\d\d-\d\d"
# Java's parsers take these for numbers or dates: padded, hexadecimal, or before the year 1.
_ODD = re.compile(rf"\s+{_NUMBER}\s*|{_NUMBER}\s+|[+-]?0[xX].*[pP].*|(0000|[+-]\d+)-\d\d-\d\d.*")
_LEGACY_DATE = re.compile(r"\d+-\d+-\d+.*")


class Partitions(NamedTuple):
    """The partition columns, the files in order, and whether Spark surely infers the same."""

    fields: list[T.StructField]
    files: Files
    certain: bool


def discover(spark: SparkSession, roots: Sequence[Root], settings: Settings) -> Partitions:
    """Read the partition columns from the files' folders."""
    listed = sorted((one for root in roots for one in root.listed), key=lambda one: one.file.path)
    stores = {one.file.path: root.store for root in roots for one in root.listed}
    folders = {one.partition: one.file.path for one in listed}
    names = _column_names(roots, folders, settings)
    numbers = {partition: number for number, partition in enumerate(folders)}
    filled = [one for one in listed if one.file.size]
    rows = pa.array([numbers[one.partition] for one in filled], pa.int64())
    is_lenient = settings.word("legacy.timeParserPolicy", "") == "LEGACY"
    fields, values, certain = [], {}, True
    for index, name in enumerate(names):
        texts = [partition[index].partition("=")[2] for partition in folders]
        kind = _column_type(settings, texts)
        fields.append(T.StructField(name, kind))
        values[name] = _values(spark, texts, kind).take(rows)
        for text in set(texts):
            lenient = is_lenient and _LEGACY_DATE.fullmatch(text) and _kind(text) != "date"
            certain &= not (lenient or _ODD.fullmatch(text))
    files = [File(stores[one.file.path], one.file.path, one.file.size, names) for one in filled]
    return Partitions(fields, Files(files, values), certain)


def _column_names(
    roots: Sequence[Root], folders: dict[tuple[str, ...], str], settings: Settings
) -> tuple[str, ...]:
    """`folders` has a file for each partition."""
    for root in roots:
        if len(bases := sorted({one.base for one in root.listed})) > 1:
            raise ValueError(
                f"{bases[0]} and {bases[1]} look like two tables, which Spark would refuse too; "
                "move one away, or list the folders to read"
            )
    names = {
        path: tuple(parse_partition(folder)[0] for folder in partition)
        for partition, path in folders.items()
    }
    first, expected = next(iter(names.items()))
    for path, own in names.items():
        if list(map(settings.fold, own)) != list(map(settings.fold, expected)):
            raise ValueError(
                f"{first} and {path} do not have the same partition columns; sketch them apart "
                "and merge the results"
            )
    return expected


def _column_type(settings: Settings, texts: list[str]) -> T.DataType:
    """Spark's rule: the narrowest type that holds every value without loss, or else string."""
    if not settings.is_on("sources.partitionColumnTypeInference.enabled", True):
        return T.StringType()
    present = set(texts) - {NULL_PARTITION}
    kinds = set(map(_kind, present))
    if not kinds:
        return T.NullType()
    if kinds <= {"int", "long"}:
        return T.LongType() if "long" in kinds else T.IntegerType()
    if kinds <= {"int", "long", "decimal"}:
        digits = [Decimal(text).adjusted() + 1 for text in present if _kind(text) == "decimal"]
        return T.DecimalType(max(*digits, 10 * ("int" in kinds), 20 * ("long" in kinds)), 0)
    if kinds <= {"int", "double"}:
        return T.DoubleType()
    if kinds == {"date"}:
        return T.DateType()
    if kinds <= {"date", "timestamp"}:
        without_zone = settings.word("timestampType", "") == "TIMESTAMP_NTZ"
        return T.TimestampNTZType() if without_zone else T.TimestampType()
    if kinds == {"time"} and settings.is_on("timeType.enabled"):
        return T.TimeType()
    return T.StringType()


def _kind(text: str) -> str:
    if re.fullmatch(r"[+-]?\d+", text) and -(2**63) <= int(text) < 2**63:
        return "int" if -(2**31) <= int(text) < 2**31 else "long"
    if re.fullmatch(_NUMBER, text):
        number = Decimal(text)
        if int(number.as_tuple().exponent) >= 0 and number.adjusted() < 38:
            return "decimal"
    # Java also reads 1d and 2f as numbers.
    if re.fullmatch(rf"{_NUMBER}[dDfF]?|[+-]?(NaN|Infinity)", text):
        return "double"
    try:
        if re.fullmatch(_DATE, text) and dt.date.fromisoformat(text):
            return "date"
        if moment := re.fullmatch(rf"({_DATE} )?(\d\d:\d\d:\d\d)(\.\d)?", _value(text) or ""):
            dt.datetime.fromisoformat((moment[1] or "1970-01-01 ") + moment[2])
            return "timestamp" if moment[1] else "time"
    except ValueError:
        pass
    return "string"


def _values(spark: SparkSession, texts: list[str], kind: T.DataType) -> pa.Array:
    plain = list(map(_value, texts))
    if isinstance(kind, T.TimestampType):
        return jvm_timezones.instants(spark, plain)
    parsers: dict[str, Callable[[str], object]] = {
        "integer": int,
        "long": int,
        "decimal": Decimal,
        "double": lambda text: float(text.rstrip("dDfF")),
        "date": dt.date.fromisoformat,
        "time": lambda text: _moment(f"1970-01-01 {text}").time(),
        "timestamp_ntz": _moment,
    }
    parse = parsers.get(kind.typeName(), str)
    return pa.array([None if text is None else parse(text) for text in plain], arrow_type(kind))


def _moment(text: str) -> dt.datetime:
    # Before Python 3.11, a fraction must have three or six digits.
    return dt.datetime.fromisoformat(text + "00" if "." in text else text)


def _value(text: str) -> str | None:
    return parse_partition(f"={text}")[1]
