"""The edge side: load a model file and turn states into schedules and controls."""

from dira_runtime.controller import Controller, Decision

__all__ = ["Controller", "Decision"]
