"""Conversions that stop at a value which does not fit, where a cast would give NULL."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, DateType, NumericType, TimestampNTZType, TimestampType

from spark_hll.cli.errors import CommandError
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
        converted, fix = as_timestamp(text, date_format, epoch).cast(to), advice(text)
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


MICROSECONDS_IN = {"seconds": 1_000_000, "milliseconds": 1_000, "microseconds": 1}
_MONTHS = "january february march april may june july august september october november december"
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS.split()) + "|sept"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY = r"(\d\d?)(?:st|nd|rd|th)?"
_REST = r"(?:,? +|T|$)(.*)$"
# A cast alone would read a spreadsheet's day number, 45293, as a year.
_ISO = r"^\d{4}-\d\d?-\d\d?([ T]|$)"
# From each spelling to year-month-day, where the month may still be a name.
_SPELLINGS = {
    rf"^(\d{{4}})([/.])(\d\d?)\2(\d\d?){_REST}": "$1-$3-$4 $5",
    r"^((?:19|20)\d\d)(\d\d)(\d\d)[ T](\d\d)(\d\d)(\d\d)(Z|[+-]\d{4})?$": "$1-$2-$3 $4:$5:$6$7",
    rf"^((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0+$)?{_REST}": "$1-$2-$3 $4",
    rf"(?i)^{_WEEKDAY}{_DAY}\.?[ /-]?({_MONTH})\.?,?[ /-]?(\d{{4}}){_REST}": "$3-$2-$1 $4",
    rf"(?i)^{_WEEKDAY}({_MONTH})\.?[ /-]{_DAY},?[ /-](\d{{4}}){_REST}": "$3-$1-$2 $4",
}
_NUMBER = r"^[+-]?\d+(\.\d*)?([eE]\d\d?)?$"
# The years 1 and 9999, in microseconds since 1970.
_EARLIEST, _LATEST = -62_135_596_800_000_000, 253_402_300_799_999_999


def as_timestamp(text: Column, date_format: str | None, epoch: str | None) -> Column:
    """The time that each text spells, or NULL."""
    if date_format:
        spelled = F.try_to_timestamp(text, F.lit(date_format))
    else:
        spelled = F.when(text.rlike(_ISO), F.try_to_timestamp(text)).otherwise(_respelled(text))
    if not epoch:
        return spelled
    rough = text.cast("double") * MICROSECONDS_IN[epoch]
    exact = F.floor(text.cast("decimal(27, 6)") * MICROSECONDS_IN[epoch]).cast("long")
    counted = F.when(rough.between(_EARLIEST, _LATEST), F.timestamp_micros(exact))
    return F.when(text.rlike(_NUMBER), counted).otherwise(spelled)


def advice(text: Column) -> Column:
    """What to do about a text that gave no time. A long number hints at its unit by its size."""
    size = F.abs(text.cast("double"))
    unit = (
        F.when(size < 1e11, "seconds").when(size < 1e14, "milliseconds").otherwise("microseconds")
    )
    counted = F.concat(F.lit("for "), unit, F.lit(" since 1970, pass --epoch "), unit)
    spelled = "mend it, or pass its spelling as --date-format, such as d/M/yyyy or M/d/yyyy"
    return F.when(text.rlike(_NUMBER), F.when(size >= 1e8, counted).otherwise(spelled)).otherwise(
        spelled
    )


def _respelled(text: Column) -> Column:
    iso = F.coalesce(
        *(
            F.when(text.rlike(spelling), F.regexp_replace(text, spelling, ordered))
            for spelling, ordered in _SPELLINGS.items()
        )
    )
    for number, name in enumerate(_MONTHS.split(), start=1):
        iso = F.regexp_replace(iso, f"(?i)(?<=^\\d{{4}}-){name[:3]}[a-z]*", str(number))
    return F.try_to_timestamp(F.trim(iso))
