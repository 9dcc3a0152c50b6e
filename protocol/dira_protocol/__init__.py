"""What every part of a rig agrees on: messages, sockets and the model file."""

from dira_protocol.errors import InputError, RunError

__all__ = ["InputError", "RunError"]
