"""Progress on standard error: a line for each stage, and a bar with the time left."""

import logging
import sys
import time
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


class Stages:
    """Says what is being done. Stages that pass quickly share one line."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._stage, self._said_at = shown, "", 0.0

    def __call__(self, text: str) -> None:
        stage, now = text.partition(":")[0], time.monotonic()
        if self._shown and (stage != self._stage or now - self._said_at > _LOG_SECONDS):
            logging.getLogger(__name__).info(text)
            self._stage, self._said_at = stage, now
