"""Train the paper's example of eight actuators on six channels, and run it over real sockets."""

import logging
import tempfile
from argparse import ArgumentParser, Namespace
from pathlib import Path

from dira_cli import options
from dira_cli.report import Report, table
from dira_emulator import emulate, load_scenario
from dira_emulator.examples import example_path
from dira_protocol.files import check_writable
from dira_trainer.methods import train
from dira_trainer.simulation import baselines
from dira_trainer.simulation.scoring import score

log = logging.getLogger(__name__)

_EXAMPLE, _STEPS = "paper-8x6", 5000


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="MODEL", help="keep the model, in this file")
    parser.add_argument("--seed", metavar="S", type=options.whole, default=0)


def run(args: Namespace) -> Report:
    if args.output is not None:
        check_writable(args.output)
    path = example_path(_EXAMPLE)
    scenario = load_scenario(path)
    N, M = scenario.plant.actuators, len(scenario.channels)
    log.info("Training a controller for %d actuators on %d lossy channels.", N, M)
    model = train(scenario, seed=args.seed, progress=True)
    log.info("Running it for %d steps over ZeroMQ, against plant and actuator processes.", _STEPS)
    with tempfile.TemporaryDirectory() as folder:
        file = args.output or Path(folder, "model.onnx")
        model.save(file)
        result = emulate(path, file, steps=_STEPS, seed=args.seed)
    # One episode with that seed has the emulators' very noise and fades.
    perfect, agent = (
        score(case, policy, episodes=1, steps=_STEPS, warm_up=0, seed=args.seed).mean_cost
        for case, policy in (
            baselines.perfect_network(scenario.plant),
            (scenario, baselines.random_agent(scenario, args.seed)),
        )
    )
    costs = {
        "perfect network": perfect,
        "DIRA over ZeroMQ": result.mean_cost,
        "Random Agent": agent,
    }
    rows = [(name, f"{cost:.3f}", f"{cost / perfect:.3f}") for name, cost in costs.items()]
    data = {
        "steps": result.steps,
        "acks": result.acks,
        "mean_cost": result.mean_cost,
        "perfect_network_cost": perfect,
        "random_agent_cost": agent,
    }
    text = table(("On the same noise", "Mean cost", "Ratio"), rows)
    return Report(
        data, f"{text}\n\n{result.steps} steps, {result.acks} ACKs.", int(result.diverged)
    )
