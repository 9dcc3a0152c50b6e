"""A benchmark's runs, gathered over seeds. A failed run is counted, and never averaged away."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean, median

from dira_trainer.benchmark.jobs import METHODS, Result


@dataclass(frozen=True)
class Row:
    """One method on one scenario."""

    scenario: str
    method: str
    runs: tuple[Result, ...]

    @property
    def ratios(self) -> list[float]:
        """For each seed. Infinite where training failed, or the policy diverged or stuck."""
        return [r.ratio if r.stable and r.ratio is not None else float("inf") for r in self.runs]

    @property
    def median(self) -> float:
        return median(self.ratios)

    @property
    def failed(self) -> int:
        return sum(not run.stable for run in self.runs)

    @property
    def cpu_seconds(self) -> float:
        return fmean(run.cpu_seconds for run in self.runs)


def summarise(results: Iterable[Result]) -> list[Row]:
    """The rows by scenario, with shorter names first so that 8x6 comes before 12x9."""
    ordered = sorted(
        results, key=lambda r: (len(r.scenario), r.scenario, METHODS.index(r.method), r.seed)
    )
    groups = groupby(ordered, lambda run: (run.scenario, run.method))
    return [Row(scenario, method, tuple(runs)) for (scenario, method), runs in groups]
