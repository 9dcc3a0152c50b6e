"""One model, one step at a time. No sockets and no clock."""

from dataclasses import dataclass
from math import isfinite
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dira_protocol import InputError, model_file
from dira_protocol.arrays import Bools, Floats, Ints
from dira_protocol.errors import check_whole
from dira_protocol.files import StrPath
from dira_protocol.model_file import FREE, IDLE, ModelInfo
from dira_runtime.onnx_session import OnnxSession


@dataclass(frozen=True, slots=True)
class Decision:
    schedule: Ints  # (M,) the actuator on each channel; -1 is idle
    control: Floats  # (m,) all inputs; only those of scheduled actuators are sent


class Controller:
    """Turns each state into a schedule and a control, in the user's own units.

    It remembers what it sent, to tell from the next state what arrived. So give it every state of
    one plant in order, say when some were `skipped`, and `reset` it for a new run.
    """

    def __init__(self, data: bytes, source: str = "the model") -> None:
        """Load a model from its bytes. `source` names it in an error."""
        self.info: ModelInfo = model_file.read_info(data, source)
        self._session = OnnxSession(data, source)
        rows = self._session.rows
        for name, length in model_file.tensor_lengths(self.info.layout).items():
            if len(rows.get(name, ())) != length:
                raise InputError(f"{source}: its graph has no {name!r} of length {length}")
        self._state, self._setpoint = rows[model_file.STATE], rows[model_file.SETPOINT]
        self._override, self._up = rows[model_file.OVERRIDE], rows[model_file.ACTUATOR_UP]
        self._observed = rows[model_file.OBSERVED]
        self._schedule, self._control = rows[model_file.SCHEDULE], rows[model_file.CONTROL]
        self._origin = np.array(self.info.layout.operating_point)
        self._accepted: Floats = self._origin  # the last set-point that passed its check
        self.resets = 0  # tells a recording that the past was forgotten
        self.reset()
        self._replay_examples(source)
        self.reset()

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Load a model file. A damaged, foreign or too-new one raises `ValueError`."""
        return cls(model_file.read(path), str(path))

    @property
    def quality(self) -> Floats | None:
        """(M,) each channel's delivery chance as the last step saw it, if the model has one."""
        quality = self._session.rows.get(model_file.QUALITY)
        return None if quality is None else quality.copy()

    def reset(self) -> None:
        """Forget the past."""
        self._session.forget()
        self.resets += 1
        self._state[:] = self._origin
        self._restore_defaults()
        self._observed[0] = 0.0
        self._at_defaults = False

    def step(
        self,
        x: ArrayLike,
        *,
        setpoint: ArrayLike | None = None,
        channels: ArrayLike | None = None,
        actuators: ArrayLike | None = None,
        schedule: ArrayLike | None = None,
        skipped: int = 0,
    ) -> Decision:
        """Decide for the state `x`. Each keyword holds for this step alone.

        setpoint: the state to steer to, instead of the operating point.
        channels, actuators: one flag each, false where it is not available.
        schedule: use this one, and compute the control for it.
        skipped: how many states since the last step were never shown.

        Raises `ValueError` for a wrong shape, a non-finite value or a set-point that is no
        equilibrium. If the state is so large that the control overflows, it also resets.
        """
        state = _finite(x, len(self._state), "the state")
        if not (setpoint is channels is actuators is schedule is None) or skipped:
            self._prepare(setpoint, channels, actuators, schedule, skipped)
        self._state[:] = state
        self._session.run()
        if not self._at_defaults:
            self._restore_defaults()
        if not _all_finite(self._control):
            self.reset()
            raise InputError("the control is not finite: the state is too large for this model")
        return Decision(self._schedule.copy(), self._control.copy())

    def snapshot(self) -> bytes:
        """All that later steps depend on, for `restore`."""
        return b"".join(buffer.tobytes() for buffer in self._memory())

    def restore(self, snapshot: bytes) -> None:
        """Go on from a snapshot of this same model."""
        self._restore_defaults()
        self._at_defaults, at = False, 0
        for buffer in self._memory():
            buffer.flat[:] = np.frombuffer(snapshot, buffer.dtype, buffer.size, at)
            at += buffer.nbytes

    def _memory(self) -> list[NDArray[Any]]:
        # Skipped steps are run on the last state.
        return [*self._session.memory().values(), self._observed, self._state]

    def check_setpoint(self, setpoint: ArrayLike) -> Floats:
        """The set-point as an array, or `ValueError` if the plant cannot rest there at the trim."""
        layout = self.info.layout
        target = _finite(setpoint, len(layout.states), "the set-point")
        move = (target - layout.operating_point) / self.info.state_scale
        basis = np.reshape(self.info.equilibria, (-1, len(move)))
        drift = np.abs(move - move @ basis.T @ basis)
        if not drift.max() <= 1e-6 * (1 + np.abs(move).max()):
            raise InputError(
                "the set-point is no equilibrium under the trim: "
                f"{layout.states[drift.argmax()]!r} would not stay there"
            )
        return target

    def _prepare(
        self,
        setpoint: ArrayLike | None,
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
        override = np.full(M, FREE) if schedule is None else _schedule(schedule, M, N)
        if channels is not None:
            override[~_flags(channels, M, "channels")] = IDLE
        if actuators is not None:
            up = _flags(actuators, N, "actuators")
            if not up.any():
                override[:] = IDLE
            elif schedule is not None:
                override[~up[override]] = IDLE
        self._at_defaults = False
        if skipped:
            # Nothing was sent in those steps. Past this many, no input is still held or under way.
            self._override[:], self._observed[0] = IDLE, 0.0
            for _ in range(min(skipped, layout.delay + layout.hold_steps + 1)):
                self._session.run()
        self._override[:] = override
        if actuators is not None:
            self._up[:] = up
        if setpoint is not None:
            self._setpoint[:] = self._accepted

    def _restore_defaults(self) -> None:
        self._setpoint[:] = self._origin
        self._override.fill(FREE)
        self._up.fill(True)
        self._observed[0] = 1.0
        self._at_defaults = True

    def _replay_examples(self, source: str) -> None:
        """Show that this device computes what the trainer did."""
        trim = self.info.layout.trim
        for k, example in enumerate(self.info.examples):
            decision = self.step(example.state)
            size = np.abs(np.subtract(example.control, trim)).max()
            if decision.schedule.tolist() != example.schedule or not np.allclose(
                decision.control, example.control, rtol=1e-9, atol=1e-6 * size
            ):
                raise InputError(
                    f"{source}: this ONNX Runtime does not reproduce the model's example {k}; "
                    "try another release of onnxruntime"
                )


def _all_finite(values: Floats) -> bool:
    # A sum is the quickest test, and only an overflow needs the slow one.
    return isfinite(sum(values.tolist())) or bool(np.isfinite(values).all())


def _finite(values: ArrayLike, size: int, what: str) -> Floats:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiu":
            raise ValueError
    except ValueError:
        raise InputError(f"{what} must be {size} real numbers") from None
    if array.shape != (size,):
        raise InputError(f"{what} has shape {array.shape}, but the model needs ({size},)")
    if not _all_finite(array):
        raise InputError(f"{what} is not finite at index {np.isfinite(array).argmin()}")
    return array


def _flags(values: ArrayLike, size: int, what: str) -> Bools:
    array = np.asarray(values)
    if array.shape != (size,) or not (array.dtype == bool or np.isin(array, (0, 1)).all()):
        raise InputError(f"{what} must be {size} flags, true where available")
    return array.astype(bool)


def _schedule(values: ArrayLike, M: int, N: int) -> Ints:
    array = np.asarray(values)
    if (
        array.shape != (M,)
        or array.dtype.kind not in "iu"
        or array.min() < IDLE
        or array.max() >= N
    ):
        raise InputError(f"the schedule must be {M} whole numbers from -1 (idle) to {N - 1}")
    return array.astype(np.int64)
