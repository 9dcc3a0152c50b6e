"""A Functional Mock-up Unit, made to look like a plant that was written as a Python class.

One for Model Exchange is a set of equations. One for Co-Simulation only steps.
"""

import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import POINTER, c_double
from itertools import count
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy.fmi2 import FMU2Model, FMU2Slave

from dira_protocol import InputError
from dira_protocol.arrays import Floats

_MOST_EVENT_ITERATIONS = 1000
SAME_INSTANT = 1e-6  # periods: two clocks that count by different steps differ by rounding


class FmuFile:
    """An FMU, unpacked for as long as it or one of its instances is in use."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, tempfile.mkdtemp(prefix="dira-fmu-")
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        try:
            fmpy.extract(path, self.folder)
            self.description = description = fmpy.read_model_description(self.folder)
        except Exception as error:  # FMPy raises the base class
            cause = " ".join(str(error).split())
            raise InputError(f"{path}: is not a valid FMU: {cause:.300}") from error
        if description.fmiVersion != "2.0":
            raise InputError(f"{path}: is for FMI {description.fmiVersion}; export it for FMI 2.0")
        self.co_simulation = description.modelExchange is None
        self.interface = description.modelExchange or description.coSimulation
        name = self.interface.modelIdentifier + fmpy.sharedLibraryExtension
        folders = (fmpy.platform_tuple, fmpy.platform)
        libraries = (Path(self.folder, "binaries", folder, name) for folder in folders)
        if not (library := next(filter(Path.is_file, libraries), None)):
            raise InputError(
                f"{path}: has no binary for {fmpy.platform}; export it with one, "
                f"or if it has its sources, run: fmpy compile {path}"
            )
        self._library, self._copies = library, count()
        self._alone = self.interface.canBeInstantiatedOnlyOncePerProcess
        self._companions = [
            each.name
            for each in library.parent.iterdir()
            if each != library and fmpy.sharedLibraryExtension in each.suffixes
        ]

    @contextmanager
    def library(self) -> Iterator[Path]:
        """The file to load for a new instance.

        An FMU that allows only one keeps its state in its library's variables. A copy of the
        library has its own, but would share those of the libraries that it loads in turn.
        """
        if not self._alone:
            yield self._library
            return
        if (number := next(self._copies)) and self._companions:
            raise InputError(
                f"{self.path}: allows one instance in a process, and copies of it would share "
                f"{self._companions[0]}; export it with that linked in, or for several instances"
            )
        copy = shutil.copy(self._library, self._library.with_stem(f"dira-instance-{number}"))
        try:
            yield Path(copy)
        finally:
            with suppress(PermissionError):  # Windows keeps a file that is loaded
                Path(copy).unlink()


class _Instance:
    """An initialised FMU, with its real inputs and outputs under its own names."""

    def __init__(self, file: FmuFile) -> None:
        description = file.description
        inputs, outputs = (
            [v for v in description.modelVariables if (v.causality, v.type) == (causality, "Real")]
            for causality in ("input", "output")
        )
        self.input_names, self.output_names = ([v.name for v in vs] for vs in (inputs, outputs))
        self._inputs, self._outputs = ([v.valueReference for v in vs] for vs in (inputs, outputs))
        with file.library() as library:
            self._fmu = fmu = (FMU2Slave if file.co_simulation else FMU2Model)(
                guid=description.guid,
                unzipDirectory=file.folder,
                modelIdentifier=file.interface.modelIdentifier,
                instanceName=file.path.stem,
                libraryPath=str(library),
            )
        fmu.instantiate()
        weakref.finalize(self, _free, fmu, file)
        fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        self.trim = fmu.getReal(self._inputs)


class SteppedFmu(_Instance):
    """For Co-Simulation."""

    def step(self, u: Floats, t: float, dt: float) -> None:
        self._fmu.setReal(self._inputs, u.tolist())
        self._fmu.doStep(t, dt)

    def outputs(self) -> Any:
        return self._fmu.getReal(self._outputs)


class Fmu(_Instance):
    """For Model Exchange, which also shows the continuous states."""

    def __init__(self, file: FmuFile) -> None:
        super().__init__(file)
        self.state_names = [d.variable.derivative.name for d in file.description.derivatives]
        self._indicators = file.description.numberOfEventIndicators
        self.next_event, self._last_event = np.inf, 0.0  # times
        self.initial_state = self._settle_events()

    def jump(self, x: Floats, u: Floats, t: float, dt: float) -> Floats:
        """Set the input, which is an event, and handle any other that is due."""
        self._last_event = self.next_event if 0 < self.next_event - t <= SAME_INSTANT * dt else t
        self.accept(x, t)
        self._fmu.enterEventMode()
        self._fmu.setReal(self._inputs, u.tolist())
        return self._settle_events()

    def derivative(self, x: Floats, u: Floats, t: float) -> Floats:
        """`jump` has set the input for this period."""
        self._put(x, t)
        self._fmu.getDerivatives(*_buffer(rate := np.empty(len(x))))
        return rate

    def outputs(self, x: Floats, t: float) -> Any:
        self._put(x, t)
        return self._fmu.getReal(self._outputs)

    def domains(self, x: Floats, t: float) -> list[bool]:
        """The side of zero that each event indicator is on. A change is an event."""
        if not self._indicators:
            return []
        self._put(x, t)
        self._fmu.getEventIndicators(*_buffer(indicators := np.empty(self._indicators)))
        return [bool(value > 0) for value in indicators]

    def accept(self, x: Floats, t: float) -> bool:
        """Make this point part of the FMU's past. Returns whether it asks for an event."""
        self._put(x, t)
        event, terminate = self._fmu.completedIntegratorStep()
        if terminate:
            raise RuntimeError("the FMU asked to end the simulation")
        return bool(event)

    def _put(self, x: Floats, t: float) -> None:
        self._fmu.setTime(max(t, self._last_event))
        self._fmu.setContinuousStates(*_buffer(x))

    def _settle_events(self) -> Floats:
        """From event mode to continuous time. Returns the state, which an event may have moved."""
        for _ in range(_MOST_EVENT_ITERATIONS):
            again, terminate, _, _, timed, time = self._fmu.newDiscreteStates()
            if terminate:
                raise RuntimeError("the FMU asked to end the simulation")
            if not again:
                self.next_event = time if timed and time > self._last_event else np.inf
                self._fmu.enterContinuousTimeMode()
                self._fmu.getContinuousStates(*_buffer(x := np.empty(len(self.state_names))))
                return x
        raise RuntimeError("the FMU's events do not settle")


def _buffer(values: Floats) -> tuple[Any, int]:
    return values.ctypes.data_as(POINTER(c_double)), len(values)


def _free(fmu: Any, _file: FmuFile) -> None:
    """Holding the file keeps its library on disk until now."""
    fmu.freeInstance()
