"""A run's samples on an even grid. Inputs are held, and no output is invented across a gap."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dira_plant.reading.fields import shown
from dira_plant.reading.logs.clock import period_of
from dira_plant.reading.logs.columns import newest_first, placeholders
from dira_plant.reading.runs.samples import Samples, check_length
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats, Ints

_JITTER = 0.1  # periods by which a row may be off, and still be taken as on the grid
_SLACK = 1 - _JITTER
_BRIDGE = 4.5  # periods over which an input is always held: a few lost rows are no gap
_MOVE = 0.25  # of a signal's deviation: less is its noise, or too little to matter in a pause
_SHORTEST = 10  # steps in a segment; its own initial state would explain a shorter one
_MOST_RESTARTS = 100
_NEVER_SET = (-127, -999, -9999, 9999, 99999)  # the other placeholders are ordinary inputs


@dataclass(frozen=True, eq=False)
class Grid:
    dt: float
    values: Floats  # (steps, m + d + p) as in `Samples`, but only outputs are NaN
    starts: tuple[int, ...]  # each segment's first step
    notes: tuple[str, ...]


def on_grid(samples: Samples, dt: float | None = None) -> Grid:
    """At the period of the most frequent output, or at `dt`. It changes `samples.values`."""
    notes = _without_placeholders(samples)
    held = len(samples.inputs) + len(samples.loads)
    order, times = _in_order(samples, notes)

    # The log's own clock, by which every row gets a place in steps.
    filled = np.isfinite(samples.values)[order]
    beat = filled[:, held + filled[:, held:].sum(axis=0).argmax()]
    _check_clock(samples, order[beat], times[beat])
    beats = _beats(times, times[beat], dt, samples.lapses)
    period, even = _period(beats)
    steps = _snapped(times, beats, period) if even else times / period
    longest = 1.0 if samples.lapses else float(np.ptp(samples.times)) / period
    period = _rounded(period, np.diff(beats), even)

    # The grid, a `stride` of those steps apart, wherever the inputs are known.
    stride = 1 if dt is None else dt / period
    if even and abs(stride - round(stride)) < 0.01 * stride:
        stride = round(stride)
    signals = [(order, steps) if rows.all() else (order[rows], steps[rows]) for rows in filled.T]
    spans = _spans(samples, signals[:held], steps, longest)
    spans = [(start, end) for start, end in spans if end - start >= _SHORTEST * stride]
    if not spans:
        raise InputError(
            f"has no stretch of {_SHORTEST} steps of {dt or period:g} s with every input known; "
            "log for longer, and without gaps"
        )
    check_length(int(sum(end - start for start, end in spans) / stride), len(signals))
    changes = np.concatenate(
        [_changes(samples, k, *signals[k]) for k in range(len(samples.inputs))]
    )
    segments = [_segment(start, end, stride, changes) for start, end in spans]
    grid = np.concatenate(segments)

    values = np.empty((len(grid), len(signals)))
    for k, (rows, at) in enumerate(signals):
        signal = samples.values[rows, k]
        values[:, k] = (
            _held(signal, at, grid, stride) if k < held else _read(signal, at, grid, stride, even)
        )
    if len(spans) > 1:
        line = samples.lines[order[np.searchsorted(steps, spans[0][1])]]
        notes.append(
            f"Gaps or restarts, the first after line {line}, leave the inputs unknown, "
            f"and part it into {len(spans)} segments."
        )
    for first, last in (steps[0], spans[0][0]), (spans[-1][1], steps[-1]):
        if last - first >= _SHORTEST:
            lines = samples.lines[order[np.searchsorted(steps, [first, last])]]
            notes.append(
                f"Lines {lines.min()} to {lines.max()} were left out, "
                "since an input or a load is not known for long enough there."
            )
    starts = np.cumsum([0, *map(len, segments[:-1])])
    return Grid(dt or period, values, tuple(starts.tolist()), tuple(notes))


def _without_placeholders(samples: Samples) -> list[str]:
    notes, names = [], samples.inputs + samples.loads + samples.outputs
    for name, signal in zip(names, samples.values.T, strict=True):
        if not len(levels := np.unique(signal[np.isfinite(signal)])):
            raise InputError(f"column {shown(name)} holds no numbers")
        read = name in samples.outputs
        for value in placeholders(levels) if read else placeholders(levels, fewest=3):
            if read or (value in _NEVER_SET and -value not in levels):
                found = signal == value
                signal[found] = np.nan
                notes.append(
                    f"{value:g} in {shown(name)}, as on line {samples.lines[found.argmax()]}, "
                    "is far from its other values, and was taken as missing."
                )
    return notes


def _in_order(samples: Samples, notes: list[str]) -> tuple[Ints, Floats]:
    """Rows a little out of order are sorted. Where the clock was set back, a gap is put instead."""
    order = np.arange(len(samples.times))[:: -1 if newest_first(np.diff(samples.times)) else 1]
    times = samples.times[order]
    usual = _period(np.sort(times))[0]
    backs = np.flatnonzero(np.diff(times) < -_BRIDGE * usual) + 1
    if len(backs) > min(_MOST_RESTARTS, 1 + len(times) / (2 * _SHORTEST)):
        raise InputError(
            f"line {samples.lines[order[backs[0]]]}: the time runs back, as it does in "
            f"{len(backs) - 1} more places; sort the rows by time, and keep one rig to a file"
        )
    kept, pause = np.ones(len(times), bool), 2 * np.ptp(times)
    for start, back in pairwise([0, *backs]):
        # Exports that overlap repeat their rows, which must not be both fitted and held out.
        again = np.count_nonzero(times[start:back] >= times[back])
        first, second = (samples.values[order[k : k + again]] for k in (back - again, back))
        if np.array_equal(first, second, equal_nan=True):
            kept[back : back + again] = False
        else:
            times[back:] += times[back - 1] - times[back] + pause
    if not kept.all():
        notes.append(f"{np.count_nonzero(~kept)} rows stand twice, and were read once.")
    rising = np.flatnonzero(kept)[times[kept].argsort(kind="stable")]
    return order[rising], times[rising] - times[rising[0]]


def _check_clock(samples: Samples, rows: Ints, times: Floats) -> None:
    """Now and then two readings share a time, and the later counts."""
    same = np.flatnonzero(np.diff(times) == 0)
    before, after = (samples.values[rows[same + k], -len(samples.outputs) :] for k in (0, 1))
    differ = same[(np.abs(after - before) > 0).any(axis=1)]
    if len(differ) > (len(times) - len(same)) / 4:
        raise InputError(
            f"line {samples.lines[rows[differ[0] + 1]]}: the time repeats with other readings, as "
            f"on {len(differ) - 1} more lines. Keep one rig to a file. If the clock is too coarse, "
            "number the rows, and give that column as the time, with such as --time-unit 0.1s"
        )


def _beats(rows: Floats, readings: Floats, dt: float | None, stepped: bool) -> Floats:
    """The times that set the grid: the readings', unless the rows' are more even or are needed."""
    (period, even), (finest, rows_even) = _period(readings), _period(rows)
    if dt is not None and dt < _SLACK * finest:
        raise InputError(
            f"its rows are {finest:.3g} s apart, and show nothing of a period of {dt:g} s; "
            "log faster, or give a longer period"
        )
    finer = dt is not None and dt < _SLACK * period
    return rows if stepped or finer or (rows_even and not even) else readings


def _period(times: Floats) -> tuple[float, bool]:
    """The usual wait between two times, and whether nearly all are whole multiples of it."""
    waits = np.diff(times)
    if len(waits := waits[waits > 0]) < _SHORTEST:
        raise InputError(f"has readings at fewer than {_SHORTEST} times; log for longer")
    period = period_of(waits)
    steps = waits[waits < _BRIDGE * period] / period
    if np.quantile(np.abs(steps - steps.round().clip(1)), 0.95) < _JITTER:
        return period, True
    return float(waits[waits < _BRIDGE * np.median(waits)].mean()), False


def _rounded(period: float, waits: Floats, even: bool) -> float:
    """To as few digits as the log's own jitter allows, and the model's time scale can bear."""
    jitter = np.std(waits[np.abs(waits / period - 1) < 0.5]) / period if even else 1.0
    within = np.clip(jitter / 2, 1e-6, 0.005) * period
    return next(p for k in range(17) if abs((p := float(f"{period:.{k}e}")) - period) <= within)


def _snapped(times: Floats, beats: Floats, period: float) -> Floats:
    """Each time in steps, so that a loop that drifts still has one reading in each."""
    beats = np.unique(beats)
    steps = np.interp(times, beats, np.append(0, (np.diff(beats) / period).round().cumsum()))
    steps += (times - times.clip(beats[0], beats[-1])) / period
    return np.asarray(np.where(np.abs(steps - steps.round()) < _JITTER, steps.round(), steps))


def _changes(samples: Samples, k: int, rows: Ints, at: Floats) -> Floats:
    return np.asarray(at[1:][np.diff(samples.values[rows, k]) != 0])


def _spans(
    samples: Samples, held: list[tuple[Ints, Floats]], steps: Floats, longest: float
) -> list[tuple[float, float]]:
    """The first and last step of each stretch in which the inputs and loads are known.

    A column that is mostly empty is logged when it changes, so any row shows that it has not.
    No input is taken to last through a pause of over the `longest`.
    """
    gaps = [[-np.inf, max(at[0] for _, at in held)], [steps[-1], np.inf]]
    for k, (rows, at) in enumerate(held):
        most = longest if k < len(samples.inputs) else np.inf
        seen = np.append(at if 2 * len(at) > len(steps) else steps, steps[-1])
        pauses = np.flatnonzero(np.diff(seen) > min(_BRIDGE, most))
        start, end = seen[pauses], seen[pauses + 1]
        stayed = _stayed(samples.values[rows, k], at, start, end, steps) & (end - start <= most)
        gaps += np.column_stack([start, end])[~stayed].tolist()
    opens, closes = np.array(sorted(gaps)).T
    closes = np.maximum.accumulate(closes)
    return [(start, end) for start, end in zip(closes, opens[1:], strict=False) if start < end]


def _stayed(signal: Floats, at: Floats, start: Floats, end: Floats, steps: Floats) -> Bools:
    """Whether it is where it was after each pause, and seldom moves within so short a time."""

    def moved(first: Floats, last: Floats) -> Bools:
        before, after = (signal[np.searchsorted(at[1:], t, "right")] for t in (first, last))
        return np.asarray(np.abs(after - before) > _MOVE * signal.std())

    probes, lags = steps[:: 1 + len(steps) // 1000], 2.0 ** np.arange(40)
    often = moved(probes, probes + lags[:, None]).mean(axis=1) > 1 / 4
    stay = lags[often.argmax()] if often.any() else len(steps) / 4
    return ~moved(start, end) & (end - start < stay)


def _segment(start: float, end: float, stride: float, changes: Floats) -> Floats:
    """Its steps. Longer ones than the log's begin where most changes of the inputs do."""
    first = np.ceil(start)
    if isinstance(stride, int) and stride > 1:
        within = changes[(start < changes) & (changes <= end)].round()
        first += np.bincount(((within - first) % stride).astype(int), minlength=1).argmax()
    return np.asarray(first + stride * np.arange((end - first) // stride + 1))


def _held(signal: Floats, at: Floats, grid: Floats, stride: float) -> Floats:
    """The mean over each step of a signal that keeps its value until its next sample."""
    first = np.searchsorted(at, grid, "right") - 1
    last = np.searchsorted(at, grid + stride, "left") - 1
    moved = np.append(0, np.cumsum(np.diff(signal) != 0))
    means, mixed = signal[first], np.flatnonzero(moved[first] != moved[last])
    first, last, grid, level = first[mixed], last[mixed], grid[mixed], signal - signal.mean()
    # A wait of any length is cut to what two steps can see of it, which keeps the sum accurate.
    area = np.append(0, np.cumsum(level[:-1] * np.diff(at).clip(max=stride)))
    whole = area[last] - area[first + 1]
    ends = level[first] * (at[first + 1] - grid) + level[last] * (grid + stride - at[last])
    means[mixed] = (signal.mean() + (whole + ends) / stride).clip(signal.min(), signal.max())
    return means


def _read(signal: Floats, at: Floats, grid: Floats, stride: float, even: bool) -> Floats:
    """Each step's reading: between two that are close, or else one within half a step."""
    before = (np.searchsorted(at, grid, "right") - 1).clip(0)
    after = (before + 1).clip(max=len(at) - 1)
    early, late = np.abs(grid - at[before]), np.abs(at[after] - grid)
    values = np.where(early <= late, signal[before], signal[after])
    values[np.minimum(early, late) >= stride / 2] = np.nan
    close = (early + late < (1.5 if even else 2.5)) & (at[before] < grid) & (grid < at[after])
    values[close] = np.interp(grid[close], at, signal)
    return np.asarray(values)
