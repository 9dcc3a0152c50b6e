"""A recording as a spreadsheet."""

import csv
import io
from typing import Any, BinaryIO

import numpy as np

from dira_protocol import InputError, Layout
from dira_protocol.model_file import ModelInfo
from dira_runtime.controller import Decision
from dira_runtime.recording.format import Step
from dira_runtime.recording.timeline import Timeline


class CsvExport:
    """One row a step. Users' names stand only behind a prefix, so no cell can be a formula."""

    def __init__(self, file: BinaryIO, compared: bool, loads: list[str]) -> None:
        self._file, self._compared, self._loads = file, compared, loads
        self._layout: Layout | None = None
        self._timeline = Timeline()

    def add(self, info: ModelInfo, step: Step, decision: Decision, differs: bool) -> None:
        layout = info.layout
        if self._layout is None:
            header = io.StringIO()
            csv.writer(header, csv.unix_dialect).writerow(self._header(layout))
            self._file.write(header.getvalue().encode())
        elif layout is not self._layout and (
            fault := self._layout.mismatch(layout, ("the first", "a later one"))
        ):
            raise InputError(
                f"the recording holds different plants ({fault}), which one CSV file cannot; "
                "copy one plant's segments and models to a folder of their own"
            )
        self._layout = layout
        row: list[Any] = [step.run, step.step, step.time, step.keywords["skipped"]]
        read = np.asarray(step.keywords.get("sensors", [True] * len(step.state)), int).tolist()
        row += [
            value if flag else "" for value, flag in zip(step.state.tolist(), read, strict=True)
        ]
        row += np.asarray(step.keywords.get("setpoint", layout.operating_point)).tolist()
        if layout.outputs:
            row += (
                np.asarray(step.keywords.get("reference", layout.reference_point)).tolist() + read
            )
        given = zip(layout.loads, step.keywords.get("loads", ()), strict=True)
        known = {name: float(value) for name, value in given if np.isfinite(value)}
        row += [known.get(name, "") for name in self._loads]
        for each in (step.sent, decision) if self._compared else (step.sent,):
            row += each.schedule.tolist() + each.polls.tolist() * bool(layout.wireless)
            row += each.plan.ravel().tolist()
        (seconds,), (expected,) = self._timeline.add(info, [step])
        row += [int(differs), f"{seconds:.15g}", *(u if u == u else "" for u in expected.tolist())]
        self._file.write(",".join(map(str, row)).encode() + b"\n")

    def _header(self, layout: Layout) -> list[str]:
        inputs = layout.input_names
        groups = {"output" if layout.outputs else "state": layout.measured}
        groups |= {"setpoint": layout.states, "reference": layout.tracked, "sensor": layout.outputs}
        groups["load"] = tuple(self._loads)
        for prefix in ("", "other_") if self._compared else ("",):
            groups[f"{prefix}schedule"] = layout.channels
            groups[f"{prefix}poll"] = layout.channels * bool(layout.wireless)
            groups[f"{prefix}control"] = inputs
            groups |= {f"{prefix}plan{k}": inputs for k in range(1, layout.plan_steps)}
        # A spreadsheet in another locale splits at semicolons, even inside quotes.
        named = [f"{kind}:{name}" for kind, names in groups.items() for name in names]
        named += ["differs", "seconds", *(f"expected:{name}" for name in inputs)]
        return ["run", "step", "time", "skipped", *(name.replace(";", " ") for name in named)]
