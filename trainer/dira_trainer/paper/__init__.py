"""DIRA (Redder, Ramaswamy and Quevedo, IFAC NecSys 2019). Start at `algorithm1`."""

from pathlib import Path
from typing import TYPE_CHECKING

from dira_plant import Scenario
from dira_trainer.paper.settings import PaperSettings

if TYPE_CHECKING:
    from dira_trainer.export.model import Model

__all__ = ["PaperSettings", "train_paper"]


def train_paper(
    scenario: Scenario,
    seed: int = 0,
    settings: PaperSettings | None = None,
    checkpoint: Path | None = None,
    progress: bool = False,
) -> "Model":
    """Run Algorithm 1 and export the result. Raises `RunError` if that does not stabilise.

    With `checkpoint`, the run is saved after each epoch and resumes from there, to the same model
    as an unbroken run. The file stays, for the caller to remove once the model is safe.
    """
    from dira_trainer.paper.run import run  # torch is slow to load, and the settings need none
    from dira_trainer.training.threads import one_thread

    with one_thread():
        return run(scenario, seed, settings or PaperSettings(), checkpoint, progress)
