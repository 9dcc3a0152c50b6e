"""The workstation side: check a scenario, train a model and evaluate it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dira_trainer.evaluation import evaluate
    from dira_trainer.export import Model
    from dira_trainer.stabilisability import check
    from dira_trainer.training import train

__all__ = ["Model", "check", "evaluate", "train"]

# Loaded on first use, so that what needs no torch works without it.
_HOMES = {
    "Model": "export",
    "check": "stabilisability",
    "evaluate": "evaluation",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
