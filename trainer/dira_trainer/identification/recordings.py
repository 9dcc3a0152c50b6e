"""A recording of `dira serve` as a run's samples: its folder, or the CSV of `dira replay`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dira_plant.reading.fields import choose
from dira_plant.reading.runs.samples import Choice, Samples, read_samples
from dira_plant.reading.table import Row
from dira_protocol import InputError, Layout
from dira_protocol.arrays import Floats
from dira_protocol.model_file import ModelInfo
from dira_runtime.delivery import Delivery
from dira_runtime.recording.format import Step
from dira_runtime.recording.replay import recorded_steps
from dira_runtime.recording.timeline import Timeline, follows

MAX_BYTES = 128 * 2**20  # a million steps or two of a small loop
_BATCH = 4096  # steps
_KINDS = {"inputs": ("expected", "control"), "outputs": ("output", "state"), "loads": ("load",)}
_NO_ACKS = (
    "A recording holds no ACKs, so each packet counts with the chance of delivery that its model "
    "was trained for{}."
)
# Under a hold or a plan a later packet makes up for a lost one, and the chance hardly matters.
_PULSES = (
    "Without a hold or a plan, it shows only the product of that chance and the plant's gain. "
    'So train with the same channels, or record again with on_loss = "hold".'
)


def read_table(path: Path, choice: Choice, unit: float | None) -> Samples:
    """Any table. In a recording's, the commands give way to the inputs that they led to."""
    exported = False

    def complete(header: Row) -> Choice:
        nonlocal exported
        exported = header[:4] == ["run", "step", "time", "skipped"] and "differs" in header
        if not exported:
            return choice.complete(header)
        if "seconds" not in header:
            raise InputError(
                "has a recording's commands, but not the inputs that they led to; "
                "give the recording's folder, or export it again with dira replay --csv"
            )
        return _completed(choice, header, header)

    samples = read_samples(path, complete, unit)
    if not exported:
        return samples
    inputs, loads, outputs = map(_bare, (samples.inputs, samples.loads, samples.outputs))
    notes = (
        _NO_ACKS.format(""),
        _PULSES,
        "Only its folder has the actuators' trim, limits and rates.",
    )
    return replace(samples, inputs=inputs, loads=loads, outputs=outputs, notes=notes, lapses=True)


def read_folder(folder: Path, choice: Choice) -> tuple[Samples, Layout | None]:
    """With the loop that it was made in, if all of its inputs are chosen, in their order."""
    if sum(path.stat().st_size for path in folder.glob("segment-*.dira")) > MAX_BYTES:
        raise InputError(
            f"over the limit of {MAX_BYTES // 2**20} MiB of steps; copy the segments in which the "
            "inputs move, and the models, to a folder of their own"
        )
    timeline, blocks, rates = Timeline(), [], set()
    for info, steps in _batches(folder):
        layout, (seconds, expected) = info.layout, timeline.add(info, steps)
        columns = {"seconds": seconds} | _columns(layout, steps, expected)
        blocks.append(columns)
        rates |= set(Delivery.of(info, info.name).rates.round(2).tolist())
    header = list(dict.fromkeys(name for columns in blocks for name in columns))
    chosen = _completed(choice, header, [])
    times, *signals = (
        np.concatenate([each.get(name, each["seconds"] * np.nan) for each in blocks])
        for name in ("seconds", *chosen.signals)
    )
    inputs, loads, outputs = map(_bare, (chosen.inputs, chosen.loads, chosen.outputs))
    chances = " to ".join(f"{rate:.0%}" for rate in sorted({min(rates), max(rates)}))
    notes = _NO_ACKS.format(f", {chances}"), *[_PULSES] * (layout.packet_life == 1)
    values, lines = np.column_stack(signals), np.arange(len(times)) + 2  # as in its CSV
    whole = inputs == layout.input_names
    samples = Samples(times, values, lines, inputs, loads, outputs, notes, lapses=True)
    return samples, layout if whole else None


def _batches(folder: Path) -> Iterator[tuple[ModelInfo, list[Step]]]:
    """Steps that follow each other under one model."""
    steps, model = list[Step](), None
    for info, step in recorded_steps(folder):
        if model and (info is not model or len(steps) == _BATCH or not follows(step, steps[-1])):
            yield model, steps
            steps = []
            if fault := model.layout.mismatch(info.layout, ("one", "a later one"), strict=True):
                raise InputError(
                    f"holds different loops ({fault}); "
                    "copy one loop's segments and models to a folder of their own"
                )
        steps.append(step)
        model = info
    if model is None:
        raise InputError("holds no recorded step; give the folder of dira serve --record")
    yield model, steps


def _columns(layout: Layout, steps: list[Step], expected: Floats) -> dict[str, Floats]:
    """Named as in the CSV."""
    every = np.ones(len(layout.measured), bool)
    read = np.array([step.keywords.get("sensors", every) for step in steps])
    groups = {
        "expected": (layout.input_names, expected),
        "output": (layout.measured, np.where(read, [step.state for step in steps], np.nan)),
        "load": (layout.loads, np.array([step.keywords.get("loads", ()) for step in steps])),
    }
    return {
        f"{kind}:{name}": column
        for kind, (names, values) in groups.items()
        for name, column in zip(names, values.T, strict=True)
    }


def _completed(choice: Choice, header: Row, positions: Row) -> Choice:
    """A role that is left open takes all its columns. The time is always the plant's own."""
    roles, numbered = {}, {str(j): name for j, name in enumerate(positions)}
    for role, kinds in _KINDS.items():
        parts = [name.partition(":") for name in header]
        own = {name: f"{kind}:{name}" for kind, _, name in parts if kind in kinds}
        own |= {name: f"{kind}:{name}" for kind, _, name in parts if kind == kinds[0]}
        spelled = {f"{kind}:{name}": column for name, column in own.items() for kind in kinds}
        wanted = [w if w in own else numbered.get(w, w) for w in getattr(choice, role)] or own
        roles[role] = [spelled.get(w) or own[choose(w, own, role[:-1])] for w in wanted]
    return Choice(["seconds"], **roles)


def _bare(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name.partition(":")[2] for name in names)
