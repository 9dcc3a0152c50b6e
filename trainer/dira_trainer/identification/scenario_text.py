"""An identified plant as a commented scenario, which lacks only its channels."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dira_plant.plant import Plant
from dira_plant.reading.matrices import Matrices
from dira_plant.reading.modes import check_solvable
from dira_plant.reading.plants import build_plant
from dira_plant.toml_text import comment, matrix, row, strings
from dira_protocol import InputError, Layout
from dira_protocol.arrays import Floats
from dira_trainer.identification.result import Identified
from dira_trainer.identification.run import Run

# Bryson's rule weighs each signal by its spread in the log. With inputs this much cheaper, a
# first-order loop is about three times as quick as its plant, which a fitted model can bear.
_EFFORT = 0.1
# Past this condition number, a reference within the log's range can take inputs far outside it.
_MOST_COUPLING = 30
_QUICK = 1.01  # a pole with which a plant drifts by a tenth under one hold, and so needs a plan
_NOTICEABLE = 0.2  # of an output's deviation over the run
_SHOWN = 8  # digits of a value in the user's units, enough for a ripple on a large offset
_DIGITS = 12  # slow poles lie so close to 1 that the steady gain is in the last digits


def scenario_text(
    model: Identified, run: Run, remarks: Sequence[str], served: Layout | None = None
) -> tuple[str, Plant]:
    """The text, and its plant. `served` is the loop that a recording was made in."""
    if served is not None:  # its trim was chosen to be safe
        model = _under(np.array(served.trim), model, run) or model
    elif model.first_rest:  # and so was where the plant had been left before a test
        model = _under(model.first_rest[0], model, run) or model
    track = _can_track(model, run)
    text = _text(model, run, remarks, served, track)
    tables = tomllib.loads(text)
    try:
        plant = build_plant(
            tables["plant"], tables["cost"], Matrices(Path()), tables.get("variant")
        )
        check_solvable(plant)
    except InputError as error:
        raise InputError(f"gives a model that cannot be controlled ({error})") from None
    return text, plant


def _text(
    model: Identified, run: Run, remarks: Sequence[str], served: Layout | None, track: bool
) -> str:
    outputs = run.output_names
    low, high = (row(limit, _SHOWN) for limit in _input_limits(model, run, served))
    least, most = (row(f(run.outputs, axis=0), _SHOWN) for f in (np.nanmin, np.nanmax))
    rates = [rate or np.inf for rate in served.input_rate] if served else []
    source = "the recording's" if served else "the log's range"
    header = "\n".join(map(comment, remarks))
    return f"""\
{header}
#
# Add the channels, with `dira fit PACKETS >> FILE` or by hand as at the end. Then run:
#     dira train FILE -o model.onnx
# docs/reference/scenario.md describes every setting.
format = 1

[plant]
dt = {model.dt:.12g}  # seconds in a step; for another, identify again with --dt
delay = {model.delay}  # whole steps before the plant feels an input
{_actuators(run, served)}
output_names = {strings(outputs)}

# An actuator that hears nothing for long falls to the trim. Make sure that this is safe.
trim = {row(model.trim, _SHOWN)}
output_point = {row(model.output_point, _SHOWN)}  # where the outputs rest under it
{_other_point(model, run)}{_other_trim(model, run)}{_on_loss(model, served)}

# No input is sent beyond these. They are {source}: widen them to what the actuators can do.
input_min = {low}
input_max = {high}
{"" if rates else "# "}input_rate = {row(np.array(rates or _fastest(run)), 6)}  \
# the most that each moves in a second

# The outputs that follow a reference, which is the output_point until you move it.
{"" if track else comment(why_untracked(model) + ":") + chr(10) + "# "}\
track = {strings(outputs if track else outputs[:1])}
# These are the log's ranges, outside which the model is untried.
# keep_min = {least}  # the controller keeps the outputs within these
# keep_max = {most}
# output_min = {least}  # and raises an alarm beyond these, which belong further out
# output_max = {most}
{_loads(model, run)}
# x' = A x + B u + w and y = C x + v, around the trim. The states have no meaning of their own.
A = {matrix(model.A, _DIGITS)}
B = {matrix(model.B, _DIGITS)}
C = {matrix(model.C, _DIGITS)}
noise = {matrix(model.noise, _DIGITS)}  # the covariance of w
measurement_noise = {matrix(model.measurement_noise, _DIGITS)}  # and of v

[cost]
outputs = {row(1 / np.nanvar(run.outputs, axis=0), 3)}  # 1 over each output's variance in the log
R = {row(_EFFORT / run.inputs.var(axis=0), 3)}  # {_EFFORT} over each input's; more is gentler
{_variants(model)}
# [[channel]]  # carries one packet a step, to one actuator
# loss = 0.1

"""


def _actuators(run: Run, served: Layout | None) -> str:
    if served is None or len(served.actuators) == len(run.input_names):
        return f"actuator_names = {strings(run.input_names)}"
    sizes = list(served.inputs_per_actuator)
    return f"actuator_names = {strings(served.actuators)}\ninputs_per_actuator = {sizes}"


def _input_limits(model: Identified, run: Run, served: Layout | None) -> list[Floats]:
    """What the log shows to be safe, or the limits that a recording was made under."""
    seen = np.vstack([run.inputs, model.trim])
    limits = [seen.min(axis=0), seen.max(axis=0)]
    for limit, own in zip(
        limits, (served.input_min, served.input_max) if served else (), strict=False
    ):
        for k, value in enumerate(own):
            limit[k] = limit[k] if value is None else value
    return [np.minimum(limits[0], model.trim), np.maximum(limits[1], model.trim)]


def _fastest(run: Run) -> Floats:
    return np.asarray(np.abs(np.diff(run.inputs, axis=0)).max(axis=0) / run.dt)


def _on_loss(model: Identified, served: Layout | None) -> str:
    """A recording's actuators go on as they did."""
    choice = '  # until then; docs/design.md compares "zero", "hold" and "plan"'
    if served is None:
        return f'on_loss = "{"plan" if _radius(model) > _QUICK else "hold"}"{choice}'
    if served.packet_life == 1:
        return f'on_loss = "zero"{choice}'
    kind = "hold" if served.hold_steps else "plan"
    return f'on_loss = "{kind}"{choice}\n{kind}_steps = {served.hold_steps or served.plan_steps}'


def _radius(model: Identified) -> float:
    return float(np.abs(np.linalg.eigvals(model.A)).max())


def _under(trim: Floats, model: Identified, run: Run) -> Identified | None:
    """The same plant about another trim, if it comes to rest within the run's length."""
    if (1 - _radius(model)) * len(run.inputs) < 1:
        return None
    rest = np.linalg.solve(np.eye(len(model.A)) - model.A, model.B @ (trim - model.trim))
    return replace(model, trim=trim, output_point=model.output_point + model.C @ rest)


def _other_point(model: Identified, run: Run) -> str:
    if not model.first_rest or run.load_names or (model.first_rest[0] != model.trim).any():
        return ""
    off = np.abs(model.first_rest[1] - model.output_point) / np.nanstd(run.outputs, axis=0)
    return (
        f"# That is by the model. The log read {row(model.first_rest[1], 4)} there, so the plant "
        "is not quite linear,\n# or the test was short. Tracking takes up the difference.\n"
    ) * bool(off.max() > _NOTICEABLE)


def _other_trim(model: Identified, run: Run) -> str:
    """For a heater, say, where off is safer than the middle of its range."""
    lowest = run.inputs.min(axis=0)
    if (lowest == model.trim).all() or (other := _under(lowest, model, run)) is None:
        return ""
    return (
        "# The two move together. To fall to the log's lowest inputs, write in their place:\n"
        f"# trim = {row(other.trim, _SHOWN)}\n# output_point = {row(other.output_point, _SHOWN)}\n"
    )


def _can_track(model: Identified, run: Run) -> bool:
    """Whether inputs like the log's set each output at rest, and alike in every variant.

    A rest solves `[I − A, −B; C, 0] [x; u] = [0; y]`, which also holds for an integrator.
    """
    (p, n), m = model.C.shape, len(model.trim)
    if p > m:
        return False
    C, spread = model.C / np.nanstd(run.outputs, axis=0)[:, None], run.inputs.std(axis=0)
    rests = [
        np.block([[np.eye(n) - A, -B * spread], [C, np.zeros((p, m))]])
        for A, B in [(model.A, model.B), *((each.A, each.B) for each in model.variants)]
    ]
    inverse = np.linalg.pinv(rests[0], 1e-13)
    # A gain whose sign is in doubt would make the integral action push the wrong way.
    alike = all(np.linalg.det(rest @ inverse) > 1e-3 for rest in rests)
    return alike and bool(np.linalg.norm(inverse[n:, n:], 2) < _MOST_COUPLING)


def why_untracked(model: Identified) -> str:
    if len(model.C) > len(model.trim):
        return f"Choose up to {len(model.trim)}, as many as there are inputs"
    return "The log does not show that the inputs can hold them all, so choose among them"


def _loads(model: Identified, run: Run) -> str:
    if not run.load_names:
        return ""
    return f"""
# What is measured and not controlled. Give their values in each step, in the log's units.
load_names = {strings(run.load_names)}
measured_loads = {strings(run.load_names)}
load_point = {row(model.load_point, _SHOWN)}  # at the output_point
load_size = {row(np.ptp(run.loads, axis=0), 3)}  # the largest change to expect: the log's range
loads = {matrix(model.E, _DIGITS)}  # what a unit of each adds to x'
"""


def _variants(model: Identified) -> str:
    tables = [
        f"[[variant]]\nname = {strings([variant.name])[1:-1]}\n"
        f"A = {matrix(variant.A, _DIGITS)}\nB = {matrix(variant.B, _DIGITS)}\n"
        + ("" if variant.loads is None else f"loads = {matrix(variant.loads, _DIGITS)}\n")
        for variant in model.variants
    ]
    lead = "\n# Other plants that the log leaves possible. The controller must hold each of them.\n"
    return lead + "\n".join(tables) if tables else ""
