"""Cost against the packets sent: a model for each of several prices, beside a thinned superframe.

The costs shown are those of the plant alone, without the price.

python benchmarks/air_time.py [SCENARIO...] [--figure docs/figures/air-time.png]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from study import cut, header, ratio, row

from dira_cli import options
from dira_emulator import Scenario, load_scenario
from dira_protocol import RunError
from dira_trainer import train
from dira_trainer.evidence.report.drawing import BLUE, INK, STYLE, WIDTH
from dira_trainer.simulation.baselines import superframe
from dira_trainer.simulation.model_policy import quickest
from dira_trainer.simulation.scoring import Score, score

RIGS = [
    Path(__file__).with_name("two-way") / f"{n}.toml" for n in ("tank-both-2x1", "poles-both-6x3")
]
PRICES = (0, 1, 3, 10, 30)  # of filling every slot, over the perfect network's cost
SHARES = (1, 0.85, 0.7, 0.6, 0.5, 0.4, 0.3, 0.25, 0.2, 0.15)
EPISODES, STEPS = 32, 1000


def thinned(scenario: Scenario, share: float) -> Score:
    return score(scenario, superframe(scenario, share), episodes=EPISODES, steps=STEPS)


def study(scenario: Scenario, args: argparse.Namespace) -> list[Score]:
    """A row for each price. The superframe in it sends as many packets, on the same draws."""
    M, scores = len(scenario.channels), []
    for price in args.prices:
        packet = price * scenario.plant.perfect_network.cost / M
        priced = replace(scenario, plant=replace(scenario.plant, packet_cost=packet))
        try:
            model = train(priced, settings=dict(args.set))
        except RunError:
            row(scenario.name, f"{packet:.3g}", "–", "no model", "–", "–")
            continue
        if args.keep:
            model.save(args.keep / f"{scenario.name}-price-{price:g}.onnx")
        policy = quickest(model.data, EPISODES * STEPS)
        scores.append(ours := score(scenario, policy, episodes=EPISODES, steps=STEPS))
        frame = thinned(scenario, min(max(ours.packets / M, 1e-6), 1))
        row(
            *(scenario.name, f"{packet:.3g}", f"{ours.packets:.3f}"),
            *(ratio(ours, error=True), ratio(frame, error=True), cut(ours, frame)),
        )
    return scores


def plot(axes: Axes, scenario: Scenario, models: list[Score]) -> None:
    """With 95% intervals. A cross at the top marks runs that diverged."""
    frames = [thinned(scenario, share) for share in SHARES]
    for scores, label, colour in ((frames, "thinned superframe", INK), (models, "model", BLUE)):
        ordered = sorted(scores, key=lambda each: each.packets)
        points = [(s.packets, s.ratio, s.interval[1] - s.ratio) for s in ordered if not s.diverged]
        axes.errorbar(*np.reshape(points, (-1, 3)).T, fmt=".-", color=colour, label=label)
        lost = [s.packets for s in ordered if s.diverged]
        axes.plot(lost, [0.98] * len(lost), "x", color=colour, transform=axes.get_xaxis_transform())
    top = 4 * max((s.ratio for s in models if not s.diverged), default=10)
    axes.set(title=scenario.name, xlabel="packets in a step", yscale="log", ylim=(1, top))
    axes.set_xlim(left=0)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    axes.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    axes.grid()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=Path, default=RIGS)
    parser.add_argument("--prices", type=options.numbers, default=PRICES, help="as in PRICES")
    parser.add_argument("--figure", type=Path, help="a PNG file for the plot")
    parser.add_argument("--keep", type=Path, help="a folder for the models")
    options.add_settings(parser)
    args = parser.parse_args()
    header("Rig", "`packet`", "Packets in a step", "Model", "Thinned superframe", "Cut")
    studies = [(case, study(case, args)) for case in map(load_scenario, args.scenarios)]
    if args.figure:
        with matplotlib.style.context(["default", STYLE]):
            figure = Figure((WIDTH, 3.4))
            for k, (scenario, models) in enumerate(studies, start=1):
                plot(figure.add_subplot(1, len(studies), k), scenario, models)
            figure.axes[0].set_ylabel("cost over the perfect network's")
            figure.axes[0].legend(frameon=False)
            figure.savefig(args.figure, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
