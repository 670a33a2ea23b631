"""Times as people save them. Only spellings with one meaning are read without a flag."""

from __future__ import annotations

from pyspark.sql import Column
from pyspark.sql import functions as F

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
