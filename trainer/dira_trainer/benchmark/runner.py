"""Hand a benchmark's jobs to joblib, on local cores or a Dask cluster, and keep each result."""

from collections.abc import Mapping, Sequence
from dataclasses import fields

from joblib import Parallel, delayed
from tqdm import tqdm

from dira_plant import Scenario
from dira_protocol import InputError
from dira_trainer.benchmark.folder import Folder
from dira_trainer.benchmark.jobs import LEARNERS, PERFECT, RANDOM_AGENT, SUPERFRAME, Job, perform
from dira_trainer.paper import PaperSettings
from dira_trainer.structured import StructuredSettings
from dira_trainer.training.settings import make_settings
from dira_trainer.workers import workers

MAX_RUNS = 100_000
_SETTINGS = {"structured": StructuredSettings, "paper": PaperSettings}


def plan(
    scenarios: Sequence[Scenario],
    methods: Sequence[str],
    seeds: int,
    settings: Mapping[str, object],
) -> list[Job]:
    """Each scenario's baselines, then every run. A setting goes to the methods that have it."""
    if len(scenarios) * len(methods) * seeds > MAX_RUNS:
        raise InputError(f"more than {MAX_RUNS:,} runs; give fewer seeds")
    kinds = {method: _SETTINGS[LEARNERS[method][0]] for method in methods}
    known = {method: {field.name for field in fields(kind)} for method, kind in kinds.items()}
    stray = settings.keys() - set().union(*known.values())
    chosen = {}
    for method, kind in kinds.items():
        chosen[method] = {k: v for k, v in settings.items() if k in known[method] | stray}
        make_settings(kind, chosen[method])  # refuses a stray or a bad one now, not in a worker
    baselines = [
        Job(s, baseline)
        for s in scenarios
        for baseline in (PERFECT, SUPERFRAME if s.plant.wireless else RANDOM_AGENT)
    ]
    return baselines + [
        Job(scenario, method, seed, chosen[method])
        for seed in range(seeds)
        for scenario in scenarios
        for method in methods
    ]


def run_jobs(jobs: Sequence[Job], folder: Folder, cores: int, cluster: str | None = None) -> None:
    """Do the jobs, in processes on `cores` local cores, or on the cluster at that address."""
    if not jobs:
        return
    # A cluster's workers need not share this file system, so they keep no checkpoints.
    calls = [delayed(perform)(j, None if cluster else folder.checkpoint(j.blank)) for j in jobs]
    with workers(min(cores, len(jobs)), cluster, again="the same command resumes"):
        finished = Parallel(return_as="generator_unordered", batch_size=1)(calls)
        for result, model in tqdm(finished, "benchmark", len(jobs), unit="run"):
            folder.keep(result, model)
