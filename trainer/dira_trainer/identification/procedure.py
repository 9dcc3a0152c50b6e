"""From a run to a model: check it, fit most of it, judge that on the rest, and then fit it all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dira_plant.plant import Variant
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats
from dira_trainer.identification import refusals, segments, validation
from dira_trainer.identification.doubt import Doubt
from dira_trainer.identification.drift import faded
from dira_trainer.identification.noises import noises
from dira_trainer.identification.predictor import Predictor, Segment
from dira_trainer.identification.refinement import Linearisation, refine
from dira_trainer.identification.result import Evidence, Identified
from dira_trainer.identification.run import Run
from dira_trainer.identification.search import Search
from dira_trainer.identification.subspace import regress

_SOUGHT_ROWS = 4000  # on which the structure is sought, which then takes seconds
# The last fit takes this many rows, or as many as have this many derivatives (100 MB). By then a
# real plant's error is mostly that of not being linear, which more rows do not mend.
_FITTED_ROWS, _DERIVATIVES = 100_000, 12e6
_LONGEST_DELAY = 32  # a scenario's


def identify(run: Run) -> Identified:
    """Raises `InputError` if the run cannot give a model that predicts."""
    refusals.check_length(run, (~np.isnan(run.outputs)).sum(axis=0))
    y, u = segments.without_spikes(run.outputs), np.hstack([run.inputs, run.loads])
    data = segments.unbroken(Segment(u, y, len(run.input_names), 0), run.starts)
    refusals.check_length(run, sum((each.seen.sum(axis=0) for each in data), np.zeros(y.shape[1])))
    # The last input of a segment has no effect within it.
    u, y = np.vstack([each.u[:-1] for each in data]), np.vstack([each.y for each in data])
    refusals.check_movement(run, u, y)
    units = Units(u.mean(axis=0), u.std(axis=0), np.nanmean(y, axis=0), np.nanstd(y, axis=0))
    data = [units.scaled(segment) for segment in data]
    if (factor := segments.oversampling(data)) > 1:
        data = segments.averaged(data, factor)
    try:
        return _identify(run, data, units, factor)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"no model predicts {refusals.listed(run.output_names)}: {error}. Check the columns, "
            f"or log a new test: {refusals.STEP_TEST}"
        ) from None


@dataclass(frozen=True, eq=False)
class Units:
    """Each signal's mean and deviation over the run."""

    u_mean: Floats
    u_scale: Floats
    y_mean: Floats
    y_scale: Floats

    def scaled(self, segment: Segment) -> Segment:
        u, y = (segment.u - self.u_mean) / self.u_scale, (segment.y - self.y_mean) / self.y_scale
        return replace(segment, u=u, y=y)


def _identify(run: Run, data: list[Segment], units: Units, factor: int) -> Identified:
    data[0] = segments.rested(data[0])
    sample = segments.sample(data, _SOUGHT_ROWS)
    kept, held_out = segments.split(sample)
    longest = min(_LONGEST_DELAY // factor, max(map(len, kept)) // 4)
    refusals.check_feedback(run, sample)
    refusals.check_response(run, sample, longest)
    trial = Search(kept, longest).best.on(sample)
    span = max(map(len, sample))
    horizon = validation.horizon(trial, span)
    simulated, residuals = validation.traces(trial, horizon)
    y = np.vstack([segment.y for segment in sample])
    fit, forecast_fit = (_fit(errors[held_out]) for errors in (y - simulated, residuals))
    _check_prediction(run, sample, held_out, fit, residuals)

    found = Search(sample, longest, trial)
    final = found.best
    if sum(map(len, data)) > final.rows:
        each = len(run.output_names) * final.model.directions().shape[1]
        most = int(np.clip(_DERIVATIVES / each, _SOUGHT_ROWS, _FITTED_ROWS))
        final = refine(final.on(segments.pieces(segments.sample(data, most))), steps=4)
    states = np.vstack([along.states for along in final.forecasts()])
    # A triangular change of basis keeps the drift apart.
    basis = np.linalg.cholesky(np.atleast_2d(np.cov(states.T))[::-1, ::-1])[::-1, ::-1]
    final, rows, m = (
        replace(final, model=final.model.in_basis(basis)),
        final.rows,
        len(run.input_names),
    )
    line = Linearisation(final)
    model = faded(final.model, np.linalg.solve(basis, states.mean(axis=0)), rows)
    final = replace(final, model=model)
    doubt = Doubt.of(final, line.directions, line.information, rows)
    refusals.check_doubt(run, doubt.by_input * np.ptp(np.vstack([s.u for s in data]), axis=0) / 2)
    noise, measurement_noise = noises(final, rows)
    variants = doubt.variants(trial.model, (noise, measurement_noise), rows)

    plants = [_finer(each, factor) for each in (model, *variants)]
    plants = [(A, B / units.u_scale) for A, B in plants]
    C, delay = units.y_scale[:, None] * model.C, final.delay * factor
    slowest = 4 / max(1 - model.radius, 1e-9)
    steps = delay + factor * validation.growth_steps(
        model.radius, int(max(10, min(slowest, span // 2)))
    )
    delays = [delay] * m + [0] * len(run.load_names)
    evidence = Evidence(
        rows=factor * np.concatenate([s.first + np.arange(len(s)) for s in sample]) + factor // 2,
        averaged=factor,
        held_out=held_out,
        simulated=units.y_mean + units.y_scale * simulated,
        horizon=horizon and horizon * factor,
        residuals=units.y_scale * residuals,
        fit=fit,
        forecast_fit=forecast_fit,
        step_responses=np.array([validation.step_responses(*p, C, delays, steps) for p in plants]),
        orders=found.orders,
    )
    trim, point = _rest(model, _centre(data))
    (A, B), *others = plants
    return Identified(
        dt=run.dt,
        A=A,
        B=B[:, :m],
        C=C,
        E=B[:, m:],
        delay=delay,
        trim=units.u_mean[:m] + units.u_scale[:m] * trim,
        load_point=units.u_mean[m:],
        output_point=units.y_mean + units.y_scale * point,
        noise=noise / factor,
        measurement_noise=factor * measurement_noise * np.outer(units.y_scale, units.y_scale),
        variants=tuple(
            Variant(f"doubt{k + 1}", A, B[:, :m], B[:, m:] if run.load_names else None)
            for k, (A, B) in enumerate(others)
        ),
        evidence=evidence,
    )


def _fit(errors: Floats) -> Floats:
    return np.asarray(100 * (1 - np.sqrt(np.nanmean(errors**2, axis=0))))


def _check_prediction(
    run: Run, data: Sequence[Segment], held_out: Bools, fit: Floats, residuals: Floats
) -> None:
    for k in np.flatnonzero(~(fit > 0)).tolist():
        own, y, seen = refusals.own_past(data, k)
        held = held_out[seen]
        plain = y[held] - own[held] @ regress(own[~held], y[~held])
        if not np.nanmean(residuals[seen, k][held] ** 2) < np.mean(plain**2):
            raise InputError(
                f"the model does not predict {run.output_names[k]!r}: its fit is {fit[k]:.0f}% on "
                "the quarter of the log that it was not fitted to. The plant may have changed, or "
                "be far from linear, or something that is not in the log moves it. Log a test "
                "nearer to one operating point, with any load that is measured"
            )


def _centre(data: Sequence[Segment]) -> Floats:
    """The inputs about which the test was made: those of its first rest, or else the middle."""
    u = np.vstack([segment.u[:, : segment.inputs] for segment in data])
    low, high = np.quantile(u, [0.01, 0.99], axis=0)
    amid = data[0].rest is not None and (np.abs(2 * u[0] - low - high) < (high - low) / 2).all()
    return np.asarray(u[0] if amid else (low + high) / 2)


def _rest(model: Predictor, centre: Floats) -> tuple[Floats, Floats]:
    """The inputs and outputs at the rest nearest to `centre`, under the mean loads.

    The outputs' means count a little too, which settles where an integrator stands.
    """
    (p, n), m = model.C.shape, len(centre)
    balance = np.hstack([model.A - np.eye(n), model.B[:, :m]])
    signals = np.block([[np.zeros((m, n)), np.eye(m)], [model.C, np.zeros((p, m))]])
    some, free = np.linalg.lstsq(balance, -model.b)[0], np.linalg.svd(balance)[2][n:].T
    off, weights = signals @ some + np.append(-centre, model.c), np.repeat([1, 0.03], [m, p])
    moves = signals @ free
    off -= moves @ np.linalg.lstsq(weights[:, None] * moves, weights * off)[0]
    return centre + off[:m], off[m:]


def _finer(model: Predictor, factor: int) -> tuple[Floats, Floats]:
    """A and B for a step that is `factor` times shorter."""
    if factor == 1:
        return model.A, model.B
    poles, modes = np.linalg.eig(model.A)
    # A mode that changes sign in each step has no such root, and becomes one that only fades.
    roots = np.where(poles.imag == 0, np.abs(poles), poles) ** (1 / factor)
    gains = np.divide(1 - roots, 1 - poles, out=np.full_like(roots, 1 / factor), where=poles != 1)
    back = np.linalg.inv(modes)
    return (modes * roots @ back).real, (modes * gains @ back).real @ model.B
