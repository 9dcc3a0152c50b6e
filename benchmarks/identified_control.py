"""Controllers trained on identified scenarios, each on the true plant beside one trained on that.

    python benchmarks/identified_control.py [--seeds 0 50] [--quick]

The plants and their logs are those of benchmarks/identification.py. The scenario is as
`dira identify` writes it, with a channel for each two inputs that loses 10% in runs of 2. The true
one differs only in the plant's own keys. Both are trained with `steps=0`, and meet the same draws.
A cost is that of `[cost]`, for the outputs without their sensors' noise, around the controller's
own trim and outputs' point. So an error in those counts too.
"""

import argparse
import importlib
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
from identification_plants import draw
from study import header, row

from dira_emulator import Simulator, make_scenario
from dira_protocol import InputError, RunError
from dira_runtime import Controller
from dira_trainer import train
from dira_trainer.identification.procedure import identify
from dira_trainer.identification.scenario_text import scenario_text

ROWS = 1500
SETTLING, SCORED = 300, 1500  # steps
HELD = 10  # a loop that costs this many times the other's does not count as held


def scenarios(rig, run, model):
    """The identified one, the true one, and the weights."""
    tables = tomllib.loads(scenario_text(model, run, [])[0])
    channels = [{"loss": 0.1, "burst": 2}] * ((len(rig.trim) + 1) // 2)
    keys = tables["plant"] | tables["cost"] | {"channels": channels}
    truth = {key: getattr(rig, key) for key in ("A", "B", "C", "delay", "trim", "noise")}
    truth |= {"measurement_noise": rig.measurement_noise, "output_point": rig.point}
    identified = make_scenario(**keys, variants=tables.get("variant"))
    return identified, make_scenario(**keys | truth), tables["cost"]


def cost(file, scenario, truth, weights):
    """The true plant's actuators fall to the controller's trim, as they would on a rig."""
    controller, plant, true = Controller(file), scenario.plant, truth.plant
    true = replace(true, trim=plant.trim, loads=(true.B @ (plant.trim - true.trim))[:, None])
    simulator, costs = Simulator(replace(truth, plant=true), seed=1), []
    simulator.actuated.loads[:] = 1
    for _ in range(SETTLING + SCORED):
        if not np.abs(simulator.outputs).max() < 1e12:
            return np.inf
        decision = controller.step(simulator.outputs[0])
        simulator.advance(decision.schedule[None], decision.plan[None])
        y = simulator.actuated.exact_outputs[0] - plant.sensors.point
        u = simulator.actuated.applied[0] - plant.trim
        costs.append(y**2 @ weights["outputs"] + u**2 @ weights["R"])
    return np.mean(costs[SETTLING:])


def trained(scenario):
    return train(scenario, settings={"steps": 0}).data


def untrained(scenario):
    """The look-ahead that training starts from, without its trials: several times as quick."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    return importlib.import_module("structured_policies").untrained_model(scenario)


def cost_ratio(rig, run, model, make):
    identified, truth, weights = scenarios(rig, run, model)
    ours, theirs = (cost(make(each), each, truth, weights) for each in (identified, truth))
    return ours / theirs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 50], help="from, and up to")
    parser.add_argument("--quick", action="store_true", help=untrained.__doc__)
    options, ratios = parser.parse_args(), []
    make = untrained if options.quick else trained
    header("Seed", "Largest pole", "Order", "Found", "Delay", "Found", "Cost over the true model's")
    for seed in range(*options.seeds):
        rng = np.random.default_rng(seed)
        rig = draw(rng, closed=seed % 2)
        run, radius = rig.log(rng, ROWS), np.abs(np.linalg.eigvals(rig.A)).max()
        try:
            ratios.append(cost_ratio(rig, run, model := identify(run), make))
        except (InputError, RunError) as error:
            ratios.append(np.inf)
            row(seed, f"{radius:.3f}", len(rig.A), "", rig.delay, "", error)
        else:
            found = len(rig.A), len(model.A), rig.delay, model.delay
            row(seed, f"{radius:.3f}", *found, f"{ratios[-1]:.3f}")
    held = sum(ratio < HELD for ratio in ratios)
    print(f"\n{held} of {len(ratios)} held, at a median of {np.median(ratios):.3f}")
