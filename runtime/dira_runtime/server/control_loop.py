"""One step of service: from a state to the commands, under the operator's settings."""

import logging
import random
import struct
from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dira_protocol import InputError, Layout
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.timing.clocks import microseconds
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.wire import messages
from dira_protocol.wire.messages import COMMAND, SCHEDULE, encode
from dira_runtime.controller import Controller, Decision
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.acks import AckLog
from dira_runtime.server.models import LoadedModel, ModelStore
from dira_runtime.server.monitor import Monitor
from dira_runtime.server.operating_state import OperatingState
from dira_runtime.server.settings import Settings
from dira_runtime.server.state_file import StateFile
from dira_runtime.server.statistics import StepStatistics

_MAX_SKIPPED = 2**31 - 1

log = logging.getLogger(__name__)


class State(NamedTuple):
    """What a plant sent for one step. Times are by this server's clock."""

    plant: Peer
    step: int
    y: Floats
    began: float | None  # when it was measured; None in lockstep, where time stands still
    arrived: float


class ControlLoop:
    def __init__(
        self,
        models: ModelStore,
        table: PeerTable,
        settings: Settings,
        clock: Callable[[], float],
        recorder: Recorder | None,
        state_file: StateFile | None,
    ) -> None:
        info = models.current.controller.info
        self.layout = layout = info.layout
        M, N = len(layout.channels), len(layout.actuators)
        self.models, self.table, self.settings = models, table, settings
        self.recorder, self.state_file = recorder, state_file
        self.state = state_file.restored if state_file else OperatingState.initial(layout)
        if settings.start_stopped:
            self.state = replace(self.state, stopped=self.state.stopped or "operator")
        self.stats, self.ack_log = StepStatistics(layout.period, N), AckLog(layout)
        self.monitor = Monitor(info, settings, self.state)
        self.reference_from: Peer | None = None  # the plant, if its last state carried one
        self.failed: str | None = None  # the checksum of the last model to fail its trial
        self.run, self.step = 0, -1  # of the last state answered
        self.measurement: Floats | None = None  # that state
        self.target: Floats = _first_target(self.state)  # for each signal, as last decided
        self.deciding: Controller | None = None  # the controller that made the last decision
        self._clock, self._random = clock, random.Random()
        self._decided: int | None = None  # the last step that the controller's memory holds
        self._owners: tuple[Peer | None, ...] | None = None  # as `_refresh` last saw them
        self._keywords: dict[str, Any] = {}
        self._resources = 0
        self._unreachable: list[int] = []  # as the log knows them
        self._pack_schedule = struct.Struct(f"<{M}h").pack
        sizes = [layout.plan_steps * size for size in layout.inputs_per_actuator]
        self._packers = [
            (messages.packet_format(size).pack, size, slice(end - size, end))
            for size, end in zip(sizes, accumulate(sizes), strict=True)
        ]
        self._packet_order = _packet_order(layout)
        self._idle = self._pack_schedule(*[-1] * M)

    @property
    def stops_on_alarm(self) -> bool:
        chosen = self.state.stop_on_alarm
        return self.settings.stop_on_alarm if chosen is None else chosen

    def answer(self, sent: State) -> None:
        """Decide for the newest state. Whatever can wait comes after the sending."""
        plant, step, y, began, arrived = sent
        self.stats.count_delay(0.0 if began is None else arrived - began)
        run, state, monitor = plant.welcome.run, self.state, self.monitor
        if run != self.run:
            self.run, self.step, self._decided = run, step - 1, None
            monitor.restart()
        self.stats.skipped += step - self.step - 1
        self.step, self.measurement = step, y
        if self.table.owners is not self._owners:
            self._refresh()
        if self.layout.outputs:
            y = np.where(state.sensors, y, np.nan)
        if not state.stopped and (controller := self._decide(sent, y)):
            innovation = controller.innovation if self.layout.outputs else None
            failed = monitor.see(y, self.target, state.reference, innovation, self._resources)
        else:
            failed = self._answer_idle(plant, y)
        if failed:
            self.failed = self.models.current.checksum
            self.roll_back("it failed its trial")
        if monitor.alarms.raised or monitor.unreachable != self._unreachable:
            self._report()

    def change(self, state: OperatingState) -> None:
        """Take an operator's change, or raise `InputError` and change nothing."""
        before = self.state
        if state.setpoint is not before.setpoint:
            for model in filter(None, (self.models.previous, self.models.current)):
                model.controller.check_setpoint(state.setpoint)  # a rollback must stay possible
        if not np.array_equal(state.setpoint, before.setpoint):
            self.monitor.restart()
        if before.channels.any() and not state.channels.any():
            log.warning("no channel is in service, so no command can be sent")
        self.state, self._owners = state, None
        self.monitor.follow(state)
        if self.state_file:
            self.state_file.keep(state)

    def follow_plant(self, plant: Peer, reference: Floats) -> None:
        """Take the reference that came with a state."""
        self.reference_from = plant
        if reference.tobytes() != self.state.reference.tobytes():
            self.state, self._owners = replace(self.state, reference=reference), None
            if self.state_file:
                self.state_file.keep(self.state, at_once=False)

    def stop(self, cause: str) -> None:
        self.change(replace(self.state, stopped=cause))

    def resume(self) -> None:
        self.change(replace(self.state, stopped=None))
        self.monitor.clear()

    def set_stop_on_alarm(self, stop: bool) -> None:
        stopped = self.state.stopped or (self.monitor.alarms.gravest if stop else None)
        self.change(replace(self.state, stop_on_alarm=stop, stopped=stopped))

    def swap(self, model: LoadedModel) -> None:
        model.controller.check_setpoint(self.state.setpoint)
        outgoing = self.models.current
        self.models.swap(model)
        self._take_over(outgoing)
        self._refresh()
        self.monitor.begin_trial(self._resources)
        log.info("swapped in model %.12s", model.checksum)

    def roll_back(self, cause: str) -> None:
        outgoing = self.models.current
        self.models.roll_back()
        self._take_over(outgoing)
        self.monitor.trial = None
        log.warning("went back to model %.12s: %s", self.models.current.checksum, cause)

    def _take_over(self, outgoing: LoadedModel) -> None:
        controller, self.deciding = self.models.current.controller, None
        if not controller.take_over(outgoing.controller):
            self._decided = None
        if self._decided is None and self.layout.outputs:
            self.monitor.restart()  # the estimate of the loads is lost, and the plant will feel it
        self.monitor.adopt_limits(controller.info)

    def _decide(self, sent: State, y: Floats) -> Controller | None:
        """Returns the controller, unless it could not decide."""
        model, step, keywords = self.models.current, self.step, self._keywords
        controller = model.controller
        if self._decided is None:
            controller.reset()
        elif step != self._decided + 1:
            keywords = keywords | {"skipped": min(step - self._decided - 1, _MAX_SKIPPED)}
        if self.recorder and (self._decided is None or controller is not self.deciding):
            self.recorder.start(controller, model.data)
        if self.layout.outputs and (missing := np.isnan(y)).any():
            keywords = keywords | {"sensors": ~missing}
        learning = self.settings.learning
        explored = learning and self._random.random() < self.settings.explore
        if explored:
            keywords = keywords | {"schedule": self._random_schedule()}
        try:
            decision = controller.step(y, **keywords)
        except InputError:
            if not self._unusable(y).any():  # so the control was, and the controller has reset
                self.stats.unanswered += 1
                self._decided = self.deciding = None
            return None
        self._decided, self.deciding, owners = step, controller, self.table.owners
        self._send(sent, decision, messages.WANTS_ACK if learning else 0)
        self.stats.count_quality(controller.quality)
        if self.layout.outputs and (target := controller.target) is not None:
            self.target = target
        if learning:
            aims = self.state.setpoint, self.state.reference
            self.ack_log.add(sent.arrived, (self.run, step), y, *aims, decision, explored, owners)
        if self.recorder:
            self.recorder.write(self.run, step, y, decision, **keywords)
        return controller

    def _answer_idle(self, plant: Peer, y: Floats) -> bool:
        """So that a plant in lockstep can go on. Returns whether a model on trial has failed."""
        self.table.send(plant, encode(SCHEDULE, self._idle, self.run, self.step))
        if (unusable := self._unusable(y)).any():
            self.table.refused["non_finite"] += 1
            self.stats.skipped += 1
        elif self.state.stopped:
            return self.monitor.see(y, self.target, self.state.reference, None, 0)
        return self.monitor.see_unusable(y, unusable)

    def _unusable(self, y: Floats) -> Bools:
        """For an estimator, NaN is only a missing reading."""
        return np.isinf(y) if self.layout.outputs else ~np.isfinite(y)

    def _send(self, sent: State, decision: Decision, flags: int) -> None:
        """The packets for one connection share a message, which spares it a wake-up for each."""
        table, packers, served = self.table, self._packers, self.stats.served
        plant, _, _, began, arrived = sent
        schedule, owners, planned = decision.schedule.tolist(), table.owners, decision.later
        inputs = decision.control if planned is None else decision.plan.take(self._packet_order)
        values = inputs.tolist()
        bodies: dict[Peer, bytes] = {}
        for j, i in enumerate(schedule):
            if i >= 0 and (owner := owners[i]):
                pack, size, span = packers[i]
                bodies[owner] = bodies.get(owner, b"") + pack(j, i, size, *values[span])
                served[i] = arrived
        for owner, body in bodies.items():
            timing = messages.LOCKSTEP if began is None else 0
            if began is not None and owner.hello.timed:
                timing, body = messages.TIMED, body + messages.TIME.pack(microseconds(began))
            table.send(owner, encode(COMMAND, body, self.run, self.step, flags | timing))
        answered = self._clock()
        table.send(plant, encode(SCHEDULE, self._pack_schedule(*schedule), self.run, self.step))
        self.stats.packets += len(schedule) - schedule.count(-1)
        self.stats.count(arrived, answered)

    def _refresh(self) -> None:
        """Only what differs from the default is passed, which keeps the usual step quickest.

        Availability comes from connections and from the operator alone, never from missing ACKs.
        """
        state, layout = self.state, self.layout
        self._owners, self._keywords = self.table.owners, {}
        present = np.array([owner is not None for owner in self._owners])
        if not present.all():
            self._keywords["actuators"] = present
        if not state.channels.all():
            self._keywords["channels"] = state.channels
        if state.setpoint.tolist() != list(layout.operating_point):
            self._keywords["setpoint"] = state.setpoint
        if state.reference.tolist() != list(layout.reference_point):
            self._keywords["reference"] = state.reference
        if not layout.outputs:
            self.target = state.setpoint
        counts = [np.count_nonzero(flags) for flags in (present, state.channels, state.sensors)]
        before, self._resources = self._resources, int(sum(counts)) if all(counts) else 0
        if self._resources and not before:
            self.monitor.restart()  # the plant was left to itself until now

    def _random_schedule(self) -> list[int]:
        present = [i for i, owner in enumerate(self.table.owners) if owner] or [-1]
        return self._random.choices(present, k=len(self.layout.channels))

    def _report(self) -> None:
        raised, self.monitor.alarms.raised = self.monitor.alarms.raised, []
        if raised and self.stops_on_alarm and not self.state.stopped:
            self.stop(raised[0].kind)
        action = (
            "no commands until dira operate resume" if self.state.stopped else "control goes on"
        )
        for alarm in raised:
            log.error("ALARM at step %d: %s: %s; %s", self.step, alarm.kind, alarm.text, action)
        before, self._unreachable = self._unreachable, self.monitor.unreachable
        for k in sorted(set(before) ^ set(self._unreachable)):
            name, wanted = self.layout.tracked[k], self.state.reference[k]
            if k in before:
                log.info("the reference of %r is within reach again", name)
            else:
                nearest = self.target[self.layout.outputs.index(name)]
                log.warning("%r cannot reach %g; the loop steers it to %g", name, wanted, nearest)


def _packet_order(layout: Layout) -> Ints:
    """Indices into a flat plan: each actuator's inputs together, and those step by step."""
    places = np.arange(layout.plan_steps * len(layout.trim)).reshape(layout.plan_steps, -1)
    blocks = [places[:, layout.inputs_of(i)].ravel() for i in range(len(layout.actuators))]
    return np.concatenate(blocks)


def _first_target(state: OperatingState) -> Floats:
    """Before any decision. It is NaN where only the model could say."""
    layout = state.layout
    at_rest = np.array_equal(state.setpoint, layout.operating_point)
    at_rest &= np.array_equal(state.reference, layout.reference_point)
    target = np.where(at_rest, layout.measured_point, np.nan)
    target[[layout.outputs.index(name) for name in layout.tracked]] = state.reference
    return target
