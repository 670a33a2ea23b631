"""Hive partition columns, with the types and values that Spark gives them."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.spark.scans.schemas import arrow_type
from spark_hll.spark.sessions import setting
from spark_hll.workers.parquet.scan import File

_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_DATE = r"\d{4}-\d\d-\d\d"


class Partitions(NamedTuple):
    """The partition columns, and their values with a row for each file."""

    fields: list[T.StructField]
    values: dict[str, pa.Array]


def discover(spark: SparkSession, files: Sequence[File]) -> Partitions:
    """Read the partition columns from the files' folders."""
    folders = {file.partition: file.path for file in files}
    names = [_unescaped(folder.partition("=")[0]) for folder in files[0].partition]
    for partition, path in folders.items():
        own = [_unescaped(folder.partition("=")[0]).lower() for folder in partition]
        if own != [name.lower() for name in names]:
            raise ValueError(
                f"{files[0].path} and {path} do not have the same partition columns; sketch "
                "them apart and merge the results"
            )
    numbers = {partition: number for number, partition in enumerate(folders)}
    rows = pa.array([numbers[file.partition] for file in files])
    partitions = Partitions([], {})
    for index, name in enumerate(names):
        texts = [partition[index].partition("=")[2] for partition in folders]
        kind = _column_type(spark, texts)
        partitions.fields.append(T.StructField(name, kind))
        partitions.values[name] = _values(spark, texts, kind).take(rows)
    return partitions


def _column_type(spark: SparkSession, texts: list[str]) -> T.DataType:
    """Spark's rule: the narrowest type that holds every value without loss, or else string."""
    if setting(spark, "spark.sql.sources.partitionColumnTypeInference.enabled") == "false":
        return T.StringType()
    present = set(texts) - {_NULL}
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
        without_zone = setting(spark, "spark.sql.timestampType") == "TIMESTAMP_NTZ"
        return T.TimestampNTZType() if without_zone else T.TimestampType()
    if kinds == {"time"} and setting(spark, "spark.sql.timeType.enabled") == "true":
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
        if moment := re.fullmatch(rf"({_DATE} )?(\d\d:\d\d:\d\d)(\.\d)?", _unescaped(text)):
            dt.datetime.fromisoformat((moment[1] or "1970-01-01 ") + moment[2])
            return "timestamp" if moment[1] else "time"
    except ValueError:
        pass
    return "string"


def _values(spark: SparkSession, texts: list[str], kind: T.DataType) -> pa.Array:
    plain = [None if text == _NULL else _unescaped(text) for text in texts]
    if isinstance(kind, T.TimestampType):
        # Only Spark knows all the ways to write its session's time zone.
        micros = F.unix_micros(F.col("text").cast("timestamp"))
        found = spark.createDataFrame([(text,) for text in set(plain)], "text string")
        instants = {row[0]: row[1] for row in found.select("text", micros).collect()}
        return pa.array([instants[text] for text in plain], pa.int64()).cast(arrow_type(kind))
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


def _unescaped(text: str) -> str:
    """Spark escapes single characters, not UTF-8 bytes."""
    return unquote(text, encoding="latin-1")
