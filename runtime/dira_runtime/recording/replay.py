"""Run a recording's states through its own models, or through another, and compare decisions."""

import struct
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dira_protocol import InputError, Layout
from dira_protocol.arrays import Floats, Ints
from dira_protocol.files import StrPath, check_writable, read_bounded, replacing
from dira_protocol.model_file import MAX_MODEL_BYTES, ModelInfo, checksum, read_info
from dira_runtime import library_session, rounding
from dira_runtime.controller import Controller, Decision
from dira_runtime.recording import format as fmt
from dira_runtime.recording.csv_export import CsvExport
from dira_runtime.recording.format import Step

LISTED = 10  # differences that are kept in full
_FADING = 0.99  # in a step, of the largest move so far: single precision carries its rounding on


@dataclass(frozen=True)
class Difference:
    run: int
    step: int
    recorded: list[str | None]  # the node on each channel; None is idle
    replayed: list[str | None]
    control: float  # the largest difference in any input of the plan, in the user's units


@dataclass
class Replay:
    """What a replay found."""

    steps: int = 0
    runs: int = 0
    models: list[str] = field(default_factory=list)  # the recorded ones, as files in the folder
    checksums: list[str] = field(default_factory=list)  # of those, as every command shows them
    differing: int = 0  # steps with another schedule, or another plan beyond rounding
    differing_schedules: int = 0
    largest_control_difference: float = 0.0
    differences: list[Difference] = field(default_factory=list)  # the first few
    unreadable_bytes: int = 0  # cut short by a kill or a full disk, or damaged
    near_ties: int = 0  # steps that single precision scheduled otherwise; they do not differ
    overridden: int = 0  # steps in a stop, in manual mode or on a ramp, which sent other inputs


def replay(
    recording: StrPath,
    model: StrPath | None = None,
    export: StrPath | None = None,
    library: StrPath | None = None,
) -> Replay:
    """Compare the recorded decisions with those of `model`, or else of the recorded models.

    With `export`, also write every step to that CSV file. `library` runs the model that it is of.
    """
    folder, found, run = Path(recording), Replay(), None
    if not folder.is_dir() or not fmt.segment_numbers(folder):
        raise InputError(f"{folder}: no recording there; give the folder of dira serve --record")
    with ExitStack() as stack:
        spreadsheet = None
        if export is not None:
            check_writable(export)
            spreadsheet = CsvExport(
                stack.enter_context(replacing(export)), model is not None, _measured_loads(folder)
            )
        player = _Player(folder, model, library, found)
        for info, step, decision in player.play():
            found.runs += step.run != run
            run = step.run
            differs = _compare(found, info.layout, step, decision, player.tolerance(step))
            if spreadsheet is not None:
                spreadsheet.add(info, step, decision, differs)
        if not found.steps:
            raise InputError(f"{folder}: holds no readable step; record while a plant is running")
        if library is not None and not player.library_used:
            raise InputError(f"{library}: is of no model that this replay runs")
    return found


def recorded_steps(folder: Path) -> Iterator[tuple[ModelInfo, Step]]:
    """Each readable step with the model that was in service, which is not run."""
    for info, step, _ in _Player(folder, None, None, Replay()).play(decide=False):
        yield info, step


def _measured_loads(folder: Path) -> list[str]:
    """Those of all its models, since a swap may bring or drop some."""
    names: list[str] = []
    for path in sorted(folder.glob("model-*.onnx")):
        with suppress(InputError):  # if it is needed, playing it gives the cause
            names += read_info(read_bounded(path, MAX_MODEL_BYTES), str(path)).layout.loads
    return list(dict.fromkeys(names))


class _Player:
    def __init__(
        self, folder: Path, model: StrPath | None, library: StrPath | None, found: Replay
    ) -> None:
        self._folder, self._found = folder, found
        self._libraries = {} if library is None else {library_session.model_of(library): library}
        self.library_used = False
        self._single, self._move = False, 0.0  # of the last step
        self._other: tuple[str, Controller] | None = None
        self._other_path = model
        if model is not None:
            data = read_bounded(model, MAX_MODEL_BYTES)
            controller = self._controller(data, str(model))
            self._other = checksum(data), controller
        self._digest = b""
        self._unbroken = False  # whether the last step played came right before the next

    def play(self, decide: bool = True) -> Iterator[tuple[ModelInfo, Step, Decision]]:
        for number in fmt.segment_numbers(self._folder):
            path = fmt.segment_path(self._folder, number)
            try:
                data = read_bounded(path, MAX_MODEL_BYTES)
                if digest := fmt.model_of(path, data):
                    self._load(digest)
            except InputError:
                if path.exists():
                    raise
                self._unbroken = False  # a live recorder has just dropped it
                continue
            blocks, left = fmt.blocks(data) if digest else ([], len(data))
            try:
                for kind, contents in blocks:
                    yield from self._play_block(kind, contents, decide)
            except InputError:
                raise
            except (ValueError, struct.error):
                raise InputError(f"{path}: does not fit its model; move it away") from None
            self._found.unreadable_bytes += left
            self._unbroken = not left

    def tolerance(self, step: Step) -> Floats:
        """Another back end, processor or release of ONNX Runtime may round differently."""
        move = rounding.largest_move(step.decision.plan, self._own.info.layout)
        self._move = max(move, _FADING * self._move) if self._single else move
        return rounding.control_tolerance(step.decision.plan, self._move, self._single)

    def _controller(self, data: bytes, source: str) -> Controller:
        read_info(data, source)
        library = self._libraries.get(checksum(data))
        self.library_used |= library is not None
        return Controller(data, source, library=library)

    def _load(self, digest: bytes) -> None:
        if digest == self._digest:
            return
        path = fmt.model_path(self._folder, digest)
        data = read_bounded(path, MAX_MODEL_BYTES)
        self._own = self._controller(data, str(path))
        if not fmt.is_model(digest, data):
            raise InputError(f"{path}: is not the model that was recorded; copy the folder again")
        self._digest, self._checksum = digest, checksum(data)
        if path.name not in self._found.models:
            self._found.models.append(path.name)
            self._found.checksums.append(self._checksum)
        sides, recorded = ("the model", "the recording"), self._own.info.layout
        if self._other and (fault := self._other[1].info.layout.mismatch(recorded, sides)):
            raise InputError(f"{self._other_path}: does not fit the recording: {fault}")

    def _play_block(
        self, kind: int, contents: bytes, decide: bool
    ) -> Iterator[tuple[ModelInfo, Step, Decision]]:
        info, controller = self._own.info, self._own
        if self._other and self._other[0] != self._checksum:
            controller = self._other[1]
        if kind in (fmt.STEPS, fmt.OVERRIDDEN):
            for step in fmt.steps(kind, contents, info.layout):
                yield info, step, self._decide(controller, step) if decide else step.decision
        elif controller is self._own:
            controller.restore(contents)
        elif kind == fmt.BEGIN or not self._unbroken:
            self._own.restore(contents)
            controller.take_over(self._own)  # as in a swap

    def _decide(self, controller: Controller, step: Step) -> Decision:
        if step.after_reset:
            controller.reset()
        recorded, own = step.decision, controller is self._own
        self._single = step.single or controller.single_precision
        before, layout = controller.snapshot(), controller.info.layout
        nodes = recorded.nodes(N := len(layout.actuators))
        keywords = step.keywords if layout.loads else step.keywords | {"loads": None}
        try:
            decision = followed = controller.step(step.state, **keywords)
            if not np.array_equal(decision.nodes(N), nodes):
                # The next state came from the recorded schedule, so that is the one to remember.
                controller.restore(before)
                forced: dict[str, Any] = keywords | {"schedule": nodes}
                if layout.wireless:
                    forced["channels"] = nodes >= 0  # or an idle one could still poll
                followed = controller.step(step.state, **forced)
                if own and self._single and self._tied(decision.nodes(N), nodes):
                    decision = followed
        except InputError as error:
            raise InputError(f"{self._folder}: run {step.run}, step {step.step}: {error}") from None
        # Out of its loop, a controller that remembers its own inputs magnifies rounding.
        if own or step.sent is not recorded:
            controller.amend(followed, step.sent)
        return decision

    def _tied(self, ours: Ints, recorded: Ints) -> bool:
        """Whether rounding can explain another schedule: it is as good, or such steps are rare."""
        if rounding.alike(ours, recorded, self._own.quality):
            return True
        choices = self._found.steps * len(ours)
        rare = self._found.near_ties < 1 + rounding.MOST_NEAR_TIES * choices
        self._found.near_ties += rare
        return rare


def _compare(
    found: Replay, layout: Layout, step: Step, decision: Decision, tolerance: Floats
) -> bool:
    recorded, N = step.decision, len(layout.actuators)
    rescheduled = not np.array_equal(recorded.nodes(N), decision.nodes(N))
    gaps = np.abs(decision.plan - recorded.plan)
    differs = rescheduled or bool((gaps > tolerance).any())
    found.steps += 1
    found.overridden += step.sent is not recorded
    found.differing += differs
    found.differing_schedules += rescheduled
    found.largest_control_difference = max(found.largest_control_difference, float(gaps.max()))
    if differs and len(found.differences) < LISTED:
        was, now = (
            [layout.nodes[i] if i >= 0 else None for i in d.nodes(N)] for d in (recorded, decision)
        )
        found.differences.append(Difference(step.run, step.step, was, now, float(gaps.max())))
    return differs
