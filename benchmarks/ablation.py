"""What learning, tracking and stake weighting each bring, beside the textbook schedulers.

python benchmarks/ablation.py SCENARIO...
"""

import argparse
import time
from pathlib import Path

from study import cut, header, ratio, row, run

from dira_emulator import load_scenario
from dira_trainer import baselines, train
from dira_trainer.scoring import score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="+")
    parser.add_argument("--episodes", type=int, default=64)
    parser.add_argument("--keep", type=Path, help="a folder for the default models")
    args = parser.parse_args()
    header(
        *("Scenario", "Round robin", "Greedy", "Untrained", "Default"),
        *("Learning", "Tracking", "Stake weighting", "Training (s)"),
    )
    for path in args.scenarios:
        scenario, started = load_scenario(path), time.perf_counter()
        model = train(scenario)
        seconds = time.perf_counter() - started
        if args.keep:
            model.save(args.keep / f"{Path(path).stem}.onnx")
        textbook = (
            ratio(score(scenario, policy(scenario), episodes=args.episodes))
            for policy in (baselines.round_robin, baselines.greedy)
        )
        default = run(scenario, model, args.episodes)
        untrained, untracked, unweighted = (
            run(scenario, train(scenario, settings={"steps": 0} | off), args.episodes)
            for off in ({}, {"tracking": False}, {"stake_weighting": False})
        )
        row(
            *(scenario.name, *textbook, ratio(untrained), ratio(default, error=True)),
            *(cut(default, untrained), cut(untrained, untracked), cut(untrained, unweighted)),
            f"{seconds:.0f}",
        )


if __name__ == "__main__":
    main()
