"""What an operator may set on a server."""

from dataclasses import dataclass

from dira_protocol.wire.handshake import PEER_TIMEOUT


@dataclass(frozen=True)
class Settings:
    learning: bool = False  # ask for ACKs, and stream experience
    explore: float = 0.0  # the share of steps with a random schedule, in learning mode
    start_stopped: bool = False  # send no commands until the operator resumes
    stop_on_alarm: bool = False
    runaway: float = 100.0  # times the usual distance from the set-point
    frozen_steps: int = 100  # equal states in a row; 0 for no such alarm
    rollback_at: float = 3.0  # times the deviation before a swap
    peer_timeout: float = PEER_TIMEOUT
