"""What the studies share: scoring model files on the same draws, and printing a Markdown table."""

import argparse
from pathlib import Path

from dira_emulator import Scenario
from dira_trainer import Model
from dira_trainer.simulation.model_policy import ModelPolicy
from dira_trainer.simulation.scoring import Score, compare, score


def scenario_options(description: str | None, folder: str) -> argparse.Namespace:
    shipped = sorted(Path(__file__).with_name(folder).glob("*.toml"))
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("scenarios", nargs="*", type=Path, default=shipped)
    parser.add_argument("--keep", type=Path, help="a folder for the models")
    return parser.parse_args()


def run(scenario: Scenario, model: Model, episodes: int = 64) -> Score:
    """As `dira evaluate` scores a model, on draws that no training saw."""
    return score(scenario, ModelPolicy(model.data), episodes=episodes)


def ratio(result: Score, error: bool = False) -> str:
    if result.diverged:
        return f"{result.diverged} of {len(result.ratios)} diverge"
    if result.ratio >= 100:
        return f"{result.ratio:.3g}"
    return f"{result.ratio:.4f}" + (f" ± {result.interval[1] - result.ratio:.4f}" if error else "")


def cut(better: Score, worse: Score) -> str:
    """The share of the excess over the perfect network that is saved, with its 95% interval."""
    if better.diverged or worse.diverged:
        return "–"
    saved, excess = compare(worse, better), worse.ratio - 1
    return f"{saved.mean / excess:.1%} ± {(saved.interval[1] - saved.mean) / excess:.1%}"


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: object) -> None:
    print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |", flush=True)
