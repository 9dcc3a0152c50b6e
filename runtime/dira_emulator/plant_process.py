"""The emulated plant, in lockstep with its peers or in real time."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dira_emulator.actuator_link import ActuatorLink
from dira_plant import Scenario
from dira_plant.actuated_plant import ActuatedPlant
from dira_plant.channel import Fading
from dira_plant.dynamics import LinearDynamics
from dira_protocol import PlantClient, RunError
from dira_protocol.arrays import Floats
from dira_protocol.transport.peers import name_actuators
from dira_protocol.wire.handshake import BEAT_SECONDS

_DIVERGED = 1e100  # a stage cost, over the perfect network's, that is close to overflowing
_MAX_STATE_BYTES = 2**28
_SLICE_SECONDS = BEAT_SECONDS / 2


@dataclass(frozen=True)
class PlantReport:
    steps: int
    mean_cost: float  # of `x'Wx + u'Ru`, about the set-point; infinite if it diverged
    perfect_network_cost: float
    ratio: float  # of those two in the long run, estimated from the regret, which is less noisy
    diverged: bool
    missed: int  # steps with a command that did not arrive in time, or with an actuator absent
    slipped: int  # periods that the plant itself slept through, in real time
    delivered: int  # packets that the channels let through
    seconds: float
    states: Floats  # a row for each step in the user's units, for as many as fit in 256 MiB


class PlantProcess:
    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        client: PlantClient,
        actuator_link: ActuatorLink,
        timeout: float,
        stopping: Callable[[], bool],
    ) -> None:
        """`timeout` is the longest wait for a peer. `stopping` is asked at every step and wait."""
        self._plant, self._layout = scenario.plant, scenario.layout
        self._fading = Fading(scenario.channels, 1, seed)
        self._actuated = ActuatedPlant(self._plant, LinearDynamics(self._plant, 1, seed), seed)
        self._client, self._actuator_link = client, actuator_link
        self._timeout, self._stopping = timeout, stopping
        self._fade: Floats | None = None  # the next step's, drawn ahead
        self._slipped, self._deadline = 0, 0.0

    def run(self, steps: int | None, period: float | None, keep_states: bool) -> PlantReport:
        """In lockstep, or with a `period` in real time."""
        n = len(self._plant.A)
        room = _MAX_STATE_BYTES // (8 * n) if keep_states else 0
        states = np.empty((min(steps or room, room), n))
        step = missed = delivered = 0
        diverged, costs, regrets, floor = False, 0.0, 0.0, self._plant.perfect_network.cost
        self._gather()
        started = self._deadline = time.monotonic()
        while step != steps and not diverged:
            x, fade, self._fade = self._actuated.state[0], self._next_fade(), None
            whole = self._in_time(step, x, fade, period) if period else self._in_turn(step, x, fade)
            if self._stopping():
                break
            if step < len(states):
                states[step] = x
            step, missed = step + 1, missed + (not whole or bool(self._client.absent))
            delivered += self._actuator_link.delivered
            link = self._actuator_link
            cost, regret = self._actuated.step(link.control, link.reached, self._client.setpoint)
            costs, regrets = costs + float(cost[0]), regrets + float(regret[0])
            diverged = not cost[0] < _DIVERGED * floor
        count = step or np.nan
        return PlantReport(
            steps=step,
            mean_cost=np.inf if diverged else costs / count,
            perfect_network_cost=floor,
            ratio=np.inf if diverged else 1 + regrets / count,
            diverged=diverged,
            missed=missed,
            slipped=self._slipped,
            delivered=delivered,
            seconds=time.monotonic() - started,
            states=states[:step],
        )

    def _next_fade(self) -> Floats:
        """Drawn once for each step. That is best done while the peers work."""
        if self._fade is None:
            self._fade = self._fading.draw()[0]
        return self._fade

    def _in_time(self, step: int, x: Floats, fade: Floats, period: float) -> bool:
        """Send the state when it is due. Returns whether every command came within one period.

        It returns as soon as they have, so that the plant's own sums and the next tick are out of
        the way by the time that the next state is due.
        """
        client, actuator_link, run = self._client, self._actuator_link, self._client.run
        actuator_link.tick(run or 0, step, fade)
        if time.monotonic() < self._deadline:
            self._next_fade()
            while (left := self._time_left()) > 0:
                actuator_link.collect(left)
        # Physics stands still while this process does. Catching up would be steps without control.
        behind = max(0, int((time.monotonic() - self._deadline) / period))
        self._slipped += behind
        self._deadline += (behind + 1) * period
        client.step = step
        client.send(x)
        if client.run != run:
            actuator_link.tick(client.run or 0, step, fade)
        self._next_fade()
        while True:
            actuator_link.collect(left := self._time_left())
            if (schedule := client.schedule()) is not None and not actuator_link.owed(schedule):
                return True
            if left <= 0:
                return False

    def _time_left(self) -> float:
        """Seconds that may pass in one wait. In a long period, it keeps the links alive."""
        left = self._deadline - time.monotonic()
        if left > _SLICE_SECONDS:
            self._client.wait(0)
            return 0.0 if self._stopping() else _SLICE_SECONDS
        return left

    def _in_turn(self, step: int, x: Floats, fade: Floats) -> bool:
        """Wait for every answer. If the runtime is lost meanwhile, the step begins again."""
        client, actuator_link, schedule = self._client, self._actuator_link, None
        while schedule is None:
            if not self._gather():
                return False
            client.step = step
            client.send(x)
            actuator_link.tick(client.run or 0, step, fade)
            self._next_fade()
            run, deadline = client.run, time.monotonic() + self._timeout
            while (
                (schedule := client.schedule(_SLICE_SECONDS)) is None and run and client.run == run
            ):
                actuator_link.collect()
                if self._stopping():
                    return False
                if time.monotonic() > deadline:
                    raise RunError(
                        f"the runtime left step {step} unanswered for {self._timeout:g} s"
                    )
        deadline = time.monotonic() + actuator_link.peer_table.timeout
        while owed := actuator_link.owed(schedule):
            if time.monotonic() > deadline or owed.isdisjoint(
                actuator_link.peer_table.peers.values()
            ):
                return False
            actuator_link.collect(_SLICE_SECONDS)
            if actuator_link.owed(schedule):
                client.wait(0)
                if self._stopping():
                    return False
        return True

    def _gather(self) -> bool:
        """Wait until the runtime is there, and every actuator has joined both it and the plant."""
        client, actuator_link = self._client, self._actuator_link
        deadline = time.monotonic() + self._timeout
        actuator_link.collect()
        while client.run is None or client.absent or None in actuator_link.peer_table.owners:
            if self._stopping():
                return False
            if time.monotonic() > deadline:
                raise RunError(f"{self._missing()} within {self._timeout:g} s")
            client.wait(0.01)
            actuator_link.collect()
        return True

    def _missing(self) -> str:
        if self._client.run is None:
            return "the runtime did not come back"
        if absent := self._actuator_link.peer_table.absent():
            return f"{name_actuators(self._layout, absent)} did not join the plant"
        return f"{name_actuators(self._layout, list(self._client.absent))} did not join the runtime"
