"""From a run to a model: check it, fit most of it, judge that on the rest, and then fit it all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dira_plant.plant import Variant
from dira_protocol import InputError
from dira_protocol.arrays import Floats
from dira_trainer.identification import refusals, segments
from dira_trainer.identification.doubt import Doubt
from dira_trainer.identification.drift import faded
from dira_trainer.identification.noises import noises
from dira_trainer.identification.predictor import Segment
from dira_trainer.identification.refinement import Fit, Linearisation, refine
from dira_trainer.identification.result import Evidence, Identified
from dira_trainer.identification.run import Run
from dira_trainer.identification.search import Search
from dira_trainer.identification.units import Units
from dira_trainer.identification.validation import Trial, settling_steps, step_responses

_SOUGHT_ROWS = 4000  # on which the structure is sought, which then takes seconds
# The last fit takes this many rows, or as many as have this many derivatives (100 MB). By then a
# real plant's error is mostly that of not being linear, which more rows do not mend.
_FITTED_ROWS, _DERIVATIVES = 100_000, 12e6
_LONGEST_DELAY = 32  # a scenario's
_RESTING = 4  # rows: in fewer, a ramp passes for noise


def identify(run: Run) -> Identified:
    """Raises `InputError` if the run cannot give a model that predicts."""
    data, units = _prepare(run)
    sample = segments.sample(data, _SOUGHT_ROWS)
    kept, held_out = segments.split(sample)
    longest_delay = min(_LONGEST_DELAY // units.averaged, max(map(len, kept)) // 4)
    try:
        refusals.check_feedback(run, sample)
        refusals.check_response(run, sample, longest_delay)
        first = Search(kept, longest_delay).best.on(sample)
        trial = Trial.of(first, held_out)
        refusals.check_prediction(run, sample, trial)
        search = Search(sample, longest_delay, first)
        fit, doubt = _finish(search.best, data)
        ranges = np.ptp(np.vstack([segment.u for segment in data]), axis=0)
        refusals.check_doubt(run, doubt.by_input * ranges / 2)
        noise, measurement_noise = noises(fit)
        variants = doubt.variants(first.model, noise, measurement_noise)
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"no model predicts {refusals.listed(run.output_names)}: {error}. Check the columns, "
            f"or log a new test: {refusals.STEP_TEST}"
        ) from None

    m, averaged = len(run.input_names), units.averaged
    plants = [units.plant(each) for each in (fit.model, *variants)]
    (A, B, C), delay = plants[0], fit.delay * averaged
    delays = [delay] * m + [0] * len(run.load_names)
    steps = delay + averaged * settling_steps(fit.model.radius, max(map(len, sample)) // 2)
    rows = np.concatenate([segment.first + np.arange(len(segment)) for segment in sample])
    trim, output_point = units.rest(fit.model, segments.centre(data))
    return Identified(
        dt=run.dt,
        A=A,
        B=B[:, :m],
        C=C,
        E=B[:, m:],
        delay=delay,
        trim=trim,
        load_point=units.u_mean[m:],
        output_point=output_point,
        first_rest=_first_rest(run, data[0], units),
        noise=noise / averaged,
        measurement_noise=measurement_noise * averaged * np.outer(units.y_scale, units.y_scale),
        variants=tuple(
            Variant(f"doubt{k}", A, B[:, :m], B[:, m:] if run.load_names else None)
            for k, (A, B, _) in enumerate(plants[1:], 1)
        ),
        evidence=Evidence(
            rows=rows * averaged + averaged // 2,
            averaged=averaged,
            held_out=held_out,
            simulated=units.y_mean + units.y_scale * trial.simulated,
            horizon=trial.horizon and trial.horizon * averaged,
            residuals=units.y_scale * trial.residuals,
            fit=trial.fit,
            forecast_fit=trial.forecast_fit,
            step_responses=np.array([step_responses(*each, delays, steps) for each in plants]),
            orders=search.orders,
        ),
    )


def _prepare(run: Run) -> tuple[list[Segment], Units]:
    refusals.check_length(run, (~np.isnan(run.outputs)).sum(axis=0))
    u, y = np.hstack([run.inputs, run.loads]), segments.without_spikes(run.outputs)
    data = segments.unbroken(Segment(u, y, len(run.input_names), 0), run.starts)
    refusals.check_length(run, sum((each.seen.sum(axis=0) for each in data), np.zeros(y.shape[1])))
    # The last input of a segment has no effect within it.
    u, y = np.vstack([each.u[:-1] for each in data]), np.vstack([each.y for each in data])
    refusals.check_movement(run, u, y)
    units = Units(u.mean(axis=0), u.std(axis=0), np.nanmean(y, axis=0), np.nanstd(y, axis=0))
    data = [units.scaled(segment) for segment in data]
    if (averaged := segments.oversampling(data)) > 1:
        data = segments.averaged(data, averaged)
    return [segments.rested(data[0]), *data[1:]], replace(units, averaged=averaged)


def _first_rest(run: Run, first: Segment, units: Units) -> tuple[Floats, Floats] | None:
    """By the inputs alone, since a load's readings are never quite still."""
    u = first.u[:, : first.inputs]
    rest = segments.rested(replace(first, u=u)).rest
    if rest is None or (u[:_RESTING] != u[0]).any():
        return None
    return run.inputs[first.first * units.averaged], units.y_mean + units.y_scale * rest


def _finish(fit: Fit, data: Sequence[Segment]) -> tuple[Fit, Doubt]:
    """On more of a long run, and with states that are uncorrelated and of deviation 1."""
    if sum(map(len, data)) > fit.rows:
        each = len(fit.model.C) * fit.model.directions().shape[1]
        most = int(np.clip(_DERIVATIVES / each, _SOUGHT_ROWS, _FITTED_ROWS))
        fit = refine(fit.on(segments.pieces(segments.sample(data, most))), steps=4)
    states = np.vstack([along.states for along in fit.forecasts()])
    spread = np.atleast_2d(np.cov(states.T))
    spread += 1e-10 * np.trace(spread) * np.eye(len(spread))
    basis = np.linalg.cholesky(spread[::-1, ::-1])[::-1, ::-1]  # upper, to keep the drift apart
    fit = replace(fit, model=fit.model.in_basis(basis))
    line = Linearisation(fit)
    mean = np.linalg.solve(basis, states.mean(axis=0))
    fit = replace(fit, model=faded(fit.model, mean, fit.rows))
    return fit, Doubt.of(fit, line.directions, line.information)
