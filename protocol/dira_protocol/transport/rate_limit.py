"""How much of a listener's time one sender may take, besides the messages of steps and models."""

from collections import Counter

FLOOD_LIMIT = 100  # messages a second
_BYTES_PER_MESSAGE = 4096  # a longer one counts as several, since parsing it takes longer


class RateLimit:
    def __init__(self) -> None:
        self._spent: Counter[bytes] = Counter()
        self._ends = 0.0

    def allows(self, sender: bytes, size: int, now: float) -> bool:
        if now >= self._ends:
            self._spent.clear()
            self._ends = now + 1
        if self._spent[sender] >= FLOOD_LIMIT:
            return False
        self._spent[sender] += 1 + size // _BYTES_PER_MESSAGE
        return True
