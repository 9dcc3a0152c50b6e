"""Fit a Markov chain to each link of a packet log, and print [[channel]] tables for a scenario."""

import json
import math
import shlex
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from itertools import combinations
from typing import Any

from dira_cli.report import Report, table
from dira_plant.reading.fields import shown
from dira_plant.reading.labels import free_name
from dira_plant.reading.logs.link import Link
from dira_plant.reading.logs.options import KINDS
from dira_plant.reading.packet_log import PacketLog, read_log
from dira_plant.toml_text import comment
from dira_protocol.arrays import Bools, Floats
from dira_trainer.channels.bursts import BurstMatch, match_bursts
from dira_trainer.channels.fit import fit_log

_FEW_LOSSES, _UNLIKELY, _MOST_PAIRED = 30, 0.01, 16
_REPLAY = 'Also evaluate on the log itself: log = "FILE:COLUMN".'


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a table of packets, or the output of ping")
    add = parser.add_argument_group("where the log has several readings").add_argument
    add("--column", help="the one that shows the losses: its name, or its position from 0")
    add(
        "--kind",
        type=str.lower,
        choices=tuple(KINDS),
        help="what it holds: 1 for delivered, 1 for lost, the numbers or the times of the "
        "packets received, or a value that lost packets lack",
    )
    add("--delivered", metavar="STATUS", help="the cell that means delivered; all others are lost")
    add("--by", metavar="COLUMN", help="fit a link for each value of this column; none merges them")
    add("--link", metavar="NAME", help="fit only this link")
    add("--wrap", metavar="N", help="the counter has N values, such as 256; none if it restarts")
    add("--time", metavar="COLUMN", help="the times that settle wraps and outages, or none")
    add = parser.add_argument_group("to count late packets as lost").add_argument
    add("--deadline", metavar="TIME", help="the longest latency that is of use, such as 20ms")
    add("--latency", metavar="COLUMN", help="the column of latencies, if its name does not say so")


def run(args: Namespace) -> Report:
    log = read_log(args.log, vars(args), lambda key, value: f"--{key} {shlex.quote(str(value))}")
    links: dict[str, Bools] = {}
    fits, blocks = [], []
    for link in log.links:
        name, delivered = free_name(link.name, links, "link"), link.delivered
        links[name] = delivered
        channel = fit_log(delivered, name)
        bursts, lost = match_bursts(channel, delivered), int((~delivered).sum())
        fit = {
            "name": name,
            "transition": [_row(row) for row in channel.transition],
            "loss": [_rounded(loss) for loss in channel.loss],
            "column": link.column,
            "kind": link.kind,
            "rows": link.rows,
            "late": link.late,
            "reading": _reading(link, log, args.deadline),
            "packets": len(delivered),
            "lost": lost,
            "bursts": asdict(bursts),
            "notes": _warnings(bursts, lost, len(delivered)),
        }
        fits.append(fit)
        blocks.append(_toml(fit, bursts))
    notes = _shared_losses(links)
    unused = ", ".join(map(shown, log.passed_over))
    closing = [f"Columns not read as links: {unused}."] if unused else []
    text = "\n\n".join([*blocks, *map(comment, closing + notes)])
    data = {"channels": fits, "notes": notes, "by": log.by, "passed_over": log.passed_over}
    return Report(data, text)


def _reading(link: Link, log: PacketLog, deadline: str | None) -> str:
    """What was taken from the file, so that a wrong reading shows."""
    if link.kind == "ping":
        taken = f"Read {link.rows} replies from the output of ping."
    else:
        whose = f" where {', '.join(map(shown, log.by))} is {shown(link.name)}," if log.by else ""
        taken = (
            f"Read {link.rows} rows of column {shown(link.column)}{whose} as {KINDS[link.kind]}."
        )
    late = f"{link.late} came later than {deadline} by {shown(log.latency)}, and count as lost."
    return " ".join([taken, *link.remarks, *([late] if deadline else [])])


def _toml(fit: dict[str, Any], bursts: BurstMatch) -> str:
    states, packets, lost = len(fit["loss"]), fit["packets"], fit["lost"]
    memory = f"{states} states fit best" if states > 1 else "no sign of memory"
    lines = ["[[channel]]", f"name = {json.dumps(fit['name'], ensure_ascii=False)}"]
    if states > 1:
        lines.append(f"transition = {fit['transition']}")
    lines.append(f"loss = {fit['loss'] if states > 1 else fit['loss'][0]}")
    lines.append(comment(fit["reading"]))
    lines.append(
        comment(f"{lost} of {packets} packets were lost ({lost / packets:.1%}); {memory}.")
    )
    if bursts.bins:
        spans = [
            f"{b.shortest}-{b.longest}" if b.longest > b.shortest else str(b.longest)
            for b in bursts.bins
        ]
        rows: list[list[object]] = [
            ["in the log", *(b.log for b in bursts.bins), f"{bursts.log_mean:.2f}"],
            ["fitted", *(f"{b.fitted:.1f}" for b in bursts.bins), f"{bursts.fitted_mean:.2f}"],
        ]
        if states > 1:
            mean = f"{packets / (packets - lost):.2f}"
            rows.append(["without memory", *(f"{b.memoryless:.1f}" for b in bursts.bins), mean])
        lines += [f"#   {line}" for line in table(["bursts of", *spans, "mean"], rows).splitlines()]
        match = f"The fitted and logged distributions are at most {bursts.gap:.1%} apart."
        lines.append(comment(f"{match} The longest burst is {bursts.longest}."))
    return "\n".join([*lines, *map(comment, fit["notes"])])


def _warnings(bursts: BurstMatch, lost: int, packets: int) -> list[str]:
    notes = []
    if lost == packets:
        notes.append("No packet arrived. Check that 1 means delivered in this log.")
    elif lost < _FEW_LOSSES:
        notes.append("With so few losses the fit is rough, and fades can hide. Log for longer.")
    # The Kolmogorov-Smirnov bound at 1%.
    if bursts.gap * math.sqrt(sum(b.log for b in bursts.bins)) > 1.63:
        notes.append(f"That is more than chance: the chain misses a pattern in the log. {_REPLAY}")
    if bursts.longest_chance < _UNLIKELY:
        notes.append(
            "The fit is too hopeful about long fades: it gives one as long as the longest a chance "
            f"under {_UNLIKELY:.0%}. {_REPLAY}"
        )
    return notes


def _shared_losses(links: dict[str, Bools]) -> list[str]:
    """A scenario's chains are independent, so say where the log's links are plainly not."""
    notes = []
    for (first, a), (second, b) in combinations(list(links.items())[:_MOST_PAIRED], 2):
        if len(a) == len(b):
            both, expected = int((~a & ~b).sum()), float((~a).sum() * (~b).mean())
            if both > max(2 * expected, expected + 5 * math.sqrt(expected), 5):
                notes.append(
                    f"{first} and {second} lose the same row {both} times, where independent "
                    f"links would {expected:.0f} times. If a row is one instant, these tables miss "
                    "that; replaying the log keeps it."
                )
    return notes


def _rounded(chance: float) -> float:
    """To three digits of its distance from 0 or 1, so that it never becomes either."""
    return round(float(chance), 2 - math.floor(math.log10(min(chance, 1 - chance) or 1)))


def _row(chances: Floats) -> list[float]:
    """Rounded, and still adding up to 1."""
    row, largest = [_rounded(chance) for chance in chances], int(chances.argmax())
    row[largest] = round(1 - (sum(row) - row[largest]), 13)
    return row
