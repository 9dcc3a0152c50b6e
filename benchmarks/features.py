"""Whether telling the trainer about limits, hold, delay and reach pays, on plants that have them.

python benchmarks/features.py [FEATURE...]
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from study import cut, header, ratio, row, run

from dira_emulator import Scenario, load_scenario
from dira_emulator.examples import example_path
from dira_plant.family import paper_family
from dira_protocol import RunError
from dira_trainer import train


def changed(scenario: Scenario, **plant: object) -> Scenario:
    return replace(scenario, plant=replace(scenario.plant, **plant))


def cases() -> Iterator[tuple[str, str, Scenario, Scenario]]:
    """The feature, a description, the true scenario, and the same without the feature."""
    network = load_scenario(example_path("power-network"))
    quadrotor = load_scenario(example_path("crazyflie"))
    reactor = load_scenario(example_path("batch-reactor"))

    limit = np.array([0.001, 0.01, 0.001, 0.01])
    true = changed(network, input_min=-limit, input_max=limit)
    yield (
        "limits",
        "power network, areas 1 and 3 within ±0.001, 2 and 4 within ±0.01",
        true,
        network,
    )
    trim, free = quadrotor.plant.trim, np.full(4, np.inf)
    true = changed(quadrotor, input_min=trim - 0.002, input_max=trim + 0.002)
    unlimited = changed(quadrotor, input_min=-free, input_max=free)
    yield "limits", "Crazyflie, thrust within ±0.002 of hover", true, unlimited

    yield "hold", "Crazyflie, for 10 steps", changed(quadrotor, hold_steps=10), quadrotor
    yield "hold", "batch reactor, for 10 steps", changed(reactor, hold_steps=10), reactor
    yield "delay", "Crazyflie, 1 step", changed(quadrotor, delay=1), quadrotor
    yield "delay", "batch reactor, 2 steps", changed(reactor, delay=2), reactor

    # Without the feature, the trainer sees each channel at its mean over the actuators.
    even = paper_family(8, 4)
    reach = np.random.default_rng(0).choice([1.0, 0.4], (4, 8))
    pairs = list(zip(even.channels, reach, strict=True))
    true = replace(even, channels=tuple(replace(c, reach=r) for c, r in pairs))
    mean = tuple(replace(c, loss=1 - (1 - c.loss) * r.mean()) for c, r in pairs)
    yield "reach", "paper family 8×4, half of the links at 0.4", true, replace(even, channels=mean)


def main() -> None:
    header(
        "Feature",
        "Plant",
        "Trained without",
        "Untrained, with",
        "Trained with",
        "Feature",
        "Learning",
    )
    for feature, description, true, plain in cases():
        if sys.argv[1:] and feature not in sys.argv[1:]:
            continue
        try:
            models = train(plain), train(true, settings={"steps": 0}), train(true)
        except RunError as error:
            row(feature, description, error)
            continue
        without, untrained, aware = (run(true, model) for model in models)
        row(
            *(feature, description, ratio(without), ratio(untrained), ratio(aware, error=True)),
            *(cut(aware, without), cut(aware, untrained)),
        )


if __name__ == "__main__":
    main()
