"""The user's equations, linearised about an equilibrium: `dx/dt` or `x'` is `Ax + Bu + Ed`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dira_plant.nonlinear.equations import Equations
from dira_plant.nonlinear.sources import Source, load_equations
from dira_protocol import InputError, RunError
from dira_protocol.arrays import Floats

_DIFFERENCE = 1e-5  # of a value's size: central differences then err by about 1e-10
_AT_REST = 1e-9  # the most that a state may move in a period, as a share of its size
_MOST_ITERATIONS, _MOST_HALVINGS = 100, 30
_SETTLING_PERIODS = 200

log = logging.getLogger(__name__)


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


def linearise(
    source: Source, dt: float, trim: ArrayLike | None = None, guess: ArrayLike | None = None
) -> Linearisation:
    """Find the state near `guess` that rests under `trim` with no loads, and the Jacobians there.

    They default to the plant's own `trim` and `initial_state`. Raises `RunError` if none is found.
    """
    if not 0 < dt < np.inf:
        raise InputError(f"dt is {dt:g}; give the period in seconds, above 0")
    equations = load_equations(source)()
    u, input_names = _point(equations, "input", trim, "trim", "the trim")
    x, state_names = _point(equations, "state", guess, "initial_state", "a guess at the state")
    if (load_names := equations.names("load")) is None and equations.takes_loads:
        raise InputError(f"{equations.label}: takes loads, so give it load_names")
    load_names = load_names if load_names and equations.takes_loads else ()
    d, output_names = np.zeros(len(load_names)), equations.names("output")

    def motion(x: Floats, u: Floats = u, d: Floats = d) -> Floats:
        return equations.motion(equations.jump(x, u, d, 0.0, dt), u, d, 0.0, dt)

    def outputs(x: Floats, u: Floats = u) -> Floats:
        if not equations.has_outputs:
            return np.zeros(0)
        count = None if output_names is None else len(output_names)
        return equations.outputs(equations.jump(x, u, d, 0.0, dt), count, d, 0.0, dt)

    def drift(x: Floats) -> Floats:
        return dt * motion(x) if equations.continuous else motion(x) - x

    for start in _starts(equations, x, u, d, dt):
        x = _nearest_rest(drift, start)
        if (moving := np.abs(drift(x)) / _size(x)).max() <= _AT_REST:
            break
    else:
        k = moving.argmax()
        raise RunError(
            f"{equations.label}: found no equilibrium under that trim: {state_names[k]!r} "
            f"still moves by {drift(x)[k]:.3g} in a period; try another trim or guess"
        )
    if jacobian(lambda u: outputs(x, u), u).any():
        log.warning("an input acts on an output directly; a scenario has no D, so that is left out")
    y = outputs(x)
    return Linearisation(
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


def jacobian(f: Callable[[Floats], Floats], at: Floats) -> Floats:
    """By central differences."""
    columns = [(f(at + h) - f(at - h)) / (2 * h.sum()) for h in np.diag(_DIFFERENCE * _size(at))]
    return np.array(columns).reshape(len(at), len(f(at))).T


def _size(values: Floats) -> Floats:
    """A value near zero says nothing of its unit, and 0.01 serves for most."""
    return np.maximum(np.abs(values), 0.01)


def _starts(equations: Equations, x: Floats, u: Floats, d: Floats, dt: float) -> Iterator[Floats]:
    """The guess, and then where the plant goes from it, which helps if it is stable."""
    yield x
    with suppress(RunError):  # an unstable plant may leave the range of its equations
        for _ in range(_SETTLING_PERIODS):
            x = equations.advance(x, u, d, 0.0, dt, float(_size(x).min()))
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
