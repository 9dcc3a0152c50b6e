"""The client behind `dira status` and `dira operate`."""

from collections.abc import Mapping
from typing import Any, Self

from dira_protocol.clients.requester import Requester
from dira_protocol.transport.keys import Keys
from dira_protocol.transport.sockets import RUNTIME_ADDRESS
from dira_protocol.wire.handshake import OPERATOR, Hello


class OperatorClient:
    """Reads and changes a running server. Each method connects, and returns the status after it.

    A refusal raises `InputError` with the cause, and no answer within `timeout` seconds `RunError`.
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
        """Send no commands until `resume`, so that every actuator falls to its trim."""
        return self._request("stop")

    def resume(self) -> dict[str, Any]:
        """Clear the alarm, and send commands again."""
        return self._request("resume")

    def swap(self, model: bytes) -> dict[str, Any]:
        with self._call() as call:
            return call.swap(model)

    def roll_back(self) -> dict[str, Any]:
        return self._request("rollback")

    def _request(self, verb: str, **fields: Any) -> dict[str, Any]:
        with self._call() as call:
            return call.request(verb, **fields)

    def _call(self) -> Requester:
        return Requester(self._address, Hello(OPERATOR), self._keys, self._timeout)
