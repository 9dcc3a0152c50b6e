"""Say what a model file is, check it, and time its step on this device."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from typing import Any

from dira_cli import options
from dira_cli.limits import show_limits
from dira_cli.report import Report, table
from dira_protocol import model_file
from dira_protocol.layout import input_names, on_loss_in_words
from dira_runtime import Controller
from dira_runtime.input_limits import with_input_limits
from dira_runtime.timing import Timing, time_steps


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file made by dira train")
    options.add_library(parser)
    options.add(parser, "--seconds SECONDS", options.positive, 1.0, "how long each timing runs")


def run(args: Namespace) -> Report:
    data = model_file.read(args.model)
    controller = Controller(data, args.model, library=args.library)  # loading makes every check
    info, metadata = controller.info, model_file.read_metadata(data, args.model)
    back_to_back = time_steps(controller, args.seconds, paced=False)
    paced = time_steps(controller, args.seconds, paced=True)
    facts = {
        "name": info.name,
        "method": info.method,
        "format": int(metadata[model_file.FORMAT_KEY]),
        "bytes": len(data),
        "checksum": metadata[model_file.CHECKSUM_KEY],
        "examples_reproduced": len(info.examples),
        "layout": asdict(with_input_limits(controller)),
        **{key: getattr(info, key) for key in ("output_min", "output_max", "keep_min", "keep_max")},
        "perfect_network_cost": info.perfect_network_cost,
        "training": info.training,
        "back_to_back": asdict(back_to_back),
        "paced": asdict(paced),
    }
    text = _describe(args.model, facts), _timings(back_to_back, paced, info.layout.period)
    return Report(facts, "\n\n".join(text))


def _describe(path: str, facts: dict[str, Any]) -> str:
    layout = facts["layout"]
    on_loss = on_loss_in_words(layout["hold_steps"], layout["plan_steps"])
    inputs = input_names(layout["actuators"], layout["inputs_per_actuator"])
    measured = layout["outputs"] or layout["states"]
    rows = {
        "file": f"{path}, {facts['bytes']:,} bytes, format {facts['format']}",
        "checksum": facts["checksum"][: model_file.SHORT_CHECKSUM],
        "scenario": facts["name"],
        "method": facts["method"],
        **{k: f"{len(layout[k])}: {_some(layout[k])}" for k in ("states", "actuators", "channels")},
        **{k: f"{len(layout[k])}: {_some(layout[k])}" for k in ("outputs", "tracked") if layout[k]},
        "input limits": _ranges(inputs, layout["input_min"], layout["input_max"]),
        "alarm limits": _ranges(measured, facts["output_min"], facts["output_max"]),
        **_further(facts, inputs),
        "period": f"{layout['period']:g} s",
        "delay": f"{layout['delay']} steps",
        "on loss": f"{on_loss}: {_some(layout['trim'])}",
        "operating point": _some(layout["operating_point"]),
        "perfect-network cost": f"{facts['perfect_network_cost']:.4g}",
        **{
            f"training: {key.replace('saving', 'form of the saving')}": _some([value])
            for key, value in facts["training"].items()
            if isinstance(value, str | int | float)
        },
        "checks": f"checksum right; {facts['examples_reproduced']} examples reproduced",
    }
    width = max(map(len, rows))
    lines = (f"{key:{width}}  {value}" for key, value in rows.items())
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)


def _further(facts: dict[str, Any], inputs: Sequence[str]) -> dict[str, str]:
    """The rows that only a model with rates, kept bounds, measured loads or polls has."""
    layout, rows = facts["layout"], {}
    rates = zip(inputs, layout["input_rate"], strict=False)
    if limited := [f"{name}={rate:g}" for name, rate in rates if rate is not None]:
        rows["input rates, per s"] = _some(limited)
    if facts["keep_min"] or facts["keep_max"]:
        rows["kept within"] = _ranges(layout["outputs"], facts["keep_min"], facts["keep_max"])
    if layout["loads"]:
        rows["measured loads"] = _some(layout["loads"])
    if wireless := [layout["sensors"][s] for s in layout["wireless"]]:
        rows["wireless sensors"] = f"{len(wireless)} of {len(layout['sensors'])}: {_some(wireless)}"
        rows["channels carry"] = _some(layout["carries"])
    return rows


def _some(values: Sequence[object]) -> str:
    words = [f"{value:.7g}" if isinstance(value, float) else str(value) for value in values[:8]]
    return ", ".join(words) + (", …" if values[8:] else "")


def _ranges(
    names: Sequence[str], lows: Sequence[float | None], highs: Sequence[float | None]
) -> str:
    return show_limits(zip_longest(names, lows, highs)) or "none"


def _timings(back_to_back: Timing, paced: Timing, period: float) -> str:
    rows = [
        (label, f"{t.steps:,}", f"{t.p50_us:.1f}", f"{t.p99_us:.1f}", f"{t.worst_us:.1f}")
        for label, t in (
            ("back to back", back_to_back),
            (f"every {paced.pace_s * 1e3:g} ms", paced),
        )
    ]
    share = paced.p99_us * 1e-6 / period
    verdict = ": too slow for real time on this device" if share > 1 else ""
    return (
        table(("step time, µs", "steps", "p50", "p99", "worst"), rows)
        + f"\nThe paced p99 is {share:.2%} of the period{verdict}."
    )
