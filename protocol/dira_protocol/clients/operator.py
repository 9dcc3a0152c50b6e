"""The client behind `dira status` and `dira operate`."""

import logging
from collections.abc import Mapping
from typing import Any, Self

from dira_protocol.clients.requester import Requester
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire.handshake import OPERATOR, Hello

log = logging.getLogger(__name__)


class OperatorClient:
    """Reads and changes a running server. Each method connects, and returns the status after it.

    A refusal raises `InputError` with the cause, and no answer within `timeout` seconds `RunError`.
    A change is answered once it is on disk. If it cannot be, it is in force all the same, a warning
    is logged, and the status has the cause under `["state_file"]["error"]`.
    """

    def __init__(
        self, address: str = RUNTIME_ADDRESS, *, keys: Keys | None = None, timeout: float = 5.0
    ) -> None:
        self._address, self._keys, self._timeout = address, keys, timeout

    def close(self) -> None:
        """There is nothing to free between two calls. It lets all clients be used alike."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def status(self) -> dict[str, Any]:
        return self._request("status")

    def set_mode(self, learning: bool, explore: float = 0.0) -> dict[str, Any]:
        """`explore` is the share of steps with a random schedule, in learning mode only."""
        return self._request("mode", learning=bool(learning), explore=float(explore))

    def set_channel(self, name: str, in_service: bool) -> dict[str, Any]:
        return self._request("channel", name=name, in_service=bool(in_service))

    def set_setpoint(self, states: Mapping[str, float]) -> dict[str, Any]:
        """Values by name. Every state that is left out is at its operating point."""
        return self._request("setpoint", states={k: float(v) for k, v in states.items()})

    def set_reference(self, outputs: Mapping[str, float]) -> dict[str, Any]:
        """Values by name. A tracked output that is left out keeps its reference."""
        return self._request("reference", outputs={k: float(v) for k, v in outputs.items()})

    def give_loads(self, loads: Mapping[str, float]) -> dict[str, Any]:
        """New values of measured loads by name, for those that the plant does not send."""
        return self._request("loads", loads={k: float(v) for k, v in loads.items()})

    def set_sensor(self, name: str, in_service: bool) -> dict[str, Any]:
        """The readings of an output that is out of service are ignored. It needs an estimator."""
        return self._request("sensor", name=name, in_service=bool(in_service))

    def set_limits(
        self, outputs: Mapping[str, tuple[float | None, float | None] | None]
    ) -> dict[str, Any]:
        """Alarm limits by name: `(low, high)`, where None is open, or None for the default."""
        limits = {
            name: None if pair is None else [None if side is None else float(side) for side in pair]
            for name, pair in outputs.items()
        }
        return self._request("limits", outputs=limits)

    def set_stop_on_alarm(self, stop: bool) -> dict[str, Any]:
        return self._request("on_alarm", stop=bool(stop))

    def stop(self) -> dict[str, Any]:
        """Put every actuator at its trim at once, until `resume`."""
        return self._request("stop")

    def manual(self, inputs: Mapping[str, float] | None = None) -> dict[str, Any]:
        """Hold the inputs where they are, but for those given by name, until `resume` or `stop`."""
        return self._request("manual", inputs={k: float(v) for k, v in (inputs or {}).items()})

    def resume(self) -> dict[str, Any]:
        """Clear the alarms, and give the inputs back to the model."""
        return self._request("resume")

    def swap(self, model: bytes) -> dict[str, Any]:
        with self._call() as call:
            return call.swap(model)

    def roll_back(self) -> dict[str, Any]:
        return self._request("rollback")

    def _request(self, verb: str, **fields: Any) -> dict[str, Any]:
        with self._call() as call:
            status = call.request(verb, **fields)
        if verb != "status" and (error := (status.get("state_file") or {}).get("error")):
            log.warning("a restart would forget what operators have set: %r", error)
        return status

    def _call(self) -> Requester:
        return Requester(self._address, Hello(OPERATOR), self._keys, self._timeout)
