"""Packet logs: whether each packet of each link was delivered.

A log is read unasked only if it has one reading. Otherwise the refusal lists the readings, each
with the options that pick it.
"""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dira_plant.reading import text
from dira_plant.reading.cells import FLAG_WORDS, to_number
from dira_plant.reading.fields import at, choose, shown
from dira_plant.reading.logs import readings, senders
from dira_plant.reading.logs.columns import Column, Holds, columns_of, find, holding
from dira_plant.reading.logs.counter import MAX_PACKETS
from dira_plant.reading.logs.link import Link, polarity, read_link, require_numbers
from dira_plant.reading.logs.messages import table_of_messages
from dira_plant.reading.logs.options import AmbiguousLog, LogOptions, Spelling, is_none
from dira_plant.reading.logs.ping import is_ping, read_ping
from dira_plant.reading.table import Table, parse_table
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
    try:
        with at(path):
            text.check_length(source)
            if is_ping(source):
                log = PacketLog(read_ping(source, options), [], "time", [])
            else:
                log = _read_table(_table(source, options), options)
            if options.link is None:
                return log
            links = {link.name: link for link in log.links}
            return replace(log, links=[links[choose(options.link, links, "link")]])
    except AmbiguousLog as refusal:
        raise refusal.explained(spell) from None


def _table(source: str, options: LogOptions) -> Table:
    try:
        table = parse_table(source, width=2)  # no flag or counter has a decimal comma
    except InputError:
        if messages := table_of_messages(source):
            return messages
        raise
    by_position = (options.column or "").removeprefix("link").isdigit()
    numeric = any(to_number(cells[-1]) is not None for cells in table.columns)
    worded = table.header is None and (table.separator == " " or not numeric)
    if worded and not by_position and not _has_outcomes(table):
        return table_of_messages(source) or table
    return table


def _has_outcomes(table: Table) -> bool:
    """Whether one column says "ok" or "lost" in every row, as in "Packet 7: lost"."""
    columns = ({cell.casefold() for cell in cells} for cells in table.columns)
    return any(len(words) > 1 and words <= FLAG_WORDS.keys() for words in columns)


def _read_table(table: Table, options: LogOptions) -> PacketLog:
    columns, keys, names = columns_of(table), list[Column](), [""]
    if options.by is not None and not is_none(options.by):
        columns, keys, names = senders.group(columns, options.by)
    if options.column is None and options.kind is None:
        readings.refuse_rates(columns)
    if options.by is None:
        senders.refuse_mixed(columns, find(columns, options.column) if options.column else None)
    latency = _latency(columns, options)
    rest = [c for c in columns if c not in keys]
    chosen = _chosen(columns, rest, latency, options, table.empty)
    if len(table.lines) == 1 and len(chosen) > 1:
        raise InputError("has only one row; put each packet on a line of its own")
    if latency and len(chosen) > 1:
        raise AmbiguousLog(
            "has several links, and a latency belongs to one",
            [(f"the link {shown(c.name)}", {"column": c.name}) for c in chosen],
        )
    flags = [c for c in holding(rest, Holds.FLAGS) if c.shows_loss]
    for column, kind in chosen.items():
        with at(f"column {shown(column.name)}"):
            if kind in ("flags", "lost"):
                chosen[column] = polarity(column, flags, options)
            elif kind == "value" and len(columns) == 1:
                _refuse_unseen_losses(column, options)
    time = _time(columns, options.time)

    links: list[Link] = []
    for sender, name in enumerate(names):
        if keys and len(chosen) == 1 and options.link in names and name != options.link:
            continue  # a fault in another link's rows need not stop this one
        rows = np.flatnonzero(columns[0].senders == sender)
        its_time, its_latency = (c and c.take(rows) if keys else c for c in (time, latency))
        for column, kind in chosen.items():
            place = f"column {shown(column.name)}" + (f" of {shown(name)}" if keys else "")
            title = name if keys and len(chosen) == 1 else f"{name} {column.name}".strip()
            with at(place):
                own = column.take(rows) if keys else column
                links.append(read_link(title, own, kind, its_time, its_latency, options))
        if sum(len(link.delivered) for link in links) > _MAX_IN_ALL:
            raise InputError(f"its links span over the limit of {_MAX_IN_ALL:,} packets")

    unused = [c for c in rest if c not in chosen and c is not latency]
    if options.column is not None or options.kind is not None:
        _warn_of_other_losses(links, unused)
    by = [key.name for key in keys]
    return PacketLog(links, by, latency.name if latency else None, [c.name for c in unused])


def _chosen(
    columns: list[Column],
    rest: list[Column],
    latency: Column | None,
    options: LogOptions,
    empty: tuple[str, ...],
) -> dict[Column, str]:
    """Each link's column, and its kind. `rest` leaves out the columns that name the links."""
    kind = options.kind or ("flags" if options.delivered is not None else None)
    rest = [c for c in rest if c is not latency]
    marked = kind != "value" and any(c.shows_loss or c.holds is Holds.FLAGS for c in rest)
    if options.column is not None:
        links = [find(columns, options.column)]
    elif latency and not marked:
        return {latency: "value"}
    else:
        links = readings.choose_links(rest, kind, empty)
    return {column: kind or readings.kind_of(column) for column in links}


def _time(columns: list[Column], wanted: str | None) -> Column | None:
    """The one that is asked for, or else the finest."""
    if wanted is not None:
        return None if is_none(wanted) else find(columns, wanted)
    return max(holding(columns, Holds.TIMES), key=lambda c: len(c.distinct), default=None)


def _latency(columns: list[Column], options: LogOptions) -> Column | None:
    if options.latency is None and not options.deadline:
        return None
    found = holding(columns, Holds.LATENCIES)
    if options.latency is not None:
        found = [find(columns, options.latency)]
    elif options.column is not None:
        asked = find(columns, options.column)
        found = [asked] if (options.kind or readings.kind_of(asked)) == "value" else found
    elif options.kind == "value" and len(columns) == 1:
        found = columns
    if len(found) != 1:
        raise AmbiguousLog(
            "a deadline needs one column of latencies",
            [(f"they are in {shown(c.name)}", {"latency": c.name}) for c in found or columns],
        )
    with at(f"column {shown(found[0].name)}"):
        require_numbers(found[0])
    return found[0]


def _refuse_unseen_losses(values: Column, options: LogOptions) -> None:
    """A table leaves out empty rows, which is where a lone column of values shows its losses."""
    if (skips := np.diff(values.lines) > 1).any():
        line = values.lines[int(skips.argmax())] + 1
        raise InputError(f'line {line} has no value; write "lost" there, or remove the line')
    if values.measured.all() and not (options.kind or options.column or options.deadline):
        raise AmbiguousLog(
            "has a latency in every row, so it may leave out the packets that were lost",
            [("it has a row for each packet sent", {"kind": "value"})],
        )


def _warn_of_other_losses(links: list[Link], unused: list[Column]) -> None:
    """A column that was asked for is read as asked, even where another tells more."""
    if links[0].kind not in ("sequence", "times"):
        rivals = [c for c in unused if c.skips_rows or (c.holds is Holds.COUNTER and c.shows_loss)]
    elif all(link.delivered.all() for link in links):
        rivals = [c for c in unused if c.shows_loss or c.may_hide_loss]
    else:
        rivals = [c for c in holding(unused, Holds.FLAGS, Holds.STATUSES) if c.shows_loss]
    if rivals:
        logger.warning(
            "column %s may show losses that %s does not, and they are not counted",
            *(shown(rivals[0].name), shown(links[0].column)),
        )
