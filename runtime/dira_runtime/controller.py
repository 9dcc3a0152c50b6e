"""One model, one step at a time. No sockets and no clock."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dira_protocol import InputError, Layout, model_file
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.errors import check_whole
from dira_protocol.files import StrPath
from dira_protocol.memory import Part, inputs_in_force
from dira_protocol.model_file import FREE, IDLE, NO_COMMAND, ModelInfo
from dira_runtime import arguments
from dira_runtime.library_session import LibrarySession
from dira_runtime.rounding import control_tolerance, largest_move

if TYPE_CHECKING:
    from dira_runtime.onnx_session import OnnxSession

# An estimator forecasts through this many skipped states. After more, it trusts the readings.
_FORECAST_STEPS = 32


@dataclass(frozen=True, slots=True)
class Decision:
    schedule: Ints  # (M,) the actuator on each channel; -1 is idle
    control: Floats  # (m,) all inputs; only those of scheduled actuators are sent
    later: Floats | None = None  # (plan_steps − 1, m) the inputs for the steps after, with plans
    polled: Ints | None = None  # `polls`, with wireless sensors

    @property
    def polls(self) -> Ints:
        """(M,) the sensor polled on each channel, or -1. Its reading is for the next step."""
        return np.full(len(self.schedule), IDLE) if self.polled is None else self.polled

    @property
    def plan(self) -> Floats:
        """(plan_steps, m) the inputs that a packet carries, a row for each step."""
        return self.control[None] if self.later is None else np.vstack([self.control, self.later])

    def nodes(self, actuators: int) -> Ints:
        """(M,) the schedule with the polls in it, as the simulator takes it: sensor s is N + s."""
        if self.polled is None:
            return self.schedule
        return np.where(self.polled >= 0, actuators + self.polled, self.schedule)

    @classmethod
    def from_plan(cls, schedule: Ints, plan: Floats, polls: Ints | None = None) -> Self:
        return cls(schedule, plan[0], plan[1:] if len(plan) > 1 else None, polls)


def most_skipped(layout: Layout) -> int:
    """The skipped states for which the graph is run. By then no input is held or under way."""
    most = layout.delay + layout.packet_life
    return max(most, _FORECAST_STEPS) if layout.outputs else most


class Controller:
    """Turns each measurement into a schedule and a control, in the user's own units.

    It remembers what it sent, to tell from later ones what arrived. So give it every measurement of
    one plant in order, say when some were `skipped`, and `reset` it for a new run.
    """

    def __init__(
        self, data: bytes, source: str = "the model", *, library: StrPath | None = None
    ) -> None:
        """Load a model from its bytes. `source` names it in an error."""
        self.info: ModelInfo = model_file.read_info(data, source)
        self._session: LibrarySession | OnnxSession
        if library is None:
            self._session = _onnx_session(data, source)
        else:
            self._session = LibrarySession(library, model_file.checksum(data))
            low, high = self._session.input_limits  # an older model's file does not state them
            layout = replace(self.info.layout, input_min=low, input_max=high)
            self.info = replace(self.info, layout=layout)
        self.compiled, self.single_precision = library is not None, self._session.single
        rows = self._session.rows
        for name, length in model_file.tensor_lengths(self.info.layout).items():
            if len(rows.get(name, ())) != length:
                raise InputError(f"{source}: its graph has no {name!r} of length {length}")
        self._state, self._setpoint = rows[model_file.STATE], rows[model_file.SETPOINT]
        self._override, self._up = rows[model_file.OVERRIDE], rows[model_file.ACTUATOR_UP]
        self._observed = rows[model_file.OBSERVED]
        self._schedule, self._control = rows[model_file.SCHEDULE], rows[model_file.CONTROL]
        self._polls = rows.get(model_file.POLLS)
        self._plan = rows.get(model_file.PLAN, self._control)
        if len(self._plan) != self.info.layout.plan_steps * len(self._control):
            raise InputError(f"{source}: its graph gives a plan, but its description has none")
        self._sensors = rows.get(model_file.SENSORS, np.empty(0, bool))
        self._reference = rows.get(model_file.REFERENCE, np.empty(0))
        self._reference_point = np.array(self.info.layout.reference_point)
        if len(self._reference) != len(self._reference_point):
            raise InputError(f"{source}: its graph takes a reference, but it tracks no output")
        self._loads = rows.get(model_file.LOADS, np.empty(0))
        self._origin = np.array(self.info.layout.operating_point)
        self._what = "the measurement" if self.info.layout.outputs else "the state"
        self._accepted: Floats = self._origin  # the last set-point that passed its check
        self.resets = 0  # tells a recording that the past was forgotten
        self.reset()
        if library is None:  # a library has tested itself
            self._replay_examples(source)
        self.reset()

    @classmethod
    def load(cls, path: StrPath, library: StrPath | None = None) -> Self:
        """Load a model file. A damaged, foreign or too-new one raises `ValueError`.

        With its `library`, from `dira compile --library`, that runs instead of ONNX Runtime.
        """
        return cls(model_file.read(path), str(path), library=library)

    @property
    def quality(self) -> Floats | None:
        """(M,) each channel's delivery chance as the last step saw it, if the model has one."""
        return self._output(model_file.QUALITY)

    @property
    def estimate(self) -> Floats | None:
        """(n,) the state as the last step estimated it. None for a model with no estimator."""
        return self._output(model_file.ESTIMATE)

    @property
    def target(self) -> Floats | None:
        """(p,) the outputs that the last step steered to. Limits can keep them off a reference."""
        return self._output(model_file.TARGET)

    @property
    def innovation(self) -> Floats | None:
        """(p,) each of the last readings less its forecast, in standard deviations."""
        return self._output(model_file.INNOVATION)

    @property
    def excess(self) -> Floats | None:
        """(p,) how far each output must pass `keep_max`, or `keep_min` if negative, as forecast."""
        return self._output(model_file.EXCESS)

    @property
    def loads_in_force(self) -> Floats | None:
        """The value of each measured load that the last step went by."""
        return self._output(model_file.LOADS_IN_FORCE)

    @property
    def load_age(self) -> Floats | None:
        """For each measured load, the steps since it had a value that was not wild."""
        return self._output(model_file.LOAD_AGE)

    @property
    def fallback(self) -> bool | None:
        """Whether the guard overruled the learned policy in the last step. None with no guard."""
        flag = self._output(model_file.FALLBACK)
        return None if flag is None else bool(flag[0])

    def _output(self, name: str) -> Floats | None:
        row = self._session.rows.get(name)
        return None if row is None else row.copy()

    def reset(self, inputs: ArrayLike | None = None) -> None:
        """Forget the past. `inputs` are those that the actuators now apply; by default the trim."""
        layout = self.info.layout
        if inputs is not None:
            inputs = arguments.finite(inputs, len(layout.trim), "the inputs") - np.array(
                layout.trim
            )
        self._session.forget()
        if inputs is not None:
            memory = self._session.memory()
            for name, takes_inputs in inputs_in_force(layout):
                if name in memory:
                    memory[name].flat[:] = inputs if takes_inputs else 1.0  # repeats to fill a plan
        self.resets += 1
        self._state[:] = layout.measured_point
        self._restore_defaults()
        self._observed[0] = 0.0
        self._at_defaults = False

    def step(
        self,
        x: ArrayLike,
        *,
        setpoint: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        sensors: ArrayLike | None = None,
        loads: ArrayLike | None = None,
        channels: ArrayLike | None = None,
        actuators: ArrayLike | None = None,
        schedule: ArrayLike | None = None,
        skipped: int = 0,
    ) -> Decision:
        """Decide for the outputs `x`, by default the state. Each keyword holds for this step alone.

        setpoint: the state to steer to, instead of the operating point.
        reference: a value for each tracked output, instead of its operating point.
        sensors: one flag for each output, false where it has no reading. Only there may x be NaN.
        loads: the value of each measured load. One that is NaN, or left out, is estimated.
        channels, actuators: one flag each, false where it is not available.
        schedule: use this one, and compute the control for it. An idle channel may still poll, and
            N + s polls sensor s, as in `Decision.nodes`.
        skipped: how many states since the last step were never shown.

        Raises `ValueError` for a wrong shape, a non-finite value or a set-point that is no
        equilibrium. If the state is so large that the control overflows, it also resets.
        """
        read = None if sensors is None else self._readings(sensors)
        state = arguments.finite(x, len(self._state), self._what, read)
        values = None if loads is None else arguments.loads(loads, self.info.layout)
        if (
            not (setpoint is reference is read is channels is actuators is schedule is None)
            or skipped
        ):
            self._prepare(setpoint, reference, read, channels, actuators, schedule, skipped)
        if values is not None:
            self._loads[:], self._at_defaults = values, False
        self._state[:] = state
        self._session.run()
        if not self._at_defaults:
            self._restore_defaults()
        if not arguments.all_finite(self._plan):
            self.reset()
            raise InputError("the control is not finite: the state is too large for this model")
        polls = None if self._polls is None else self._polls.copy()
        if self._plan is self._control:
            return Decision(self._schedule.copy(), self._control.copy(), None, polls)
        plan = self._plan.reshape(-1, len(self._control)).copy()
        return Decision.from_plan(self._schedule.copy(), plan, polls)

    def snapshot(self) -> bytes:
        """All that later steps depend on, for `restore` on either back end."""
        return b"".join(np.asarray(buffer, _wide(buffer)).tobytes() for buffer in self._memory())

    def restore(self, snapshot: bytes) -> None:
        """Go on from a snapshot of this same model."""
        self._restore_defaults()
        self._at_defaults, at = False, 0
        for buffer in self._memory():
            buffer.flat[:] = np.frombuffer(snapshot, _wide(buffer), buffer.size, at)
            at += 8 * buffer.size

    def take_over(self, other: "Controller") -> bool:
        """Go on from another model's estimate, if both have the same estimator.

        Else start afresh, from the inputs that its actuators hold.
        """
        theirs, layout = other._session.memory(), other.info.layout
        if not self.info.estimator or self.info.estimator != other.info.estimator:
            last, alike = Part.CONTROL.tensor(0), layout.trim == self.info.layout.trim
            held = alike and layout.packet_life > 1 and last in theirs
            self.reset(theirs[last].ravel() + layout.trim if held else None)
            return False
        self.reset()
        for name, buffer in self._session.memory().items():
            # Its channels' chains and its alarm limits may be others.
            if name != Part.CHANNELS.tensor() and np.size(theirs.get(name, ())) == buffer.size:
                buffer.flat[:] = theirs[name]
        self._observed[:], self._state[:] = other._observed, other._state
        return True

    def amend(self, decided: Decision, sent: Decision) -> None:
        """Remember that the last step's packets had other inputs than it decided on."""
        memory = self._session.memory()
        change = sent.plan - decided.plan
        for part, rows in ((Part.CONTROL, change[0]), (Part.PLAN, change)):
            if (kept := memory.get(part.tensor(0))) is not None:
                kept += rows.reshape(kept.shape)

    def _memory(self) -> list[NDArray[Any]]:
        # Skipped steps are run on the last state.
        return [*self._session.memory().values(), self._observed, self._state]

    def check_setpoint(self, setpoint: ArrayLike) -> Floats:
        """The set-point as an array, or `ValueError` if the plant cannot rest there at the trim."""
        layout = self.info.layout
        target = arguments.finite(setpoint, len(layout.states), "the set-point")
        if layout.tracked and not np.array_equal(target, layout.operating_point):
            raise InputError("this model tracks outputs: move its reference, not the set-point")
        move = (target - layout.operating_point) / self.info.state_scale
        basis = np.reshape(self.info.equilibria, (-1, len(move)))
        drift = np.abs(move - move @ basis.T @ basis)
        if not drift.max() <= 1e-6 * (1 + np.abs(move).max()):
            raise InputError(
                "the set-point is no equilibrium under the trim: "
                f"{layout.states[drift.argmax()]!r} would not stay there"
            )
        return target

    def _readings(self, sensors: ArrayLike) -> Bools | None:
        read = arguments.flags(sensors, len(self._state), "sensors")
        if not (read.all() or len(self._sensors)):
            raise InputError(
                "this model has no estimator, so it needs every reading; "
                "give its scenario a measurement_noise, and train again"
            )
        return None if read.all() else read

    def _prepare(
        self,
        setpoint: ArrayLike | None,
        reference: ArrayLike | None,
        read: Bools | None,
        channels: ArrayLike | None,
        actuators: ArrayLike | None,
        schedule: ArrayLike | None,
        skipped: int,
    ) -> None:
        """Check every keyword, and only then change anything."""
        layout = self.info.layout
        M, N = len(layout.channels), len(layout.actuators)
        check_whole(skipped=(skipped, 0))
        if setpoint is not None and not np.array_equal(setpoint, self._accepted):
            self._accepted = self.check_setpoint(setpoint).copy()
        if reference is not None:
            if np.size(reference) and not layout.tracked:
                raise InputError("this model tracks no output; give its scenario a track key")
            reference = arguments.finite(reference, len(layout.tracked), "the reference")
        override = np.full(M, FREE) if schedule is None else arguments.schedule(schedule, layout)
        if actuators is not None:
            up = arguments.flags(actuators, N, "actuators")
            if schedule is not None:
                override[np.isin(override, np.flatnonzero(~up))] = IDLE
            elif not up.any():
                override[:] = IDLE
        if layout.wireless:
            override[override == IDLE] = NO_COMMAND
        if channels is not None:
            override[~arguments.flags(channels, M, "channels")] = IDLE
        self._at_defaults = False
        if reference is not None:
            self._reference[:] = reference
        if skipped:
            self._skip(skipped)
        if read is not None:
            self._sensors[:] = read
        self._override[:] = override
        if actuators is not None:
            self._up[:] = up
        if setpoint is not None:
            self._setpoint[:] = self._accepted

    def _skip(self, skipped: int) -> None:
        """Run steps in which nothing was read or sent."""
        layout = self.info.layout
        most = most_skipped(layout)
        self._override.fill(IDLE)
        self._sensors.fill(False)
        self._observed[0] *= bool(layout.outputs) and skipped <= most
        for _ in range(min(skipped, most)):
            self._session.run()
        self._sensors.fill(True)

    def _restore_defaults(self) -> None:
        self._reference[:] = self._reference_point
        self._loads.fill(np.nan)
        self._sensors.fill(True)
        self._setpoint[:] = self._origin
        self._override.fill(FREE)
        self._up.fill(True)
        self._observed[0] = 1.0
        self._at_defaults = True

    def _replay_examples(self, source: str) -> None:
        """Show that this device computes what the trainer did."""
        for k, example in enumerate(self.info.examples):
            decision = self.step(example.state)
            move = largest_move(example.control, self.info.layout)
            tolerance = control_tolerance(example.control, move, single=False)
            close = np.abs(decision.control - example.control) <= tolerance
            given = decision.schedule.tolist(), decision.polls.tolist()[: len(example.polls)]
            if given != (example.schedule, example.polls) or not close.all():
                raise InputError(
                    f"{source}: this ONNX Runtime does not reproduce the model's example {k}; "
                    "try another release of onnxruntime"
                )


def _onnx_session(data: bytes, source: str) -> "OnnxSession":
    """Imported late: 32-bit Arm has no ONNX Runtime, and serves with a library."""
    try:
        from dira_runtime.onnx_session import OnnxSession
    except ImportError as error:
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None  # an extension module hides it so
        raise InputError(
            f"{source}: needs ONNX Runtime ({error}); "
            "install onnxruntime, or start with this model's library from dira compile"
        ) from None
    return OnnxSession(data, source)


def _wide(buffer: NDArray[Any]) -> type[np.generic]:
    return np.float64 if buffer.dtype.kind == "f" else np.int64
