"""Dates and truncated times in a time zone, by the rules of `java.time`, which are Spark's.

Instants and wall-clock times are both in seconds since 1970 here.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spark_hll.core.arrays import Ints
from spark_hll.core.arrow_buffers import fixed_values, nulls

INSTANT, WALL_TIME = pa.timestamp("us", "UTC"), pa.timestamp("us")
# The calendar, and so every rule for summer time, repeats after this many years.
CYCLE_YEARS = 400

_DAY, _MICROS = 86_400, 1_000_000
_CYCLE = 146_097 * _DAY
_MICROS_IN = {"microsecond": 1, "millisecond": 1000, "second": _MICROS}
_SECONDS_IN = {"minute": 60, "hour": 3600, "day": _DAY}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
UNITS = (*_MICROS_IN, *_SECONDS_IN, "week", *_MONTHS_IN)


class Zone(NamedTuple):
    """A zone's clock changes. `offsets[i]` holds up to `changes[i]`, and the last one after them.

    From `cycle_start` on, the changes repeat, and a little over one cycle of them is listed.
    """

    changes: Ints
    offsets: Ints
    cycle_start: int

    def offsets_at(self, instants: Ints) -> Ints:
        """How far the clocks are ahead of UTC."""
        periods = _periods(self.changes, instants - self._past_cycles(instants))
        return np.asarray(self.offsets.take(periods))

    def instants(self, wall: Ints, *, first_after_gap: bool = False) -> Ints:
        """The instants of wall-clock times. A skipped or repeated time has the earlier offset.

        With `first_after_gap`, a skipped time gives the moment of the change instead.
        """
        cycles = self._past_cycles(wall)
        ends = self.changes + np.maximum(self.offsets[:-1], self.offsets[1:])
        periods = _periods(ends, wall - cycles)
        instants: Ints = wall - self.offsets.take(periods)
        if first_after_gap:
            next_change = np.append(self.changes, 1 << 62).take(periods) + cycles
            return np.asarray(np.minimum(instants, next_change))
        return instants

    def _past_cycles(self, seconds: Ints) -> Ints:
        if seconds.max(initial=0) < self.cycle_start + _CYCLE:
            return np.zeros(1, np.int64)
        return np.maximum((seconds - self.cycle_start) // _CYCLE, 0) * _CYCLE


UTC = Zone(np.zeros(0, np.int64), np.zeros(1, np.int64), 0)


def to_date(timestamps: pa.Array, zone: Zone) -> pa.Array:
    """`CAST(… AS date)`. Timestamps without a zone take `UTC`."""
    seconds = _ticks(timestamps) // _MICROS
    seconds += zone.offsets_at(seconds)
    return _like(timestamps, (seconds // _DAY).astype(np.int32), pa.date32())


def to_wall_time(timestamps: pa.Array, zone: Zone) -> pa.Array:
    """`CAST(timestamp AS timestamp_ntz)`."""
    micros = _ticks(timestamps)
    return _like(timestamps, micros + zone.offsets_at(micros // _MICROS) * _MICROS, WALL_TIME)


def to_instant(times: pa.Array, zone: Zone) -> pa.Array:
    """`CAST(… AS timestamp)`, of dates or of timestamps without a zone."""
    seconds, fraction = np.divmod(_ticks(times.cast(WALL_TIME)), _MICROS)
    instants = zone.instants(seconds, first_after_gap=pa.types.is_date(times.type))
    return _like(times, instants * _MICROS + fraction, INSTANT)


def truncate(timestamps: pa.Array, unit: str, zone: Zone, keeps_offset: bool) -> pa.Array:
    """`date_trunc`, to one of `UNITS`.

    If a clock change repeats the start of the period, the result keeps the input's UTC offset.
    For a week or more, it does so only with `keeps_offset`, and otherwise is the earlier start.
    """
    if unit in _MICROS_IN:
        return _like(timestamps, _floor(_ticks(timestamps), _MICROS_IN[unit]), INSTANT)
    seconds = _ticks(timestamps) // _MICROS
    offsets, is_short = zone.offsets_at(seconds), unit in _SECONDS_IN
    seconds += offsets
    wall = _floor(seconds, _SECONDS_IN[unit]) if is_short else _first_day(seconds, unit)
    starts = wall - offsets
    unsure = (zone.offsets_at(starts) != offsets) | (not is_short and not keeps_offset)
    if unsure.any():
        rows = np.broadcast_to(unsure, len(starts))
        starts[rows] = zone.instants(wall[rows], first_after_gap=not is_short)
    return _like(timestamps, starts * _MICROS, INSTANT)


def _first_day(wall: Ints, unit: str) -> Ints:
    """The midnight at which each time's week, month, quarter or year began."""
    days = wall // _DAY
    if unit == "week":
        return _DAY * (_floor(days + 3, 7) - 3)  # 1970 began three days after a Monday.
    months = _floor(days.view("M8[D]").astype("M8[M]").view(np.int64), _MONTHS_IN[unit])
    return _DAY * months.view("M8[M]").astype("M8[D]").view(np.int64)


def _periods(ends: Ints, seconds: Ints) -> Ints:
    """For each time, the number of `ends` at or before it; a single number if all are equal."""
    if not len(ends) or not len(seconds):
        return np.zeros(1, np.int64)
    first, last = np.searchsorted(ends, [seconds.min(), seconds.max()], "right")
    if first == last:
        return np.array([first])
    return np.asarray(first + np.searchsorted(ends[first:last], seconds, "right"))


def _floor(values: Ints, step: int) -> Ints:
    return values // step * step


def _ticks(timestamps: pa.Array) -> Ints:
    return fixed_values(timestamps.view(pa.int64()).fill_null(0), np.int64)


def _like(original: pa.Array, ticks: np.ndarray, dtype: pa.DataType) -> pa.Array:
    return pa.array(ticks, mask=nulls(original) if original.null_count else None).view(dtype)
