"""Runs from which no model should be made, each with the test that would do instead."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.special

from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats
from dira_trainer.identification.predictor import Segment
from dira_trainer.identification.run import Run
from dira_trainer.identification.search import first_delay
from dira_trainer.identification.segments import SHORTEST
from dira_trainer.identification.subspace import Past, pasts, regress
from dira_trainer.identification.validation import Trial

# A signal with less than this share of its variance to itself has no movement of its own. That is
# 3% of its deviation, which the rounding in a log can leave.
_OWN_SHARE = 1e-3
_WHOLE = 0.3  # the share of rows with no reading missing near them that will do for a regression
_MOST_DOUBT = 0.3  # a gap that few controllers bear
_BY_CHANCE = 1e-5  # that one regression finds an effect of the inputs where there is none
STEP_TEST = (
    "step each input up and down by itself, several times and by well more than the noise, "
    "and wait each time until the outputs have answered"
)


def listed(names: Iterable[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last


def check_length(run: Run, readings: Floats) -> None:
    """`readings` counts each output's."""
    signals = len(run.input_names + run.load_names + run.output_names)
    if readings.min() < (needed := 30 + 10 * signals):
        raise InputError(
            f"is too short: {run.output_names[readings.argmin()]!r} has {readings.min():.0f} "
            f"readings in stretches of {SHORTEST} rows or more, and a model of {signals} signals "
            f"needs {needed}. Log for longer or more often, without gaps"
        )


def check_movement(run: Run, u: Floats, y: Floats) -> None:
    """u has the inputs and then the loads."""
    names, m = np.array(run.input_names + run.load_names, object), len(run.input_names)
    still = np.ptp(u, axis=0) <= 1e-12 * np.abs(u).max(axis=0)
    if still[:m].any():
        raise InputError(
            f"{listed(names[:m][still[:m]])} never moved, so the log cannot show what that does. "
            f"Log a new test: {STEP_TEST}"
        )
    if still.any():
        raise InputError(
            f"{listed(names[still])} never moved, so the log cannot show what that does. "
            "Log a test during which each load changes, or leave it out"
        )
    if (flat := np.nanmax(y, axis=0) == np.nanmin(y, axis=0)).any():
        raise InputError(
            f"{listed(np.array(run.output_names, object)[flat])} never moved. Check the sensor and "
            "the column, or log a test with larger steps of the inputs"
        )
    if (tied := _own_shares(u) < _OWN_SHARE).any():
        raise InputError(
            f"{listed(names[tied])} only moved together, so the log cannot tell their effects "
            f"apart. Log a new test: {STEP_TEST}"
        )


def _own_shares(u: Floats) -> Floats:
    """The share of each signal's variance that the others do not explain."""
    centred = u - u.mean(axis=0)
    gram = centred.T @ centred
    scale = np.sqrt(gram.diagonal()) + 1e-300
    inverse = np.linalg.inv(gram / np.outer(scale, scale) + 1e-12 * np.eye(len(gram)))
    return np.asarray(np.where(np.ptp(u, axis=0) > 0, 1 / inverse.diagonal(), 0))


def check_feedback(run: Run, data: Sequence[Segment]) -> None:
    """Under feedback alone, the inputs' effect cannot be told from the controller's answer."""
    m, past = data[0].inputs, Past(1, min(pasts(data)[0].lags, 8))
    signals = [np.hstack([segment.u, _held(segment.y)]) for segment in data]

    def windows(parts: Iterable[Floats]) -> Floats:
        """(rows, lags, signals), from the present back."""
        return np.vstack([np.hstack([s[:, None], past.of(s)])[past.lags :] for s in parts])

    # A reading that the controller had and the log lacks would pass for a test signal.
    whole = ~windows(1.0 * ~segment.seen for segment in data).any(axis=(1, 2))
    lagged = windows(signals)[whole if whole.mean() > _WHOLE else slice(None)]
    lagged -= lagged.mean(axis=0)
    u, known = lagged[:, 0, :m], np.ones(lagged.shape[1:], bool)
    known[0, :m] = False
    news = _errors(lagged[:, 1:, :m].reshape(len(u), -1), u)
    law = regress(lagged[:, known], u)
    left, floor = u - lagged[:, known] @ law, 1e-12 * len(u) * np.eye(m)
    shares, mixes = scipy.linalg.eigh(left.T @ left + floor, news.T @ news + floor)
    parts = np.abs(mixes[:, shares < _OWN_SHARE] * np.linalg.norm(news, axis=0)[:, None])
    bound = (parts > 0.1 * parts.max(axis=0)).any(axis=1)
    # What a log's rounding leaves unexplained is no test signal either.
    digits = np.array(
        [np.diff(np.unique(column)).min(initial=1) for column in np.vstack(signals).T]
    )
    rounding = (digits[:m] ** 2 + np.broadcast_to(digits, known.shape)[known] ** 2 @ law**2) / 12
    bound |= (np.square(left).max(axis=0) < 25 * rounding) & (
        left.var(axis=0) < news.var(axis=0) / 2
    )
    if bound.any():
        raise InputError(
            f"{listed(np.array(run.input_names, object)[bound])} only followed the outputs, as in "
            "a closed loop that is left alone, so the log shows the controller and not the plant. "
            "Log the loop again while you add steps to each input by itself, or step each setpoint"
        )


def check_response(run: Run, data: Sequence[Segment], longest_delay: int) -> None:
    """The inputs and loads must tell something of each output that its own past does not.

    That is Granger's test, which an integrating or unstable plant passes and a random walk fails.
    """
    choices = [Past(past.stride, lags) for past in pasts(data) for lags in (1, 3, past.lags)]
    delays = {0, first_delay(data, longest_delay)}
    felt = [[replace(each, from_rest=True).delayed(delay).u for each in data] for delay in delays]
    inputs = [np.vstack([_regressors(past, u) for u in late]) for late in felt for past in choices]
    deaf = []
    for k, name in enumerate(run.output_names):
        own, y, seen = _own_past(data, k)
        if not any(_chance(own, added[seen], y) < _BY_CHANCE for added in inputs):
            deaf.append(name)
    if deaf:
        raise InputError(
            f"no model predicts {listed(deaf)}: earlier inputs show no effect there beyond chance. "
            f"Check the columns, or log a new test: {STEP_TEST}"
        )


def _chance(own: Floats, added: Floats, y: Floats) -> float:
    """That regressors of no use would explain as much more as `added` do: the F-test."""
    if (free := len(y) - own.shape[1] - added.shape[1]) <= 0:
        return 1.0
    alone, both = (
        np.mean(_errors(each, y) ** 2) + 1e-14 for each in (own, np.hstack([own, added]))
    )
    return float(scipy.special.betainc(free / 2, added.shape[1] / 2, min(1, both / alone)))


def check_doubt(run: Run, gaps: Floats) -> None:
    """`gaps` has the expected error in what each input and load does, over its range."""
    if (unknown := gaps > _MOST_DOUBT).any():
        names = np.array(run.input_names + run.load_names, object)[unknown]
        raise InputError(
            f"{listed(names)} moved too little, too briefly or only under feedback, so the log "
            f"cannot show what that does. Log a new test: {STEP_TEST}"
        )


def check_prediction(run: Run, data: Sequence[Segment], trial: Trial) -> None:
    """On the held-out rows, each output's simulation must beat its mean.

    Large disturbances can spoil that for the true model too. So it also passes if its forecasts
    beat those from the output's own past.
    """
    for k in np.flatnonzero(~(trial.fit > 0)).tolist():
        own, y, seen = _own_past(data, k)
        held = trial.held_out[seen]
        plain = y[held] - own[held] @ regress(own[~held], y[~held])
        if not np.nansum(trial.residuals[seen, k][held] ** 2) < np.sum(plain**2):
            raise InputError(
                f"the model does not predict {run.output_names[k]!r}: its fit is "
                f"{trial.fit[k]:.0f}% on the quarter of the log that it was not fitted to. The "
                "plant may have changed, or be far from linear, or have a load that is not in the "
                "log. Log a test nearer to one operating point, with any load that is measured"
            )


def _own_past(data: Sequence[Segment], output: int) -> tuple[Floats, Floats, Bools]:
    """Regressors from an output's own past, its readings, and the rows that those are in."""
    y = [segment.y[:, [output]] for segment in data]
    each = [Past(past.stride, 3) for past in pasts(data)]
    own = np.vstack([np.hstack([_regressors(past, _held(part)) for past in each]) for part in y])
    seen = np.concatenate([~np.isnan(part[:, 0]) & (np.cumsum(~np.isnan(part)) > 3) for part in y])
    return np.column_stack([own, np.ones(len(own))])[seen], np.vstack(y)[seen, 0], seen


def _regressors(past: Past, signals: Floats) -> Floats:
    return past.of(signals).reshape(len(signals), -1)


def _errors(regressors: Floats, targets: Floats) -> Floats:
    return targets - regressors @ regress(regressors, targets)


def _held(y: Floats) -> Floats:
    """With each missing reading taken from the last one before it, or else the first."""
    seen = ~np.isnan(y)
    last = np.maximum.accumulate(np.where(seen, np.arange(len(y))[:, None], seen.argmax(axis=0)))
    return np.nan_to_num(np.take_along_axis(y, last, axis=0))
