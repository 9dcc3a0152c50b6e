"""Whether readings come in and commands get out. These go by the clock: steps may cease."""

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Floats
from dira_protocol.layout import COMMANDS, READINGS
from dira_protocol.transport.peers import Peer, PeerTable
from dira_runtime.delivery import Delivery
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.monitoring.alarms import ACTUATOR, OUTAGE, SENSOR, SLOW, Findings
from dira_runtime.server.monitoring.response_test import ResponseTest, can_test
from dira_runtime.server.monitoring.signal_checks import BLOCK_STEPS
from dira_runtime.server.monitoring.silence import Fate, SilenceCheck
from dira_runtime.server.operating_state import OperatingState

PATIENCE_SECONDS = 2.0  # in which a peer that has restarted joins again
_UNANSWERED = "shows no effect on the plant: it may be dead, or no packet reaches it"
_LEAST_PERIODS = 5  # over which the states of a slow loop are counted
_SLOW, _ON_TIME = 0.5, 0.75  # of the states that are due: to raise the alarm, and to clear it
# Of each channel's usual rate, as the model sees it: to raise the alarm, and to clear it.
_OUT, _BACK = 0.05, 0.5


class LinkChecks:
    _delivery: Delivery

    def __init__(self, layout: Layout) -> None:
        self.responses: ResponseTest | None = None
        self._layout = layout
        self._window = max(PATIENCE_SECONDS, _LEAST_PERIODS * layout.period)
        self._plant: Peer | None = None  # the last that sent a state; None for the server's clock
        self._paced = False  # whether it owes one each period
        self._counting_since = self._last_state = 0.0
        self._states, self._slow = 0, False
        self._spacing = 0.0  # of the states in the last window
        self._absent_since: dict[int, float] = {}
        carries = np.array(layout.carried)
        self._commanding, self._polling = carries != READINGS, carries != COMMANDS
        self._silence = SilenceCheck(PATIENCE_SECONDS / layout.period)
        self._steps_out = 0  # since the model gave up on its last channel

    def adopt(self, model: LoadedModel) -> None:
        """A finding stays with the test that made it, which alone can see it end."""
        self._delivery = model.delivery
        self._silence.forget_chains()
        standing = self.responses is not None and self.responses.dead.any()
        if model.plant and can_test(model.plant) and not standing:
            self.responses = ResponseTest(model.plant, model.delivery)

    def start_from(self, inputs: Floats) -> None:
        """Those are applied now, at the start of a run or of a model's service."""
        if self.responses:
            self.responses.start_from(inputs)

    def see_polls(self, tick: int, fates: list[Fate]) -> None:
        for channel, sensor, answered in sorted(fates, key=lambda fate: fate.answered):
            if answered:
                self._silence.forget(sensor)
            else:
                self._silence.see_loss(tick, channel, sensor, self._delivery)

    def see_quality(self, quality: Floats | None) -> None:
        """The model probes a channel that it suspects, and so finds outages on gentle loops too."""
        out = quality is not None and (quality / self._delivery.rates)[self._commanding].max() < (
            _BACK if self._steps_out >= BLOCK_STEPS else _OUT
        )
        self._steps_out = self._steps_out + 1 if out else 0

    def count_state(self, plant: Peer | None, now: float, lockstep: bool) -> None:
        if not self._paced:
            self._counting_since, self._states = now, 0
        self._plant, self._paced, self._last_state = plant, not lockstep, now
        self._states += 1

    def findings(self, table: PeerTable, state: OperatingState, now: float) -> dict[str, Findings]:
        """For each kind of alarm."""
        layout, nodes, test = self._layout, self._absent(table, now), self.responses
        absent = [i for i in nodes if i < len(layout.actuators)]
        dead, outage = np.flatnonzero(test.dead if test else ()).tolist(), None
        if not state.channels[self._commanding].any():
            outage = "no channel " + "for commands " * bool(state.channels.any()) + "is in service"
        elif len(absent) == len(layout.actuators):
            outage = f"nothing is connected for {layout.name_nodes(absent)}"
        elif test and test.outage:
            outage = (
                "commands show no effect on the plant: the channels are out, or else "
                f"{layout.name_nodes(dead)} may be dead"
            )
        elif self._steps_out >= BLOCK_STEPS:
            outage = "commands show no effect on the plant: every channel seems to be out"
        found: dict[int | None, str] = dict.fromkeys(dead, _UNANSWERED)
        found |= dict.fromkeys(absent, "is not connected")
        return {
            OUTAGE: {None: outage} if outage else {},
            ACTUATOR: {} if outage else found,
            SENSOR: self._unheard(state, [] if outage else nodes) if layout.wireless else {},
            SLOW: self._pace(now),
        }

    def _unheard(self, state: OperatingState, absent: list[int]) -> Findings:
        """The wireless sensors in service from which no reading can be had."""
        layout, silent = self._layout, self._silence.findings
        found: dict[int | None, str] = {}
        for s in layout.wireless:
            if not state.sensors[layout.outputs_of(s)].any():
                self._silence.forget(s)
            elif state.channels.any() and not state.channels[self._polling].any():
                return {None: "no channel for readings is in service"}
            elif len(layout.actuators) + s in absent:
                found[s] = "is not connected"
            elif s in silent:
                found[s] = silent[s]
        return found

    def _absent(self, table: PeerTable, now: float) -> list[int]:
        """A node is missed only once there is a plant to drive."""
        since = self._absent_since
        wanted = table.plant is self._plant and (self._plant is not None or self._paced)
        self._absent_since = since = {
            i: since.get(i, now) for i in table.absent() if wanted or self._overdue(i, now)
        }
        return [i for i in since if self._overdue(i, now)]

    def _overdue(self, node: int, now: float) -> bool:
        return now - self._absent_since.get(node, now) >= PATIENCE_SECONDS

    def _pace(self, now: float) -> Findings:
        if self._plant and self._plant.left:
            self._paced = False
        period, span = self._layout.period, now - self._counting_since
        if not self._paced:
            self._slow = False
        elif span >= self._window:
            self._slow = self._states * period / span < (_ON_TIME if self._slow else _SLOW)
            self._spacing = span / max(1, self._states)
            self._counting_since, self._states = now, 0
        if not self._slow:
            return {}
        if (silence := now - self._last_state) > max(self._window, self._spacing) / 2:
            return {None: f"no state has come for {silence:.3g} s; the period is {period:g} s"}
        return {None: f"states come every {self._spacing:.2g} s, but the period is {period:g} s"}
