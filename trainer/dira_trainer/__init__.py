"""The workstation side: identify a plant, check a scenario, train a model and evaluate it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dira_trainer.evidence.evaluation import evaluate
    from dira_trainer.export.model import Model
    from dira_trainer.identification.from_log import identify
    from dira_trainer.methods import train
    from dira_trainer.stabilisability import check

__all__ = ["Model", "check", "evaluate", "identify", "train"]

# Loaded on first use, so that what needs no torch works without it.
_HOMES = {
    "Model": "export.model",
    "check": "stabilisability",
    "evaluate": "evidence.evaluation",
    "identify": "identification.from_log",
    "train": "methods",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
