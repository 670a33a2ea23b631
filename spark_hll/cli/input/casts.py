"""Conversions that stop at a value which does not fit, where a cast would give NULL."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, DateType, NumericType, TimestampNTZType, TimestampType

from spark_hll.cli.errors import CommandError
from spark_hll.cli.input import times
from spark_hll.core.formats.registry import HEX_PREFIX
from spark_hll.spark.arguments import resolve
from spark_hll.spark.native_aggregates import format_name

# Spark 3.5 has try_cast only in SQL, so the value gets a name that needs no quoting.
_VALUE = "_spark_hll_value"
_TEXT = f"trim(CAST({_VALUE} AS string))"


def convert(
    df: DataFrame, name: str, to: str, date_format: str | None, epoch: str | None
) -> DataFrame:
    """Replace a column by its values as `to`. Blank text becomes NULL."""
    value, _, source = resolve(df, name)
    is_time = isinstance(source, DateType | TimestampType | TimestampNTZType)
    to_time = to in ("date", "timestamp")
    if to in ("string", source.simpleString()) or (is_time and to_time):
        return df.withColumn(name, value.cast(to))

    text = F.expr(_TEXT)
    if to_time:
        converted, fix = times.as_timestamp(text, date_format, epoch).cast(to), times.advice(text)
    else:
        converted, fix = _as_number(source, to), F.lit("mend it, or leave out --type")
    fault = F.lit(f"column {name!r} holds '"), text, F.lit(f"', which is no {to}: ")
    refusal = refuse(*fault, fix, F.lit("."))
    checked = F.when(text != "", F.coalesce(converted, refusal))
    return df.withColumn(_VALUE, value).withColumn(name, checked).drop(_VALUE)


def sketches_of_text(text: Column) -> Column:
    """Decode base64 or hex. Other text is kept as bytes, which are then found to be no sketch."""
    unbroken = F.regexp_replace(text, r"\s", "")
    spellings = {"hex": F.regexp_replace(unbroken, f"^{HEX_PREFIX}", ""), "base64": unbroken}
    decoded = [
        F.when(
            format_name(F.try_to_binary(F.substring(spelled, 1, 4), F.lit(code))).isNotNull(),
            F.try_to_binary(spelled, F.lit(code)),
        )
        for code, spelled in spellings.items()
    ]
    return F.when(unbroken != "", F.coalesce(*decoded, text.cast("binary")))


def text_of_sketches(sketch: Column) -> Column:
    """base64 on one line, which some versions of Spark would break as for mail."""
    return F.regexp_replace(F.base64(sketch), r"\s", "")


def refuse(*message: Column) -> Column:
    """A value that stops the job when Spark comes to need it, with a message for the user."""
    return F.raise_error(F.concat(F.lit(f"{CommandError.__name__}: "), *message))


def _as_number(source: DataType, to: str) -> Column:
    if isinstance(source, NumericType):
        # A cast rounds. The way back shows whether it did.
        there = f"try_cast({_VALUE} AS {to})"
        return F.expr(f"if(try_cast({there} AS {source.simpleString()}) = {_VALUE}, {there}, NULL)")
    # A spreadsheet writes 12 as 12.0.
    return F.expr(f"try_cast(regexp_replace({_TEXT}, '[.]0*$', '') AS {to})")
