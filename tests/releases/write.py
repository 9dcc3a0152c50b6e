"""Fill a folder that holds the four scenarios with all that the installed release writes.

python tests/releases/write.py FOLDER
"""

import importlib
import inspect
import json
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.io
import surface

from dira_emulator import load_scenario
from dira_protocol import OperatorClient, Pairing, Receiver
from dira_protocol.datagrams.counters import MarkFile, next_epoch
from dira_protocol.datagrams.sender import Sender
from dira_protocol.wire.messages import WANTS_ACK, Packet
from dira_runtime import Controller
from dira_trainer import train
from dira_trainer.training.checkpoint import Checkpoint

ROOT = Path(__file__).parents[2]
MODULES = (
    *("dira_protocol", "dira_runtime", "dira_emulator", "dira_emulator.examples"),
    *("dira_emulator.packet_log", "dira_trainer", "dira_trainer.gym", "dira_compiler"),
)
# What the docs show as a result or an argument, though no module above lists it.
OTHER_NAMES = ("dira_trainer.stabilisability.Check", "dira_plant.dynamics.Dynamics")
# Members whose word the docs show only in another sense.
NAMESAKES = ("Pairing.new", "Pairing.check", "Plant.queues", "Layout.measured")
ESTIMATORS = ("estimator", "plans")


def documented_names():
    """The public names, and the members of those, that the docs set as code."""
    text = "".join(page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")))
    shown = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`.*?`", text, re.DOTALL))))
    listed = [f"{m}.{name}" for m in MODULES for name in importlib.import_module(m).__all__]
    for path in (*listed, *OTHER_NAMES):
        module, _, name = path.rpartition(".")
        if name in shown or path in OTHER_NAMES:
            yield path
            if inspect.isclass(value := getattr(importlib.import_module(module), name)):
                own = [base for base in value.__mro__ if base.__module__.startswith("dira_")]
                members = {key for base in own for key in vars(base)}
                members |= set(getattr(value, "__dataclass_fields__", ()))
                for key in sorted(members & shown):
                    if not key.startswith("_") and f"{name}.{key}" not in NAMESAKES:
                        yield f"{path}.{key}"


def write_inputs(folder):
    A = [[0, 0.5, 0], [0, 0.4, 1], [0, 0, -2]]
    scipy.io.savemat(folder / "plant.mat", {"plant": {"A": A}}, do_compression=True)
    np.savez(folder / "noise.npz", noise=[1e-3, 2e-3, 1e-3])
    (folder / "B.csv").write_text("pump;valve 1;valve 2\n2,0;0;0\n0;3,0;1,5\n0;0,5;4,0\n")
    received = np.flatnonzero(np.random.default_rng(0).random(300) > 0.2)
    (folder / "packets.csv").write_text("seq\n" + "".join(f"{k % 256}\n" for k in received))


def write_models(folder):
    full = load_scenario(folder / "every-feature.toml")
    train(full, settings=surface.STRUCTURED | {"steps": 0}).save(folder / "untrained.onnx")
    train(full, settings=surface.STRUCTURED | {"steps": 1200}).save(folder / "structured.onnx")
    for name in ("paper", *ESTIMATORS):
        scenario, method, settings = surface.CHECKPOINTS[name]
        model = train(load_scenario(folder / f"{scenario}.toml"), method, settings=settings)
        model.save(folder / f"{name}.onnx")


def write_checkpoint(folder, name):
    """What Ctrl-C leaves with one round to go, so that resuming it is quick."""
    scenario, method, settings = surface.CHECKPOINTS[name]
    save, rounds = Checkpoint.save, iter(range(0 if method == "paper" else 6))

    def save_and_stop(*arguments):
        save(*arguments)
        if next(rounds, None) is None:
            raise KeyboardInterrupt

    scenario, path = load_scenario(folder / f"{scenario}.toml"), folder / f"{name}.checkpoint"
    with patch.object(Checkpoint, "save", save_and_stop), suppress(KeyboardInterrupt):
        train(scenario, method, settings=settings, checkpoint=path)


def write_recording(folder, name, scenario, model, *events):
    words = folder / f"{scenario}.toml", folder / f"{model}.onnx", *(f"--at={e}" for e in events)
    surface.dira("emulate", *words, "--steps=40", "--record", folder / name)
    surface.dira("replay", folder / name, "--csv", folder / f"{name}.csv")


def write_snapshot(folder, name):
    """Returns the decisions of 30 steps. The snapshot is from before step 15."""
    controller = Controller.load(folder / f"{name}.onnx")
    before = surface.estimates(controller, range(15))
    (folder / f"{name}.snapshot").write_bytes(controller.snapshot())
    return before + surface.estimates(controller, range(15, 30))


def write_states(folder, log):
    """Returns what the status showed of each state file."""

    def estimator(operator):
        operator.set_reference({"level": 10.5})
        operator.set_sensor("spare", False)
        operator.set_channel("radio", False)
        operator.set_limits({"level": (8, None), "flow": (1, 3)})
        operator.set_stop_on_alarm(True)
        return operator.stop()

    def structured(operator):
        return operator.set_setpoint({"level": 5.5})

    found = {}
    for operate in (estimator, structured):
        name = operate.__name__
        state = f"--state={folder / name}.state"
        with surface.served(folder / f"{name}.onnx", log, state) as address:
            found[name] = surface.operated(operate(OperatorClient(address)))
    return found


def write_datagrams(folder, model, actuator):
    """A pairing, the counters that a short run leaves, and that run's datagrams."""
    keys = folder / f"{model}-keys"
    surface.dira("pair", folder / f"{model}.onnx", "-o", keys)
    # An epoch ahead of the calendar can only have come from the file.
    with patch("time.time", return_value=4e9):
        epoch = next_epoch(keys / "gateway.epoch")
    pairing, sent = Pairing.load(keys / f"{actuator}.pairing"), []
    sender = Sender([pairing], epoch, 0)
    for step in range(0, 24, 3):
        began = step * pairing.period_us
        sender.begin(1, step, began, WANTS_ACK * (step % 2))
        packet = Packet(0, pairing.index, step / 8 + np.arange(pairing.plan_steps) / 64)
        sent.append([10**9 + began, sender.seal(packet, began + 500).hex()])
    receiver, mark = Receiver(pairing, 0), MarkFile(keys / f"{actuator}.mark")
    received = surface.reception(receiver, sent)
    mark.close(receiver)
    return {"actuator": actuator, "epoch": epoch, "sent": sent, "received": received}


def main(folder, scratch):
    write_inputs(folder)
    write_models(folder)
    scenario, model = folder / "every-feature.toml", folder / "structured.onnx"
    for name in surface.CHECKPOINTS:
        write_checkpoint(folder, name)
    write_recording(folder, "recording", "every-feature", "structured")
    events = "5 loads 1", "10 reference level=10.2", "20 sensor spare=missing", "30 sensor spare=ok"
    write_recording(folder, "estimator-recording", "estimator", "estimator", *events)
    write_recording(folder, "plans-recording", "plans", "plans", "10 reference angle=0.1")
    surface.dira("keygen", folder / "example")
    words = folder / "plain.toml", "-o", folder / "benchmark", "--set=steps=0", "--jobs=1"
    expected = {
        "benchmark": surface.dira("benchmark", *words),
        "scenario": surface.scenario_values(scenario),
        "decisions": {m: surface.decisions(folder / f"{m}.onnx") for m in ("structured", "paper")},
        "scenarios": {m: surface.scenario_values(folder / f"{m}.toml") for m in ESTIMATORS},
        "estimates": {m: write_snapshot(folder, m) for m in ESTIMATORS},
        "states": write_states(folder, scratch / "log"),
        "datagrams": {
            "estimator": write_datagrams(folder, "estimator", "valve"),
            "plans": write_datagrams(folder, "plans", "right"),
        },
        "conversation": surface.conversation(model, scratch / "log"),
        "python": {path: surface.parameters(path) for path in documented_names()},
        "flags": surface.flags(),
        "json": surface.json_keys(folder, scratch),
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(temporary))
