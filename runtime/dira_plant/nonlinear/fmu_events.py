"""Integrating an FMU over a period, from each of its events to the next."""

from collections.abc import Callable
from typing import Any

import numpy as np
from fmpy.fmi1 import FMICallException
from scipy.integrate import LSODA

from dira_plant.nonlinear.equations import MOST_SUBSTEPS, TOLERANCE, Equations, raised
from dira_plant.nonlinear.fmu import SAME_INSTANT, Fmu, FmuFile
from dira_protocol import RunError
from dira_protocol.arrays import Floats

# Periods. An FMU sees only the ends of steps: it would miss an event that comes and goes within
# one, and it interpolates a delayed signal between them.
_LONGEST_STEP = 0.125
_HALVINGS = 30  # of a step, to find when an event indicator changed its sign


class FmuEquations(Equations):
    _model: Fmu

    def __init__(self, file: FmuFile, label: str) -> None:
        super().__init__(lambda: Fmu(file), label)

    def _integrated(
        self, x: Floats, u: Floats, loads: Floats, t: float, dt: float, scale: float
    ) -> Floats:
        """An event at the period's end is left to the next one, where it meets the new input."""
        fmu, end, solver = self._model, t + dt, None
        last = end - SAME_INSTANT * dt

        def rate(t: float, x: Floats) -> Any:
            return self.motion(x, u, loads, t, dt)

        try:
            for _ in range(MOST_SUBSTEPS):
                if solver is None:
                    domains = fmu.domains(x, t)
                    solver = LSODA(
                        rate,
                        t,
                        np.array(x, np.float64),
                        fmu.next_event if fmu.next_event < last else end,
                        max_step=_LONGEST_STEP * dt,
                        rtol=TOLERANCE,
                        atol=TOLERANCE * scale,
                    )
                if solver.step() is not None:  # the cause of a failure
                    break
                before, t, x = t, solver.t, solver.y
                if crossed := fmu.domains(x, t) != domains:
                    t, x = self._crossing(solver.dense_output(), before, t, domains)
                if t == end:
                    return x
                if fmu.accept(x, t) or crossed or t >= solver.t_bound:
                    x, solver = self.jump(x, u, loads, t, dt), None
                    if t >= last:
                        return x
        except RunError:
            raise
        except (FMICallException, RuntimeError) as error:
            raise RunError(f"{self.label}: at t = {t:g} s it {raised(error)}") from error
        raise self._not_integrable(x, u, t)

    def _crossing(
        self, path: Callable[[float], Floats], before: float, after: float, domains: list[bool]
    ) -> tuple[float, Floats]:
        """The time and the state just after an event indicator has left its domain."""
        for _ in range(_HALVINGS):
            middle = (before + after) / 2
            same = self._model.domains(path(middle), middle) == domains
            before, after = (middle, after) if same else (before, middle)
        return after, np.ascontiguousarray(path(after))
