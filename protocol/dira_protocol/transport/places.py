"""How many learners and operators may be connected. Each has places that the other cannot take."""

from collections import Counter
from collections.abc import Sequence

from dira_protocol.wire.handshake import Refusal

MAX_OPERATORS, MAX_LEARNERS, MAX_LEARNERS_PER_KEY = 32, 32, 4  # connections at one time
SUPERVISOR_TIMEOUT = 10.0  # learners and operators do long work, and nothing waits for them


def refuse_learner(keys: Sequence[bytes], key: bytes) -> Refusal | None:
    """`keys` are those of the connected learners. All are empty if there are no keys."""
    if key and keys.count(key) >= MAX_LEARNERS_PER_KEY:
        reason = f"{MAX_LEARNERS_PER_KEY} learners with this key are connected"
    elif len(keys) >= MAX_LEARNERS:
        reason = f"{MAX_LEARNERS} learners are connected"
    else:
        return None
    return Refusal(reason, SUPERVISOR_TIMEOUT + 1)


def operator_to_drop(keys: Sequence[bytes]) -> int | None:
    """A stop must get through, so the first connection of the busiest key makes room for it."""
    if len(keys) < MAX_OPERATORS:
        return None
    return keys.index(Counter(keys).most_common(1)[0][0])
