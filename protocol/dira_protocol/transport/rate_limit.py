"""How much of a listener's time one sender may take. Work is counted in short messages."""

FLOOD_LIMIT = 100  # a second, besides the messages of steps and models; the rest are refused
# Refusing takes time too, so a key with more refused in a second than this is cut off. It may have
# a process for each of its nodes, and those all say hello at once after a restart.
WASTE_LIMIT, WASTE_PER_NODE = 500, 50
_BYTES_PER_MESSAGE = 4096  # a longer one counts as several


class RateLimit:
    def __init__(self) -> None:
        self._spent: dict[bytes, float] = {}
        self._ends = 0.0

    def allows(self, sender: bytes, work: float, limit: float, now: float) -> bool:
        """Whether the sender is still under its limit for this second. If so, the work counts."""
        if now >= self._ends:
            self._spent.clear()
            self._ends = now + 1
        if (spent := self._spent.get(sender, 0.0)) >= limit:
            return False
        self._spent[sender] = spent + work
        return True


def work_of(size: int, of_a_step: bool = False) -> float:
    """A step's message counts for little, since a sound peer at 1 kHz can have them all late."""
    return (0.05 if of_a_step else 1) + size // _BYTES_PER_MESSAGE
