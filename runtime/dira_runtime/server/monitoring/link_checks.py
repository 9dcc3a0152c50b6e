"""Whether states come in and commands get out. These go by the clock, since steps may cease."""

import numpy as np

from dira_protocol import Layout
from dira_protocol.arrays import Bools, Floats
from dira_protocol.transport.peers import Peer, PeerTable
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.monitoring.alarms import ACTUATOR, OUTAGE, SLOW, Findings
from dira_runtime.server.monitoring.response_test import ResponseTest, can_test
from dira_runtime.server.monitoring.signal_checks import BLOCK_STEPS

PATIENCE_SECONDS = 2.0  # in which a peer that has restarted joins again
_UNANSWERED = "shows no effect on the plant: it may be dead, or no packet reaches it"
_LEAST_PERIODS = 5  # over which the states of a slow loop are counted
_SLOW, _ON_TIME = 0.5, 0.75  # of the states that are due: to raise the alarm, and to clear it
# Of each channel's usual rate, as the model sees it: to raise the alarm, and to clear it.
_OUT, _BACK = 0.05, 0.5


class LinkChecks:
    def __init__(self, layout: Layout) -> None:
        self.responses: ResponseTest | None = None
        self._layout = layout
        self._window = max(PATIENCE_SECONDS, _LEAST_PERIODS * layout.period)
        self._plant: Peer | None = None  # the last that sent a state
        self._paced = False  # whether it owes one each period
        self._counting_since = self._last_state = 0.0
        self._states, self._slow = 0, False
        self._spacing = 0.0  # of the states in the last window
        self._absent_since: dict[int, float] = {}
        self._rates: Floats = np.ones(len(layout.channels))
        self._steps_out = 0  # since the model gave up on its last channel

    def adopt(self, model: LoadedModel) -> None:
        """A finding stays with the test that made it, which alone can see it end."""
        self._rates = model.delivery.rates
        standing = self.responses is not None and self.responses.dead.any()
        if model.plant and can_test(model.plant) and not standing:
            self.responses = ResponseTest(model.plant, model.delivery)

    def see_quality(self, quality: Floats | None) -> None:
        """The model probes a channel that it suspects, and so finds outages on gentle loops too."""
        out = quality is not None and (quality / self._rates).max() < (
            _BACK if self._steps_out >= BLOCK_STEPS else _OUT
        )
        self._steps_out = self._steps_out + 1 if out else 0

    def count_state(self, plant: Peer, now: float, lockstep: bool) -> None:
        if not self._paced:
            self._counting_since, self._states = now, 0
        self._plant, self._paced, self._last_state = plant, not lockstep, now
        self._states += 1

    def findings(self, table: PeerTable, channels: Bools, now: float) -> dict[str, Findings]:
        """For each kind of alarm. `channels` are those in service."""
        layout, absent, test = self._layout, self._absent(table, now), self.responses
        dead, outage = np.flatnonzero(test.dead if test else ()).tolist(), None
        if not channels.any():
            outage = "no channel is in service"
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
            SLOW: self._pace(now),
        }

    def _absent(self, table: PeerTable, now: float) -> list[int]:
        """An actuator is missed only once there is a plant to drive."""
        since, wanted = self._absent_since, table.plant is not None and table.plant is self._plant
        self._absent_since = since = {
            i: since.get(i, now) for i in table.absent() if wanted or self._overdue(i, now)
        }
        return [i for i in since if self._overdue(i, now)]

    def _overdue(self, actuator: int, now: float) -> bool:
        return now - self._absent_since.get(actuator, now) >= PATIENCE_SECONDS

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
