"""Improve the model of a runtime in learning mode, until SIGTERM or Ctrl-C.

Only the plant and the cost are read from SCENARIO. MODEL is the workstation's copy of the model:
it says which loop to expect. Training goes on from whichever model the runtime has in service.
"""

import logging
import signal
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

from dira_cli import network_options, options
from dira_cli.report import Report
from dira_emulator import load_plant
from dira_protocol import InputError, LearnerClient
from dira_protocol.files import check_writable
from dira_protocol.transport.link import JOIN_TIMEOUT
from dira_runtime import Controller
from dira_trainer.live.loop import rounds
from dira_trainer.structured import StructuredSettings
from dira_trainer.training.settings import make_settings

log = logging.getLogger(__name__)


def add_arguments(parser: ArgumentParser) -> None:
    add, option = parser.add_argument, partial(options.add, parser)
    add("scenario", metavar="SCENARIO", help="a scenario file; its channels' losses are not read")
    add("model", metavar="MODEL", help="the model that the runtime was started with")
    add("-o", "--output", metavar="FILE", help="also save each model that is swapped in, here")
    add("--rounds", metavar="R", type=options.count, help="stop after this many")
    option("--every K", options.count, 5000, "new steps that a round waits for")
    option(
        "--window K",
        options.count,
        30_000,
        "the most recent steps, to which the channels are fitted",
    )
    option("--seed S", options.whole, 0, "")
    options.add_settings(parser)
    network_options.add_connect(parser, JOIN_TIMEOUT)


def run(args: Namespace) -> Report:
    settings = make_settings(StructuredSettings, dict(args.set))
    plant, layout = load_plant(args.scenario), Controller.load(args.model).info.layout
    given = plant.layout(layout.channels, layout.carries)
    if difference := layout.mismatch(given, ("the model", "the scenario")):
        raise InputError(f"{args.model}: does not fit {args.scenario}: {difference}")
    if args.output is not None:
        check_writable(args.output)
    done: list[dict[str, Any]] = []
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with LearnerClient(
        args.connect, keys=network_options.keys(args), timeout=args.timeout
    ) as client:
        if difference := layout.mismatch(client.layout, ("the model", "the loop")):
            raise InputError(f"{args.model}: is not for the loop at {args.connect}: {difference}")
        log.info("learning from %s", args.connect)
        results = rounds(
            client, plant, every=args.every, window=args.window, seed=args.seed, settings=settings
        )
        with suppress(KeyboardInterrupt):
            for result in islice(results, args.rounds):
                done.append({key: value for key, value in vars(result).items() if key != "model"})
                log.info(
                    "round %d, on %d steps: %s\n  delivery: %s\n"
                    "  cost over the perfect network's: %.4f measured; "
                    "simulated, %.4f in service and %.4f learned",
                    len(done),
                    result.steps,
                    "kept the model in service" if result.outcome == "kept" else result.outcome,
                    ", ".join(f"{name} {rate:.3f}" for name, rate in result.delivery.items()),
                    result.measured,
                    result.incumbent,
                    result.candidate,
                )
                if result.contradicted:
                    log.warning("%d packets arrived whose ACKs did not", result.contradicted)
                if result.model is not None and args.output is not None:
                    result.model.save(args.output)
    swaps = sum(result["outcome"] == "swapped" for result in done)
    return Report({"rounds": done, "swaps": swaps}, f"Rounds: {len(done)}. Swaps: {swaps}.")
