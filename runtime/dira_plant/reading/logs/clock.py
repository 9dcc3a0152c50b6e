"""A log's time column, as the number of packets that were sent between one row and the next."""

from dataclasses import dataclass

import numpy as np

from dira_protocol.arrays import Floats, Ints

_FEWEST_STEPS = 8  # to take a period from
_STRETCHES = 15  # enough for their median to pass over a few outages


@dataclass(frozen=True)
class Clock:
    elapsed: Floats  # periods of the sender, for each step of its counter
    jitter: float  # periods by which an ordinary step may be off
    tolerance: Floats  # that, and what the period's own error adds over a long step


def periods_between(waits: Floats) -> Floats:
    """The whole periods in each wait between two rows, where no counter gives the period."""
    if not (waits > 0).any():
        return np.zeros_like(waits)
    return np.asarray((waits / period_of(waits[waits > 0])).round())


def period_of(waits: Floats) -> float:
    """Most rows are a period apart, or nearly a third are even if 70% of them are lost."""
    return float(waits[waits < 1.5 * np.quantile(waits, 0.25, method="lower")].mean())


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
