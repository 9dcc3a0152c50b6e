"""The installed release's public surface, as plain data that a later release must still contain."""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

PAPER = {"epochs": 2, "steps": 200, "hidden": 16, "replay": 500}
STRUCTURED = {"steps": 128, "packets": 4000}
# Each checkpoint's scenario, method and settings. Sampling rounds differently on other processors,
# so only scenarios with typed matrices are portable.
CHECKPOINTS = {
    "structured": ("plain", "structured", STRUCTURED),
    "paper": ("plain", "paper", PAPER),
    "estimator": ("estimator", "structured", STRUCTURED),
    "plans": ("plans", "structured", STRUCTURED),
}
OPERATED = ("stopped", "setpoint", "reference", "on_alarm")


def parameters(path):
    """Those of a dotted name, which must exist. A dataclass's field has none."""
    home, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(home)
    if name in getattr(owner, "__dataclass_fields__", ()):
        return []
    return _parameters(getattr(owner, name))


def _parameters(value):
    """Each one's name, its kind, and whether it must be given."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return [[p.name, p.kind.name, p.default is p.empty] for p in named]


def flags():
    """For each command, its flags and their choices."""
    from dira_cli.main import COMMANDS

    found = {}
    for name in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"dira_cli.commands.{name}").add_arguments(parser)
        found[name] = {
            flag: list(action.choices or [])
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
    return found


def json_keys(files, scratch, run=None):
    """For each command, the paths of the keys that it prints with --json, by `run` or `dira`."""
    scenario, model = files / "every-feature.toml", files / "structured.onnx"
    quick = [f"--set={key}={value}" for key, value in STRUCTURED.items()]
    runs = {
        "new": [scratch / "new.toml"],
        "fit": [files / "packets.csv"],
        "check": [scenario],
        "train": [files / "plain.toml", "-o", scratch / "model.onnx", *quick],
        "evaluate": [scenario, model, "--episodes=2", "--steps=50"],
        "emulate": [scenario, model, "--steps=20", "--learning"],
        "keygen": [scratch / "peer"],
        "inspect": [model, "--seconds=0.01"],
        "replay": [files / "recording", "--model", files / "untrained.onnx"],
    }
    return {name: sorted(key_paths((run or dira)(name, *words))) for name, words in runs.items()}


def key_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {path}.union(*(key_paths(item, f"{path}/{key}") for key, item in items))


def dira(*words):
    command = [sys.executable, "-m", "dira_cli", *map(str, words), "--json"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def scenario_values(path):
    from dira_emulator import load_scenario

    scenario = load_scenario(path)
    return {
        name: {
            field.name: np.asarray(getattr(part, field.name)).tolist()
            for field in dataclasses.fields(part)
            if field.name != "variants"
        }
        for name, part in {
            "plant": scenario.plant,
            **{part.name: part for part in (*scenario.plant.variants, *scenario.channels)},
        }.items()
    }


def decisions(path):
    """What a model decides for fixed states, under each keyword in turn."""
    from dira_runtime import Controller

    controller = Controller.load(path)
    layout, rows = controller.info.layout, []
    n, N, M = len(layout.states), len(layout.actuators), len(layout.channels)
    moved = np.reshape(controller.info.equilibria, (-1, n)).sum(0) * controller.info.state_scale
    keywords = [
        *[{}] * 3,
        {"setpoint": layout.operating_point + moved},
        {"channels": np.arange(M) > 0},
        {"actuators": np.arange(N) > 0},
        {"schedule": [N - 1] * M},
        {"skipped": 2},
    ]
    for k, given in enumerate(keywords * 4):
        x = layout.operating_point + 0.3 * np.sin(1.7 * k + np.arange(n))
        decision = controller.step(x, **given)
        rows.append([*decision.schedule.tolist(), *decision.control, *controller.quality])
    return rows


def estimates(controller, steps):
    """What a model with an estimator decides and believes in these steps, under each keyword."""
    layout, rows = controller.info.layout, []
    p, N, M = len(layout.outputs), len(layout.actuators), len(layout.channels)
    moved = {"reference": [layout.output_point[0] + 0.1]}
    keywords = [
        *[{}] * 3,
        moved,
        moved | {"sensors": np.arange(p) < p - 1},
        {"sensors": np.zeros(p, bool)},
        {"channels": np.arange(M) > 0},
        {"actuators": np.arange(N) > 0},
        {"schedule": [N - 1] * M},
        moved | {"skipped": 2},
    ]
    for k in steps:
        given = keywords[k % len(keywords)] | ({"skipped": 50} if k == 21 else {})
        y = layout.output_point + 0.05 * np.sin(0.7 * k + np.arange(p))
        decision = controller.step(np.where(given.get("sensors", True), y, np.nan), **given)
        beliefs = controller.quality, controller.estimate, controller.target, controller.innovation
        rows.append(np.concatenate([decision.schedule, decision.plan.ravel(), *beliefs]).tolist())
    return rows


@contextmanager
def served(model, log, *options):
    """The address of a server of this model."""
    words = ["serve", model, "--bind=tcp://127.0.0.1:*", *options]
    with Path(log).open("w") as file:
        server = subprocess.Popen(
            [sys.executable, "-m", "dira_cli", *words], stderr=file, stdout=file
        )
        try:
            while not (address := re.search(r"serving on (\S+)\n", Path(log).read_text())):
                assert server.poll() is None, Path(log).read_text()
                time.sleep(0.02)
            yield address[1]
        finally:
            server.terminate()
            server.wait()


def operated(status):
    """The part of a status that operators have set."""
    return {key: status[key] for key in OPERATED} | {
        "channels": [channel["in_service"] for channel in status["channels"]],
        "outputs": [[each[k] for k in ("in_service", "min", "max")] for each in status["outputs"]],
    }


def reception(receiver, datagrams):
    """For each datagram its verdict and ACK, and the inputs then and two periods later."""
    rows, period = [], round(receiver.pairing.period * 1e6)
    for now, datagram in datagrams:
        verdict = receiver.receive(bytes.fromhex(datagram), now)
        receiver.stored = receiver.mark
        inputs = [list(receiver.inputs(now + k * period)) for k in (0, 2)]
        rows.append([verdict, receiver.ack and receiver.ack.hex(), inputs])
    return rows


def conversation(model, log):
    """The frames that a served model sends to a plant and two actuators written from the bytes up.

    The run is random, so it is blanked.
    """
    import zmq

    def frame(kind, body, run=bytes(8), step=0):
        return b"DIRA\1" + bytes([kind, 0, 0]) + run + step.to_bytes(8, "little") + body

    def hear(peer, kind):
        while (got := peer.recv())[5] != kind:
            pass
        heard.append((got[:8] + bytes(8) + got[16:]).hex())
        return got

    heard = []
    options = "--learning", "--peer-timeout=60"
    with served(model, log, *options) as address, zmq.Context() as context:
        try:
            plant, actuators = (context.socket(zmq.DEALER) for _ in range(2))
            for peer in (plant, actuators):
                peer.linger, peer.rcvtimeo = 0, 60_000
                peer.connect(address)
            claims = '[{"name":"pump","inputs":1},{"name":"valves","inputs":2}]'
            actuators.send(frame(1, f'{{"role":"actuator","actuators":{claims}}}'.encode()))
            hear(actuators, 2)
            plant.send(frame(1, b'{"role":"plant","states":["level","flow","heat"]}'))
            run = hear(plant, 2)[8:16]
            hear(plant, 20)
            plant.send(frame(16, np.array([55.0, -60.0, 90.0]).tobytes(), run, 7))
            hear(plant, 17)
            hear(actuators, 18)
        finally:
            context.destroy(0)
    return heard
