"""A table's cells as numbers or times. A cell that holds none gives NaN."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from dira_plant.reading.fields import shown
from dira_protocol import InputError
from dira_protocol.arrays import Floats

# Words that say the same under any heading, unlike "yes" or 1.
OUTCOMES = {
    **dict.fromkeys(["ok", "delivered", "received", "success", "ack", "acked"], True),
    **dict.fromkeys(["lost", "dropped", "missed", "timeout", "timed out", "fail", "failed"], False),
    **dict.fromkeys(["nack", "noack", "no_ack", "no ack", "loss", "drop"], False),
}
BOOLEANS = {
    **dict.fromkeys(["true", "yes", "y", "wahr", "vrai"], True),
    **dict.fromkeys(["false", "no", "n", "falsch", "faux"], False),
}
FLAG_WORDS = OUTCOMES | BOOLEANS

NUMERIC = re.compile(r"[+-]?([.,]?\d[\d.,]*(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
TIME_OF_DAY = re.compile(r"(?<![\d:.])(\d\d?):([0-5]\d)(?::(\d\d(?:[.,]\d+)?))?(?![\d:])", re.A)
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.A)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_DAY = 86_400  # seconds


def to_number(cell: str) -> float | None:
    return float(cell) if _NUMBER.fullmatch(cell) else None


def numbers(cells: Sequence[str], separator: str) -> Floats:
    """The cells settle the decimal mark between them. `InputError` if they leave it open."""
    if "_" not in "".join(cells):  # which Python alone takes for a part of a number
        with suppress(ValueError):
            return np.array([cell or "nan" for cell in cells], dtype=float)
    numeric = list(filter(NUMERIC.fullmatch, dict.fromkeys(cells)))
    decimal, group = ",." if _has_decimal_commas(numeric, separator) else ".,"
    values = {}
    for cell in numeric:
        head, mark, tail = cell.partition(decimal)
        if group not in head or _GROUPED[group].fullmatch(head):
            values[cell] = to_number(head.replace(group, "") + "." * len(mark) + tail)
    return np.array(list(map(values.get, cells)), dtype=float)


def _has_decimal_commas(numeric: list[str], separator: str) -> bool:
    # A mark is surely the decimal one in a cell where it cannot be grouping thousands.
    proof = {}
    for cell in numeric:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) == 1 and not _GROUPED[mark].fullmatch(cell):
            proof[mark] = cell
    if len(proof) == 2:
        both = " and ".join(map(shown, proof.values()))
        raise InputError(f"mixes decimal points and commas ({both}); use one of them")
    if proof or not (unsure := [cell for cell in numeric if cell.count(",") == 1]):
        return "," in proof
    if separator != ";":
        raise InputError(
            f"the comma in {shown(unsure[0])} may mark decimals or thousands; "
            "save the numbers with a decimal point and no grouping"
        )
    return True


def seconds(cells: Sequence[str]) -> Floats:
    """Of ISO dates, or else of times of day, which may pass midnight."""
    if np.isfinite(dates := np.array(list(map(_date, cells)))).any():
        return dates
    times = np.array(list(map(_time_of_day, cells)))
    known = np.isfinite(times)
    times[known] = np.unwrap(times[known], period=_DAY)
    return times


def _date(cell: str) -> float:
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _time_of_day(cell: str) -> float:
    parts = TIME_OF_DAY.search(cell)
    if not parts or not (parts[3] or parts.start() > 5):  # with no date, 12:30 may be minutes
        return np.nan
    hours = int(parts[1])
    if half := re.search(r"\b([ap])m\b", cell, re.I):
        hours = hours % 12 + 12 * (half[1].lower() == "p")
    return 3600 * hours + 60 * int(parts[2]) + float((parts[3] or "0").replace(",", "."))
