"""From a run to the segments that are fitted: scaled, thinned out, sampled and split."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.ndimage

from dira_protocol.arrays import Bools, Floats
from dira_trainer.identification.predictor import Segment

SHORTEST = 16  # rows of a segment: a shorter one tells little more than its own initial state
_FEWEST_MEANS = 1000  # that an oversampled run is averaged down to
_LONGEST = 8192  # rows whose derivatives are in memory at once


def without_spikes(y: Floats) -> Floats:
    """NaN for readings, one or two in a row, that lie far outside all that their output does.

    Such a one is a sensor's error code, and would outweigh the rest of the run.
    """
    y = y.copy()
    for column in y.T:
        at = np.flatnonzero(~np.isnan(column))
        smooth = scipy.ndimage.median_filter(column[at], 5, mode="mirror")
        off = np.abs(column[at] - smooth)
        # The first bound is over ten deviations of Gaussian noise.
        column[at[off > max(8 * np.quantile(off, 0.9), np.ptp(smooth) / 2)]] = np.nan
    return y


def where(segment: Segment, kept: Bools) -> list[Segment]:
    """Each stretch of kept rows that is long enough to use."""
    edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [segment.cut(start, stop) for start, stop in edges if stop - start >= SHORTEST]


def unbroken(whole: Segment, starts: Sequence[int]) -> list[Segment]:
    """Cut at the starts, and where no output was read for ten times the usual wait."""
    read = np.flatnonzero(whole.seen.any(axis=1))
    waits, kept = np.diff(read), np.zeros(len(whole), bool)
    kept[read[0] : read[-1] + 1] = np.append(np.repeat(waits <= 10 * np.median(waits), waits), True)
    kept[read] = True
    spans = pairwise([*starts, len(whole)])
    parts = (part for i, j in spans for part in where(whole.cut(i, j), kept[i:j]))
    return [part for part in parts if part.seen.sum() >= SHORTEST]


def oversampling(data: Sequence[Segment]) -> int:
    """How many rows of a long run can be averaged into one with no loss of what the plant does.

    From one mean to the next the outputs must never move by a fifth of their deviation, and the
    inputs' means must keep 95% of their variance.
    """
    rows, m = sum(map(len, data)), data[0].inputs
    for factor in (2**k + 1 for k in range(12, 0, -1)):
        if rows / factor < _FEWEST_MEANS:
            continue
        coarse = averaged(data, factor)
        if factor * sum(map(len, coarse)) < 0.9 * rows:
            continue
        moves = np.vstack([np.diff(segment.y, axis=0) for segment in coarse])
        inputs = np.vstack([segment.u[:, :m] for segment in coarse])
        if not (np.abs(moves) > 0.2).any() and inputs.var(axis=0).min() > 0.95:
            return int(factor)
    return 1


def averaged(data: Sequence[Segment], factor: int) -> list[Segment]:
    """The inputs over each longer step, and the outputs around its start. `factor` is odd."""
    coarse = []
    for segment in data:
        if (rows := (len(segment) - factor // 2) // factor) >= SHORTEST:
            u = segment.u[factor // 2 :][: rows * factor].reshape(rows, factor, -1).mean(axis=1)
            y = _mean(segment.y[: rows * factor].reshape(rows, factor, -1), 1)
            coarse.append(replace(segment, u=u, y=y, first=segment.first // factor))
    return coarse


def _mean(values: Floats, axis: int) -> Floats:
    """Of those that are not NaN, or NaN if all are."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis) / (~np.isnan(values)).sum(axis))


def rested(segment: Segment) -> Segment:
    """As one that starts from rest, if nothing but noise moves until the inputs first do."""
    y = segment.y[: np.argmax((segment.u != segment.u[0]).any(axis=1)) + 1]
    readings = [column[~np.isnan(column)] for column in y.T]
    if all(
        len(each) > 1 and each.var() < np.mean(np.diff(each) ** 2) + 0.05**2 for each in readings
    ):
        return replace(segment, rest=_mean(y, 0))
    return segment


def centre(data: Sequence[Segment]) -> Floats:
    """Each input midway between its only two levels, or else at its mean, where a fit is surest."""
    u = np.vstack([segment.u[:, : segment.inputs] for segment in data])
    low, high = u.min(axis=0), u.max(axis=0)
    return np.asarray((low + high) / 2 * ((u == low) | (u == high)).all(axis=0))


def pieces(data: Sequence[Segment]) -> list[Segment]:
    """With none longer than memory allows."""
    edges = [np.linspace(0, len(each), 2 + len(each) // _LONGEST).astype(int) for each in data]
    return [each.cut(i, j) for each, at in zip(data, edges, strict=True) for i, j in pairwise(at)]


def sample(data: Sequence[Segment], most: int) -> list[Segment]:
    """Of a long run, the stretches in which the inputs and loads move most, and most apart."""
    if sum(map(len, data)) <= most:
        return list(data)
    width = data[0].u.shape[1]
    length = most // max(4, width + 2)
    windows, moves = [], []
    for s, segment in enumerate(data):
        changes = np.diff(segment.u, axis=0, prepend=segment.u[:1])
        for start in range(0, len(segment), length // 4):
            # A move tells most with some rest before it, and most of the window after.
            early = changes[start : start + length // 4]
            windows.append((s, slice(max(0, start - length // 8), start + length - length // 8)))
            moves.append(early.T @ early)
    offered, kept = np.array(moves), [np.zeros(len(segment), bool) for segment in data]
    have, rows = 1e-6 * np.diag(offered.max(axis=0).diagonal() + 1e-12), 0
    while rows < most - length // 2:
        best = int(np.linalg.slogdet(have + offered)[1].argmax())
        (s, window), have = windows.pop(best), have + offered[best]
        offered = np.delete(offered, best, axis=0)
        rows += int((~kept[s][window]).sum())
        kept[s][window] = True
    return [part for each, at in zip(data, kept, strict=True) for part in where(each, at)]


def split(data: Sequence[Segment]) -> tuple[list[Segment], Bools]:
    """What is left to fit, and the rows held out: the last quarter that the fit can do without."""
    ends, choices, movements = np.cumsum([len(segment) for segment in data]), [], []
    quarter, seen = 4 * np.arange(ends[-1]) // ends[-1], np.vstack([each.seen for each in data])
    for held_out in (quarter == k for k in (3, 2, 1, 0)):
        pairs = zip(data, np.split(~held_out, ends[:-1]), strict=True)
        kept = [part for segment, rows in pairs for part in where(segment, rows)]
        # A move at the very end of a stretch shows nothing.
        early = [part.u[: -len(part) // 10] for part in kept]
        u = np.vstack([each - each.mean(axis=0) for each in early])
        share = seen[held_out].sum(axis=0) / seen.sum(axis=0)
        fair = share.min() > 0.05 and share.max() < 0.6
        choices.append((kept, held_out))
        movements.append(np.linalg.eigvalsh(u.T @ u)[0] * fair)
    return choices[int(np.argmax(np.array(movements) >= 0.2 * max(movements)))]
