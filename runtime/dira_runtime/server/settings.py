"""How a server is set up. docs/operate.md explains the alarms and the trial."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from dira_protocol.layout import Limits
from dira_protocol.wire.handshake import PEER_TIMEOUT


@dataclass(frozen=True)
class Settings:
    learning: bool = False  # ask for ACKs, and stream experience
    explore: float = 0.0  # the share of steps with a random schedule, in learning mode
    start_stopped: bool = False  # send no commands until the operator resumes
    stop_on_alarm: bool = False
    runaway: float = 100.0  # times the usual distance from the set-point
    frozen_steps: int = 100  # equal states in a row; 0 for no such alarm
    limits: Mapping[str, Limits] = field(default_factory=dict)  # in place of the model's
    stuck_steps: int = 100  # equal readings of one signal in a row; 0 for no such alarm
    stuck_steps_of: Mapping[str, int] = field(default_factory=dict)  # for some signals
    off_target: float = 20.0  # times one signal's usual distance; 0 for no such alarm
    misfit: float = 4.0  # the innovations' root mean square; 0 for no such alarm
    settling_steps: int = 200  # in which a transient must have begun to shrink
    rollback_at: float = 3.0  # times the deviation before a swap
    own_user_only: bool = False  # whether other users of the host may only look
    peer_timeout: float = PEER_TIMEOUT
