"""A progress bar with the time left, on standard error."""

import sys
from typing import NoReturn

from tqdm import tqdm

_LOG_SECONDS = 10.0  # between refreshes, when they go to a file and not to a terminal


def bar(title: str, unit: str, total: int, done: int = 0, shown: bool = True) -> "tqdm[NoReturn]":
    return tqdm(
        desc=title,
        unit=unit,
        total=total,
        initial=done,
        disable=not shown,
        mininterval=0.1 if sys.stderr.isatty() else _LOG_SECONDS,
    )
