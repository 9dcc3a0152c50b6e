"""What the variants, the tuned gain and the Q-network each bring on noisy rigs.

python benchmarks/rig_ablation.py [SCENARIO...]   # by default, all in benchmarks/rigs
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from study import header, row, scenario_options

from dira_emulator import load_scenario
from dira_trainer.channels.probing import measured
from dira_trainer.simulation.scoring import estimate
from dira_trainer.structured import StructuredSettings
from dira_trainer.structured.candidates import Candidate, assess
from dira_trainer.structured.run import Draws, Run
from dira_trainer.training.threads import one_thread

EPISODES, LENGTH, SEED = 48, (100, 900), (1,)


def cut(better: Candidate, worse: Candidate) -> str:
    if any(sum(each.diverged.values()) for each in (better, worse)):
        return (
            f"{sum(worse.diverged.values())} diverge without, {sum(better.diverged.values())} with"
        )
    saved, excess = estimate(worse.merit - better.merit), worse.merit.mean() - 1
    return f"{saved.mean / excess:.0%} ± {(saved.interval[1] - saved.mean) / excess:.0%}"


def study(path: Path, keep: Path | None) -> None:
    scenario, started = load_scenario(path), time.process_time()
    training = Run(fitted := measured(scenario, (0, Draws.PROBE)), 0, StructuredSettings())
    model, seconds = training.model(), time.process_time() - started
    if keep:
        model.save(keep / f"{path.stem}.onnx")

    def run(policy):
        return assess("", policy, scenario, EPISODES, SEED, LENGTH)

    scores = {name: run(training.family.policy(w)) for name, w in training.learned[1].items()}
    untrained, gain, both = scores.values()
    nominal = replace(training, fitted=replace(fitted, plant=replace(fitted.plant, variants=())))
    variants = cut(untrained, run(nominal.family.policy({}))) if fitted.plant.variants else "none"
    chosen = scores[name := model.info.training["chosen"]]
    worst = max(map(np.mean, list(chosen.ratios.values())[1:]), default=None)
    row(
        *(scenario.name, f"{chosen.ratio:.3f}", "none" if worst is None else f"{worst:.3f}"),
        *(variants, cut(gain, untrained), cut(both, gain)),
        *(name, f"{seconds:.0f}"),
    )


def main() -> None:
    args = scenario_options(__doc__, "rigs")
    header(
        *("Rig", "Default", "Worst variant", "Variants", "Tuned gain", "Q-network"),
        *("Exported", "Training (s)"),
    )
    with one_thread():
        for path in args.scenarios:
            study(path, args.keep)


if __name__ == "__main__":
    main()
