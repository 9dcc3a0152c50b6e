"""Train for one network, run on a much different one, and learn live, all on real processes.

python benchmarks/live.py
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from study import header, ratio, row, run

from dira_emulator import emulate, load_scenario
from dira_emulator.subprocesses import ProcessGroup
from dira_plant.family import family_text
from dira_protocol import OperatorClient
from dira_trainer import Model, train

ANY_PORT = "tcp://127.0.0.1:*"
NETWORKS = {
    "lab": ["loss = 0.01", "loss = 0.03", "loss = 0.07", "loss = 0.15", "loss = 0.3"],
    "field": [
        "loss = 0.4\nburst = 3",
        "loss = 0.25\nburst = 8",
        "loss = 0.05\nreach = [1, 0.3, 1, 0.3, 1, 0.3, 1, 0.3]",
        "loss = 0.05",
        "loss = 0.01",
    ],
}


def write_scenarios(folder: Path) -> list[Path]:
    plant = re.sub(r"\[\[channel\]\]\ncount = .*\nloss = .*\n", "", family_text(8, 5))
    for name, tables in NETWORKS.items():
        text = plant + "".join(f"\n[[channel]]\n{table}\n" for table in tables)
        (folder / f"{name}.toml").write_text(text)
    return [folder / f"{name}.toml" for name in NETWORKS]


def learn_live(lab: Path, field: Path, model: Path) -> tuple[int, int]:
    """Two rounds, then deployment. Returns the steps and the ACKs of its first five seconds."""
    with ProcessGroup() as children:
        server = children.start("the runtime", "serve", model, "--learning", "--bind", ANY_PORT)
        address = children.address_of(server, 60)
        plant = children.start(
            "the plant", "plant", field, "--connect", address, "--bind", ANY_PORT
        )
        while not (found := re.search(r"actuators on (\S+)\n", plant.said())):
            children.check()
            time.sleep(0.1)
        joining = ("--connect", address, "--plant", found[1], "--index", *range(8))
        children.start("the actuators", "actuator", field, *joining)
        # The learner gets the lab's file, which knows nothing of the field's channels.
        words = ["learn", lab, model, "--connect", address, "--rounds", "2"]
        subprocess.run([sys.executable, "-m", "dira_cli", *words], check=True, stdout=sys.stderr)
        operator = OperatorClient(address)
        operator.set_mode(False)
        time.sleep(1)
        before = operator.status()
        time.sleep(5)
        after = operator.status()
    return after["steps"] - before["steps"], after["acks"] - before["acks"]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        lab, field = write_scenarios(Path(name))
        scenario, served = load_scenario(field), Path(name, "model.onnx")
        stale, ideal = train(load_scenario(lab)), train(scenario)
        stale.save(served)
        steps, acks = learn_live(lab, field, served)
        saved = served.with_suffix(".live.onnx")
        scores = [run(scenario, model) for model in (stale, Model(saved.read_bytes()), ideal)]
        deployed = emulate(field, saved, steps=60_000)
    header("Model, on the field's network", "Ratio")
    names = ("trained for the lab", "after live learning", "trained for the field")
    for name, score in zip(names, scores, strict=True):
        row(name, ratio(score, error=True))
    row("after live learning, in deployment over ZeroMQ", f"{deployed.ratio:.4f}")
    before, after, best = (score.ratio for score in scores)
    print(f"\nGap closed: {(before - after) / (before - best):.1%}.")
    print(f"After the switch to deployment: {acks} ACKs in {steps} steps.")


if __name__ == "__main__":
    main()
