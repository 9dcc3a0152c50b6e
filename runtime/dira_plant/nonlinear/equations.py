"""The user's equations, called with the arguments that they ask for, and with every result checked.

docs/reference/python.md describes the class that holds them. Values here are in the user's units.
"""

import inspect
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dira_protocol import InputError, RunError
from dira_protocol.arrays import Floats

_METHODS = ("derivative", "step", "outputs", "jump")
_KEYWORDS = ("t", "dt", "loads")
TOLERANCE = 1e-8  # of the integration: far below any process noise, at some 30 calls a period
MOST_SUBSTEPS = 100_000
_Arrays = dict[str, Floats]  # a method's positional arguments, by the names that messages use


class Equations:
    """One instance of the user's class, so one episode. `label` names it in messages."""

    def __init__(self, make: Callable[[], object], label: str) -> None:
        self.label = label
        try:
            self._model = make()
        except (InputError, RunError):
            raise
        except Exception as error:
            raise InputError(f"{label}: making one {raised(error)}") from error
        self._methods = {
            name: method
            for name in _METHODS
            if callable(method := getattr(self._model, name, None))
        }
        self.continuous = "derivative" in self._methods
        if self.continuous == ("step" in self._methods):
            raise InputError(
                f"{label}: give it one of the methods derivative(x, u), for dx/dt, "
                "step(x, u), for the state a period later, and step(u), if it keeps its own state"
            )
        self._keywords = {
            name: [key for key in _KEYWORDS if key in inspect.signature(method).parameters]
            for name, method in self._methods.items()
        }
        self._motion = "derivative" if self.continuous else "step"
        self.takes_loads = "loads" in self._keywords[self._motion]
        self.sees_loads = any("loads" in keywords for keywords in self._keywords.values())
        self.keeps_state = not self.continuous and _takes_one_array(self._methods["step"])
        self.outputs_by_step = self.keeps_state and "outputs" not in self._methods
        self.has_outputs = self.keeps_state or "outputs" in self._methods
        self.noisy = bool(getattr(self._model, "noisy", False))
        self._stepped: Any = None  # what `step(u)` last returned

    def names(self, kind: str) -> tuple[str, ...] | None:
        """Those of each "state", "input", "output" or "load", if the class gives them."""
        if (names := getattr(self._model, f"{kind}_names", None)) is None:
            return None
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"{self.label}: {kind}_names must be a list of strings")
        if len(set(names)) < len(names):
            raise InputError(f"{self.label}: {kind}_names has a name twice")
        return tuple(names)

    def default(self, attribute: str, size: int | None) -> Floats | None:
        """`initial_state` or `trim`, if the class gives it."""
        if (values := getattr(self._model, attribute, None)) is None:
            return None
        return self._vector(values, size, f"{attribute} is")

    def motion(self, x: Floats, u: Floats, loads: Floats, t: float, dt: float) -> Floats:
        """dx/dt if the equations are `continuous`, and else the next state."""
        return self._call(self._motion, len(x), {"x": x, "u": u}, t=t, dt=dt, loads=loads)

    def outputs(self, x: Floats, size: int | None, loads: Floats, t: float, dt: float) -> Floats:
        if self.outputs_by_step:
            return self._finite("step", self._stepped, size, {}, t)
        arrays = {} if self.keeps_state else {"x": x}
        return self._call("outputs", size, arrays, t=t, dt=dt, loads=loads)

    def jump(self, x: Floats, u: Floats, loads: Floats, t: float, dt: float) -> Floats:
        """The state after whatever happens in an instant, at the start of a period."""
        if "jump" not in self._methods:
            return x
        return self._call("jump", len(x), {"x": x, "u": u}, t=t, dt=dt, loads=loads)

    def advance(
        self, x: Floats, u: Floats, loads: Floats, t: float, dt: float, scale: float
    ) -> Floats:
        """The state a period later. `scale` is the size of a small change of state."""
        if self.keeps_state:
            self._stepped = self._invoke("step", {"u": u}, t=t, dt=dt, loads=loads)
            return x
        x = self.jump(x, u, loads, t, dt)
        if not self.continuous:
            return self.motion(x, u, loads, t, dt)
        return self._integrated(x, u, loads, t, dt, scale)

    def _integrated(
        self, x: Floats, u: Floats, loads: Floats, t: float, dt: float, scale: float
    ) -> Floats:
        from scipy.integrate import ODEintWarning, odeint  # a third of an emulator's start

        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                # LSODA, since nobody should have to say whether their plant is stiff.
                path = odeint(
                    lambda x, t: self.motion(x, u, loads, t, dt),
                    x,
                    [t, t + dt],
                    tcrit=[t + dt],
                    rtol=TOLERANCE,
                    atol=TOLERANCE * scale,
                    mxstep=MOST_SUBSTEPS,
                )
            except ODEintWarning as failure:
                raise self._not_integrable(x, u, t) from failure
        return np.asarray(path[-1])

    def _not_integrable(self, x: Floats, u: Floats, t: float) -> RunError:
        return RunError(
            f"{self.label}: derivative cannot be integrated {_where(t, {'x': x, 'u': u})}; "
            "look for a jump in it, or a state that escapes to infinity"
        )

    def _call(self, name: str, size: int | None, arrays: _Arrays, **offered: Any) -> Floats:
        return self._finite(name, self._invoke(name, arrays, **offered), size, arrays, offered["t"])

    def _invoke(self, name: str, arrays: _Arrays, **offered: Any) -> Any:
        keywords = {key: offered[key] for key in self._keywords[name]}
        try:
            with np.errstate(all="ignore"):  # what matters of that shows in the result
                return self._methods[name](*(array.copy() for array in arrays.values()), **keywords)
        except Exception as error:
            where = _where(offered["t"], arrays)
            raise RunError(f"{self.label}: {name}, {where}, {raised(error)}") from error

    def _finite(
        self, name: str, result: Any, size: int | None, arrays: _Arrays, t: float
    ) -> Floats:
        values = self._vector(result, size, f"{name} returned")
        if not np.isfinite(values).all():
            raise RunError(
                f"{self.label}: {name} returned {_shown(values)} {_where(t, arrays)}; "
                "every value must be finite"
            )
        return values

    def _vector(self, given: Any, size: int | None, subject: str) -> Floats:
        try:
            values = np.array(given, ndmin=1).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"{self.label}: {subject} {given!r:.60}, not real numbers") from None
        if values.shape != (wanted := (len(values) if size is None else size,)):
            raise InputError(
                f"{self.label}: {subject} an array of shape {values.shape}, not {wanted}"
            )
        return values


def raised(error: Exception) -> str:
    """An error in the user's code, with the line of theirs that it came through."""
    theirs = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if Path(frame.filename).parent != Path(__file__).parent and frame.filename[0] != "<"
    ]
    place = f" ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else ""
    return f"raised {type(error).__name__}: {error}{place}"


def _takes_one_array(method: Callable[..., Any]) -> bool:
    parameters = inspect.signature(method).parameters.values()
    named = (p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD and p.name not in _KEYWORDS)
    return sum(p.default is p.empty for p in named) == 1


def _where(t: float, arrays: _Arrays) -> str:
    given = " and ".join(f"{name} = {_shown(array)}" for name, array in arrays.items())
    return f"at t = {t:g} s" + f" with {given}" * bool(given)


def _shown(values: Floats, most: int = 12) -> str:
    return f"[{', '.join(f'{v:.4g}' for v in values[:most])}{', ...' * (len(values) > most)}]"
