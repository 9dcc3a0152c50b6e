"""Warnings about counts that should stay at 0, seldom enough for a fast loop."""

import logging
from collections import Counter

_QUIET_SECONDS = 10.0
_VERDICTS = {
    "entered_late": "a datagram came after its first step",
    "expired": "a datagram came after its last step, and was not applied",
    "replayed": "a datagram was older than the newest or the stored mark, and was refused",
    "forged": "a datagram was forged, damaged or made under another pairing, and was refused",
    "malformed": "a datagram had the wrong size or version for its pairing, and was refused",
}

log = logging.getLogger(__name__)


class MissLog:
    """The first miss of each kind is logged at once, and later ones in sums."""

    def __init__(self) -> None:
        self._unsaid: Counter[str] = Counter()
        self._said_at: dict[str, float] = {}

    def note(self, what: str, now: float) -> None:
        self._unsaid[what] += 1
        if what not in self._said_at or now - self._said_at[what] >= _QUIET_SECONDS:
            count, self._said_at[what] = self._unsaid.pop(what), now
            log.warning("%s%s", what, f" ({count} times)" if count > 1 else "")

    def note_verdict(self, verdict: str, now: float) -> None:
        """Of a datagram's receiver."""
        if verdict in _VERDICTS:
            self.note(_VERDICTS[verdict], now)
