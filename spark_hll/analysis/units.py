"""The units of time that the analyses take. The command lists them without importing Spark."""

from numbers import Integral
from typing import NamedTuple

HOURS_IN = {"hour": 1, "day": 24, "week": 7 * 24}
MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
UNITS = (*HOURS_IN, *MONTHS_IN)
# The time column then holds the numbers of the user's own periods.
OWN_PERIODS = "period"
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class _Default(str):
    """Equal to its text, but tells that the caller has not chosen it."""


USUAL_UNIT: str = _Default("day")


class Starts(NamedTuple):
    """The weekday on which weeks start, and the month in which years do. None leaves it open."""

    week: str | None = None
    year: int | None = None

    @classmethod
    def checked(cls, week_start: object, year_start: object) -> "Starts":
        """A weekday may be in any letter case, and cut to three letters."""
        name = week_start.lower() if isinstance(week_start, str) else ""
        week = next((day for day in WEEKDAYS if name in (day, day[:3])), None)
        if week is None and week_start is not None:
            raise ValueError(
                f"week_start must be the name of a weekday, such as 'sunday', not {week_start!r}"
            )
        if year_start is None:
            return cls(week)
        is_whole = isinstance(year_start, Integral) and not isinstance(year_start, bool)
        if not is_whole or year_start not in range(1, 13):
            raise ValueError(
                f"year_start must be the number of a month, from 1 to 12, not {year_start!r}"
            )
        return cls(week, int(str(year_start)))

    def or_else(self, other: "Starts") -> "Starts":
        return Starts(self.week or other.week, self.year or other.year)

    @property
    def or_usual(self) -> tuple[str, int]:
        return self.week or "monday", self.year or 1

    @property
    def first_weekday(self) -> int:
        """A day on which a week starts, in days since 1970-01-01, which was a Thursday."""
        return WEEKDAYS.index(self.or_usual[0]) - 3

    @property
    def first_month(self) -> int:
        """From 0."""
        return self.or_usual[1] - 1
