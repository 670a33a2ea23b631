"""Warn of times that would give a wrong result which looks right."""

import datetime as dt
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from spark_hll.analysis.periods import Calendar, Windows
from spark_hll.analysis.units import HOURS_IN, MONTHS_IN, OWN_PERIODS, UNITS
from spark_hll.spark.arguments import Resolved, warn
from spark_hll.spark.description import Cut, session_zone, zone_differences
from spark_hll.workers.arrow_batches import Batches, record_batch
from spark_hll.workers.import_cache import as_task

_DAY = np.timedelta64(1, "D")
_MONDAY = np.datetime64("1969-12-29")
# Zones that agree today often differed long ago, which is no reason to warn.
_RECENT_YEAR = 2018
# The last few days stand apart after a gap of this many usual ones, and of at least this many days.
_USUAL_GAPS, _GAP_DAYS, _FEW_DAYS = 10, 30, 3


def warn_of_rows(cut: Cut, name: str, calendar: Calendar) -> bool:
    """`warn_of_units`, and the same for rows whose weeks or years start at other times."""
    unit, starts = calendar.unit, calendar.starts
    if warn_of_units(cut.units, name, unit):
        return True
    stored: Sequence[object] = []
    if unit == "week" and "week" in cut.units:
        option, stored = "week_start", sorted(cut.week_starts - {starts.or_usual[0]})
    elif months := max((MONTHS_IN.get(rows, 0) for rows in cut.units), default=0):
        option, known = "year_start", sorted(map(int, filter(str.isdigit, cut.year_starts)))
        stored = [month for month in known if (month - 1 - starts.first_month) % months]
    if stored:
        warn(
            f"rows of {name!r} were cut with {option}={stored[0]!r}, but the periods start at "
            f"other times, and a row counts only in the {unit} in which it starts; use one "
            f"{option} for all, or sketch the events by day"
        )
    return bool(stored)


def warn_of_units(row_units: Collection[str], name: str, unit: str) -> bool:
    """Warn if a row can span several periods, and return whether it can."""
    rows = next((rows for rows in sorted(row_units) if not _lies_in_one(rows, unit)), None)
    if rows is None:
        return False
    kind = rows if rows in UNITS else f"{rows} window"
    advice = f"pass unit={rows!r} (--unit {rows}), or " if rows in UNITS else ""
    warn(
        f"every time in {name!r} starts a {kind}, but the periods are counted in {unit}s, and a "
        f"row counts only in the {unit} in which it starts; if the rows are whole {kind}s, "
        f"{advice}sketch the events by {'hour' if unit == 'hour' else 'day'}"
    )
    return True


def warn_of_zones(spark: SparkSession, cut: Cut, time: Resolved, unit: str) -> None:
    """Dates mean the same in any session. Hours fit the days of most other zones."""
    is_instant = isinstance(time.type, T.TimestampType)
    zones = sorted(cut.zones)
    session = [session_zone(spark)] if is_instant and zones else []
    seems_hourly = unit == "hour" or re.search("hour|minute", time.name.lower())
    lengths = [_length(rows) for rows in cut.units or ["hour" if seems_hourly else "day"]]
    are_hours = is_instant and all(one and not one.months for one in lengths)
    seconds = [one.microseconds // 10**6 or 1 for one in lengths if one and are_hours] or [86_400]
    for first, second in pairwise([*zones, *session]):
        differences = zone_differences(spark, first, second, _RECENT_YEAR)
        if not any(difference % length for difference in differences for length in seconds):
            continue
        if [second] == session:
            warn(
                f"the times in {time.name!r} were cut in the time zone {first}, but the periods "
                f"are counted in {second}, so rows fall into the wrong ones; set "
                f"spark.sql.session.timeZone to {first}"
            )
        else:
            warn(
                f"the times in {time.name!r} were cut in two time zones, {first} and {second}, "
                "whose days differ; build all the sketches in one"
            )
        return


def warn_of_skipped_numbers(rows: DataFrame, name: str) -> None:
    """In one job, look for the jumps in numbers such as 202452 and 202501."""
    numbers = np.unique(_distinct_numbers(rows, F.col("label").cast("long")))
    gaps = np.diff(numbers)
    if len(gaps) > 1 and gaps.max() > max(_GAP_DAYS, _USUAL_GAPS * _usual(gaps)):
        before, after = numbers[gaps.argmax() :][:2]
        warn(
            f"the periods in {name!r} jump from {before} to {after}, and every number in between "
            "counts as an empty period; number them without gaps, as with F.dense_rank"
        )


def days_of(rows: DataFrame) -> tuple[np.ndarray, bool]:
    """In one job, the sorted days of the column `label`, and whether all times are midnights."""
    time = F.col("label")
    day = time.cast("date")
    values = _distinct_numbers(rows, F.unix_date(day).cast("long") * 2 + (time != day).cast("long"))
    return np.unique(values >> 1).astype("M8[D]"), not (values & 1).any()


def seeming_units(days: np.ndarray) -> list[str]:
    """The unit of which these days seem to be the starts, if any."""
    if len(days) < 2:
        return []
    if (days == days.astype("M8[M]")).all():
        return ["month"]
    weekdays = np.unique((days - _MONDAY) // _DAY % 7)
    return ["week"] if len(weekdays) == 1 and (len(days) > 2 or weekdays[0] == 0) else []


def warn_of_a_wrong_clock(days: np.ndarray, name: str, unit: str) -> None:
    """Every period up to the last time counts as finished."""
    # Some zone is a day ahead of this machine.
    past = days[days <= np.datetime64(dt.date.today()) + _DAY]
    real = past[: _days_before_the_last_gap(past, unit)]
    if len(real) == len(days):
        return
    cause = "lies in the future" if len(past) < len(days) else "stands far apart from the rest"
    last = real[-1] if len(real) else dt.date.today()
    warn(
        f"the last time in {name!r}, {days[-1]}, {cause}, and every period up to it counts as "
        f"finished; give the last day of the data, as in until='{last}' (--until {last})"
    )


def _days_before_the_last_gap(days: np.ndarray, unit: str) -> int:
    if len(days) < 3:
        return len(days)
    gaps = np.diff(days) // _DAY
    unit_days = 30 * MONTHS_IN[unit] if unit in MONTHS_IN else HOURS_IN[unit] // 24
    before = np.arange(1, len(days))
    is_near_the_end = len(days) - before <= np.minimum(max(_FEW_DAYS, len(days) // 10), before - 1)
    is_long = gaps > max(_GAP_DAYS, _USUAL_GAPS * max(_usual(gaps), unit_days))
    return int(before[is_near_the_end & is_long].min(initial=len(days)))


def _lies_in_one(rows: str, unit: str) -> bool:
    if unit == OWN_PERIODS or not (length := _length(rows)):
        return True
    if length.months:
        return unit in MONTHS_IN and MONTHS_IN[unit] % length.months == 0
    period = Windows.parse(f"1 {unit if unit in HOURS_IN else 'day'}")
    return period.microseconds % length.microseconds == 0


def _length(unit: str) -> Windows | None:
    """None for a unit that another program, or a later version, has noted."""
    with suppress(ValueError):
        return Windows.parse(f"1 {unit}" if unit.isalpha() else unit)
    return None


def _usual(gaps: np.ndarray) -> int:
    return int(np.sort(gaps)[(len(gaps) - 1) // 2])


def _distinct_numbers(rows: DataFrame, number: Column) -> np.ndarray:
    """Those of each partition. An aggregate would take a second job, for its shuffle."""
    found = rows.select(number.alias("_0")).mapInArrow(as_task(_distinct), "_0 long").collect()
    return np.array([row[0] for row in found], np.int64)


def _distinct(batches: Batches) -> Iterator[pa.RecordBatch]:
    seen = [batch.column(0).unique() for batch in batches]
    yield record_batch([pa.chunked_array(seen, pa.int64()).unique()])
