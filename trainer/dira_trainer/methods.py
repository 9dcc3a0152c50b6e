"""Train by either method."""

from collections.abc import Mapping
from pathlib import Path

from dira_plant import Scenario
from dira_protocol import InputError
from dira_protocol.files import StrPath
from dira_trainer.export.model import Model
from dira_trainer.paper import PaperSettings, train_paper
from dira_trainer.structured import StructuredSettings, train_structured
from dira_trainer.training.settings import make_settings
from dira_trainer.training.threads import one_thread


def train(
    scenario: Scenario,
    method: str = "structured",
    seed: int = 0,
    *,
    settings: Mapping[str, object] | None = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Model:
    """Learn a controller for a scenario. Equal seeds give equal models.

    method: "structured", or "paper" for Algorithm 1 with its stabilisers.
    settings: changes to the method's defaults, by name.
    checkpoint: a file that the run saves to and resumes from. Delete it once the model is saved.
    progress: show a bar with the time left, on standard error.

    Raises `RunError` if it finds no stabilising policy.
    """
    if type(seed) is not int or seed < 0:
        raise InputError(f"the seed must be a whole number, 0 or more, not {seed!r}")
    path, changes = None if checkpoint is None else Path(checkpoint), settings or {}
    if method == "structured":
        with one_thread():
            chosen = make_settings(StructuredSettings, changes)
            return train_structured(scenario, seed, chosen, path, progress)
    if method == "paper":
        return train_paper(scenario, seed, make_settings(PaperSettings, changes), path, progress)
    raise InputError(f"the method must be structured or paper, not {method!r}")
