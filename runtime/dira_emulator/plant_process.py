"""The emulated plant, in lockstep with its peers or in real time."""

import time
from collections.abc import Callable

import numpy as np

from dira_emulator.nodes.link import NodeLink
from dira_emulator.one_core import let_peers_finish
from dira_emulator.plant_report import PlantReport, Tally
from dira_emulator.true_plant import TruePlant
from dira_plant import Scenario
from dira_plant.channel import Fading
from dira_protocol import PlantClient, RunError
from dira_protocol.arrays import Floats
from dira_protocol.wire.handshake import BEAT_SECONDS

_SLICE_SECONDS = BEAT_SECONDS / 2


class PlantProcess:
    def __init__(
        self,
        scenario: Scenario,
        plant: TruePlant,
        seed: int,
        client: PlantClient,
        node_link: NodeLink,
        timeout: float,
        stopping: Callable[[], bool],
    ) -> None:
        """`timeout` is the longest wait for a peer. `stopping` is asked at every step and wait."""
        self._scenario, self._layout, self._plant = scenario, scenario.layout, plant
        self._fading = Fading(scenario.channels, 1, seed)
        self._client, self._node_link = client, node_link
        self._timeout, self._stopping = timeout, stopping
        self._fade: Floats | None = None  # the next step's, drawn ahead
        self._last_fade: Floats | None = None
        self._wired = ~np.isin(scenario.plant.sensor_of, scenario.plant.wireless)
        self._moves: dict[str, float] = {}  # of the reference, until the runtime has answered them
        self._slipped, self._deadline = 0, 0.0

    def run(self, steps: int | None, period: float | None, keep_traces: bool) -> PlantReport:
        """In lockstep, or with a `period` in real time."""
        plant, client, link = self._plant, self._client, self._node_link
        tally = Tally(self._scenario, steps, keep_traces)
        client.lockstep = not period
        self._gather()
        started = self._deadline = time.monotonic()
        while (step := tally.steps) != steps and not plant.diverged:
            (y, moves), fade, self._fade = plant.begin(), self._next_fade(), None
            self._moves |= moves
            whole = self._in_time(step, y, fade, period) if period else self._in_turn(step, y, fade)
            if self._stopping():
                break
            self._last_fade = fade
            if (schedule := client.schedule()) is not None:
                self._moves.clear()
                tally.add_packets(self._with_polls(schedule), fade)
            tally.missed += not whole or bool(client.absent)
            tally.delivered += link.delivered
            plant.follow(client.setpoint, client.reference)
            tally.add_signals(plant.state, y)
            if self._layout.tracked:
                tally.add_error(plant.tracking_error)
            tally.end_step(*plant.advance(link.control, link.reached, link.late))
        tally.slipped = self._slipped
        return tally.report(plant, time.monotonic() - started)

    def _send(self, step: int, y: Floats) -> None:
        """A move of the reference goes with the readings, so it acts in just that step."""
        client, reference = self._client, None
        if self._moves:
            now = dict(zip(self._layout.tracked, client.reference, strict=True))
            reference = list((now | self._moves).values())
        if self._layout.wireless:
            if (fade := self._last_fade) is not None:
                self._node_link.sample(client.run or 0, step - 1, fade, y, client.lockstep)
            y = np.where(self._wired, y, np.nan)
        client.step = step
        client.send(y, reference, self._plant.measured_loads if self._layout.loads else None)

    def _with_polls(self, schedule: tuple[int, ...]) -> tuple[int, ...]:
        """The node on each channel."""
        if not (self._layout.wireless and (polls := self._client.polls)):
            return schedule
        N = len(self._layout.actuators)
        return tuple(N + s if s >= 0 else i for i, s in zip(schedule, polls, strict=True))

    def _next_fade(self) -> Floats:
        """Drawn once for each step. That is best done while the peers work."""
        if self._fade is None:
            self._fade = self._fading.draw()[0]
        return self._fade

    def _in_time(self, step: int, y: Floats, fade: Floats, period: float) -> bool:
        """Send readings when they are due. Returns whether every command came within one period.

        It returns as soon as they have, so that the plant's own sums and the next tick are out of
        the way by the time that the next readings are due.
        """
        client, node_link, run = self._client, self._node_link, self._client.run
        node_link.tick(run or 0, step, fade)
        if time.monotonic() < self._deadline:
            self._next_fade()
            while (left := self._time_left(self._deadline)) > 0:
                node_link.collect(left)
        # Physics stands still while this process does. Catching up would be steps without control.
        behind = max(0, int((time.monotonic() - self._deadline) / period))
        self._slipped += behind
        self._deadline += (behind + 1) * period
        # Nor may its own lateness shorten the peers' time, or one miss would bring on the next.
        ends = time.monotonic() + period
        self._send(step, y)
        if client.run != run:
            node_link.tick(client.run or 0, step, fade)
        self._next_fade()
        while True:
            if (left := self._time_left(ends)) <= 0:
                let_peers_finish()
            node_link.collect(left)
            if (schedule := client.schedule()) is not None and not node_link.owed(schedule):
                return True
            if left <= 0:
                return False

    def _time_left(self, until: float) -> float:
        """Seconds that may pass in one wait. In a long period, it keeps the links alive."""
        left = until - time.monotonic()
        if left > _SLICE_SECONDS:
            self._client.wait(0)
            return 0.0 if self._stopping() else _SLICE_SECONDS
        return left

    def _in_turn(self, step: int, y: Floats, fade: Floats) -> bool:
        """Wait for every answer. If the runtime is lost meanwhile, the step begins again."""
        client, node_link, schedule = self._client, self._node_link, None
        while schedule is None:
            if not self._gather():
                return False
            self._send(step, y)
            node_link.tick(client.run or 0, step, fade, lockstep=True)
            self._next_fade()
            run, deadline = client.run, time.monotonic() + self._timeout
            while (
                (schedule := client.schedule(_SLICE_SECONDS)) is None and run and client.run == run
            ):
                node_link.collect()
                if self._stopping():
                    return False
                if time.monotonic() > deadline:
                    raise RunError(
                        f"the runtime left step {step} unanswered for {self._timeout:g} s"
                    )
        deadline = time.monotonic() + node_link.peer_table.timeout
        while owed := node_link.owed(schedule):
            if time.monotonic() > deadline or owed.isdisjoint(node_link.peer_table.peers.values()):
                return False
            node_link.collect(_SLICE_SECONDS)
            if node_link.owed(schedule):
                client.wait(0)
                if self._stopping():
                    return False
        return True

    def _gather(self) -> bool:
        """Wait until the runtime is there, and every node has joined both it and the plant."""
        client, node_link = self._client, self._node_link
        deadline = time.monotonic() + self._timeout
        node_link.collect()
        while client.run is None or client.absent or node_link.peer_table.absent():
            if self._stopping():
                return False
            if time.monotonic() > deadline:
                raise RunError(f"{self._missing()} within {self._timeout:g} s")
            client.wait(0.01)
            node_link.collect()
        return True

    def _missing(self) -> str:
        if self._client.run is None:
            return "the runtime did not come back"
        if absent := self._node_link.peer_table.absent():
            return f"{self._layout.name_nodes(absent)} did not join the plant"
        return f"{self._layout.name_nodes(list(self._client.absent))} did not join the runtime"
