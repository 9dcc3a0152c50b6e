"""One step of service: from a state to the commands, in control, in manual mode or stopped."""

import logging
import math
import random
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.transport.peers import Peer, PeerTable
from dira_protocol.wire.messages import WANTS_ACK
from dira_runtime.controller import Decision
from dira_runtime.recording.recorder import Recorder
from dira_runtime.server.control import vetting
from dira_runtime.server.control.acks import AckLog
from dira_runtime.server.control.commands import Commands
from dira_runtime.server.control.decider import Decider
from dira_runtime.server.control.fixed_inputs import FixedInputs, differing_actuators
from dira_runtime.server.control.forced_schedules import (
    RENEWALS,
    random_schedule,
    renewal,
    within_reach,
)
from dira_runtime.server.control.polls import Polls
from dira_runtime.server.control.state import State
from dira_runtime.server.control.statistics import StepStatistics
from dira_runtime.server.in_force import Moment
from dira_runtime.server.models.loaded_model import LoadedModel
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.monitoring.monitor import Monitor
from dira_runtime.server.monitoring.trial import Trial
from dira_runtime.server.operating_state import OperatingState
from dira_runtime.server.restart.state_file import StateFile
from dira_runtime.server.settings import Settings

log = logging.getLogger(__name__)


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
        self.layout = layout = models.current.layout
        self.models, self.table, self.settings = models, table, settings
        self.state_file = state_file
        self.state = state_file.restored if state_file else OperatingState.initial(layout)
        if settings.start_stopped:
            self.state = self.state.with_stop(self.state.stopped or "operator")
        self.stats, self.ack_log = StepStatistics(layout.period), AckLog(layout)
        self.commands, self.decider = Commands(layout, table), Decider(layout, recorder, clock)
        self.polls = Polls(layout, table)
        self.monitor = Monitor(models, settings, self.state)
        swap = self.state.swap
        if swap and swap.trial and models.previous and models.current.checksum == swap.current:
            self.monitor.trial = Trial(*swap.trial)
        self.reference_from: Peer | None = None  # the plant, if its last state carried one
        self.failed: str | None = None  # the checksum of the last model to fail its trial
        self.run, self.step = 0, -1  # of the last state answered
        self.measurement: Floats = np.full(len(layout.measured), np.nan)  # the last readings
        self.target: Floats = self.state.first_target()  # for each signal, as last decided
        self._clock, self._random, self._in_force = clock, random.Random(), self.commands.in_force
        self._fixed: FixedInputs | None = None  # in manual mode and in a stop
        self._owed: Ints | None = None  # packets, to each actuator, after a fresh start
        self._lockstep_plant: Peer | None = None
        self._owners: tuple[Peer | None, ...] | None = None  # as `_refresh` last saw them
        self._keywords: dict[str, Any] = {}
        self._reference = self.state.reference  # within the alarm limits
        self._resources, self._trim = 0, np.array(layout.trim)
        self._unreachable: list[int] = []  # as the log knows them
        if state_file:
            state_file.inputs.attach(self._in_force, self.decider.recent, clock)
        self._follow_mode()
        self._keep_swap()

    @property
    def stops_on_alarm(self) -> bool:
        chosen = self.state.stop_on_alarm
        return self.settings.stop_on_alarm if chosen is None else chosen

    @property
    def due(self) -> float:
        """When `send_if_due` will next send. A plant in lockstep has no time between its steps."""
        if self._fixed is None or (self.table.plant and self.table.plant is self._lockstep_plant):
            return math.inf
        return self._fixed.due

    def answer(self, sent: State) -> None:
        """Decide for the newest state. Whatever can wait comes after the sending."""
        plant, run, step, y, began, arrived = sent
        self.stats.count_delay(0.0 if began is None else arrived - began)
        if run != self.run:
            self._begin_run(sent)
        self.stats.skipped += step - self.step - 1
        self._in_force.tick += step - self.step
        self._in_force.moment = Moment(arrived, step, began is None)
        self._lockstep_plant = plant if began is None else None
        self.step, monitor, polled = step, self.monitor, None
        if self.layout.wireless:
            y, unread, _ = polled = self.polls.join(sent)
        self.measurement = np.where(unread, self.measurement, y) if polled else y
        if self.table.owners is not self._owners:
            self._refresh()
        if self.layout.outputs:
            y = np.where(self.state.sensors, y, np.nan)
        unusable, on_trial = self._unusable(y), monitor.trial is not None
        if self._fixed:
            self._answer_fixed(self._fixed, sent, y if unusable is None else None)
        elif unusable is not None or not self._answer_in_control(sent, y):
            self.commands.tell(plant, None, (self.run, step))
            self.stats.unanswered += unusable is None
            unusable = np.zeros(len(y), bool) if unusable is None else unusable
        if polled:
            monitor.see_polls(self._in_force.tick, polled.unread, polled.fates)
        if unusable is None:
            resources = 0 if self._fixed else self._resources
            failed = monitor.see(
                y, self.target, self._reference, self.decider.controller, resources
            )
        else:
            self.table.refused["non_finite"] += bool(unusable.any())
            self.stats.skipped += bool(unusable.any())
            failed = monitor.see_unusable(y, unusable)
        if failed:
            self.failed = self.models.current.checksum
            self.roll_back("it failed its trial")
        elif on_trial and not monitor.trial:
            self._keep_swap()
        if monitor.alarms.raised or monitor.unreachable != self._unreachable:
            self._report()

    def send_if_due(self, now: float) -> None:
        """A stop and manual mode wait for no state."""
        if self._fixed and now >= self.due:
            packets, decision = self._fixed.between_steps(self._chances(), now)
            if packets:
                self.commands.send_between_steps(packets, decision, now)

    def watch_links(self, now: float) -> None:
        self.monitor.see_links(self.table, now)
        if self.monitor.alarms.raised:
            self._report()

    def change(self, state: OperatingState) -> None:
        """Take a change that has been vetted."""
        before, self.state, self._owners = self.state, state, None
        if not np.array_equal(state.setpoint, before.setpoint):
            self.monitor.restart()
        self.monitor.follow(state)
        if state.manual is not before.manual or state.stopped or before.stopped:
            self._follow_mode()
        self._keep()

    def follow_plant(self, plant: Peer, reference: Floats) -> None:
        """Take the reference that came with a state."""
        self.reference_from = plant
        if reference.tobytes() != self.state.reference.tobytes():
            self.state, self._owners = replace(self.state, reference=reference), None
            self._keep(at_once=False)

    def stop(self, cause: str) -> None:
        self.change(self.state.with_stop(cause))

    def manual(self, moves: Mapping[str, Any]) -> None:
        """Inputs that are not named stay where they are."""
        held = self._applied() if self.state.manual is None else self.state.manual
        state = self.state.with_manual(held, moves)
        vetting.check_manual(state)
        self.change(state)

    def resume(self) -> None:
        self.change(replace(self.state, stopped=None, manual=None))
        self.monitor.clear()

    def set_stop_on_alarm(self, stop: bool) -> None:
        state = replace(self.state, stop_on_alarm=stop)
        cause = state.stopped or (self.monitor.alarms.gravest if stop else None)
        self.change(state.with_stop(cause) if cause else state)

    def swap(self, model: LoadedModel) -> None:
        model.controller.check_setpoint(self.state.setpoint)
        outgoing = self.models.current
        self.models.swap(model)
        self._take_over(outgoing, gently=True)
        self._refresh()
        self.monitor.begin_trial(self._resources)
        self._keep_swap()
        log.info("swapped in model %.12s", model.checksum)
        if model.controller.fallback is None and outgoing.controller.fallback is not None:
            log.warning("this model has no guard, so the last one's certificate no longer applies")

    def roll_back(self, cause: str) -> None:
        outgoing = self.models.current
        self.models.roll_back()
        self._take_over(outgoing, gently=outgoing.checksum != self.failed)
        self.monitor.trial = None
        self._keep_swap()
        log.warning("went back to model %.12s: %s", self.models.current.checksum, cause)

    def _keep_swap(self) -> None:
        trial = self.monitor.trial
        swap = self.models.record((trial.allowance, trial.resources) if trial else None)
        if swap != self.state.swap:
            self.state = replace(self.state, swap=swap)
            self._keep()

    def _keep(self, at_once: bool = True) -> None:
        if self.state_file:
            self.state_file.keep(self.state, at_once)

    def _take_over(self, outgoing: LoadedModel, gently: bool) -> None:
        model, self._owners = self.models.current, None
        if not self.decider.take_over(model, outgoing):
            self._start_afresh(self._in_force.inputs(self._clock()), gently)
            if self.layout.outputs:
                self.monitor.restart()  # the estimate of the loads is lost
        self.monitor.adopt(self.models)
        self.monitor.links.start_from(self._in_force.inputs(self._clock()))

    def _begin_run(self, sent: State) -> None:
        self.run, self.step, model = sent.run, sent.step - 1, self.models.current
        first = Moment(sent.arrived, sent.step, sent.began is None)
        self.decider.recent.begin_run(first, self._in_force.moment, sent.plant is None)
        inputs = self._in_force.begin_run(first, model.plant if model.bears_loads else None)
        self._start_afresh(inputs, gently=bool((inputs != self._trim).any()))
        self.monitor.restart()
        self.monitor.links.start_from(self._in_force.inputs(first.time))

    def _start_afresh(self, inputs: Floats, gently: bool) -> None:
        model, off_trim = self.models.current, differing_actuators(self.layout, inputs, self._trim)
        # A plant that runs away by itself cannot wait, and its actuators hear from it soon enough.
        calm = model.bears_loads and model.bounded
        self.decider.start_afresh(inputs, gently and calm)
        self._owed = RENEWALS * off_trim if calm and self.layout.packet_life > 1 else None

    def _follow_mode(self) -> None:
        state, now = self.state, self._clock()
        wanted = self._trim if state.stopped else state.manual
        if wanted is not None:
            self._fixed = FixedInputs(self.layout, wanted, self._in_force.queued(now), now)
            self.send_if_due(now)
        elif self._fixed:
            if self.models.current.bounded:  # one that runs away cannot wait for its control
                self.decider.ramp_from(self._applied())
            self._fixed = None

    def _applied(self) -> Floats:
        """Fixed inputs count as applied at once, unless an actuator has to ramp there."""
        if self._fixed and not any(self.layout.input_rate):
            return self._fixed.inputs
        return self._in_force.inputs(self._clock())

    def _answer_in_control(self, sent: State, y: Floats) -> bool:
        """Returns whether the control was finite."""
        keywords, key, learning = self._keywords, (self.run, self.step), self.settings.learning
        explored = learning and self._random.random() < self.settings.explore
        if self._owed is not None and not self._owed.any():
            self._owed = None
        if explored:
            keywords = keywords | {
                "schedule": random_schedule(self.layout, self.table, self._random)
            }
        elif self._owed is not None and (forced := renewal(self._owed, self._chances())):
            keywords = keywords | {"schedule": forced}
        decided = self.decider.decide(self.models.current, self.step, y, keywords)
        if decided is None:
            return False
        decision, owners = self.decider.ramped(decided), self.table.node_owners
        schedule = decision.schedule.tolist()
        self.commands.send(enumerate(schedule), decision, key, sent.began, WANTS_ACK * learning)
        answered = self._clock()
        self._poll_and_tell(sent, decision)
        self.stats.count(sent.arrived, answered)
        self.stats.count_quality(self._remember(y, decided, decision))
        self.stats.count_fallback(bool(self.models.current.controller.fallback))
        if learning:
            aims = self.state.setpoint, self._reference
            self.ack_log.add(sent.arrived, key, y, *aims, decision, explored, owners)
        return True

    def _answer_fixed(self, fixed: FixedInputs, sent: State, y: Floats | None) -> None:
        """The model only follows and polls, so the inputs go out whatever becomes of it."""
        decision, key = fixed.for_step(self._chances(), sent.arrived), (self.run, self.step)
        self.commands.send(enumerate(decision.schedule.tolist()), decision, key, sent.began)
        if not self.state.stopped:
            self.stats.count(sent.arrived, self._clock())
        keywords, model = self._keywords | {"schedule": decision.schedule}, self.models.current
        decided = None if y is None else self.decider.decide(model, self.step, y, keywords)
        decision = replace(decision, polled=decided.polled) if decided else decision
        self._poll_and_tell(sent, decision)
        if y is not None and decided:
            self._remember(y, decided, decision)

    def _poll_and_tell(self, sent: State, decision: Decision) -> None:
        if decision.polled is not None:
            self.polls.send(decision.polled, (self.run, self.step), sent.began)
        self.commands.tell(sent.plant, decision, (self.run, self.step))

    def _remember(self, y: Floats, decided: Decision, sent: Decision) -> Floats | None:
        """Returns the channels' quality, as the model now sees it."""
        controller = self.models.current.controller
        self.decider.remember((self.run, self.step), y, decided, sent)
        quality = controller.quality
        self.monitor.see_commands(self._in_force.tick, y, sent, quality, controller.loads_in_force)
        if self.layout.outputs and (target := controller.target) is not None:
            self.target = target
        return quality

    def _unusable(self, y: Floats) -> Bools | None:
        """None if every reading can be used. For an estimator, NaN is only a missing one."""
        if math.isfinite(sum(y.tolist())):
            return None
        unusable = np.isinf(y) if self.layout.outputs else ~np.isfinite(y)
        return unusable if unusable.any() else None

    def _chances(self) -> Floats:
        """(M, N) that a packet arrives, with 0 for what is out of service or absent."""
        controller, delivery = self.decider.controller, self.models.current.delivery
        chances = delivery.chances(controller.quality if controller else None)
        present = [owner is not None for owner in self.table.owners]
        return np.asarray(chances * self.state.channels[:, None] * present)

    def _refresh(self) -> None:
        """Only what differs from the default is passed, which keeps the usual step quickest.

        Availability comes from connections and from the operator alone, never from missing ACKs.
        """
        state, layout = self.state, self.layout
        self._owners, self._keywords = self.table.owners, {}
        self._reference = self.monitor.within_limits(state.reference)
        present = np.array([owner is not None for owner in self._owners])
        if not present.all():
            self._keywords["actuators"] = present
        channels = state.channels
        if layout.wireless:  # a poll that is never sent would be held against its channel
            channels = channels & [bool(nodes) for nodes in within_reach(layout, self.table)]
        if not channels.all():
            self._keywords["channels"] = channels
        if state.setpoint.tolist() != list(layout.operating_point):
            self._keywords["setpoint"] = state.setpoint
        if self._reference.tolist() != list(layout.reference_point):
            self._keywords["reference"] = self._reference
        if not layout.outputs:
            self.target = state.setpoint
        read = state.sensors.copy()
        for s in layout.wireless:
            read[layout.outputs_of(s)] &= self.table.node_owners[len(present) + s] is not None
        counts = [np.count_nonzero(flags) for flags in (present, state.channels, read)]
        before, self._resources = self._resources, int(sum(counts)) if all(counts) else 0
        if self._resources and not before:
            self.monitor.restart()  # the plant was left to itself until now

    def _report(self) -> None:
        raised, self.monitor.alarms.raised = self.monitor.alarms.raised, []
        if raised and self.stops_on_alarm and not self.state.stopped:
            self.stop(raised[0].kind)
        action = "control goes on" if self.state.manual is None else "manual mode goes on"
        if self.state.stopped:
            action = "stopped until dira operate resume"
        for alarm in raised:
            log.error("ALARM at step %d: %s: %s; %s", self.step, alarm.kind, alarm.text, action)
        before, self._unreachable = self._unreachable, self.monitor.unreachable
        for k in sorted(set(before) ^ set(self._unreachable)):
            name, wanted = self.layout.tracked[k], self.state.reference[k]
            if k in before:
                log.info("the reference of %r is within reach again", name)
            elif (limit := self._reference[k]) != wanted:
                log.warning(
                    "%r cannot reach %g, which is past its limit of %g", name, wanted, limit
                )
            else:
                nearest = self.target[self.layout.outputs.index(name)]
                log.warning("%r cannot reach %g; the loop steers it to %g", name, wanted, nearest)
