"""The user's equations, linearised about an equilibrium: `dx/dt` or `x'` is `Ax + Bu + Ed`."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, product

import numpy as np
import scipy  # which loads `linalg` only when it is used: an emulated node has to start quickly
from numpy.typing import ArrayLike

from dira_plant.nonlinear.equations import Equations
from dira_plant.nonlinear.sources import Source, load_equations
from dira_protocol import InputError, RunError
from dira_protocol.arrays import Floats

_DIFFERENCE = 1e-5  # of a value's size: central differences then err by about 1e-10
_AT_REST = 1e-9  # the most that a state may move in a period, as a share of its size
_MOST_ITERATIONS, _MOST_HALVINGS = 100, 30
_SETTLING_PERIODS = 200
# Step responses are compared over several horizons, in periods, since a long one hides the start.
_HORIZONS = 2, 16, 128
_MOST_GROWTH = 100  # an unstable mode magnifies the integration's error too
# How far a step moves the states, as a share of their size. The second is for a plant that is too
# curved for the first. The integration's error is far below `_UNSEEN` of that size.
_MOVES, _UNSEEN = (1e-3, 1e-4), 2e-6
_MISMATCH = 0.05  # of a response's peak, which is what a delay of a tenth of a period gives


@dataclass(frozen=True, eq=False)
class Linearisation:
    source: str
    continuous: bool
    dt: float
    A: Floats
    B: Floats
    loads: Floats  # (n, d)
    C: Floats  # (p, n); with no rows if the equations have no outputs
    operating_point: Floats
    trim: Floats
    output_point: Floats
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    load_names: tuple[str, ...]

    @property
    def causes(self) -> list[str]:
        """The inputs and then the loads, for messages."""
        inputs = [f"input {name!r}" for name in self.input_names]
        return inputs + [f"load {name!r}" for name in self.load_names]


def linearise(
    source: Source, dt: float, trim: ArrayLike | None = None, guess: ArrayLike | None = None
) -> Linearisation:
    """Find the state near `guess` that rests under `trim` with no loads, and the Jacobians there.

    They default to the plant's own `trim` and `initial_state`. Raises `RunError` if none is found,
    or if the linear model does not respond to a small step as the plant does.
    """
    if not 0 < dt < np.inf:
        raise InputError(f"dt is {dt:g}; give the period in seconds, above 0")
    make = load_equations(source)
    equations = make()
    if equations.keeps_state:
        raise InputError(
            f"{equations.label}: only steps, so it cannot be linearised; log a step test of it "
            "for dira identify, or give it as equations (an FMU: for Model Exchange)"
        )
    u, input_names = _point(equations, "input", trim, "trim", "the trim")
    x, state_names = _point(equations, "state", guess, "initial_state", "a guess at the state")
    if (load_names := equations.names("load")) is None and equations.takes_loads:
        raise InputError(f"{equations.label}: takes loads, so give it load_names")
    load_names = load_names if load_names and equations.takes_loads else ()
    d, output_names = np.zeros(len(load_names)), equations.names("output")

    def motion(x: Floats, u: Floats = u, d: Floats = d) -> Floats:
        return equations.motion(equations.jump(x, u, d, 0.0, dt), u, d, 0.0, dt)

    def outputs(x: Floats, u: Floats = u, d: Floats = d) -> Floats:
        if not equations.has_outputs:
            return np.zeros(0)
        count = None if output_names is None else len(output_names)
        equations.jump(x, u, d, 0.0, dt)  # which tells an FMU its input
        return equations.outputs(x, count, d, 0.0, dt)

    def drift(x: Floats) -> Floats:
        return dt * motion(x) if equations.continuous else motion(x) - x

    for start in _starts(make, x, u, d, dt):
        x = _nearest_rest(drift, start)
        if (moving := np.abs(drift(x)) / _size(x)).max() <= _AT_REST:
            break
    else:
        k = moving.argmax()
        raise RunError(
            f"{equations.label}: found no equilibrium under that trim: {state_names[k]!r} "
            f"still moves by {drift(x)[k]:.3g} in a period; try another trim or guess"
        )
    y = outputs(x)
    model = Linearisation(
        source=equations.label,
        continuous=equations.continuous,
        dt=dt,
        A=jacobian(motion, x),
        B=jacobian(lambda u: motion(x, u), u),
        loads=jacobian(lambda d: motion(x, u, d), d),
        C=jacobian(outputs, x),
        operating_point=x,
        trim=u,
        output_point=y,
        state_names=state_names,
        input_names=input_names,
        output_names=output_names or tuple(f"y{k}" for k in range(len(y))),
        load_names=load_names,
    )
    D = np.hstack([jacobian(lambda u: outputs(x, u), u), jacobian(lambda d: outputs(x, u, d), d)])
    _refuse_feedthrough(model, D)
    for periods in _horizons(model):
        _check_step_responses(model, make, periods)
    return model


def _refuse_feedthrough(model: Linearisation, D: Floats) -> None:
    sizes = _size(np.r_[model.trim, np.zeros(len(model.load_names))])
    for output, cause in np.argwhere(
        np.abs(D) * sizes > _AT_REST * _size(model.output_point)[:, None]
    ):
        raise RunError(
            f"{model.source}: {model.causes[cause]} acts at once on output "
            f"{model.output_names[output]!r} (D = {D[output, cause]:.3g}), and a scenario has no "
            "D; give the sensor's or the actuator's lag a state, or leave that output out"
        )


def _discretised(model: Linearisation) -> tuple[Floats, Floats]:
    """A, and B beside the loads' columns, over one period."""
    n, both = len(model.A), np.hstack([model.A, model.B, model.loads])
    if model.continuous:
        square = np.vstack([both, np.zeros((both.shape[1] - n, both.shape[1]))])
        both = scipy.linalg.expm(model.dt * square)[:n]
    return both[:, :n], both[:, n:]


def _horizons(model: Linearisation) -> list[int]:
    rate = np.log(np.abs(np.linalg.eigvals(_discretised(model)[0])).max(initial=1))
    longest = max(1, np.log(_MOST_GROWTH) / rate) if rate > 0 else np.inf
    return sorted({int(min(periods, longest)) for periods in _HORIZONS})


def _check_step_responses(
    model: Linearisation, make: Callable[[], Equations], periods: int
) -> None:
    """Step each input and load up and down. Jacobians miss delays, sampled parts and corners."""
    (A, B), size = _discretised(model), _size(model.operating_point)
    observe = np.vstack([np.eye(len(A)), model.C])
    linear = np.array(list(accumulate([B] * periods, lambda x, b: A @ x + b)))
    rest = np.r_[model.trim, np.zeros(len(model.load_names))]
    undisturbed = _response(model, make(), rest, periods)
    unseen = _UNSEEN * np.maximum(np.abs(observe) @ size, _size(undisturbed[0]))
    for cause, sign in product(range(len(rest)), (1, -1)):
        # A cause that does little in the linear model is moved by a tenth of itself, or by 0.1.
        effect = max(np.abs(linear[..., cause] / size).max(), 0.01 / max(abs(rest[cause]), 1))
        for move in _MOVES:
            step = sign * move / effect
            expected = step * linear[..., cause] @ observe.T
            try:
                moved = _response(model, make(), rest + step * np.eye(len(rest))[cause], periods)
            except RunError:
                if move == _MOVES[-1]:
                    raise
                continue
            found = moved - undisturbed
            errors = np.abs(found - expected) / (_MISMATCH * np.abs(expected).max(axis=0) + unseen)
            if errors.max() <= 1:
                break
        else:
            k, signal = np.unravel_index(errors.argmax(), errors.shape)
            raise RunError(
                f"{model.source}: its linear model does not match it: {(k + 1) * model.dt:g} s "
                f"after a step of {step:.3g} in {model.causes[cause]}, "
                f"{(model.state_names + model.output_names)[signal]!r} has moved by "
                f"{found[k, signal]:.3g}, and in the model by {expected[k, signal]:.3g}; "
                "look for a delay or a sampled part, which needs states of its own, "
                "or for a limit or friction at this operating point"
            )


def _response(model: Linearisation, equations: Equations, causes: Floats, periods: int) -> Floats:
    """The states and the outputs at the end of each period, from the operating point."""
    (u, d), x, dt = np.split(causes, [len(model.trim)]), model.operating_point, model.dt
    scale, rows = float(_size(x).min()), []
    for k in range(periods):
        x = equations.advance(x, u, d, k * dt, dt, scale)
        y = equations.outputs(x, len(model.C), d, (k + 1) * dt, dt) if len(model.C) else x[:0]
        rows.append(np.r_[x, y])
    return np.array(rows)


def jacobian(f: Callable[[Floats], Floats], at: Floats) -> Floats:
    """By central differences."""
    columns = [(f(at + h) - f(at - h)) / (2 * h.sum()) for h in np.diag(_DIFFERENCE * _size(at))]
    return np.array(columns).reshape(len(at), len(f(at))).T


def _size(values: Floats) -> Floats:
    """A value near zero says nothing of its unit, and 0.01 serves for most."""
    return np.maximum(np.abs(values), 0.01)


def _starts(
    make: Callable[[], Equations], x: Floats, u: Floats, d: Floats, dt: float
) -> Iterator[Floats]:
    """The guess, and then where the plant goes from it, which helps if it is stable."""
    yield x
    with suppress(RunError):  # an unstable plant may leave the range of its equations
        equations = make()
        for k in range(_SETTLING_PERIODS):
            x = equations.advance(x, u, d, k * dt, dt, float(_size(x).min()))
        yield x


def _nearest_rest(drift: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Where damped Newton steps take `drift` nearest to zero.

    Each is the shortest that serves, so a state that can rest anywhere stays at its guess.
    """
    left, size = drift(x), _size(x)
    for _ in range(_MOST_ITERATIONS):
        slope = jacobian(drift, x) * size / size[:, None]
        step = size * np.linalg.lstsq(slope, -left / size, rcond=1e-10)[0]
        for trial in (x + step / 2**k for k in range(_MOST_HALVINGS)):
            try:
                if np.linalg.norm((after := drift(trial)) / size) < np.linalg.norm(left / size):
                    break
            except RunError:
                continue  # beyond where the equations hold, such as at a negative level
        else:
            break
        x, left = trial, after
    return x


def _point(
    equations: Equations, kind: str, given: ArrayLike | None, default: str, meaning: str
) -> tuple[Floats, tuple[str, ...]]:
    """A value and a name for each state or input. One number serves for all that are named."""
    names = equations.names(kind)
    if names == ():
        raise InputError(f"{equations.label}: has no {kind}s, so there is nothing to control")
    values = equations.default(default, len(names) if names else None) if given is None else given
    if values is None:
        raise InputError(f"{equations.label}: has no {default} of its own; give {meaning}")
    values = np.array(values, dtype=float, ndmin=1)
    names = names or tuple(f"{'x' if kind == 'state' else 'a'}{k}" for k in range(len(values)))
    if values.shape not in ((1,), (len(names),)) or not np.isfinite(values).all():
        raise InputError(f"{meaning} needs a finite number for each of: {', '.join(names)}")
    return np.resize(values, len(names)), names
