"""Whether any scheduler and controller can keep a plant mean-square stable over its channels."""

from dira_trainer.stabilisability.model_check import ModelCheck, check_model
from dira_trainer.stabilisability.verdict import Check, check

__all__ = ["Check", "ModelCheck", "check", "check_model"]
