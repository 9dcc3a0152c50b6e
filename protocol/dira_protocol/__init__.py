"""What every part of a rig agrees on: messages, sockets and the model file."""

from importlib import import_module
from typing import TYPE_CHECKING

from dira_protocol.errors import InputError, RunError
from dira_protocol.layout import Layout

if TYPE_CHECKING:
    from dira_protocol.clients.actuator import ActuatorClient
    from dira_protocol.clients.datagram_actuator import DatagramActuator
    from dira_protocol.clients.datagram_sensor import DatagramSensor
    from dira_protocol.clients.learner import LearnerClient, Verdict
    from dira_protocol.clients.operator import OperatorClient
    from dira_protocol.clients.plant import PlantClient
    from dira_protocol.clients.sensor import SensorClient
    from dira_protocol.datagrams.pairing import Pairing
    from dira_protocol.datagrams.receiver import Receiver
    from dira_protocol.transport.keys import Keys
    from dira_protocol.wire.experience import Experience
else:
    # These wait until they are asked for. Imports are most of a node's or a gateway's restart.
    _HOMES = {
        "ActuatorClient": "clients.actuator",
        "DatagramActuator": "clients.datagram_actuator",
        "DatagramSensor": "clients.datagram_sensor",
        "LearnerClient": "clients.learner",
        "Verdict": "clients.learner",
        "OperatorClient": "clients.operator",
        "PlantClient": "clients.plant",
        "SensorClient": "clients.sensor",
        "Pairing": "datagrams.pairing",
        "Receiver": "datagrams.receiver",
        "Keys": "transport.keys",
        "Experience": "wire.experience",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


__all__ = [
    "ActuatorClient",
    "DatagramActuator",
    "DatagramSensor",
    "Experience",
    "InputError",
    "Keys",
    "Layout",
    "LearnerClient",
    "OperatorClient",
    "Pairing",
    "PlantClient",
    "Receiver",
    "RunError",
    "SensorClient",
    "Verdict",
]
