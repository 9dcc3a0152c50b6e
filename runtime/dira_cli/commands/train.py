"""Learn a controller for a scenario, and export it as one ONNX file.

An interrupted run leaves MODEL.checkpoint, and the same command resumes from it.
"""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

from dira_cli import options
from dira_cli.report import Report, table
from dira_emulator import load_scenario
from dira_protocol import RunError
from dira_protocol.files import check_writable
from dira_trainer.methods import train
from dira_trainer.simulation.tracking_cost import hold_advice
from dira_trainer.stabilisability.verdict import disprove_scenario


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a scenario file")
    parser.add_argument("-o", "--output", metavar="MODEL", required=True, help="the file to write")
    parser.add_argument("--method", choices=("structured", "paper"), default="structured")
    parser.add_argument("--seed", metavar="S", type=options.whole, default=0)
    options.add_settings(parser)


def run(args: Namespace) -> Report:
    started = time.monotonic()
    scenario, output = load_scenario(args.scenario), Path(args.output)
    check_writable(output, inputs=[args.scenario])
    if proof := disprove_scenario(scenario):  # the learner itself never reads the channels' tables
        raise RunError(f"no stabilising policy exists, so no model was written. {proof.argument}")
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    try:
        model = train(
            scenario,
            args.method,
            args.seed,
            settings=dict(args.set),
            checkpoint=checkpoint,
            progress=True,
        )
    except KeyboardInterrupt:
        hint = f"; the same command resumes from {checkpoint}" if checkpoint.exists() else ""
        raise KeyboardInterrupt(f"interrupted{hint}") from None
    except RunError:
        checkpoint.unlink(missing_ok=True)  # the run is over, and it would block the next attempt
        raise
    model.save(output)
    checkpoint.unlink(missing_ok=True)

    training, seconds = model.info.training, time.monotonic() - started
    summary = {key: training.get(key) for key in ("ratio", "chosen", "candidates")}
    data = {"model": str(output), "method": args.method, "seed": args.seed, "seconds": seconds}
    variants = list(training.get("variants", {}))
    rows = [
        [c["name"], *map(_ratio, [c["ratio"], *c["variants"].values()])]
        for c in summary["candidates"] or []
    ]
    lines = [table(("candidate", "cost / perfect network", *variants), rows), ""] if rows else []
    outcome = f"{summary['chosen']}, at {summary['ratio']:.4g} times the perfect network's cost"
    outcome += ", with the packets' price" * bool(scenario.plant.packet_cost)
    lines += hold_advice(scenario)
    lines.append(f"Wrote {output} after {seconds:.0f} s: {outcome}.")
    return Report(data | summary, "\n".join(lines))


def _ratio(value: float | None) -> str:
    return "diverged" if value is None else f"{value:.4f}"
