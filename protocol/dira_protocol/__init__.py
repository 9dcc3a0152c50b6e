"""What every part of a rig agrees on: messages, sockets and the model file."""

from dira_protocol.clients.actuator import ActuatorClient
from dira_protocol.clients.datagram_actuator import DatagramActuator
from dira_protocol.clients.learner import LearnerClient, Verdict
from dira_protocol.clients.operator import OperatorClient
from dira_protocol.clients.plant import PlantClient
from dira_protocol.datagrams.pairing import Pairing
from dira_protocol.datagrams.receiver import Receiver
from dira_protocol.errors import InputError, RunError
from dira_protocol.layout import Layout
from dira_protocol.transport.keys import Keys
from dira_protocol.wire.experience import Experience

__all__ = [
    "ActuatorClient",
    "DatagramActuator",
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
    "Verdict",
]
