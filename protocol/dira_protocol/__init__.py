"""What every part of a rig agrees on: messages, sockets and the model file."""

from dira_protocol.actuator_client import ActuatorClient
from dira_protocol.errors import InputError, RunError
from dira_protocol.experience import Experience
from dira_protocol.keys import Keys
from dira_protocol.layout import Layout
from dira_protocol.learner_client import LearnerClient, Verdict
from dira_protocol.operator_client import OperatorClient
from dira_protocol.plant_client import PlantClient

__all__ = [
    "ActuatorClient",
    "Experience",
    "InputError",
    "Keys",
    "Layout",
    "LearnerClient",
    "OperatorClient",
    "PlantClient",
    "RunError",
    "Verdict",
]
