"""A log's time column, as the number of packets that were sent between one row and the next."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from dira_plant.reading.fields import shown
from dira_plant.reading.logs.columns import LATENCY, SEQUENCE, TIME, Column, find
from dira_plant.reading.logs.options import is_none
from dira_protocol import InputError
from dira_protocol.arrays import Floats, Ints

TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)(?![\d:])", re.A)
_DAY = 86_400  # seconds
_FEWEST_STEPS = 8  # to take a period from
_STRETCHES = 15  # enough for their median to pass over a few outages


@dataclass(frozen=True)
class Clock:
    elapsed: Floats  # periods of the sender, for each step of its counter
    jitter: float  # periods by which an ordinary step may be off
    tolerance: Floats  # that, and what the period's own error adds over a long step


def holds_times(column: Column) -> bool:
    if column.named(LATENCY, SEQUENCE):
        return False
    if column.named(TIME) or any(TIME_OF_DAY.search(cell) for cell in column.distinct[:1]):
        return True
    fractions = (np.floor(column.values) < column.values).any()
    return bool(fractions and len(column.steps) >= _FEWEST_STEPS and (column.steps > 0).all())


def time_column(columns: list[Column], wanted: str | None) -> Column | None:
    """The one that is asked for, or else the finest."""
    if wanted is not None:
        return None if is_none(wanted) else find(columns, wanted)
    return max(filter(holds_times, columns), key=lambda c: len(c.distinct), default=None)


def read_times(column: Column, required: bool) -> Floats | None:
    """In any one unit, since only their ratio to the period matters. A few may be missing."""
    for read in (None, _date, _time_of_day):
        times = column.values if read is None else np.array([read(cell) for cell in column.cells])
        if (known := np.isfinite(times)).mean() >= 0.9:
            times = times[known]
            times = np.unwrap(times, period=_DAY) if read is _time_of_day else times
            return np.interp(np.arange(len(known)), np.flatnonzero(known), times)
    if required:
        raise InputError(f"{shown(column.name)} holds no numbers, ISO dates or times of day")
    return None


def clock_of(times: Floats, steps: Ints) -> Clock | None:
    """None if the times do not advance with the counter."""
    waits, forward = np.diff(times), steps > 0
    wait, step = waits[forward], steps[forward]
    if len(step) < _FEWEST_STEPS or (wait < 0).mean() > 0.1 or not (wait > 0).any():
        return None
    # A clock that is coarser than the period stands still and then jumps by its tick.
    tick = wait[wait > 0].min() if (wait == 0).mean() > 0.1 else 0.0
    starts = np.unique(np.linspace(0, len(step), _STRETCHES, endpoint=False).astype(int))
    period = np.median(np.add.reduceat(wait, starts) / np.add.reduceat(step, starts))
    typical = np.median(wait / step)
    if not tick and np.quantile(np.abs(wait / step - typical), 0.9) < typical / 2:
        period = typical  # a steady sender, perhaps with outages in most stretches
    if period < 1e-12:
        return None
    errors = np.abs(wait / period - step)
    jitter = float(0.5 + max(2 * np.quantile(errors, 0.9, method="lower"), tick / period))
    ordinary = errors <= jitter
    if (period := wait[ordinary].sum() / step[ordinary].sum()) < 1e-12:
        return None
    elapsed = waits / period
    # Jitter cancels along a run of ordinary steps, and stays in the period once for each run.
    drift = jitter * np.sqrt(1 + len(steps) - ordinary.sum()) / step[ordinary].sum()
    return Clock(elapsed, jitter, jitter + drift * np.abs(elapsed))


def _date(cell: str) -> float:
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _time_of_day(cell: str) -> float:
    if not (parts := TIME_OF_DAY.search(cell)):
        return np.nan
    hours = int(parts[1])
    if half := re.search(r"\b([ap])m\b", cell, re.I):
        hours = hours % 12 + 12 * (half[1].lower() == "p")
    return 3600 * hours + 60 * int(parts[2]) + float(parts[3].replace(",", "."))
