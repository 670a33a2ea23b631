"""The calendar: which period a time falls in, in the session's time zone, and when that starts.

Periods are numbered so that neighbours differ by one. All else counts in these numbers.
"""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass
from numbers import Integral

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.analysis.units import UNITS
from spark_hll.spark.arguments import as_column

Moment = dt.date | dt.datetime | str | Column

# Over 270 years of days, and far from overflowing a date.
MAX_PERIODS = 100_000
# The metadata in which a result's column tells plots of any unit but days.
UNIT_MARK = "spark_hll.unit"

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = {"day": 1, "week": 7}
# Day 0 was a Thursday.
_FIRST_MONDAY = -3
_HOUR = 3_600_000_000
_MICROSECONDS = {
    **{"microsecond": 1, "millisecond": 1_000, "second": 1_000_000, "minute": 60_000_000},
    **{"hour": _HOUR, "day": 24 * _HOUR, "week": 7 * 24 * _HOUR},
}
_DATE = T.DateType()


@dataclass(frozen=True)
class Calendar:
    """The periods of one unit, for times of one type."""

    unit: str
    kind: T.DataType = _DATE

    def __post_init__(self) -> None:
        check_unit(self.unit)

    def number(self, time: Column) -> Column:
        """The number of each time's period."""
        if self.unit == "hour" and isinstance(self.kind, T.TimestampType):
            return _floor(F.unix_micros(F.date_trunc("hour", time)), _HOUR)
        day = time.cast("date")
        if self.unit == "hour":
            return F.unix_date(day).cast("long") * 24 + F.hour(time)
        if self.unit in _DAYS:
            return _floor(F.unix_date(day) - _FIRST_MONDAY, _DAYS[self.unit])
        return _floor(F.year(day) * 12 + F.month(day) - 1, _MONTHS[self.unit])

    def start(self, number: Column) -> Column:
        """What names each period: a timestamp for hours, otherwise a date."""
        if self.unit == "hour" and isinstance(self.kind, T.TimestampType):
            # Whatever the zone's offset, one local hour starts within each hour of UTC.
            return F.date_trunc("hour", F.timestamp_micros((number + 1) * _HOUR - 1))
        if self.unit == "hour":
            midnight = F.date_from_unix_date(_floor(number, 24).cast("int")).cast("timestamp_ntz")
            return midnight + F.make_dt_interval(F.lit(0), F.pmod(number, F.lit(24)).cast("int"))
        if self.unit in _DAYS:
            return F.date_from_unix_date((number * _DAYS[self.unit] + _FIRST_MONDAY).cast("int"))
        months = number * _MONTHS[self.unit]
        return F.make_date(_floor(months, 12), F.pmod(months, F.lit(12)) + 1, F.lit(1))

    def first_moment(self, number: Column) -> Column:
        """`start`, in the type of the times."""
        return self.start(number).cast(self.kind)

    def is_start(self, time: Column) -> Column:
        """Whether each time is the first moment of its period."""
        return time == self.first_moment(self.number(time))

    def number_of(self, moment: Moment, name: str) -> Column:
        """The number of the period of a user's argument. Without a zone, it is in the session's."""
        if isinstance(moment, str):
            try:
                moment = dt.datetime.fromisoformat(moment.strip().replace("Z", "+00:00"))
            except ValueError:
                raise ValueError(
                    f"{name} must be a date such as 2024-01-31, or a time such as "
                    f"'2024-01-31 10:00:00', not {moment!r}"
                ) from None
        if isinstance(moment, dt.date):
            text = F.lit(moment.isoformat())
            moment = text.cast("timestamp") if getattr(moment, "tzinfo", None) else text
        elif not hasattr(moment, "cast"):
            raise TypeError(f"{name} must be a date, a datetime, text or a Column, not {moment!r}")
        return self.number(as_column(moment).cast(self.kind))

    def coarser(self, unit: str, name: str) -> Calendar:
        """The calendar of a unit whose periods are made of whole periods of this one."""
        check_unit(unit, name)
        if not is_made_of(unit, self.unit):
            fitting = ", ".join(one for one in UNITS if is_made_of(one, self.unit))
            raise ValueError(
                f"a {unit} is not made of whole {self.unit}s; with the unit {self.unit!r}, "
                f"{name} can be one of {fitting}"
            )
        return Calendar(unit, self.kind)

    def last_whole(self, time: Column) -> Column:
        """Aggregate: the number of the last period that a table has all the days of.

        A table whose times all start a month holds whole months, and so for each unit.
        """
        last = F.max(time)
        if self.unit in ("hour", "day"):
            return self.number(last)

        def last_within(rows: Calendar) -> Column:
            return self.number(rows.start(rows.number(last) + 1)) - 1

        result = last_within(Calendar("day", self.kind))
        for rows in (Calendar(one, self.kind) for one in UNITS[2:] if is_made_of(self.unit, one)):
            result = F.when(F.bool_and(rows.is_start(time)), last_within(rows)).otherwise(result)
        return result


@dataclass(frozen=True)
class Windows:
    """Windows of any length on the local clock, such as 15 minutes or 2 weeks."""

    microseconds: int
    months: int

    @classmethod
    def parse(cls, text: str) -> Windows:
        """Read a duration as Spark spells them."""
        part = rf"([+-]?)\s*(\d+\.?\d*|\.\d+)\s*({'|'.join([*_MICROSECONDS, *_MONTHS])})s?\s*"
        spelled = text.strip().lower().removeprefix("interval").strip()
        parts = re.findall(part, spelled) if re.fullmatch(f"(?:{part})+", spelled[:200]) else []
        microseconds, months = (
            round(sum(float(sign + count) * sizes.get(unit, 0) for sign, count, unit in parts))
            for sizes in (_MICROSECONDS, _MONTHS)
        )
        if not (microseconds == 0 < months <= 1200 or months == 0 < microseconds < 2**53):
            raise ValueError(
                f"{text!r} is no window: write a length such as '15 minutes', '1 hour', '1 day', "
                "'1 week' or '1 month'"
            )
        return cls(microseconds, months)

    def edges(self, time: Column) -> tuple[Column, Column]:
        """The start and the end of each timestamp's window."""
        if self.months:
            months = Calendar("month", T.TimestampType())
            first = _floor(months.number(time), self.months) * self.months
            return months.first_moment(first), months.first_moment(first + self.months)
        length = self.microseconds
        if length == _HOUR:
            hours = Calendar("hour", T.TimestampType())
            return F.date_trunc("hour", time), hours.start(hours.number(time) + 1)
        clock = F.unix_micros(F.from_utc_timestamp(time, F.current_timezone()))
        origin = 0 if length % _MICROSECONDS["week"] else _FIRST_MONDAY * _MICROSECONDS["day"]
        elapsed = F.pmod(clock - origin, F.lit(length))
        if _HOUR % length == 0:  # An hour that the clock repeats has these windows twice.
            start = F.unix_micros(time) - elapsed
            return F.timestamp_micros(start), F.timestamp_micros(start + length)
        return _on_clock(clock - elapsed), _on_clock(clock - elapsed + length)

    def start_from_1970(self, time: Column) -> Column:
        """The start of Spark's own `window`, which counts from 1970 in UTC."""
        instant = F.unix_micros(time)
        return F.timestamp_micros(instant - F.pmod(instant, F.lit(self.microseconds)))


def check_unit(unit: object, name: str = "unit") -> None:
    """Refuse what is no unit."""
    if unit not in UNITS:
        raise ValueError(f"{name} must be one of {', '.join(UNITS)}, not {unit!r}")


def check_periods(count: object, name: str, least: int) -> int:
    """Return a number of periods as an int, or say why it is none."""
    whole = isinstance(count, Integral) and not isinstance(count, bool)
    if not whole or not least <= (number := int(count)) <= MAX_PERIODS:  # type: ignore[call-overload]
        raise ValueError(
            f"{name} must be a whole number from {least} to {MAX_PERIODS}, not {count!r}"
        )
    return int(number)


def is_made_of(unit: str, part: str) -> bool:
    """Whether each period of a unit consists of whole periods of another."""
    return unit == part or (UNITS.index(part) < UNITS.index(unit) and part != "week")


def _floor(number: Column, divisor: int) -> Column:
    """Whole division, rounded down also before 1970, and exact for any bigint."""
    whole = number.cast("long")
    if divisor == 1:  # Days are the usual unit, and each operator costs calls to the JVM.
        return whole
    return F.call_function("div", whole - F.pmod(whole, F.lit(divisor)), F.lit(divisor))


def _on_clock(microseconds: Column) -> Column:
    """The first instant at which the local clock shows this, or would have."""
    return F.to_utc_timestamp(F.timestamp_micros(microseconds), F.current_timezone())
