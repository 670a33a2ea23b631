"""Hive partition columns, with the types and values that Spark gives them."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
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
# Only Java parses these as numbers or dates: with spaces, hexadecimal, or before the year 1.
_JAVA_ONLY = re.compile(
    rf"\s+{_NUMBER}\s*|{_NUMBER}\s+|[+-]?0[xX].*[pP].*|(0000|[+-]\d+)-\d\d-\d\d.*"
)
_LEGACY_DATE = re.compile(r"\d+-\d+-\d+.*")


class Partitions(NamedTuple):
    """The partition columns, the files in order, and whether Spark is sure to infer the same."""

    fields: list[T.StructField]
    files: Files
    certain: bool


def discover(spark: SparkSession, roots: Sequence[Root], settings: Settings) -> Partitions:
    """Read the partition columns from the names of the files' folders."""
    _refuse_mixed_tables(roots)
    stores = {entry.file.path: root.store for root in roots for entry in root.listed}
    listed = sorted((entry for root in roots for entry in root.listed), key=lambda e: e.file.path)
    example_files = {entry.partition: entry.file.path for entry in listed}
    names = _column_names(example_files, settings)
    # An empty file is not read, but its folder counts for the types.
    nonempty = [entry for entry in listed if entry.file.size]
    numbers = {partition: number for number, partition in enumerate(example_files)}
    partition_of_file = pa.array([numbers[entry.partition] for entry in nonempty], pa.int64())
    is_lenient = settings.word("legacy.timeParserPolicy", "") == "LEGACY"
    fields, values, certain = [], {}, True
    for level, name in enumerate(names):
        texts = [partition[level].partition("=")[2] for partition in example_files]
        dtype = _column_type(texts, settings)
        fields.append(T.StructField(name, dtype))
        values[name] = _parse_values(spark, texts, dtype).take(partition_of_file)
        for text in set(texts):
            lenient = is_lenient and _LEGACY_DATE.fullmatch(text) and _type_name(text) != "date"
            certain &= not (lenient or _JAVA_ONLY.fullmatch(text))
    files = [File(stores[e.file.path], e.file.path, e.file.size, names) for e in nonempty]
    return Partitions(fields, Files(files, values), certain)


def _refuse_mixed_tables(roots: Sequence[Root]) -> None:
    for root in roots:
        if len(bases := sorted({entry.base for entry in root.listed})) > 1:
            raise ValueError(
                f"{bases[0]} and {bases[1]} look like two tables, which Spark would refuse too; "
                "move one away, or list the folders to read"
            )


def _column_names(example_files: dict[tuple[str, ...], str], settings: Settings) -> tuple[str, ...]:
    """The names that all partitions must share. Each partition has one file, for the error."""
    names_by_file = {
        path: tuple(parse_partition(folder)[0] for folder in partition)
        for partition, path in example_files.items()
    }
    first_path, expected = next(iter(names_by_file.items()))
    for path, names in names_by_file.items():
        if list(map(settings.fold, names)) != list(map(settings.fold, expected)):
            raise ValueError(
                f"{first_path} and {path} do not have the same partition columns; sketch them "
                "separately and merge the results"
            )
    return expected


def _column_type(texts: list[str], settings: Settings) -> T.DataType:
    """Spark's rule: the narrowest type that holds every value without loss, or else string."""
    if not settings.is_on("sources.partitionColumnTypeInference.enabled", True):
        return T.StringType()
    present = set(texts) - {NULL_PARTITION}
    type_names = set(map(_type_name, present))
    if not type_names:
        return T.NullType()
    if type_names <= {"int", "long"}:
        return T.LongType() if "long" in type_names else T.IntegerType()
    if type_names <= {"int", "long", "decimal"}:
        digits = [Decimal(text).adjusted() + 1 for text in present if _type_name(text) == "decimal"]
        return T.DecimalType(
            max(*digits, 10 * ("int" in type_names), 20 * ("long" in type_names)), 0
        )
    if type_names <= {"int", "double"}:
        return T.DoubleType()
    if type_names == {"date"}:
        return T.DateType()
    if type_names <= {"date", "timestamp"}:
        without_zone = settings.word("timestampType", "") == "TIMESTAMP_NTZ"
        return T.TimestampNTZType() if without_zone else T.TimestampType()
    if type_names == {"time"} and settings.is_on("timeType.enabled"):
        return T.TimeType()
    return T.StringType()


def _type_name(text: str) -> str:
    """The first type that Spark can parse one value as."""
    if re.fullmatch(r"[+-]?\d+", text) and -(2**63) <= int(text) < 2**63:
        return "int" if -(2**31) <= int(text) < 2**31 else "long"
    if re.fullmatch(_NUMBER, text):
        number = Decimal(text)
        if int(number.as_tuple().exponent) >= 0 and number.adjusted() < 38:
            return "decimal"
    # Java also reads 1d and 2f as numbers.
    if re.fullmatch(rf"{_NUMBER}[dDfF]?|[+-]?(NaN|Infinity)", text):
        return "double"
    with suppress(ValueError):  # The text looks like a date or a time, but is none.
        if re.fullmatch(_DATE, text) and dt.date.fromisoformat(text):
            return "date"
        if match := re.fullmatch(rf"({_DATE} )?(\d\d:\d\d:\d\d)(\.\d)?", _unescaped(text) or ""):
            dt.datetime.fromisoformat((match[1] or "1970-01-01 ") + match[2])
            return "timestamp" if match[1] else "time"
    return "string"


def _parse_values(spark: SparkSession, texts: list[str], dtype: T.DataType) -> pa.Array:
    values = list(map(_unescaped, texts))
    if isinstance(dtype, T.TimestampType):
        return jvm_timezones.instants(spark, values)
    parsers: dict[str, Callable[[str], object]] = {
        "integer": int,
        "long": int,
        "decimal": Decimal,
        "double": lambda text: float(text.rstrip("dDfF")),
        "date": dt.date.fromisoformat,
        "time": lambda text: _parse_timestamp(f"1970-01-01 {text}").time(),
        "timestamp_ntz": _parse_timestamp,
    }
    parse = parsers.get(dtype.typeName(), str)
    return pa.array([None if text is None else parse(text) for text in values], arrow_type(dtype))


def _parse_timestamp(text: str) -> dt.datetime:
    # Before Python 3.11, a fraction must have three or six digits.
    return dt.datetime.fromisoformat(text + "00" if "." in text else text)


def _unescaped(text: str) -> str | None:
    return parse_partition(f"={text}")[1]
