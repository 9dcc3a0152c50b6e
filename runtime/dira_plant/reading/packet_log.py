"""Packet logs: whether each packet of each link was delivered.

A log is read unasked only if it has one reading. Otherwise the refusal lists the readings, each
with the options that pick it.
"""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dira_plant.reading import text
from dira_plant.reading.fields import at, choose, shown
from dira_plant.reading.logs import candidates, senders
from dira_plant.reading.logs.clock import time_column
from dira_plant.reading.logs.columns import LATENCY, Column, columns_of, find
from dira_plant.reading.logs.counter import MAX_PACKETS
from dira_plant.reading.logs.link import POLARITIES, Link, read_link, require_numbers
from dira_plant.reading.logs.messages import table_of_messages
from dira_plant.reading.logs.options import AmbiguousLog, LogOptions, Spelling, is_none
from dira_plant.reading.logs.ping import is_ping, read_ping
from dira_protocol import InputError
from dira_protocol.arrays import Bools
from dira_protocol.files import StrPath

_MAX_IN_ALL = 10 * MAX_PACKETS  # packets of all the links together
_COLOURS = re.compile(r"\x1b\[[\d;]*m")  # as a terminal's capture has them

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PacketLog:
    links: list[Link]
    by: list[str]  # the columns that tell the links apart
    latency: str | None  # the column that says which packets came in time
    passed_over: list[str]  # the columns that show no link's losses


def read_packet_log(
    path: StrPath,
    column: str | None = None,
    kind: str | None = None,
    *,
    delivered: str | None = None,
    by: str | None = None,
    link: str | None = None,
    wrap: int | str | None = None,
    time: str | None = None,
    latency: str | None = None,
    deadline: float | str | None = None,
) -> dict[str, Bools]:
    """Whether each packet was delivered, for each link of a log, or for the one in `column`.

    The options are those of `dira fit`, and are needed only where a log has several readings.
    A column is a name or a position from 0. A repeated or reordered packet counts once.
    """
    options = {"column": column, "kind": kind, "delivered": delivered, "by": by, "link": link}
    timing = {"wrap": wrap, "time": time, "latency": latency, "deadline": deadline}
    log = read_log(path, options | timing, lambda key, value: f"{key}={value!r}")
    return {link.name: link.delivered for link in log.links}


def read_log(path: StrPath, given: Mapping[str, object], spell: Spelling) -> PacketLog:
    """The links, and how they were read. `given` has the fields of `LogOptions`."""
    options = LogOptions.checked(given)
    source = _COLOURS.sub("", text.plain(text.read_text(Path(path))))
    with at(path), _spelled(spell):
        text.check_length(source)
        if is_ping(source):
            log = PacketLog(read_ping(source, options), [], "time", [])
        else:
            log = _read_table(_table(source, options), options, spell)
            _refuse_inverted(source, log.links, options)
        links = {link.name: link for link in log.links}
        if options.link is not None:
            links = {(name := choose(options.link, links, "link")): links[name]}
    for link in links.values():
        if link.delivered.mean() < 0.5 and link.kind != "ping" and not link.late:
            logger.warning(
                "%s: column %s reads as %.0f%% lost; check that 1 means delivered, or that it "
                "holds sequence numbers and not times",
                *(path, shown(link.column), 100 * (1 - link.delivered.mean())),
            )
    return PacketLog(list(links.values()), log.by, log.latency, log.passed_over)


@contextmanager
def _spelled(spell: Spelling) -> Iterator[None]:
    try:
        yield
    except AmbiguousLog as doubt:
        raise doubt.explained(spell) from None


def _table(source: str, options: LogOptions) -> text.Table:
    try:
        table = text.parse_table(source, width=2)  # no flag or counter has a decimal comma
    except InputError:
        if messages := table_of_messages(source):
            return messages
        raise
    by_position = (options.column or "").removeprefix("link").isdigit()
    numeric = any(text.to_number(cell) is not None for cell in table.rows[-1])
    worded = table.header is None and (table.separator == " " or not numeric)
    if worded and not by_position and not _has_outcomes(table):
        return table_of_messages(source) or table
    return table


def _has_outcomes(table: text.Table) -> bool:
    """Whether one column says "ok" or "lost" in every row, as in "Packet 7: lost"."""
    columns = ({cell.casefold() for cell in cells} for cells in zip(*table.rows, strict=True))
    return any(len(words) > 1 and words <= text.FLAG_WORDS.keys() for words in columns)


def _read_table(table: text.Table, options: LogOptions, spell: Spelling) -> PacketLog:
    columns, keys, names = columns_of(table), list[Column](), [""]
    if options.by is None:
        senders.refuse_mixed(columns, find(columns, options.column) if options.column else None)
    elif not is_none(options.by):
        columns, keys, names = senders.group(columns, options.by)
    chosen = _chosen(columns, keys, options)
    if len(table.rows) == 1 and len(chosen) > 1:
        raise InputError("has only one row; put each packet on a line of its own")
    _refuse_unseen_losses(table, chosen, options)
    time = time_column(columns, options.time)
    latency = _latency(columns, chosen, options)

    links: list[Link] = []
    for sender, name in enumerate(names):
        if keys and len(chosen) == 1 and options.link in names and name != options.link:
            continue  # a fault in another link's rows need not stop this one
        rows = np.flatnonzero(columns[0].senders == sender)
        its_time, its_latency = (c and c.take(rows) if keys else c for c in (time, latency))
        for column, kind in chosen:
            place = f"column {shown(column.name)}" + (f" of {shown(name)}" if keys else "")
            title = name if keys and len(chosen) == 1 else f"{name} {column.name}".strip()
            with at(place), _spelled(spell):
                own = column.take(rows) if keys else column
                links.append(read_link(title, own, kind, its_time, its_latency, options))
        if sum(len(link.delivered) for link in links) > _MAX_IN_ALL:
            raise InputError(f"its links span over the limit of {_MAX_IN_ALL:,} packets")

    used = [*keys, latency, *(column for column, _ in chosen)]
    unused = [c for c in columns if c not in used]
    if options.column is not None or options.kind is not None:
        _warn_of_other_losses(links, unused)
    by = [key.name for key in keys]
    return PacketLog(links, by, latency.name if latency else None, [c.name for c in unused])


def _chosen(
    columns: list[Column], keys: list[Column], options: LogOptions
) -> list[tuple[Column, str]]:
    kind = options.kind or ("flags" if options.delivered is not None else None)
    if options.column is not None:
        column = find(columns, options.column)
        return [(column, kind or candidates.kind_of(column))]
    rest = [c for c in columns if c not in keys]
    if options.latency is not None or options.deadline:
        # The latency marks rows as lost. A counter only has to add the packets without a row.
        found = candidates.survey(rest)
        if kind is None and not found.counters and not found.flags and not found.statuses:
            return [(_latency_column(columns, options), "value")]
        rest = [c for c in rest if c is not _latency_column(columns, options)] or rest
    return candidates.choose_links(rest, kind)


def _latency(
    columns: list[Column], chosen: list[tuple[Column, str]], options: LogOptions
) -> Column | None:
    if options.latency is None and not options.deadline:
        return None
    if len(chosen) > 1:
        raise AmbiguousLog(
            "has several links, and a latency belongs to one",
            [(f"the link {shown(c.name)}", {"column": c.name}) for c, _ in chosen],
        )
    [(column, kind)] = chosen
    latency = column if kind == "value" and not options.latency else None
    latency = latency or _latency_column(columns, options)
    with at(f"column {shown(latency.name)}"):
        require_numbers(latency)
    return latency


def _latency_column(columns: list[Column], options: LogOptions) -> Column:
    if options.latency is not None:
        return find(columns, options.latency)
    named = [c for c in columns if c.named(LATENCY)]
    if len(named) == 1:
        return named[0]
    raise AmbiguousLog(
        "a deadline needs one column of latencies",
        [(f"they are in {shown(c.name)}", {"latency": c.name}) for c in named or columns],
    )


def _refuse_unseen_losses(
    table: text.Table, chosen: list[tuple[Column, str]], options: LogOptions
) -> None:
    """A table leaves out empty rows and columns, which is where these logs show their losses."""
    column, kind = chosen[0]
    if kind == "value" and len(table.rows[0]) == 1:
        if (skips := np.diff(table.lines) > 1).any():
            line = table.lines[int(skips.argmax())] + 1
            raise InputError(f'line {line} has no value; write "lost" there, or remove the line')
        if column.measured.all() and not (options.kind or options.column or options.deadline):
            raise AmbiguousLog(
                "has a latency in every row, so it may leave out the packets that were lost",
                [("it has a row for each packet sent", {"kind": "value"})],
            )
    empty = [name for name in table.unfilled if LATENCY.search(name.lower().replace("_", " "))]
    if empty and options.column is None and kind == "sequence" and not column.has_gaps:
        raise AmbiguousLog(
            f"the column {shown(empty[0])} is empty, as if no packet had arrived",
            [(f"every row of {shown(column.name)} is a packet received", {"column": column.name})],
        )


def _refuse_inverted(source: str, links: list[Link], options: LogOptions) -> None:
    """A comment may be all that says what 1 means."""
    doubtful = any(link.kind == "flags" and link.delivered.mean() < 0.5 for link in links)
    said = re.search(r"(?im)^[#%/].*(\b1 ?(=|:|is|means|for|if) ?)(lost|loss|drop)", source[:5000])
    if doubtful and said and options.kind is None:
        raise AmbiguousLog("by a comment, 1 may mean lost", POLARITIES)


def _warn_of_other_losses(links: list[Link], unused: list[Column]) -> None:
    """A column that was asked for is read as asked, even where another tells more."""
    found = candidates.survey(unused)
    if links[0].kind == "sequence":
        perfect = all(link.delivered.all() for link in links)
        rivals = found.marks + found.suspects if perfect else found.outcomes
    else:
        rivals = [c for c in found.counters if c.counts_by_one]
    if rivals:
        logger.warning(
            "column %s may show losses that %s does not, and they are not counted",
            *(shown(rivals[0].name), shown(links[0].column)),
        )
