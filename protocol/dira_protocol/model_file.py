"""The contract of a model file: its tensors, its metadata and its checksum.

A model is one ONNX file whose graph does a whole step. docs/reference/stored-files.md
describes it for users of other ONNX Runtime bindings. Nothing here needs `onnx` or `onnxruntime`.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from dira_protocol import onnx_bytes
from dira_protocol.errors import InputError, too_new
from dira_protocol.files import StrPath, read_bounded
from dira_protocol.layout import Layout
from dira_protocol.wire.handshake import decode_layout
from dira_protocol.wire.messages import Malformed, typed, typed_limits, typed_list

FORMAT = 1
OPSET, IR_VERSION = 17, 8
MAX_MODEL_BYTES = 256 * 2**20

# Inputs. Each is one row: shape (1, length).
STATE = "state"  # float64, what was measured, in the user's units
SETPOINT = "setpoint"  # float64, the state to steer to
OVERRIDE = "override"  # int64 for each channel: FREE, IDLE or the actuator that it must serve
ACTUATOR_UP = "actuator_up"  # bool for each actuator: whether it is worth a channel
OBSERVED = "observed"  # float64, one value: 1 if this state directly follows the last, else 0
FREE, IDLE = -2, -1
NO_COMMAND = -3  # with wireless sensors, an override that leaves a channel free for a poll
# Only with an estimator:
SENSORS = "sensors"  # bool for each output: whether it has a reading. One without is still finite.
REFERENCE = "reference"  # float64 for each tracked output, if there is one
LOADS = "loads"  # float64 for each measured load, if there is one; NaN where it has no value

# Outputs.
SCHEDULE = "schedule"  # int64, the actuator on each channel, or IDLE
CONTROL = "control"  # float64, in the user's units
PLAN = "plan"  # float64, only with plans: the inputs for each step in turn, the control first
QUALITY = "quality"  # float64, optional: the delivery chance that it expects of each channel
# Only with an estimator, all float64:
ESTIMATE = "estimate"  # the state
TARGET = "target"  # each output where the loop is steered to: the reference, if that is in reach
INNOVATION = "innovation"  # each reading less its forecast, in standard deviations; 0 if missing
EXCESS = "excess"  # only with `keep_*`: how far each output is forecast to pass its bound, or 0
# Only with measured loads, float64 for each:
LOADS_IN_FORCE = "loads_in_force"  # the value that the model goes by: its last ones, smoothed
LOAD_AGE = "load_age"  # the steps since a value came that was not wild, or since the start
FALLBACK = "fallback"  # float64, one value, only with a guard: 1 if that overruled the policy
# Only with wireless sensors:
POLLS = "polls"  # int64, the sensor polled on each channel, or IDLE. There the schedule is IDLE.

# Each input "memory_x" is all zeros at the start, and then the last step's output "next_memory_x".
MEMORY, NEXT = "memory_", "next_"

FORMAT_KEY, INFO_KEY, CHECKSUM_KEY = "dira.format", "dira.info", "dira.sha256"
# A description may gain keys, which a reader passes over. If one must not be passed over, the
# description names its feature under "requires". These are the features that this release serves.
FEATURES: frozenset[str] = frozenset({"estimator", "plan", "polls", "measured_loads"})
UNSEALED = "0" * 64  # stands in for the checksum while it is computed
SHORT_CHECKSUM = 12  # the digits that messages show
_LIMITS = ("output_min", "output_max", "keep_min", "keep_max")


@dataclass(frozen=True)
class Example:
    """One step of a run from reset, which loading replays. Every sensor is read in it."""

    state: list[float]
    schedule: list[int]
    control: list[float]
    polls: list[int] = field(default_factory=list)  # with wireless sensors


@dataclass(frozen=True)
class ModelInfo:
    """What a model file says about itself."""

    name: str  # of the scenario that it was trained for
    method: str
    layout: Layout
    state_scale: list[float]  # each state's standard deviation with a perfect network
    equilibria: list[list[float]]  # orthonormal rows: set-point moves at rest, in `state_scale`s
    perfect_network_cost: float
    training: dict[str, Any]  # what training measured
    examples: list[Example]
    requires: list[str] = field(default_factory=list)  # of `FEATURES`
    plant: dict[str, list[float]] = field(default_factory=dict)  # the signature of each matrix
    estimator: str = ""  # a digest: models that share it can take over each other's estimate
    output_scale: list[float] = field(default_factory=list)  # as `state_scale`, with an estimator
    # Where each measured signal raises an alarm, with None for an open side. Empty for nowhere.
    output_min: list[float | None] = field(default_factory=list)
    output_max: list[float | None] = field(default_factory=list)
    # The bounds that it keeps them within, written likewise.
    keep_min: list[float | None] = field(default_factory=list)
    keep_max: list[float | None] = field(default_factory=list)

    @property
    def measured_scale(self) -> list[float]:
        return self.output_scale or self.state_scale

    def to_json(self) -> str:
        return json.dumps(asdict(self), allow_nan=False)


def tensor_lengths(layout: Layout) -> dict[str, int]:
    """The inputs and outputs that the graph of such a loop has."""
    n, N, M = len(layout.states), len(layout.actuators), len(layout.channels)
    p, t = len(layout.measured), len(layout.tracked)
    inputs = {STATE: p, SETPOINT: n, OVERRIDE: M, ACTUATOR_UP: N, OBSERVED: 1}
    if layout.outputs:
        inputs |= {SENSORS: p, ESTIMATE: n, TARGET: p, INNOVATION: p} | (
            {REFERENCE: t} if t else {}
        )
    if layout.plan_steps > 1:
        inputs[PLAN] = layout.plan_steps * len(layout.trim)
    if layout.loads:
        inputs |= dict.fromkeys((LOADS, LOADS_IN_FORCE, LOAD_AGE), len(layout.loads))
    if layout.wireless:
        inputs[POLLS] = M
    return inputs | {SCHEDULE: M, CONTROL: len(layout.trim)}


def seal(data: bytes) -> bytes:
    """Fill in the checksum of a serialised model whose `CHECKSUM_KEY` is `UNSEALED`."""
    return data.replace(_checksum_entry(UNSEALED), _checksum_entry(_digest(data)))


def read(path: StrPath) -> bytes:
    return read_bounded(path, MAX_MODEL_BYTES)


def read_info(data: bytes, source: str) -> ModelInfo:
    """Check a model's bytes and read its description. `source` names it in an error."""
    metadata = read_metadata(data, source)
    if not {FORMAT_KEY, INFO_KEY, CHECKSUM_KEY} & metadata.keys():
        raise InputError(f"{source}: not a DIRA model (no DIRA metadata); make one with dira train")
    stated = metadata.get(CHECKSUM_KEY, "")
    if stated != _digest(data.replace(_checksum_entry(stated), _checksum_entry(UNSEALED))):
        raise InputError(f"{source}: damaged or edited (its checksum is wrong); copy it again")
    with _reading_onnx(source):
        external = onnx_bytes.has_external_data(data)
    if external:
        raise InputError(
            f"{source}: takes weights from another file (external_data), which its checksum "
            "does not cover; give a model made by dira train"
        )
    try:
        version = int(metadata[FORMAT_KEY])
        described = json.loads(metadata[INFO_KEY]) if version <= FORMAT else {}
        lacking = sorted(set(described.get("requires", [])) - FEATURES)
        if version <= FORMAT and not lacking:
            return _parse_info(described)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError, Malformed) as error:
        raise InputError(f"{source}: its metadata is malformed ({error!r:.200})") from None
    if not lacking:
        raise too_new(source, "model", version, FORMAT)
    needs = f"it needs {', '.join(map(repr, lacking)):.200}, which this release cannot serve"
    raise InputError(f"{source}: too new ({needs}); upgrade dira-control")


def read_metadata(data: bytes, source: str) -> dict[str, str]:
    """The `metadata_props` of an ONNX file, read before any of it reaches ONNX Runtime."""
    with _reading_onnx(source):
        return onnx_bytes.metadata(data)


def checksum(data: bytes) -> str:
    """The one identifier of a model, from bytes that `read_info` has taken."""
    return read_metadata(data, "the model")[CHECKSUM_KEY]


@contextmanager
def _reading_onnx(source: str) -> Iterator[None]:
    try:
        yield
    except (IndexError, ValueError):
        raise InputError(
            f"{source}: not an ONNX file, or one that is cut short or damaged; "
            "give a model made by dira train"
        ) from None


def _parse_info(described: dict[str, Any]) -> ModelInfo:
    """A checksum shows that a file is whole, and not that its writer kept to the contract."""
    layout = decode_layout(described["layout"])
    n, m, p = len(layout.states), len(layout.trim), len(layout.measured)
    info = ModelInfo(
        **{f.name: described[f.name] for f in fields(ModelInfo) if f.name in described}
    )
    typed_list([info.name, info.method, info.estimator], str)
    typed(info.training, dict)
    info = replace(
        info,
        layout=layout,
        state_scale=_numbers(info.state_scale, n),
        output_scale=_numbers(info.output_scale, len(layout.outputs)),
        equilibria=[_numbers(row, n) for row in typed(info.equilibria, list)],
        perfect_network_cost=typed(info.perfect_network_cost, float),
        examples=[
            Example(
                _numbers(e["state"], p),
                e["schedule"],
                _numbers(e["control"], m),
                list(typed_list(e.get("polls", []), int)),
            )
            for e in described["examples"]
        ],
    )
    limits: dict[str, Any] = {key: list(typed_limits(getattr(info, key))) for key in _LIMITS}
    info = replace(info, **limits)
    if set(map(len, limits.values())) - {0, p}:
        raise ValueError(f"{p} limits are needed")
    if min(info.state_scale + info.output_scale) <= 0:
        raise ValueError("a scale is not above 0")
    return info


def _numbers(values: Any, size: int) -> list[float]:
    if len(numbers := typed_list(values, float)) != size:
        raise ValueError(f"{size} numbers are needed, not {len(numbers)}")
    return list(numbers)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _checksum_entry(checksum: str) -> bytes:
    return f"{CHECKSUM_KEY}\x12\x40{checksum}".encode()
