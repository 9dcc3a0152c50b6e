"""What each part of the default method brings, beside the textbook schedulers.

python benchmarks/ablation.py [SCENARIO...]   # by default, all in benchmarks/scenarios
"""

import time
from dataclasses import replace
from pathlib import Path

from study import cut, header, ratio, row, scenario_options

from dira_emulator import load_scenario
from dira_trainer.channels.probing import measured
from dira_trainer.export.step import StepPolicy
from dira_trainer.simulation import baselines
from dira_trainer.simulation.scoring import score
from dira_trainer.structured import StructuredSettings
from dira_trainer.structured.run import Draws, Run
from dira_trainer.training.threads import one_thread


def study(path: Path, keep: Path | None) -> None:
    scenario = load_scenario(path)
    episodes = 64 if scenario.plant.actuators <= 32 else 16

    def run(policy):
        return score(scenario, policy, episodes=episodes)

    started = time.process_time()
    training = Run(measured(scenario, (0, Draws.PROBE)), 0, StructuredSettings())
    model, (_, options) = training.model(), training.learned
    seconds = time.process_time() - started
    if keep:
        model.save(keep / f"{path.stem}.onnx")
    scores = {k: run(StepPolicy(training.family.policy(v))) for k, v in options.items()}
    untrained, gain, both = scores.values()
    chosen = model.info.training["chosen"]
    untracked, unweighted = (
        run(StepPolicy(replace(training, settings=StructuredSettings(**off)).family.policy({})))
        for off in ({"tracking": False}, {"stake_weighting": False})
    )
    textbook = (ratio(run(build(scenario))) for build in (baselines.round_robin, baselines.greedy))
    row(
        *(scenario.name, *textbook, ratio(untrained), ratio(scores[chosen], error=True)),
        *(cut(gain, untrained), cut(both, gain), "yes" if "Q-network" in chosen else "no"),
        *(cut(untrained, untracked), cut(untrained, unweighted), f"{seconds:.0f}"),
    )


def main() -> None:
    args = scenario_options(__doc__, "scenarios")
    header(
        *("Scenario", "Round robin", "Greedy", "Untrained", "Default", "Tuned gain", "Q-network"),
        *("Q-network exported", "Channel tracking", "Stake weighting", "Training (s)"),
    )
    with one_thread():
        for path in args.scenarios:
            study(path, args.keep)


if __name__ == "__main__":
    main()
