"""The plant that an emulator runs: its dynamics, its script of events, and its sensors' faults."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dira_emulator.events import MISSING, OK, Event, by_step, read_names
from dira_plant import Plant
from dira_plant.actuated_plant import ActuatedPlant
from dira_plant.divergence import within_bounds
from dira_plant.dynamics import LinearDynamics
from dira_plant.limit_use import LimitTally, LimitUse
from dira_plant.nonlinear.sources import Source, dynamics_factory
from dira_plant.reading.fields import choose
from dira_protocol import InputError
from dira_protocol.arrays import Bools, Floats, Ints

# The cost of a transient, in perfect-network costs, up to which the usual bounds stand. Beyond it
# they grow in proportion, so a loop has to make any transient 300 times worse to have diverged.
_SMALL_TRANSIENT = 100.0


class TruePlant:
    """One episode in the user's units. Each step is a `begin` and then an `advance`."""

    def __init__(
        self,
        plant: Plant,
        seed: int,
        steps: int | None,
        events: Iterable[Event] = (),
        variant: str | None = None,
        dynamics: Source | None = None,
    ) -> None:
        if variant is not None:
            if dynamics is not None:
                raise InputError("a variant and dynamics each replace the plant; give one of them")
            plant = plant.varied[choose(variant, plant.varied, "variant")]
        self.model, self._script = plant, by_step(events, plant, steps)
        make = LinearDynamics if dynamics is None else dynamics_factory(dynamics, at_rest=False)
        self._actuated = ActuatedPlant(plant, make(plant, 1, seed), seed)
        self.black_box = self._actuated.black_box
        self._limits = LimitTally(plant) if plant.constrained else None
        self._faults: dict[int, float] = {}  # what each faulty sensor reads
        self._setpoint = plant.operating_point
        self._step, self._allowance = 0, 1.0
        self.diverged = False
        self.measured_loads: Floats = np.empty(0)  # their readings, as of `begin`

    @property
    def state(self) -> Floats:
        return np.asarray(self._actuated.state[0])

    @property
    def tracking_error(self) -> Floats:
        """Each tracked output, without its sensor's noise or fault, less its reference."""
        actuated, tracked = self._actuated, list(self.model.track)
        return np.asarray(actuated.exact_outputs[0, tracked] - actuated.reference[0])

    @property
    def limit_use(self) -> LimitUse | None:
        """So far, by the true outputs and the inputs that were applied."""
        return self._limits.result() if self._limits else None

    def begin(self) -> tuple[Floats, dict[str, float]]:
        """Let this step's events happen. Returns the readings, and the references that moved."""
        outputs = self._actuated.outputs[0]
        readings: Floats = np.append(outputs, self._actuated.measured_loads)
        moves: dict[str, float] = {}
        for event in self._script.pop(self._step, ()):
            moves |= event.reference
            if event.loads is not None:
                self._actuated.disturb(loads=event.loads)
                self._allow_for_transient()
            for name, state in event.sensors.items():
                self._faults.pop(k := read_names(self.model).index(name), None)
                if state != OK:
                    self._faults[k] = np.nan if state == MISSING else readings[k]
        readings[len(outputs) :] = self._actuated.measured_loads[0]
        for k, reading in self._faults.items():
            readings[k] = reading
        readings, self.measured_loads = np.split(readings, [len(outputs)])
        return readings, moves

    def follow(self, setpoint: Floats, reference: Floats) -> None:
        """Take the runtime's aims, about which the cost is counted."""
        aims = setpoint.tolist(), reference.tolist()
        if aims != (self._setpoint.tolist(), self._actuated.reference[0].tolist()):
            self._setpoint = setpoint
            self._actuated.disturb(reference=reference)
            self._allow_for_transient()

    def advance(
        self, control: Floats, reached: Bools, late: Ints | None = None
    ) -> tuple[float, float]:
        """The step's cost and regret. A packet that is some steps `late` ends that much sooner."""
        with np.errstate(over="ignore", invalid="ignore"):
            cost, regret = self._actuated.step(control, reached, self._setpoint)
            if self._limits:
                self._limits.add(self._actuated.exact_outputs, self._actuated.applied)
            if late is not None and late.any():
                queues = self._actuated.actuators
                self._actuated.actuators = replace(
                    queues, left=queues.left - late[self.model.owner]
                )
            if not self._step:
                self._allow_for_transient()  # the user's plant need not rest where its model does
            state = self._actuated.state
            self.diverged = not within_bounds(self.model, state, regret, self._allowance)[0]
        self._step += 1
        return float(cost[0]), float(regret[0])

    def _allow_for_transient(self) -> None:
        """Widen the bounds by how far the plant now is from where it should rest."""
        best, (x_rest, u_rest) = self.model.perfect_network, self._actuated.rest
        x, u = self.state - self._setpoint - x_rest, np.zeros(len(best.H)) + u_rest
        transient = (np.vdot(x @ best.P, x) + np.vdot(u @ best.H, u)) / best.cost
        self._allowance = max(self._allowance, float(transient) / _SMALL_TRANSIENT)
