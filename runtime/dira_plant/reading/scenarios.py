"""The three ways in: a scenario file, its plant alone, or arrays in Python."""

import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dira_plant.plant import Plant
from dira_plant.reading import fields
from dira_plant.reading.channels import CHANNEL_KEYS, build_channels, carried
from dira_plant.reading.fields import at, shown
from dira_plant.reading.matrices import Matrices
from dira_plant.reading.modes import check_solvable
from dira_plant.reading.plants import COST_KEYS, PLANT_KEYS, build_plant, time_base
from dira_plant.reading.sensors import with_sensors
from dira_plant.reading.text import read_text
from dira_plant.scenario import Scenario
from dira_protocol.errors import InputError, too_new
from dira_protocol.files import StrPath

FORMAT = 1
MAX_SCENARIO_BYTES = 4 * 2**20

_TOP_KEYS = ("format", "name", "plant", "cost", "channel", "variant")
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_HOMES = {"[plant]": PLANT_KEYS, "[cost]": COST_KEYS, "[[channel]]": CHANNEL_KEYS}


def load_scenario(path: StrPath) -> Scenario:
    """Read and check a scenario file. Raises `ValueError` with the file, the key and the mend."""
    scenario = load_unsolved(path)
    with at(path):
        check_solvable(scenario.plant)
    return scenario


def load_unsolved(path: StrPath) -> Scenario:
    """The same without its slowest check, that the plant can be controlled at all."""
    document, file = _read_document(Path(path)), Path(path)
    stem = "".join(filter(str.isprintable, file.stem)).strip()[: fields.MAX_NAME]
    with at(path):
        return _build({"name": stem or "scenario"} | document, Matrices(file.parent))


def load_plant(path: StrPath) -> Plant:
    """Read a scenario's plant and cost. Of its channels, which may be absent, only `carries`."""
    document, read = _read_document(Path(path)), Matrices(Path(path).parent)
    with at(path):
        plant = build_plant(document["plant"], document["cost"], read, document.get("variant"))
        keys = fields.keyed(document["plant"], PLANT_KEYS)
        plant = with_sensors(plant, keys, carried(document.get("channel")), read)
        check_solvable(plant)
    return plant


def make_scenario(
    A: Any,
    B: ArrayLike | None = None,
    *,
    noise: ArrayLike,
    W: ArrayLike | None = None,
    R: ArrayLike,
    channels: Any,
    name: str = "scenario",
    variants: Any = None,
    outputs: ArrayLike | None = None,
    packet: float = 0.0,
    **plant: Any,
) -> Scenario:
    """Build a scenario from arrays, with the checks that a file gets.

    A: the state matrix, or a python-control `StateSpace` in place of both A and B.
    channels: a list. Each entry is a loss rate, a dict of a [[channel]]'s keys, or a `Channel`.
    variants: a list of dicts, each with a [[variant]]'s keys.
    outputs: a weight on the outputs, which is added to W or takes its place.
    packet: the cost of sending one packet.
    plant: any other key of [plant], such as `dt`, `trim` or `on_loss`. With
        `measurement_noise`, `track` or `outputs`, a system also brings its C and output names.
    """
    if B is not None:
        plant = {"A": A, "B": B} | plant
    elif all(hasattr(A, key) for key in ("A", "B", "dt")):
        plant = _from_state_space(A, plant, weighs_outputs=outputs is not None)
    else:
        raise InputError("give both A and B, or a state-space system such as control.ss(...)")
    cost = {"W": W, "R": R, "outputs": outputs, "packet": packet}
    tables = {"plant": plant | {"noise": noise}, "cost": cost, "channel": channels}
    scenario = _build({"name": name, "variant": variants} | tables, Matrices(Path()))
    check_solvable(scenario.plant)
    return scenario


def _build(document: dict[str, Any], read: Matrices) -> Scenario:
    with at("name"):
        name = fields.name(document["name"])
    plant = build_plant(document["plant"], document["cost"], read, document.get("variant"))
    channels = build_channels(document.get("channel"), plant.actuators, read)
    keys = fields.keyed(document["plant"], PLANT_KEYS)
    plant = with_sensors(plant, keys, {channel.carries for channel in channels}, read)
    return Scenario(name, plant, channels)


def _from_state_space(system: Any, given: dict[str, Any], weighs_outputs: bool) -> dict[str, Any]:
    """The keys of [plant] that a system settles."""
    given = fields.keyed(given, PLANT_KEYS)
    own = {"A": system.A, "B": system.B}
    if "time" in given:
        with at("plant.time"):
            given["time"] = time_base(given["time"])
    # python-control leaves the time base open with None, where scipy means continuous time.
    if system.dt is not None or type(system).__module__.startswith("scipy."):
        own["time"] = "discrete" if system.dt else "continuous"
    elif "time" not in given:
        raise InputError(
            "plant.time: the system's dt is None, which leaves its time base open; "
            'give time="continuous" or time="discrete"'
        )
    if system.dt and system.dt is not True:
        own["dt"] = system.dt
    elif "dt" not in given:
        raise InputError("plant.dt: the system has no period of its own; give dt, in seconds")
    for key in ("time", "dt"):
        if key in own and given.get(key, own[key]) != own[key]:
            raise InputError(f"plant.{key}: is {given[key]!r}, but the system's is {own[key]!r}")
    labels = {"state_names": "state_labels"}
    if "C" not in given and (weighs_outputs or {"measurement_noise", "track"} & given.keys()):
        own |= {"C": system.C, "D": system.D}
        labels["output_names"] = "output_labels"
    elif np.array_equal(given.get("C", []), getattr(system, "C", 0)):  # its own, given again
        own["D"] = system.D
    if "inputs_per_actuator" not in given:
        labels["actuator_names"] = "input_labels"
    for key, attribute in labels.items():
        names = getattr(system, attribute, [])
        if not all(re.fullmatch(r"[xuy]\[\d+\]", name) for name in names):  # its own defaults
            given.setdefault(key, names)
    return given | own


def _read_document(path: Path) -> dict[str, Any]:
    source = read_text(path, MAX_SCENARIO_BYTES)
    with at(path):
        document = _parse(source)
        with at("format"):
            version = fields.whole(document.get("format", FORMAT), 1, 10**9)
    if version > FORMAT:
        raise too_new(path, "scenario", version, FORMAT)
    with at(path):
        _check_homes(document, _TOP_KEYS)
        document = fields.keyed(document, _TOP_KEYS)
        for table, keys in (("plant", PLANT_KEYS), ("cost", COST_KEYS)):
            if table not in document:
                raise InputError(f"has no [{table}] table; `dira new` writes a file to start from")
            with at(table):
                _check_homes(document[table], keys)
        return document


def _check_homes(table: object, keys: tuple[str, ...]) -> None:
    """A key under the wrong heading is not a misspelling."""
    for key in table if isinstance(table, dict) else ():
        for home, own in _HOMES.items():
            if key not in keys and key in own:
                raise InputError(f"the key {key!r} belongs under {home}; move it there")


def _parse(source: str) -> dict[str, Any]:
    # tomllib's time and memory grow with the square of a dotted key's length.
    if long := re.search(
        rf"(?:^|[{{,])[ \t\[]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{16}}", source, re.M
    ):
        number = source.count("\n", 0, long.start()) + 1
        raise InputError(f"line {number}: has a key of over 16 dotted parts; a scenario needs two")
    try:
        return tomllib.loads(source.replace("\xa0", " "))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = source.split("\n")[int(place[1]) - 1].strip() if place else ""
        hints = (
            (r"[“”‘’]", "use straight quotes"),
            (r"[−–]", "use a plain minus sign"),
            (r"\\", "write a path with / between its folders"),
            (r"=\s*\[[^\"]*(;|\d\s+-?\d)", 'put a MATLAB-style matrix in quotes: "[1 0.1; 0 1]"'),
            (r"=\s*-?\d+,\d", "use a decimal point"),
            (r"(?<![\w\"])\.\d|\d\.(?![\w.])", "write a digit on each side of a decimal point"),
            (r"^\[channel\]", "write [[channel]] above each channel"),
            (r"=\s*[A-Za-z]", "put text in quotes"),
        )
        mend = next((f"; {hint}" for pattern, hint in hints if re.search(pattern, line[:999])), "")
        seen = f": {shown(line)}" if line else ""
        raise InputError(f"not valid TOML: {error}{seen}{mend}") from None
