"""A run's time column in seconds, from numbers in some unit, dates or times of day."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from dira_plant.reading.cells import DAY, TIME_OF_DAY, iso_date, time_of_day
from dira_plant.reading.fields import shown
from dira_plant.reading.logs.columns import words_of
from dira_plant.reading.logs.options import SECONDS
from dira_protocol import InputError
from dira_protocol.arrays import Floats, Ints

_UNITS = SECONDS | {
    **dict.fromkeys(["secs", "second", "sek"], 1.0),
    **dict.fromkeys(["millisecond", "milliseconds", "msecs", "millisec"], 1e-3),
    **{"microseconds": 1e-6, "nanoseconds": 1e-9, "nanos": 1e-9},
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], float(DAY)),
}
_CLOCK_UNITS = {"mm:ss": 1.0, "h:mm": 60.0}  # of the last part of a time such as 12:30
_COUNTS = r"(steps?|samples?|index|ticks?|\brows?|count(er)?|number|\b(k|n|no|nr|id)|^)$"
_EPOCHS = 1e-3, 1e-6, 1e-9  # the other units that Unix times come in
_UNIX_TIMES = 1e9, 4e9  # seconds, from 2001 to 2096
_SPREADSHEET_DAYS = 36_526, 73_051  # from 2000 to 2100
_ASK = "give its unit, as in --time-unit ms, or --time-unit 0.1s if it counts periods"

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE_PART = re.compile(rf"\d+|{_MONTHS}", re.I | re.A)
_ZONE = re.compile(r"([+-])(\d\d):?(\d\d)?\b")
_ORDERS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y%m%d"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d", "%d %b", "%d %m", "%m %d"),
)


def unit_in(text: str) -> float:
    """The seconds in a unit such as "min" or "20ms"."""
    parts = re.fullmatch(r"(\d*\.?\d+(?:e-?\d)?)? ?(\w+)", text.strip().lower())
    if not parts or parts[2] not in _UNITS or not float(parts[1] or 1):
        raise InputError(f"{shown(text)} is no unit of time; give s, ms, min, h or such as 0.1s")
    return float(parts[1] or 1) * _UNITS[parts[2]]


def stated_unit(headings: Sequence[str]) -> float | None:
    """From a column's name, or from the row of units below it."""
    for heading in reversed(headings):
        for form, unit in _CLOCK_UNITS.items():
            if form in heading.lower():
                return unit
        words = re.sub(r"\bof (the )?\w+|\bsince\b.*", "", words_of(heading))  # "seconds of day"
        if named := [word for word in words.split() if word in _UNITS]:
            count = re.search(rf"([(\[]?)(?<![^\W_])(\d*\.?\d+)[ _]?{named[-1]}", heading, re.I)
            if count and not count[1]:  # unlike "(10 ms)", it may be a period or a title's
                raise InputError(f"{shown(heading)} leaves the unit of time in doubt; {_ASK}")
            return _UNITS[named[-1]] * (float(count[2]) if count else 1)
    return None


def bare_unit(times: Floats, headings: Sequence[str]) -> float:
    """Seconds, for numbers with no unit, unless their name or their size speaks against it."""
    first = times[0]
    for unit in _EPOCHS:
        if _UNIX_TIMES[0] < first * unit < _UNIX_TIMES[1]:
            return unit
    if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and np.ptp(times) < 100:
        raise InputError(f"{first:g} may be seconds, or a spreadsheet's days; {_ASK}")
    if first > _UNIX_TIMES[1]:
        raise InputError(f"{first:.15g} is too large for seconds; write it as a date, or {_ASK}")
    for heading in filter(None, headings):
        unknown = re.search(r"[(\[](?!utc|unix|epoch|local)", heading, re.I)
        if unknown or re.search(_COUNTS, words_of(heading)):
            raise InputError(f"{shown(heading)} names no unit of time; {_ASK}")
    return 1.0


class Stamps:
    """Dates and times of day, a block of rows at a time. Only all of them show a date's order."""

    def __init__(self, unit: float | None) -> None:
        self._unit = unit
        self._dates: dict[tuple[str, str], int] = {}  # the text around each time of day
        self._of_row: list[int] = []
        self._iso: bool | None = None

    def read(self, cells: Sequence[str]) -> Floats:
        """NaN where a cell has no time. Pass the result, with every block's, to `dated`."""
        if self._iso is None:
            first = [iso_date(cell) for cell in cells[:100] if cell[:1].isdigit()]
            self._iso = bool(first and np.isfinite(first).all())
        return np.array(list(map(iso_date if self._iso else self._time, cells)))

    def dated(self, times: Floats, lines: Ints) -> Floats:
        if self._iso:
            return times
        known, of_row = np.isfinite(times), np.array(self._of_row)
        dates, zones = zip(*map(_date_and_zone, self._dates), strict=True)
        times, days = times.copy(), np.asarray([0.0])
        if len(set(dates)) > 1:
            days = _days(dates, lines[known][np.unique(of_row, return_index=True)[1]])
        elif times[known].max() <= DAY:
            times[known] = np.unwrap(times[known], period=DAY)
        times[known] += (DAY * days - zones)[of_row]
        return times

    def _time(self, cell: str) -> float:
        if parts := TIME_OF_DAY.search(cell):
            around, time = (cell[: parts.start()], cell[parts.end() :]), time_of_day(cell)
        elif len(_DATE_PART.findall(cell)) == 3:
            around, time = (cell, ""), 0.0
        else:
            return np.nan
        if time != time and self._unit:  # such as 12:30, with no date
            first, _, last = cell.replace(",", ".").partition(":")
            with suppress(ValueError):
                around, time = ("", ""), (60 * int(first) + float(last)) * self._unit
        if time == time:
            self._of_row.append(self._dates.setdefault(around, len(self._dates)))
        return time


def _date_and_zone(around: tuple[str, str]) -> tuple[str, int]:
    """A date's parts with spaces between them, and its seconds ahead of UTC."""
    before, after = around
    zone = _ZONE.search(after) if _DATE_PART.search(before) else None
    ahead = int(f"{zone[1]}1") * (3600 * int(zone[2]) + 60 * int(zone[3] or 0)) if zone else 0
    after = after.replace(zone[0], "") if zone else after
    return " ".join(_DATE_PART.findall(f"{before} {after}")), ahead


def _days(dates: Sequence[str], lines: Ints) -> Floats:
    """Since the first. Where orders disagree, only one that runs from day to day is believed."""
    readings, most = set(), 0
    for order in _ORDERS:
        days: list[int] = []
        with suppress(ValueError):
            days.extend(datetime.strptime(date, order).toordinal() for date in dates)
        most = max(most, len(days))
        if len(days) == len(dates):
            readings.add(tuple(day - days[0] for day in days))
    mend = "write dates as 2024-01-31"
    if not readings:
        raise InputError(f"line {lines[most]}: {shown(dates[most])} is not a date; {mend}")
    daily = {days for days in readings if np.abs(np.diff(days)).max() <= 1}
    if len(daily or readings) > 1:
        k = int(np.ptp(list(readings), axis=0).nonzero()[0][0])
        raise InputError(
            f"line {lines[k]}: {shown(dates[k])} may have the day or the month first; {mend}"
        )
    return np.array((daily or readings).pop(), float)
