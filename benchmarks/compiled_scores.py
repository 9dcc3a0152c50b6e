"""Whether compiled code controls as well as its ONNX file.

    python benchmarks/compiled_scores.py [SCENARIO...] [--keep FOLDER]

It trains a model for each scenario, unless FOLDER has one of its name. Single precision is scored
as `dira evaluate` scores, on the same draws as the file. Double precision is held against the file
step by step, by `dira compile`'s own check.
"""

import tempfile
from pathlib import Path

import numpy as np
from study import header, row, scenario_options

from dira_compiler import compile_model
from dira_emulator import load_scenario
from dira_trainer import train
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.simulation.scoring import score

EPISODES, STEPS = 16, 500


def measure(scenario, model, folder):
    double = compile_model(model, folder, precision="double").agreement
    compile_model(model, folder, library=True)
    policies = (
        ModelPolicy(model.read_bytes(), library=each) for each in (None, folder / "libctl.so")
    )
    file, single = (score(scenario, each, episodes=EPISODES, steps=STEPS) for each in policies)
    error = np.std(file.ratios, ddof=1) / EPISODES**0.5
    row(
        scenario.name,
        f"{file.ratio:.4f} ± {error:.4f}",
        f"{single.ratio:.4f}",
        f"{(single.ratio - file.ratio) / error:+.2f}",
        f"{double.near_ties} of {double.steps}",
        f"{double.control_error:.0e}",
    )


def main():
    args = scenario_options(__doc__, "scenarios")
    double = "Double: other schedules", "Double: error in the inputs"
    header("Scenario", "ONNX file", "Single", "Difference, in standard errors", *double)
    with tempfile.TemporaryDirectory() as scratch:
        (kept := args.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for path in args.scenarios:
            scenario, model = load_scenario(path), kept / f"{path.stem}.onnx"
            if not model.exists():
                train(scenario).save(model)
            measure(scenario, model, Path(scratch))


if __name__ == "__main__":
    main()
