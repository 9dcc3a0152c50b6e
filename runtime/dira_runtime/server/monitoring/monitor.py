"""Judging the loop from what is measured: the alarms, and the trial of a swapped model.

The loop as a whole is judged by its *deviation*: the mean over the signals of
`((y − target) / scale)²`, where `scale` is each one's standard deviation with a perfect network.
So that network holds it at 1 on average. Between its readings, the model's estimate stands for a
wireless signal.
"""

import math

import numpy as np

from dira_protocol.arrays import Bools, Floats
from dira_protocol.transport.peers import PeerTable
from dira_protocol.wire.messages import LARGEST
from dira_runtime.controller import Controller, Decision
from dira_runtime.input_limits import travel_steps
from dira_runtime.server.models.store import ModelStore
from dira_runtime.server.monitoring import alarms
from dira_runtime.server.monitoring.alarms import FROZEN, NON_FINITE, RUNAWAY, Alarms, Findings
from dira_runtime.server.monitoring.link_checks import LinkChecks
from dira_runtime.server.monitoring.settling import Settling
from dira_runtime.server.monitoring.signal_checks import (
    BLOCK_STEPS,
    LimitCheck,
    MisfitCheck,
    OffTargetCheck,
    RunawayCheck,
    Spell,
    StuckCheck,
)
from dira_runtime.server.monitoring.silence import Fate
from dira_runtime.server.monitoring.trial import Trial
from dira_runtime.server.operating_state import OperatingState, index_of
from dira_runtime.server.settings import Settings

_OF_LINKS = {alarms.OUTAGE, alarms.ACTUATOR, alarms.SENSOR, alarms.SLOW}
_OF_A_LOST_PLANT = {RUNAWAY, alarms.OFF_TARGET}
NON_FINITE_STEPS = 10  # in a row; a single bad sample is only counted
_MEMORY_STEPS = 1000
_LARGEST = 1e300  # a deviation that sums can still take
_OVERSHOOT = 2.0  # times a transient, since other signals move while one travels
# A target moves with the estimate of the loads too, which a bad model can send anywhere. So only
# this many times the reference's own move is put down to the reference.
_LEVERAGE = 30.0
_UNREACHABLE, _UNREACHABLE_STEPS = 0.5, 100  # scales between a target and its reference


class Monitor:
    def __init__(self, models: ModelStore, settings: Settings, state: OperatingState) -> None:
        layout, scale = state.layout, np.array(models.current.controller.info.measured_scale)
        # No loop answers sooner than its slowest input can travel.
        p, window = len(scale), settings.settling_steps + math.ceil(travel_steps(layout).max())
        cap = settings.runaway * settings.runaway
        self.alarms = Alarms(layout)
        self.links = LinkChecks(layout)
        self.trial: Trial | None = None
        self.limit_check = LimitCheck(p)
        self._settings, self._state, self._scale = settings, state, scale
        self._weights = 1 / (scale * math.sqrt(p))
        self._tracked = [layout.outputs.index(name) for name in layout.tracked]
        self._settling = Settling(window)
        self._anchor = np.array(layout.measured_point), state.reference  # when its window began
        self._target, self._reference = self._anchor
        # The deviation that no transient accounts for, while commands flow: its mean, and its last.
        self._usual, self._latest = _RecentMean(cap), 0.0
        self._mean = _RecentMean(cap)  # and all of it
        for name in (*settings.stuck_steps_of, *settings.limits):
            index_of(name, layout.measured, "measured signal")
        pauses = [settings.stuck_steps_of.get(k, settings.stuck_steps) for k in layout.measured]
        self._runaway = RunawayCheck(settings.settling_steps)
        self._stuck = StuckCheck(scale, pauses)
        self._off_target = OffTargetCheck(scale, settings.off_target, window)
        self._misfit = MisfitCheck(p, settings.misfit, settings.settling_steps)
        self._out_of_reach = Spell(len(self._tracked), _UNREACHABLE_STEPS)
        # Tracked outputs whose reference lies past a limit or a bound, or past the inputs' reach.
        self._clipped: list[int] = []
        self._out_of_range: list[int] = []
        self._block, self._innovations = np.zeros((2, BLOCK_STEPS, p))
        self._row = 0
        self._unpolled: Bools | None = None  # the wireless signals with no answer in this step
        self._answers = np.full(p, BLOCK_STEPS)  # in this block, less the steps without one
        self._control: Floats = np.array(layout.trim)  # as last sent
        self.restart()
        self.adopt(models)

    @property
    def deviation(self) -> float | None:
        return self._mean.value if self._mean.steps else None

    @property
    def unreachable(self) -> list[int]:
        """The tracked outputs that are not steered to their reference."""
        return sorted({*self._clipped, *self._out_of_range})

    def within_limits(self, reference: Floats) -> Floats:
        """The reference to steer to: as near to this one as the alarm limits in force allow."""
        low, high = np.array(self.limit_check.limits, float)[self._tracked].T
        nearest = np.fmax(np.fmin(reference, high), low)
        low, high = np.array(self._kept, float)[self._tracked].T  # the model itself stops at these
        beyond = (nearest != reference) | (reference < low) | (reference > high)
        self._clipped = np.flatnonzero(beyond).tolist()
        return nearest if self._clipped else reference

    def adopt(self, models: ModelStore) -> None:
        """Take the plant and the alarm limits of the model in service."""
        self._plant, self._default_limits = models.current.plant, models.alarm_limits
        self._kept = models.current.kept
        self._lost: dict[tuple[int, bytes], str] = {}
        self.links.adopt(models.current)
        self.follow(self._state)

    def follow(self, state: OperatingState) -> None:
        """Take an operator's limits and sensors."""
        self._state, given = state, {**self._settings.limits, **state.limits}
        limits = map(given.get, state.layout.measured, self._default_limits)
        self.alarms.update(alarms.LIMIT, self.limit_check.set(list(limits), state.sensors))
        self.within_limits(state.reference)
        self._off_target.spell.clear(~state.sensors)
        self._misfit.spell.clear(~state.sensors)
        self._unread |= set(np.flatnonzero(~state.sensors).tolist())

    def restart(self) -> None:
        """The next state may be far from the target through no fault of the loop's."""
        self._settling.restart()
        self._distance, self._unread = 0.0, set(range(len(self._scale)))
        self._last_state, self._repeats, self._unusable = b"", 0, 0

    def clear(self) -> None:
        """Those of limits and links stay: raised anew, they would stop the recovery."""
        for kind in set(self.alarms.by_kind) - {alarms.LIMIT} - _OF_LINKS:
            self.alarms.update(kind, {})
        self._runaway.signal = None
        self._stuck.clear()
        self._off_target.spell.clear()
        self._misfit.spell.clear()
        self.restart()

    def begin_trial(self, resources: int) -> None:
        # The last term keeps a plant that was already running away from failing its rescuer.
        before = max(1.0, self._usual.value, self._latest / 10)
        self.trial = Trial(min(self._settings.rollback_at * before, LARGEST / 2), resources)

    def see_links(self, table: PeerTable, now: float) -> None:
        """Call it now and then, whether or not states come."""
        for kind, findings in self.links.findings(table, self._state, now).items():
            self.alarms.update(kind, findings)

    def see_commands(
        self, tick: int, y: Floats, sent: Decision, quality: Floats | None, loads: Floats | None
    ) -> None:
        self._control = sent.control
        self.links.see_quality(quality)
        if self.links.responses:
            lost = not _OF_A_LOST_PLANT.isdisjoint(self.alarms.by_kind)
            self.links.responses.see(tick, y, sent, quality, lost, loads)

    def see_polls(self, tick: int, unread: Bools, fates: list[Fate]) -> None:
        """With wireless sensors, call it before `see`."""
        self._unpolled = unread & self._state.sensors
        self.links.see_polls(tick, fates)

    def see_unusable(self, y: Floats, unusable: Bools) -> bool:
        """Take a step with such readings, or else with no finite control.

        Returns whether a model on trial has failed.
        """
        self._unusable += 1
        if self.limit_check.active:  # the other readings still count
            self._check_limits(y)
        if self._unusable < NON_FINITE_STEPS:
            return False
        found: Findings = dict.fromkeys(np.flatnonzero(unusable).tolist(), "is not finite")
        self.alarms.update(NON_FINITE, found or {None: "the control is not finite"})
        return self.trial is not None and not found

    def see(
        self,
        y: Floats,
        target: Floats,
        reference: Floats,
        controller: Controller | None,
        resources: int,
    ) -> bool:
        """Take a usable step. Returns whether a model on trial has failed.

        `resources` counts the actuators, channels and sensors at work, or is 0 if no command flows.
        """
        if self._unusable:
            self._unusable = 0
            self.alarms.update(NON_FINITE, {})
        known = y if self._unpolled is None else self._with_estimates(y, controller)
        scaled = (known - target) * self._weights
        deviation = float(scaled.dot(scaled))
        if not deviation < _LARGEST:
            deviation = self._deviation_of_known(scaled)
        self._distance = distance = math.sqrt(deviation)
        if self._tracked:
            self._settle(distance, target, reference)
        else:
            self._settling.see(distance)
        if self._unread:
            self._allow_for_first_readings(y, distance)
        runaway = self._check_whole(known, scaled, distance)
        if self.limit_check.active:
            self._check_limits(y)
        self._block[self._row] = y
        if controller and self._state.layout.outputs:
            self._innovations[self._row] = controller.innovation
        if self._unpolled is not None:
            self._answers -= self._unpolled
        self._row += 1
        if self._row == BLOCK_STEPS:
            self._check_block(target, reference, driven=resources > 0)
        if settled := self._settling.steps > self._settling.window:
            self._average(distance, resources > 0)
        if not (self.trial and resources):
            return False
        # A model is not to blame for an actuator, a channel or a sensor that went after it came.
        if not settled or resources < self.trial.resources:
            return runaway
        self.trial.see(self._latest)
        if self.trial.passed:
            self.trial = None
        return self.trial is not None and self.trial.failed

    def _with_estimates(self, y: Floats, controller: Controller | None) -> Floats:
        if not (self._plant and controller) or (estimate := controller.estimate) is None:
            return y
        return np.where(np.asarray(self._unpolled), self._plant.outputs_at(estimate), y)

    def _deviation_of_known(self, scaled: Floats) -> float:
        """Of the signals with a reading and a target. With none, it is as it was."""
        known = scaled[~np.isnan(scaled)]
        if not len(known):
            return self._distance**2
        return min(float(known.dot(known)) * len(scaled) / len(known), _LARGEST)

    def _allow_for_first_readings(self, y: Floats, distance: float) -> None:
        """A signal that was missing at the start may turn out to have started far away."""
        if first := {k for k in self._unread if not math.isnan(y[k])}:
            self._unread -= first
            self._settling.allow(distance)

    def _settle(self, distance: float, target: Floats, reference: Floats) -> None:
        if self._settling.window_begins:
            first = not self._settling.steps
            self._anchor = (target, reference) if first else (self._target, self._reference)
        self._settling.see(distance)
        if reference is not self._reference:
            moved = (target - self._anchor[0]) * self._weights
            asked = (reference - self._anchor[1]) * self._weights[self._tracked]
            self._settling.moved(min(math.hypot(*moved), _LEVERAGE * math.hypot(*asked)))
        self._target, self._reference = target, reference

    def _check_whole(self, y: Floats, scaled: Floats, distance: float) -> bool:
        """Returns whether the plant is running away."""
        standing, state = self.alarms.by_kind, y.tobytes()
        self._repeats = self._repeats + 1 if state == self._last_state else 1
        self._last_state = state
        # Silence is left to the check of each signal, which names what is lost. So are wireless
        # sensors, which need not be read for long.
        frozen = 0 < self._settings.frozen_steps <= self._repeats
        frozen = frozen and self._unpolled is None and not np.isnan(y).all()
        if frozen or FROZEN in standing:
            fault = f"no reading has changed for {self._repeats} steps"
            self.alarms.update(FROZEN, {None: fault} if frozen else {})
        limit = self._settings.runaway
        runaway = distance > limit and distance > limit * self._settling.transient
        let_go = self._state.manual is not None or (self._state.stopped and RUNAWAY not in standing)
        if runaway and let_go and self._plant and self._plant.bounded:
            runaway = False  # it only goes to its rest under those inputs
        if runaway or RUNAWAY in standing:
            self.alarms.update(
                RUNAWAY, self._with_saturation(self._runaway.see(y, scaled, runaway))
            )
        return runaway

    def _check_limits(self, y: Floats) -> None:
        if (found := self.limit_check.see(y)) is not None:
            self.alarms.update(alarms.LIMIT, found)

    def _check_block(self, target: Floats, reference: Floats, driven: bool) -> None:
        self._row, block, update = 0, self._block, self.alarms.update
        stuck = self._stuck.see(block, target, self._answers, self._state.sensors, driven)
        self._answers.fill(BLOCK_STEPS)
        if (self._stuck.resting | ~self._state.sensors).all():  # as coarse sensors may
            self._repeats = 0
        if FROZEN not in self.alarms.by_kind:  # that says it of all of them
            update(alarms.STUCK, self._with_losses(stuck))
        if not driven:
            return
        transient = _OVERSHOOT * self._settling.transient * math.sqrt(len(target))
        far = self._off_target.see(block, target, transient)
        self._update_symptom(alarms.OFF_TARGET, self._with_saturation(far))
        if self._state.layout.outputs:
            self._update_symptom(alarms.MISFIT, self._misfit.see(block, self._innovations))
            gap = np.abs(target[self._tracked] - reference) / self._scale[self._tracked]
            self._out_of_range = self._out_of_reach.see(gap > _UNREACHABLE)

    def _with_saturation(self, findings: Findings) -> Findings:
        """An input that rests on a limit does not move, so no test can tell whether it works."""
        if not findings:
            return findings
        layout = self._state.layout
        inputs = zip(layout.input_names, self._control, layout.input_limits, strict=True)
        names = [repr(name) for name, u, limits in inputs if u in limits][:4]
        note = f"; at a limit, and so too weak or without effect: {', '.join(names)}" * bool(names)
        return {k: text + note for k, text in findings.items()}

    def _with_losses(self, stuck: Findings) -> Findings:
        """Add what each of those sensors alone would show."""
        if not (stuck and self._plant and self._state.layout.outputs):
            return stuck
        read, found = self._state.sensors.copy(), dict(stuck)
        read[indices := [k for k in stuck if k is not None]] = False
        keys = [(k, read.tobytes()) for k in indices]
        self._lost = {
            key: self._lost[key] if key in self._lost else self._plant.lost_without(key[0], read)
            for key in keys
        }
        for (k, _), lost in self._lost.items():
            found[k] += f", and no other sensor shows {lost}" * bool(lost)
        return found

    def _update_symptom(self, kind: str, findings: Findings) -> None:
        """One fault is one alarm, so none is added while another already gives its cause."""
        standing = self.alarms.by_kind
        explained = findings if _OF_LINKS & standing.keys() else standing.get(alarms.STUCK, {})
        kept = standing.get(kind, {})
        self.alarms.update(
            kind, {k: v for k, v in findings.items() if k in kept or k not in explained}
        )

    def _average(self, distance: float, driven: bool) -> None:
        self._mean.add(distance * distance)
        if driven:
            unexplained = distance - _OVERSHOOT * self._settling.transient
            self._latest = unexplained * unexplained if unexplained > 0 else 0.0
            self._usual.add(self._latest)


class _RecentMean:
    """Over the last `_MEMORY_STEPS` or so."""

    def __init__(self, cap: float) -> None:
        """Without a cap, one runaway would still be most of the mean when the next trial begins."""
        self.value, self.steps, self._cap = 0.0, 0, cap

    def add(self, value: float) -> None:
        if self.steps < _MEMORY_STEPS:
            self.steps += 1
        self.value += ((value if value < self._cap else self._cap) - self.value) / self.steps
