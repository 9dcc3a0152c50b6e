"""The emulated plant, in lockstep with its peers or in real time."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dira_emulator.ideal import ideal
from dira_emulator.linkage import Linkage
from dira_emulator.physics import Actuators, Air, Dynamics
from dira_emulator.scenario import Scenario
from dira_protocol import PlantClient, RunError
from dira_protocol.arrays import Floats
from dira_protocol.handshake import BEAT_SECONDS
from dira_protocol.switchboard import name_actuators

_DIVERGED = 1e100  # a stage cost, over the perfect network's, that is close to overflowing
_MAX_STATE_BYTES = 2**28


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
        linkage: Linkage,
        timeout: float,
        stopping: Callable[[], bool],
    ) -> None:
        """`timeout` is the longest wait for a peer. `stopping` is asked at every step and wait."""
        self._plant, self._layout, self._ideal = (
            scenario.plant,
            scenario.layout,
            ideal(scenario.plant),
        )
        self._air = Air(scenario.channels, 1, seed)
        self._actuators, self._dynamics = Actuators(self._plant, 1), Dynamics(self._plant, 1, seed)
        self._client, self._linkage = client, linkage
        self._timeout, self._stopping = timeout, stopping
        self._cost = self._regret = 0.0
        self._unscored: tuple[Floats, Floats, Floats] | None = None  # forecast, input, set-point
        self._fade: Floats | None = None  # the next step's, drawn ahead
        self._slipped, self._deadline = 0, 0.0

    def run(self, steps: int | None, period: float | None, keep_states: bool) -> PlantReport:
        """In lockstep, or with a `period` in real time."""
        n = len(self._plant.A)
        room = _MAX_STATE_BYTES // (8 * n) if keep_states else 0
        states = np.empty((min(steps or room, room), n))
        step = missed = delivered = 0
        diverged = False
        self._gather()
        started = self._deadline = time.monotonic()
        while step != steps and not diverged:
            x, fade, self._fade = self._dynamics.state[0], self._catch_up(), None
            whole = self._in_time(step, x, fade, period) if period else self._in_turn(step, x, fade)
            if self._stopping():
                break
            if step < len(states):
                states[step] = x
            step, missed = step + 1, missed + (not whole or bool(self._client.absent))
            delivered += self._linkage.delivered
            diverged = not self._advance() < _DIVERGED * self._ideal.cost
        self._catch_up()
        count = step or np.nan
        return PlantReport(
            steps=step,
            mean_cost=np.inf if diverged else self._cost / count,
            perfect_network_cost=self._ideal.cost,
            ratio=np.inf if diverged else 1 + self._regret / count,
            diverged=diverged,
            missed=missed,
            slipped=self._slipped,
            delivered=delivered,
            seconds=time.monotonic() - started,
            states=states[:step],
        )

    def _advance(self) -> float:
        setpoint = self._client.setpoint
        applied = self._actuators.apply(self._linkage.control, self._linkage.reached)
        self._unscored = self._dynamics.forecast(), applied, setpoint
        cost = float(self._dynamics.advance(applied, setpoint)[0])
        self._cost += cost
        return cost

    def _catch_up(self) -> Floats:
        """Score the last step and draw the next fade, once. Best done while the peers work."""
        if self._unscored:
            (forecast, applied, setpoint), plant = self._unscored, self._plant
            error = forecast - (setpoint - plant.operating_point)
            self._regret += float(self._ideal.regret(error, applied - plant.trim)[0])
            self._unscored = None
        if self._fade is None:
            self._fade = self._air.draw()[0]
        return self._fade

    def _begin(self, step: int, x: Floats, fade: Floats) -> None:
        self._client.step = step
        self._client.send(x)
        self._linkage.tick(self._client.run or 0, step, fade)
        self._catch_up()

    def _in_time(self, step: int, x: Floats, fade: Floats, period: float) -> bool:
        """One period, whatever the peers do. Returns whether every command came within it."""
        client, linkage = self._client, self._linkage
        # Physics stands still while this process does. Catching up would be steps without control.
        behind = int((time.monotonic() - self._deadline) / period)
        self._slipped += behind
        self._deadline += (behind + 1) * period
        self._begin(step, x, fade)
        while (left := self._deadline - time.monotonic()) > BEAT_SECONDS and not self._stopping():
            client.wait(BEAT_SECONDS / 2)
            linkage.collect()
        time.sleep(min(max(left, 0.0), BEAT_SECONDS))
        schedule = client.schedule()
        linkage.collect()
        return schedule is not None and not linkage.owed(schedule)

    def _in_turn(self, step: int, x: Floats, fade: Floats) -> bool:
        """Wait for every answer. If the runtime is lost meanwhile, the step begins again."""
        client, linkage, schedule = self._client, self._linkage, None
        while schedule is None:
            if not self._gather():
                return False
            self._begin(step, x, fade)
            run, deadline = client.run, time.monotonic() + self._timeout
            while (schedule := client.schedule(0.1)) is None and run and client.run == run:
                linkage.collect()
                if self._stopping():
                    return False
                if time.monotonic() > deadline:
                    raise RunError(
                        f"the runtime left step {step} unanswered for {self._timeout:g} s"
                    )
        deadline = time.monotonic() + linkage.board.timeout
        while owed := linkage.owed(schedule):
            if time.monotonic() > deadline or owed.isdisjoint(linkage.board.peers.values()):
                return False
            linkage.collect(wait=True)
            if linkage.owed(schedule):
                client.wait(0)
                if self._stopping():
                    return False
        return True

    def _gather(self) -> bool:
        """Wait until the runtime is there, and every actuator has joined both it and the plant."""
        client, linkage = self._client, self._linkage
        deadline = time.monotonic() + self._timeout
        linkage.collect()
        while client.run is None or client.absent or None in linkage.board.owners:
            if self._stopping():
                return False
            if time.monotonic() > deadline:
                raise RunError(f"{self._missing()} within {self._timeout:g} s")
            client.wait(0.01)
            linkage.collect()
        return True

    def _missing(self) -> str:
        if self._client.run is None:
            return "the runtime did not come back"
        if absent := self._linkage.board.absent():
            return f"{name_actuators(self._layout, absent)} did not join the plant"
        return f"{name_actuators(self._layout, list(self._client.absent))} did not join the runtime"
