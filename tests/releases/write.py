"""Fill a folder that holds the two scenarios with all that the installed release writes.

python tests/releases/write.py FOLDER
"""

import json
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.io
import surface
from dira_trainer.checkpoint import Checkpoint

from dira_emulator import load_scenario
from dira_trainer import train


def write_inputs(folder):
    A = [[0, 0.5, 0], [0, 0.4, 1], [0, 0, -2]]
    scipy.io.savemat(folder / "plant.mat", {"plant": {"A": A}}, do_compression=True)
    np.savez(folder / "noise.npz", noise=[1e-3, 2e-3, 1e-3])
    (folder / "B.csv").write_text("pump;valve 1;valve 2\n2,0;0;0\n0;3,0;1,5\n0;0,5;4,0\n")
    received = np.flatnonzero(np.random.default_rng(0).random(300) > 0.2)
    (folder / "packets.csv").write_text("seq\n" + "".join(f"{k % 256}\n" for k in received))


def write_models(folder):
    """A model of each method, and the checkpoint that Ctrl-C leaves after its first save."""
    save = Checkpoint.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    full, plain = (load_scenario(folder / f"{name}.toml") for name in ("every-feature", "plain"))
    train(full, settings=surface.STRUCTURED | {"steps": 0}).save(folder / "untrained.onnx")
    for method, scenario, settings in (
        ("structured", full, surface.STRUCTURED | {"steps": 1200}),
        ("paper", plain, surface.PAPER),
    ):
        train(scenario, method, settings=settings).save(folder / f"{method}.onnx")
        # Sampling rounds differently on other processors, so only typed matrices are portable.
        settings = settings if method == "paper" else surface.STRUCTURED
        with patch.object(Checkpoint, "save", save_and_stop), suppress(KeyboardInterrupt):
            train(plain, method, settings=settings, checkpoint=folder / f"{method}.checkpoint")


def main(folder, scratch):
    write_inputs(folder)
    write_models(folder)
    scenario, model = folder / "every-feature.toml", folder / "structured.onnx"
    surface.dira("emulate", scenario, model, "--steps=40", "--record", folder / "recording")
    surface.dira("replay", folder / "recording", "--csv", folder / "recording.csv")
    surface.dira("keygen", folder / "example")
    words = folder / "plain.toml", "-o", folder / "benchmark", "--set=steps=0", "--jobs=1"
    expected = {
        "benchmark": surface.dira("benchmark", *words),
        "scenario": surface.scenario_values(scenario),
        "decisions": {m: surface.decisions(folder / f"{m}.onnx") for m in ("structured", "paper")},
        "conversation": surface.conversation(model, scratch / "log"),
        "python": surface.python_names(),
        "flags": surface.flags(),
        "json": surface.json_keys(folder, scratch),
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), Path(temporary))
