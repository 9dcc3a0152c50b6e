"""`dira identify` beside SIPPY and nfoursid, on random plants and on two logged runs.

    pip install sippy_unipi nfoursid
    python benchmarks/identification.py [--seeds 0 50] [--runs A.csv B.csv --inputs 2]

Each random plant is logged for 1,500 steps: those with an even seed in open loop, and the others
in closed loop. A model is scored by its answer to new inputs, against the plant's without noise.
The rivals get scaled and centred signals, with the true delay taken out. With `--runs`, whose
columns are the time, the inputs and the outputs, each is fitted to one run and simulated on the
other from the initial state that fits best. The runs must start at rest with the inputs off,
which the rivals are then told.
"""

import argparse
import contextlib
import io
import time
from functools import partial

import numpy as np
import pandas
from identification_plants import draw, simulation_fit
from nfoursid.nfoursid import NFourSID
from sippy_unipi import system_identification
from study import header, row

from dira_protocol import InputError
from dira_trainer.identification.procedure import identify
from dira_trainer.identification.run import Run
from dira_trainer.identification.validation import powers, step_responses

ROWS = 1500
HORIZON = 20  # the rivals' past and future: SIPPY's default


def sippy(method, u, y, order):
    choice = {"SS_fixed_order": order} if order else {"IC": "AIC", "SS_orders": [1, 10]}
    with contextlib.redirect_stdout(io.StringIO()):
        model = system_identification(y.T, u.T, method, SS_f=HORIZON, SS_p=HORIZON, **choice)
    return model.A, model.B, model.C


def nfoursid(u, y, order):
    """It leaves the order to the eye, which is here the widest gap in its singular values."""
    frame, m = pandas.DataFrame(np.hstack([u, y])), u.shape[1]
    fitter = NFourSID(frame, list(frame)[m:], list(frame)[:m], num_block_rows=HORIZON)
    fitter.subspace_identification()
    sizes = np.diag(fitter.R32_decomposition.eigenvalues)[:11]
    model, _ = fitter.system_identification(order or 1 + int(np.argmax(sizes[:-1] / sizes[1:])))
    return model.a, model.b, model.c


def rival(method, told, run, order, delay, cold=False):
    """A, B, C, the delay, the trim and the outputs' point."""
    u, y = run.inputs[: len(run.inputs) - delay], run.outputs[delay:]
    trim, point = (0 * u[0], y[0]) if cold else (u.mean(0), y.mean(0))
    A, B, C = method((u - trim) / u.std(0), (y - point) / y.std(0), order if told else None)
    return A, B / u.std(0), y.std(0)[:, None] * C, delay, trim, point


def ours(run, *_, **__):
    model = identify(run)
    return model.A, model.B, model.C, model.delay, model.trim, model.output_point


RIVALS = {f"SIPPY {name}": partial(sippy, name) for name in ("N4SID", "PARSIM-K")}
METHODS = {"dira identify": ours} | {
    f"{name}, {'told the order' if told else 'its own order'}": partial(rival, method, told)
    for name, method in (RIVALS | {"nfoursid": nfoursid}).items()
    for told in (True, False)
}


def on_random_plants(seeds):
    fits, seconds = np.zeros((2, len(METHODS), len(seeds)))
    for k, seed in enumerate(seeds):
        rng = np.random.default_rng(seed)
        rig = draw(rng, closed=seed % 2)
        run, fresh = rig.log(rng, ROWS), rig.excitation(rng, 1000)
        for i, method in enumerate(METHODS.values()):
            start = time.process_time()
            with contextlib.suppress(InputError, np.linalg.LinAlgError):  # which scores 0
                model = method(run, len(rig.A), rig.delay)
                seconds[i, k] = time.process_time() - start
                fits[i, k] = simulation_fit(rig, model[:4], fresh)
    closed = np.array(seeds) % 2 == 1
    header("Fit in percent", "Median", "Open loop", "Closed loop", "Worst", "Beats dira", "Seconds")
    for name, fit, spent in zip(METHODS, fits, seconds, strict=True):
        figures = [*map(np.median, (fit, fit[~closed], fit[closed])), fit.min()]
        wins = f"{(fit > fits[0]).sum()} of {len(fit)}"
        row(name, *(f"{each:.1f}" for each in figures), wins, f"{np.median(spent):.2f}")


def read(path, m):
    table = np.genfromtxt(path, delimiter=",")
    table = table[~np.isnan(table).any(axis=1)]
    return table[:, 0] - table[0, 0], table[:, 1 : 1 + m], table[:, 1 + m :]


def run_fit(model, dt, times, u, y):
    """Each output's, simulated at the model's own period."""
    A, B, C, delay, trim, point = model
    grid = np.arange(round(times[-1] / dt) + 1) * dt
    u = u[np.searchsorted(times, grid + min(dt, np.median(np.diff(times))) / 2) - 1] - trim
    answers = step_responses(A, B, C, [delay] * len(trim), len(grid))
    moves = np.diff(u, axis=0, prepend=0)
    forced = np.array(
        [np.einsum("kpm,km->p", answers[k::-1], moves[: k + 1]) for k in range(len(u))]
    )
    parts = np.dstack([C @ powers(A, np.eye(len(A)), len(grid)), forced + point])
    parts = np.apply_along_axis(lambda signal: np.interp(times, grid, signal), 0, parts)
    free, left = parts[..., :-1], y - parts[..., -1]
    left -= free @ np.linalg.lstsq(free.reshape(-1, len(A)), left.ravel())[0]
    return 100 * (1 - np.linalg.norm(left, axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0))


def on_runs(paths, m, order):
    logs = [read(path, m) for path in paths]
    header("Fit in percent", "On the second run, from the first", "On the first, from the second")
    for name, method in METHODS.items():
        cells = []
        for (times, u, y), other in (logs, logs[::-1]):
            dt = times[-1] / (len(times) - 1)
            names = tuple(map(str, range(m + y.shape[1])))
            model = method(Run(dt, u, u[:, :0], y, names[:m], (), names[m:]), order, 0, cold=True)
            fit = ", ".join(f"{each:.1f}" for each in run_fit(model, dt, *other))
            cells.append(f"{fit} at order {len(model[0])}")
        row(name, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 50], help="from, and up to")
    parser.add_argument("--runs", nargs=2, help="in place of the random plants")
    parser.add_argument("--inputs", type=int, default=2, help="how many the runs have")
    parser.add_argument("--order", type=int, default=4, help="what the rivals are told of the runs")
    options = parser.parse_args()
    if options.runs:
        on_runs(options.runs, options.inputs, options.order)
    else:
        on_random_plants(range(*options.seeds))
