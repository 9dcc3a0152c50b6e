"""The output of `ping` on Linux, macOS, BusyBox and Windows."""

import re

import numpy as np

from dira_plant.reading.logs.counter import MAX_PACKETS, count_packets
from dira_plant.reading.logs.link import Link
from dira_plant.reading.logs.options import LogOptions
from dira_protocol import InputError
from dira_protocol.arrays import Floats

_START = re.compile(r"PING6?(?:\(.*\) \S+ -->)? ([^\s(]+)|Pinging (\S+)")
_NUMBERED = re.compile(r"\bicmp_[sr]eq[= ](\d{1,9})\b|bytes from .{1,300}\bseq=(\d{1,9})\b")
_WINDOWS = re.compile(r"[=<]\d+ ?ms TTL=|Reply from \S+: |Request timed out")
_ROUND_TRIP = re.compile(r"\w[=<](\d{1,9}(?:[.,]\d+)?) ?ms\b")
_TOTALS = re.compile(r"(\d{1,9}) packets transmitted, (\d{1,9}) (?:packets )?received")
_WRAP = 2**16

_Lines = list[tuple[int, str]]


def is_ping(source: str) -> bool:
    start = source[:20_000]
    return bool(_WINDOWS.search(start) or re.search(r"bytes from .*seq=|^PING6?[ (]", start, re.M))


def read_ping(source: str, options: LogOptions) -> list[Link]:
    """A link for each host. Several runs to one host follow each other."""
    runs: list[tuple[str, _Lines]] = [("ping", [])]
    for k, line in enumerate(source.split("\n"), 1):
        if start := _START.match(line := line[:1000]):
            runs.append((start[1] or start[2], []))
        runs[-1][1].append((k, line))
    windows = _WINDOWS.search(source)
    limit = options.deadline.in_unit("ms") if options.deadline else np.inf
    hosts: dict[str, list[Floats]] = {}
    sent = 0
    for host, lines in runs:
        if len(run := _unnumbered(lines) if windows else _numbered(lines, MAX_PACKETS - sent)):
            hosts.setdefault(host, []).append(run)
            sent += len(run)
    if not hosts:
        raise InputError("is the output of ping, but shows no request; run ping without -q")
    return [_link(host, np.concatenate(its), limit) for host, its in hosts.items()]


def _link(host: str, round_trips: Floats, deadline: float) -> Link:
    """From each request's round trip in milliseconds, or NaN if it had no reply."""
    replies, late = int(np.isfinite(round_trips).sum()), int((round_trips > deadline).sum())
    remarks = ["A ping is lost if its request or its reply is, so one way may lose fewer."]
    return Link(host, round_trips <= deadline, "ping", "ping", replies, late, remarks)


def _numbered(lines: _Lines, room: int) -> Floats:
    """Replies carry their request's number. The totals show what was lost after the last one."""
    replies, unanswered, totals = [], [], None
    for k, line in lines:
        if number := _NUMBERED.search(line):
            if "bytes from" in line and not re.search("unreach|exceeded", line, re.I):
                replies.append((k, int(number[1] or number[2]), _round_trip(line) or 0.0))
            else:
                unanswered.append(int(number[1] or number[2]))
        totals = _TOTALS.search(line) or totals
    at, numbers, round_trips = np.array(replies).reshape(-1, 3).T
    numbers = numbers.astype(np.int64)
    first = min([*numbers[:1].tolist(), *unanswered[:1]], default=0)
    if lines and _START.match(heading := lines[0][1]):
        # BSD and BusyBox count from 0, and Linux from 1.
        first = min(first, 0 if re.search(r"\): \d+ data bytes|^PING6", heading) else 1)
    places = numbers
    if replies:
        wrap = _WRAP if numbers.max() > _WRAP - 1000 else 0
        places = count_packets(numbers, at.astype(np.int64), None, wrap).places
        places = places + max(0, numbers[0] - first - places[0])
    sent = max(int(places.max(initial=-1)), max(unanswered, default=first - 1) - first) + 1
    if totals:
        answered = len(np.unique(places))
        if int(totals[2]) != answered or int(totals[1]) < sent:
            raise InputError(
                f"ping's totals say {totals[0]}, but the lines above them show {answered} "
                "replies; keep all of its output, without -q or -f, or remove the totals"
            )
        sent = int(totals[1])
    if sent > room:
        raise InputError(f"spans over the limit of {MAX_PACKETS:,} packets")
    np.fmin.at(quickest := np.full(sent, np.nan), places, round_trips)
    return quickest


def _unnumbered(lines: _Lines) -> Floats:
    """Windows prints a line for each request, in any language, up to the first empty line."""
    outcomes: list[float | None] = []
    started = False
    for _, line in lines:
        heading = line.rstrip().endswith((":", "data")) and not _WINDOWS.search(line)
        if heading or not line.strip() or line.startswith((" ", "\t", "Control-C", "^C")):
            started = heading and bool(re.search(r"\b\d+ (bytes|octets)", line, re.I))
        elif started := started or bool(_WINDOWS.search(line)):
            outcomes.append(_round_trip(line))
    return np.array(outcomes, dtype=float)


def _round_trip(line: str) -> float | None:
    found = _ROUND_TRIP.search(line)
    return float(found[1].replace(",", ".")) if found else None
