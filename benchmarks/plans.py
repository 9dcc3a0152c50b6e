"""The trim, a hold and a plan of the same length, each trained for the same rig.

python benchmarks/plans.py [SCENARIO...]   # by default, all in benchmarks/plans
"""

import time
from dataclasses import replace
from pathlib import Path

from study import cut, header, ratio, row, scenario_options

from dira_emulator import Scenario, load_scenario
from dira_protocol import RunError
from dira_trainer.channels.probing import measured
from dira_trainer.export.model import Model
from dira_trainer.export.step import StepPolicy
from dira_trainer.simulation.scoring import Score, score
from dira_trainer.structured import StructuredSettings
from dira_trainer.structured.run import Draws, Run
from dira_trainer.training.threads import one_thread


def trained(scenario: Scenario, **plant: int) -> tuple[Model, Score]:
    scenario = replace(scenario, plant=replace(scenario.plant, **plant))
    training = Run(measured(scenario, (0, Draws.PROBE)), 0, StructuredSettings())
    model = training.model()
    policy = training.family.policy(training.learned[1][model.info.training["chosen"]])
    return model, score(scenario, StepPolicy(policy), episodes=64)


def study(path: Path, keep: Path | None) -> None:
    scenario, started = load_scenario(path), time.process_time()
    model, plan = trained(scenario)
    seconds = time.process_time() - started
    if keep:
        model.save(keep / f"{path.stem}.onnx")
    _, hold = trained(scenario, plan_steps=1, hold_steps=scenario.plant.plan_steps - 1)
    try:
        trim = ratio(trained(scenario, plan_steps=1)[1])
    except RunError:
        trim = "no model"
    row(
        *(scenario.name, trim, ratio(hold), ratio(plan, error=True), cut(plan, hold)),
        *(model.info.training["plans"], f"{seconds:.0f}"),
    )


def main() -> None:
    args = scenario_options(__doc__, "plans")
    header("Rig", "Trim", "Hold", "Plan", "Cut from the hold", "Plans are", "Time (s)")
    with one_thread():
        for path in args.scenarios:
            study(path, args.keep)


if __name__ == "__main__":
    main()
