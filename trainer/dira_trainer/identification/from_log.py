"""`dira identify` from Python: a log or a recording in, and a scenario with its evidence out."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dira_plant.plant import Plant
from dira_plant.reading.fields import at
from dira_plant.reading.labels import printable
from dira_plant.reading.runs.grid import on_grid
from dira_plant.reading.runs.samples import Choice
from dira_plant.reading.runs.times import unit_in
from dira_protocol import InputError, Layout
from dira_protocol.files import StrPath, check_writable, write_atomically
from dira_trainer.identification import procedure
from dira_trainer.identification.recordings import read_folder, read_table
from dira_trainer.identification.result import Identified
from dira_trainer.identification.run import Run
from dira_trainer.identification.scenario_text import scenario_text

Columns = str | int | Sequence[str | int]


@dataclass(frozen=True, eq=False)
class Identification:
    log: Path
    run: Run  # the log on an even grid
    model: Identified
    notes: tuple[str, ...]  # how the log was read
    scenario: str  # the text of a scenario file
    plant: Plant  # what that text loads as

    def save(self, path: StrPath, force: bool = False) -> None:
        """Write the scenario. Only with `force` does it replace a file, and never the log."""
        check_output(path, self.log, force)
        write_atomically(path, self.scenario.encode())

    def write_report(self, path: StrPath) -> None:
        """One self-contained HTML page."""
        from dira_trainer.identification.report import render  # which alone needs matplotlib

        check_output(path, self.log, force=True)
        write_atomically(
            path, render(printable(self.log.name), self.run, self.model, self.notes).encode()
        )

    def to_dict(self) -> dict[str, Any]:
        run, model, evidence = self.run, self.model, self.model.evidence
        return {
            "dt": model.dt,
            "steps": len(run.outputs),
            "segments": len(run.starts),
            "inputs": list(run.input_names),
            "loads": list(run.load_names),
            "outputs": list(run.output_names),
            "order": len(model.A),
            "delay": model.delay,
            "fit": evidence.fit.tolist(),
            "forecast_fit": evidence.forecast_fit.tolist(),
            "horizon": evidence.horizon,
            "trim": self.plant.trim.tolist(),
            "output_point": self.plant.sensors.point.tolist(),
            "track": [run.output_names[k] for k in self.plant.track],
            "variants": [variant.name for variant in model.variants],
            "notes": list(self.notes),
        }


def identify(
    log: StrPath,
    *,
    time: Columns = (),
    inputs: Columns = (),
    outputs: Columns = (),
    loads: Columns = (),
    dt: float | None = None,
    time_unit: str | None = None,
) -> Identification:
    """Fit a linear plant to a logged run. Raises `ValueError` with the cause and the mend.

    log: a text table, or a recording's folder or CSV file, whose columns may be left out.
    time, inputs, outputs, loads: columns, by name or by position from 0.
    dt: the controller's period in seconds. By default it is the log's own.
    time_unit: such as "ms" or "0.1s", for a time column whose name does not give it.
    """
    choice = Choice(*map(_listed, (time, inputs, outputs, loads)))
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"dt is {dt:g}; give the period in seconds, above 0")
    unit, path = None if time_unit is None else unit_in(time_unit), Path(log)
    with at(log):
        run, notes, served = read_run(path, choice, dt, unit)
        model = procedure.identify(run)
        fits = zip(run.output_names, model.evidence.fit, strict=True)
        remarks = [
            f"Identified from {path.name}: {len(run.outputs):,} steps of {run.dt:g} s.",
            "Fit on the part that was held out: "
            + ", ".join(f"{y} {f:.1f}%" for y, f in fits)
            + ".",
            *notes,
        ]
        return Identification(path, run, model, notes, *scenario_text(model, run, remarks, served))


def read_run(
    log: Path, choice: Choice, dt: float | None = None, unit: float | None = None
) -> tuple[Run, tuple[str, ...], Layout | None]:
    """The run, notes on how it was read, and the loop that it was recorded in, if it says."""
    samples, served = (
        read_folder(log, choice) if log.is_dir() else (read_table(log, choice, unit), None)
    )
    grid, m, d = on_grid(samples, dt), len(samples.inputs), len(samples.loads)
    inputs, loads, outputs = np.hsplit(grid.values, [m, m + d])
    names = samples.inputs, samples.loads, samples.outputs
    run = Run(grid.dt, inputs, loads, outputs, *names, grid.starts)
    return run, samples.notes + grid.notes, served


def check_output(path: StrPath, log: StrPath, force: bool) -> None:
    check_writable(path, inputs=[log, *Path(log).glob("*.dira"), *Path(log).glob("model-*.onnx")])
    if os.path.lexists(path) and not force:
        raise InputError(f"{path}: already exists; give another name, or --force to replace it")


def _listed(columns: Columns) -> list[str]:
    return list(map(str, [columns] if isinstance(columns, str | int) else columns))
