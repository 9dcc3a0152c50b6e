"""A table's cells as numbers or times. A cell that holds none gives NaN."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime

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
DAY = 86_400  # seconds
_EPOCH = datetime(1970, 1, 1)
_FIRST = 20  # cells in which a decimal comma is looked for, before the slow way


def to_number(cell: str) -> float | None:
    return float(cell) if _NUMBER.fullmatch(cell) else None


def numbers(cells: Sequence[str], separator: str) -> Floats:
    """The cells settle the decimal mark between them. `InputError` if they leave it open."""
    joined = "\n".join(cells)
    if "_" not in joined:  # which Python alone takes for a part of a number
        commas = "." not in joined and "," in decimal_marks(cells[:_FIRST])
        plain = joined.replace(",", ".").split("\n") if commas else cells
        with suppress(ValueError):
            return np.fromiter(map(float, plain), float, len(plain))
        if commas or "," not in joined:  # then all that is left is to pass over the words
            return np.array(list(map(_float, plain)))
    numeric = list(filter(NUMERIC.fullmatch, dict.fromkeys(cells)))
    decimal, group = ",." if _has_decimal_commas(numeric, separator) else ".,"
    values = {}
    for cell in numeric:
        head, mark, tail = cell.partition(decimal)
        if group not in head or _GROUPED[group].fullmatch(head):
            values[cell] = to_number(head.replace(group, "") + "." * len(mark) + tail)
    return np.array(list(map(values.get, cells)), dtype=float)


def _float(cell: str) -> float:
    try:
        return float(cell or "nan")
    except ValueError:
        return np.nan


def decimal_marks(cells: Iterable[str]) -> dict[str, str]:
    """Each mark that is surely the decimal one, with a cell where it cannot group thousands."""
    proof = {}
    for cell in filter(NUMERIC.fullmatch, cells):
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if cell.count(mark) == 1 and not _GROUPED[mark].fullmatch(cell):
            proof[mark] = cell
    return proof


def _has_decimal_commas(numeric: list[str], separator: str) -> bool:
    if len(proof := decimal_marks(numeric)) == 2:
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
    if np.isfinite(dates := np.array(list(map(iso_date, cells)))).any():
        return dates
    times = np.array(list(map(time_of_day, cells)))
    known = np.isfinite(times)
    times[known] = np.unwrap(times[known], period=DAY)
    return times


def iso_date(cell: str) -> float:
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return np.nan
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


def time_of_day(cell: str) -> float:
    parts = TIME_OF_DAY.search(cell)
    if not parts or not (parts[3] or parts.start() > 5):  # with no date, 12:30 may be minutes
        return np.nan
    hours = int(parts[1])
    if half := re.search(r"\b([ap])m\b", cell, re.I):
        hours = hours % 12 + 12 * (half[1].lower() == "p")
    return 3600 * hours + 60 * int(parts[2]) + float((parts[3] or "0").replace(",", "."))
