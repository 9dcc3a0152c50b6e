"""One step of service: from a state to the commands, under the operator's settings."""

import logging
import random
import struct
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dira_protocol import InputError
from dira_protocol.arrays import Floats
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.wire import messages
from dira_protocol.wire.messages import COMMAND, SCHEDULE, encode
from dira_runtime.controller import Decision
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.acks import AckLog
from dira_runtime.server.models import LoadedModel, ModelStore
from dira_runtime.server.monitor import ALARMS, Monitor
from dira_runtime.server.settings import Settings
from dira_runtime.server.statistics import StepStatistics

_MAX_SKIPPED = 2**31 - 1

log = logging.getLogger(__name__)


class ControlLoop:
    def __init__(
        self,
        models: ModelStore,
        table: PeerTable,
        settings: Settings,
        clock: Callable[[], float],
        recorder: Recorder | None,
    ) -> None:
        info = models.current.controller.info
        self.layout = layout = info.layout
        M, N = len(layout.channels), len(layout.actuators)
        self.models, self.table, self.settings, self.recorder = (models, table, settings, recorder)
        self.stats, self.ack_log = StepStatistics(layout.period, N), AckLog(layout)
        self.monitor = Monitor(info.measured_scale, settings.runaway, settings.frozen_steps)
        self.setpoint: Floats = np.array(layout.operating_point)
        self.reference: Floats = np.array(layout.reference_point)
        self.reference_from: Peer | None = None  # the plant, if its last state carried one
        self.sensors = np.ones(len(layout.measured), dtype=bool)  # which are in service
        self.in_service = np.ones(M, dtype=bool)
        self.stopped = "operator" if settings.start_stopped else None  # why no commands are sent
        self.alarms = dict.fromkeys(ALARMS, 0)
        self.failed: str | None = None  # the checksum of the last model to fail its trial
        self.run, self.step = 0, -1  # of the last state answered
        self._clock, self._random = clock, random.Random()
        self._decided: int | None = None  # the last step that the controller saw since its reset
        self._owners: tuple[Peer | None, ...] | None = None  # as `_keywords` knows them
        self._keywords: dict[str, Any] = {}
        self._pack_schedule = struct.Struct(f"<{M}h").pack
        self._packers = [
            (messages.packet_format(size).pack, size, layout.inputs_of(i))
            for i, size in enumerate(layout.inputs_per_actuator)
        ]
        self._idle = self._pack_schedule(*[-1] * M)

    def answer(self, plant: Peer, step: int, x: Floats, arrived: float) -> None:
        """Decide for the newest state. Whatever can wait comes after the sending."""
        run = plant.welcome.run
        if run != self.run:
            self.run, self.step, self._decided = run, step - 1, None
            self.monitor.restart()
        self.stats.skipped += step - self.step - 1
        self.step = step
        if self.layout.outputs:
            x = np.where(self.sensors, x, np.nan)
        usable, alarm = True, self.monitor.alarm
        if self.stopped or not self._decide(plant, x, arrived):
            # An idle schedule is an answer too, so a plant in lockstep can go on.
            self.table.send(plant, encode(SCHEDULE, self._idle, run, step))
            finite = bool(np.isfinite(x).all())
            usable = finite and bool(self.stopped)  # or else it was the control that overflowed
            if not finite:
                self.table.refused["non_finite"] += 1
                self.stats.skipped += 1
        if not usable:
            self.monitor.see_unusable()
        elif self._see(x) and not self.stopped:
            self.failed = self.models.current.checksum
            self.roll_back("it failed its trial")
        if self.monitor.alarm and self.monitor.alarm != alarm:
            self._raise_alarm(self.monitor.alarm)

    def _see(self, x: Floats) -> bool:
        target = self.models.current.controller.target
        if target is None:
            return self.monitor.see(x, self.setpoint)
        return self.monitor.see(np.where(np.isnan(x), target, x), target)

    def set_sensor(self, output: int, in_service: bool) -> None:
        self.sensors[output] = in_service

    def move_reference(self, reference: Floats, plant: Peer | None = None) -> None:
        self.reference_from = plant
        if not np.array_equal(reference, self.reference):
            self.reference, self._owners = reference, None
            self.monitor.restart()

    def configure(self, **changes: Any) -> None:
        self.settings = replace(self.settings, **changes)
        if self.settings.stop_on_alarm and self.monitor.alarm:
            self.stopped = self.stopped or self.monitor.alarm

    def set_channel(self, channel: int, in_service: bool) -> None:
        self.in_service[channel], self._owners = in_service, None
        if not self.in_service.any():
            log.warning("no channel is in service, so no command can be sent")

    def move_setpoint(self, setpoint: list[float]) -> None:
        for model in filter(None, (self.models.previous, self.models.current)):
            checked = model.controller.check_setpoint(setpoint)  # a rollback must stay possible
        self.setpoint, self._owners = checked.astype(float), None
        self.monitor.restart()

    def resume(self) -> None:
        self.stopped = self.monitor.alarm = None
        self.monitor.restart()

    def swap(self, model: LoadedModel) -> None:
        model.controller.check_setpoint(self.setpoint)
        self.models.swap(model)
        self._decided = None
        self.monitor.begin_trial(self.settings.rollback_at)
        log.info("swapped in model %.12s", model.checksum)

    def roll_back(self, cause: str) -> None:
        self.models.roll_back()
        self._decided = None
        self.monitor.end_trial()
        log.warning("went back to model %.12s: %s", self.models.current.checksum, cause)

    def _decide(self, plant: Peer, x: Floats, arrived: float) -> bool:
        model, step = self.models.current, self.step
        if self.table.owners is not self._owners:
            self._refresh_keywords()
        keywords = self._keywords
        if self._decided is None:
            model.controller.reset()
            if self.recorder:
                self.recorder.start(model.controller, model.data)
        elif step != self._decided + 1:
            keywords = keywords | {"skipped": min(step - self._decided - 1, _MAX_SKIPPED)}
        if self.layout.outputs and (missing := np.isnan(x)).any():
            keywords = keywords | {"sensors": ~missing}
        learning = self.settings.learning
        explored = learning and self._random.random() < self.settings.explore
        if explored:
            keywords = keywords | {"schedule": self._random_schedule()}
        try:
            decision = model.controller.step(x, **keywords)
        except InputError:
            if np.isfinite(x).all():  # so the control was not, and the controller has reset
                self.stats.unanswered += 1
                self._decided = None
            return False
        self._decided, owners = step, self.table.owners
        self._send(plant, decision, messages.WANTS_ACK if learning else 0, arrived)
        if learning:
            key = (self.run, step)
            self.ack_log.add(
                arrived, key, x, self.setpoint, self.reference, decision, explored, owners
            )
        if self.recorder:
            self.recorder.write(self.run, step, x, decision, **keywords)
        return True

    def _send(self, plant: Peer, decision: Decision, flags: int, arrived: float) -> None:
        """The packets for one connection share a message, which spares it a wake-up for each."""
        table, packers, served = self.table, self._packers, self.stats.served
        schedule, control = decision.schedule.tolist(), decision.control.tolist()
        head, owners = encode(COMMAND, b"", self.run, self.step, flags), table.owners
        frames: dict[Peer, bytes] = {}
        for j, i in enumerate(schedule):
            if i >= 0 and (owner := owners[i]):
                pack, size, span = packers[i]
                frames[owner] = frames.get(owner, head) + pack(j, i, size, *control[span])
                served[i] = arrived
        for owner, frame in frames.items():
            table.send(owner, frame)
        answered = self._clock()
        table.send(plant, encode(SCHEDULE, self._pack_schedule(*schedule), self.run, self.step))
        self.stats.packets += len(schedule) - schedule.count(-1)
        self.stats.count(arrived, answered)

    def _refresh_keywords(self) -> None:
        """Only what differs from the default is passed, which keeps the usual step quickest.

        Availability comes from connections and from the operator alone, never from missing ACKs.
        """
        self._owners, self._keywords = self.table.owners, {}
        if None in self._owners:
            self._keywords["actuators"] = np.array([owner is not None for owner in self._owners])
        if not self.in_service.all():
            self._keywords["channels"] = self.in_service.copy()
        if self.setpoint.tolist() != list(self.layout.operating_point):
            self._keywords["setpoint"] = self.setpoint
        if self.reference.tolist() != list(self.layout.reference_point):
            self._keywords["reference"] = self.reference

    def _random_schedule(self) -> list[int]:
        present = [i for i, owner in enumerate(self.table.owners) if owner] or [-1]
        return self._random.choices(present, k=len(self.in_service))

    def _raise_alarm(self, alarm: str) -> None:
        self.alarms[alarm] += 1
        if self.settings.stop_on_alarm:
            self.stopped = self.stopped or alarm
        action = "no commands until dira operate resume" if self.stopped else "control goes on"
        log.error("ALARM at step %d: %s state; %s", self.step, alarm, action)
