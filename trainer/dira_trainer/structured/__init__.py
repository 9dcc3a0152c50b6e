"""The default method: an iterative Q-network with the look-ahead built in. Start at `run`."""

from dira_trainer.structured.run import train_structured, untrained
from dira_trainer.structured.settings import StructuredSettings

__all__ = ["StructuredSettings", "train_structured", "untrained"]
