"""Convert input columns to their types. Where a cast would give NULL, these stop the job."""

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

_MONTHS = "january february march april may june july august september october november december"
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS.split()) + "|sept"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY = r"(\d\d?)(?:st|nd|rd|th)?"
_REST = r"(?:,? +|T|$)(.*)$"
# A cast alone would read a spreadsheet's day number, 45293, as a year.
_ISO = r"^\d{4}-\d\d?-\d\d?([ T]|$)"
# Each unambiguous date format, and its rewrite to year-month-day. The month may still be a name.
_DATE_FORMATS = {
    rf"^(\d{{4}})([/.])(\d\d?)\2(\d\d?){_REST}": "$1-$3-$4 $5",
    r"^((?:19|20)\d\d)(\d\d)(\d\d)[ T](\d\d)(\d\d)(\d\d)(Z|[+-]\d{4})?$": "$1-$2-$3 $4:$5:$6$7",
    rf"^((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0+$)?{_REST}": "$1-$2-$3 $4",
    rf"(?i)^{_WEEKDAY}{_DAY}\.?[ /-]?({_MONTH})\.?,?[ /-]?(\d{{4}}){_REST}": "$3-$2-$1 $4",
    rf"(?i)^{_WEEKDAY}({_MONTH})\.?[ /-]{_DAY},?[ /-](\d{{4}}){_REST}": "$3-$1-$2 $4",
}
_NUMBER = r"^[+-]?\d+(\.\d*)?([eE]\d\d?)?$"
_MICROSECONDS_IN = {"seconds": 1_000_000, "milliseconds": 1_000, "microseconds": 1}
# The years 1 and 9999, in microseconds since 1970.
_EARLIEST, _LATEST = -62_135_596_800_000_000, 253_402_300_799_999_999


def convert(
    df: DataFrame, name: str, to: str, date_format: str | None, epoch: str | None
) -> DataFrame:
    """Convert a column to the type `to`. A blank string becomes NULL."""
    value, _, source = resolve(df, name)
    is_time = isinstance(source, DateType | TimestampType | TimestampNTZType)
    to_time = to in ("date", "timestamp")
    if to in ("string", source.simpleString()) or (is_time and to_time):
        return df.withColumn(name, value.cast(to))

    text = F.expr(_TEXT)
    if to_time:
        converted, advice = _as_timestamp(text, date_format, epoch).cast(to), _time_advice(text)
    else:
        converted, advice = _as_number(source, to), F.lit("fix it, or leave out --type")
    cause = F.lit(f"column {name!r} holds '"), text, F.lit(f"', which is not a {to}: ")
    checked = F.when(text != "", F.coalesce(converted, command_error(*cause, advice, F.lit("."))))
    return df.withColumn(_VALUE, value).withColumn(name, checked).drop(_VALUE)


def decode_sketches(text: Column) -> Column:
    """Decode hex or base64. Other text is cast to bytes, and then fails as a damaged sketch."""
    joined = F.regexp_replace(text, r"\s", "")
    candidates = {"hex": F.regexp_replace(joined, f"^{HEX_PREFIX}", ""), "base64": joined}
    decoded = []
    for encoding, encoded in candidates.items():
        start = F.try_to_binary(F.substring(encoded, 1, 4), F.lit(encoding))
        is_sketch = format_name(start).isNotNull()
        decoded.append(F.when(is_sketch, F.try_to_binary(encoded, F.lit(encoding))))
    return F.when(joined != "", F.coalesce(*decoded, text.cast("binary")))


def command_error(*message: Column) -> Column:
    """An expression that stops the job when it is evaluated, with a message for the user."""
    return F.raise_error(F.concat(F.lit(f"{CommandError.__name__}: "), *message))


def _as_number(source: DataType, to: str) -> Column:
    if isinstance(source, NumericType):
        # A cast may round. Casting back shows whether it did.
        cast = f"try_cast({_VALUE} AS {to})"
        return F.expr(f"if(try_cast({cast} AS {source.simpleString()}) = {_VALUE}, {cast}, NULL)")
    # A spreadsheet writes 12 as 12.0.
    return F.expr(f"try_cast(regexp_replace({_TEXT}, '[.]0*$', '') AS {to})")


def _as_timestamp(text: Column, date_format: str | None, epoch: str | None) -> Column:
    if date_format:
        parsed = F.try_to_timestamp(text, F.lit(date_format))
    else:
        parsed = F.try_to_timestamp(F.when(text.rlike(_ISO), text).otherwise(_as_iso(text)))
    if not epoch:
        return parsed
    rough = text.cast("double") * _MICROSECONDS_IN[epoch]
    exact = F.floor(text.cast("decimal(27, 6)") * _MICROSECONDS_IN[epoch]).cast("long")
    since_1970 = F.when(rough.between(_EARLIEST, _LATEST), F.timestamp_micros(exact))
    return F.when(text.rlike(_NUMBER), since_1970).otherwise(parsed)


def _as_iso(text: Column) -> Column:
    rewrites = [
        F.when(text.rlike(pattern), F.regexp_replace(text, pattern, replacement))
        for pattern, replacement in _DATE_FORMATS.items()
    ]
    iso = F.coalesce(*rewrites)
    for number, name in enumerate(_MONTHS.split(), start=1):
        iso = F.regexp_replace(iso, f"(?i)(?<=^\\d{{4}}-){name[:3]}[a-z]*", str(number))
    return F.trim(iso)


def _time_advice(text: Column) -> Column:
    """Which flag would read this text. The size of a large number suggests its unit."""
    size = F.when(text.rlike(_NUMBER), F.abs(text.cast("double")))
    unit = F.when(size < 1e11, "seconds").when(size < 1e14, "milliseconds")
    unit = unit.otherwise("microseconds")
    use_epoch = F.concat(F.lit("for "), unit, F.lit(" since 1970, pass --epoch "), unit)
    use_format = "fix it, or pass its format as --date-format, such as d/M/yyyy or M/d/yyyy"
    return F.when(size >= 1e8, use_epoch).otherwise(use_format)
