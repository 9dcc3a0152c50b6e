"""The mathematics of `dira identify`, on plants that are simulated here by SciPy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from dira_protocol import InputError
from dira_trainer.identification.predictor import Forecasts, Predictor, Segment, recursion
from dira_trainer.identification.procedure import identify
from dira_trainer.identification.run import Run

LAG = [[0.9]], [[0.2]], [[1.0]]
SWING = [[0.9, 0.2], [-0.2, 0.9]], [[0.0, 0.1], [0.2, 0.05]], [[1.0, 0.0], [0.3, 1.0]]


def steps(rng, rows, m=1, hold=25):
    return rng.uniform(-1, 1, (rows // hold + 1, m)).repeat(hold, axis=0)[:rows]


def respond(plant, u, x0=None):
    A, B, C = map(np.array, plant)
    return scipy.signal.dlsim((A, B, C, np.zeros((len(C), B.shape[1])), 1), u, x0=x0)[1]


def noisy(rng, y, size=0.01):
    return y + rng.normal(0, size, y.shape)


def run_of(u, y, loads=0, starts=(0,)):
    m, names = u.shape[1] - loads, ("heater", "fan", "valve")
    outputs = ("level", "flow")[: y.shape[1]]
    return Run(0.5, u[:, :m], u[:, m:], y, names[:m], names[m : u.shape[1]], outputs, starts)


def step_response(plant, count=60):
    each = np.eye(np.shape(plant[1])[1])
    return np.stack([respond(plant, np.tile(u, (count, 1))) for u in each], axis=2)


def error(model, plant, count=60):
    """Of the step responses, as a share of the largest."""
    ours = model.A, np.hstack([model.B, model.E]), model.C
    truth = step_response(plant, count)
    return np.abs(step_response(ours, count) - truth).max() / np.abs(truth).max()


def closed_loop(rng, pole, gain, setpoints, noise=0.02):
    x, u, y = 0.0, np.zeros_like(setpoints), noisy(rng, np.zeros_like(setpoints), 0.005)
    for k, setpoint in enumerate(setpoints):
        y[k] += x
        u[k] = gain * (setpoint - y[k])
        x = pole * x + 0.2 * u[k] + rng.normal(0, noise)
    return u, y


@cache
def swing():
    """With a delay, a load, offsets, and units that are far apart."""
    rng, units = np.random.default_rng(0), np.array([1e4, 1e-3])
    u = steps(rng, 803, 2)
    y = noisy(rng, respond(SWING, np.column_stack([u[:-3, 0], u[3:, 1]]), x0=[1, -1]))
    run = run_of(u[3:] + np.array([40, -5]), (y + 7) * units, loads=1)
    return identify(run), run, (*SWING[:2], units[:, None] * SWING[2]), units


@pytest.mark.parametrize("rows", [1, 2, 3, 8, 13])
def test_the_recursion_equals_a_loop(rows):
    rng = np.random.default_rng(rows)
    F, x = rng.normal(size=(rows, 2, 2)), rng.normal(size=(rows, 2, 3))
    ours = recursion(F, x.copy())
    for k in range(rows - 1):
        x[k + 1] += F[k] @ x[k]
    np.testing.assert_allclose(ours, x)


@pytest.mark.parametrize("from_rest", [False, True])
def test_the_derivatives_equal_finite_differences(from_rest):
    rng, (A, B, C) = np.random.default_rng(1), map(np.array, SWING)
    model = Predictor(A, B, rng.normal(size=2), 0.1 * np.eye(2), C, rng.normal(size=2))
    y = np.where(rng.random((50, 2)) < 0.2, np.nan, rng.normal(size=(50, 2)))
    segment = Segment(rng.normal(size=(50, 2)), y, 2, 0, np.ones(2), from_rest)
    whiten, directions = np.array([[1, 0], [0.5, 2]]), model.directions()
    along = Forecasts.of(model, segment, whiten)
    errors = (along.errors @ whiten.T).ravel()

    def misfit(step):
        return np.square(Forecasts.of(model.moved(step), segment, whiten).errors @ whiten.T).sum()

    slopes = [(misfit(-1e-6 * each) - misfit(1e-6 * each)) / 4e-6 for each in directions.T]
    np.testing.assert_allclose(errors @ along.jacobian(directions, whiten), slopes, rtol=1e-5)


def test_it_finds_the_order_the_delay_the_load_and_the_rest():
    model, _, (A, B, C), units = swing()
    assert (len(model.A), model.delay, model.dt) == (2, 3, 0.5)
    assert error(replace(model, C=model.C / units[:, None]), SWING) < 0.01
    moved = np.append(model.trim - 40, model.load_point + 5)
    rest = 7 * units + C @ np.linalg.solve(np.eye(2) - A, B @ moved)
    np.testing.assert_allclose(model.output_point, rest, rtol=5e-4)
    np.testing.assert_allclose(model.measurement_noise.diagonal() ** 0.5, 0.01 * units, rtol=0.1)


def test_the_evidence_is_that_of_the_held_out_rows():
    model, run, _, _ = swing()
    evidence = model.evidence
    assert evidence.horizon is None and evidence.held_out.mean() == 0.25
    errors = (run.outputs[evidence.rows] - evidence.simulated)[evidence.held_out]
    fit = 100 * (1 - np.sqrt(np.mean(errors**2, axis=0)) / run.outputs.std(axis=0))
    np.testing.assert_allclose(evidence.fit, fit)
    assert fit.min() > 95 and evidence.orders[2] == 0 < min(evidence.orders[1], evidence.orders[3])
    ours = step_response((model.A, np.hstack([model.B, model.E]), model.C), 20)
    np.testing.assert_allclose(evidence.step_responses[0, 3:23, :, 0], ours[..., 0])
    np.testing.assert_allclose(evidence.step_responses[0, :20, :, 1], ours[..., 1])


def test_held_out_readings_do_not_reach_the_simulation():
    rng = np.random.default_rng(2)
    y = noisy(rng, respond(LAG, u := steps(rng, 400)))
    other = np.vstack([y[:300], 1.3 * y[300:]])
    ours, changed = (identify(run_of(u, each)).evidence for each in (y, other))
    np.testing.assert_allclose(changed.simulated, ours.simulated, atol=2e-3)
    assert changed.fit[0] < 85 < 97 < ours.fit[0]


def test_the_variants_are_about_as_far_off_as_the_truth():
    spreads, errors = [], []
    for rng in map(np.random.default_rng, range(6)):
        model = identify(run_of(u := steps(rng, 200), noisy(rng, respond(LAG, u), 0.2)))
        ours = model.A, model.B, model.C
        spreads.append(max(error(replace(model, A=v.A, B=v.B), ours) for v in model.variants))
        errors.append(error(model, LAG))
    assert (np.array(errors) < spreads).sum() >= 5
    assert np.mean(spreads) < 6 * np.mean(errors)


@pytest.mark.parametrize("pole", [0.9, 1.0, 1.05])
def test_feedback_does_not_bias_the_plant_or_its_filter(pole):
    rng = np.random.default_rng(3)
    model = identify(run_of(*closed_loop(rng, pole, 2, 0.2 * steps(rng, 1500))))
    assert error(model, ([[pole]], *LAG[1:]), 10) < 0.05
    assert (model.evidence.horizon is None) == (pole < 1)
    ours = scipy.linalg.solve_discrete_are(
        model.A.T, model.C.T, model.noise, model.measurement_noise
    )
    truth = scipy.linalg.solve_discrete_are(pole, 1, 0.02**2, 0.005**2) + 0.005**2
    np.testing.assert_allclose(
        model.C @ ours @ model.C.T + model.measurement_noise, truth, rtol=0.1
    )


@pytest.mark.parametrize("noise", [0, 0.02])
def test_one_step_from_rest_is_enough(noise):
    u = 50.0 * (np.arange(150) >= 4)[:, None]
    model = identify(run_of(u, 20 + noisy(np.random.default_rng(4), respond(LAG, u), 50 * noise)))
    assert len(model.A) == 1 and error(model, LAG) < 1e-4 + noise


def test_gaps_missing_readings_and_error_codes_do_no_harm():
    rng, rows = np.random.default_rng(5), np.arange(900)
    y = noisy(rng, respond(SWING, u := steps(rng, 900, 2)))
    y[rng.random(y.shape) < 0.3], y[400:460], y[[110, 710], 0] = np.nan, np.nan, -999
    kept = rows % 300 < 260
    assert error(identify(run_of(u[kept], y[kept], starts=(0, 260, 520))), SWING) < 0.02


def test_a_drift_adds_no_gain_and_no_unstable_mode():
    rng = np.random.default_rng(6)
    y = noisy(rng, respond(LAG, u := steps(rng, 600))) + np.geomspace(0.5, 3, 600)[:, None]
    model = identify(run_of(u, y))
    assert error(model, LAG, 1000) < 0.01 and np.abs(np.linalg.eigvals(model.A)).max() < 1
    assert y.min() < model.output_point[0] < y.max()


def test_an_oversampled_log_gives_a_model_at_its_own_period():
    rng, plant = np.random.default_rng(7), ([[0.999]], [[0.002]], [[1.0]])
    u = steps(rng, 40_000, hold=3001)
    model = identify(run_of(u, noisy(rng, scipy.signal.lfilter([0, 0.002], [1, -0.999], u.T).T)))
    assert model.evidence.averaged > 1 and error(model, plant, 2000) < 0.01
    assert model.measurement_noise[0, 0] == pytest.approx(1e-4, rel=0.2)


def test_a_long_log_is_fitted_where_its_inputs_move():
    rng, u = np.random.default_rng(8), np.zeros((30_000, 1))
    u[17_000:17_600] = steps(rng, 600)
    model = identify(run_of(u, noisy(rng, scipy.signal.lfilter([0, 0.2], [1, -0.9], u.T).T)))
    assert len(model.evidence.rows) < 5000 and error(model, LAG) < 0.01


def refused_runs():
    rng = np.random.default_rng(9)
    y = noisy(rng, respond(SWING, u := steps(rng, 600, 2)))
    late = np.column_stack([u[:, 0], np.arange(600) >= 598])
    alone = closed_loop(rng, 0.9, 2, np.zeros((600, 1)))
    lacking = np.arange(600)[:, None] % 37 == 20
    turned = noisy(rng, respond(LAG, u[:, :1] * np.where(np.arange(600) < 450, 1, -1.5)[:, None]))
    return {
        "'fan' never moved.*step each input": run_of(u * [1, 0], y),
        "'fan' never moved.*each load changes": run_of(u * [1, 0], y, loads=1),
        "'flow' never moved": run_of(u, y * [1, 0]),
        "^'heater' and 'valve' only moved together": run_of(np.hstack([u, 3 - 2 * u[:, :1]]), y),
        "'fan' moved too little": run_of(late, noisy(rng, respond(LAG, u[:, :1]), 0.3)),
        "too short: 'level' has 40": run_of(u[:40], y[:40]),
        "too short: 'flow' has 0": run_of(u, y * [1, np.nan]),
        "too short.*without gaps": run_of(u, y, starts=tuple(range(0, 600, 10))),
        "'heater' only followed the outputs": run_of(*alone),
        "only followed.*step each setpoint": run_of(*(each.round(2) for each in alone)),
        "only followed.*left alone": run_of(alone[0], np.where(lacking, np.nan, alone[1])),
        "predicts 'level' and 'flow'": run_of(u, rng.normal(size=y.shape)),
        "predicts 'flow'": run_of(u, np.column_stack([y[:, 0], rng.normal(size=600).cumsum()])),
        "does not predict 'level'": run_of(u[:, :1], turned),
    }


@pytest.mark.parametrize(("message", "run"), refused_runs().items(), ids=range(14))
def test_a_run_that_cannot_give_a_model_is_refused_by_name(message, run):
    with pytest.raises(InputError, match=message):
        identify(run)
