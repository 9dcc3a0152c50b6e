"""Find the user's plant. This runs their code, so a scenario file can never name it."""

import importlib.util
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

from dira_plant.draws import Seed
from dira_plant.dynamics import Dynamics
from dira_plant.nonlinear.black_box import BlackBoxDynamics
from dira_plant.nonlinear.dynamics import NonlinearDynamics
from dira_plant.nonlinear.equations import Equations, raised
from dira_plant.nonlinear.matching import shares_states
from dira_plant.plant import Plant
from dira_protocol import InputError
from dira_protocol.files import StrPath

# "plant.py:Class", "plant.fmu", a class, or anything else that makes an instance when called.
Source = StrPath | Callable[[], object]
DynamicsFactory = Callable[[Plant, int, Seed], Dynamics]  # for a plant, episodes and a seed


def dynamics_factory(source: Source, at_rest: bool = True) -> DynamicsFactory:
    """A black box is first brought to rest, unless its own start is wanted."""
    return partial(_dynamics, load_equations(source), at_rest)


def _dynamics(
    make: Callable[[], Equations], at_rest: bool, plant: Plant, episodes: int, seed: Seed
) -> Dynamics:
    instances = [make() for _ in range(episodes)]
    if shares_states(instances[0], plant):
        return NonlinearDynamics(instances, plant, seed)
    box = BlackBoxDynamics(instances, make, plant)
    if at_rest:
        box.come_to_rest()
    return box


def load_equations(source: Source) -> Callable[[], Equations]:
    """What makes the equations afresh, for each episode."""
    if callable(source):
        return partial(Equations, source, getattr(source, "__name__", "the plant"))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"dynamics: pass the class {type(source).__name__}, not an instance of it")
    label = os.fspath(source)
    file, _, name = label.rpartition(":")
    if label.lower().endswith(".fmu"):
        from dira_plant.nonlinear.fmu import FmuFile, SteppedFmu  # FMPy is optional
        from dira_plant.nonlinear.fmu_events import FmuEquations

        if (unit := FmuFile(_existing(label))).co_simulation:
            return partial(Equations, partial(SteppedFmu, unit), label)
        return partial(FmuEquations, unit, label)
    if not file.endswith(".py"):
        raise InputError(f"{label}: name a plant as FILE.py:CLASS or FILE.fmu")
    return partial(Equations, _load_class(_existing(file), name), label)


def _existing(file: str) -> Path:
    if not Path(file).is_file():
        raise InputError(f"{file}: no such file")
    return Path(file)


def _load_class(path: Path, name: str) -> Callable[[], object]:
    # Under a name of its own, so that a file such as signal.py hides no library.
    spec = importlib.util.spec_from_file_location(f"_dira_dynamics_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # it may import the files beside it
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{path}: importing it {raised(error)}") from error
    found: object = getattr(module, name, None)
    if not callable(found):
        own = [
            k for k, v in vars(module).items() if isinstance(v, type) and v.__module__ == spec.name
        ]
        raise InputError(f"{path}: has no class {name!r}; it has {', '.join(own) or 'none'}")
    return found
