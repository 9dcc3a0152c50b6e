"""Hand a benchmark's jobs to joblib, on local cores or a Dask cluster, and keep each result."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager
from dataclasses import fields

from joblib import Parallel, delayed, parallel_config
from tqdm import tqdm

from dira_plant import Scenario
from dira_protocol import InputError, RunError
from dira_trainer.benchmark.folder import Folder
from dira_trainer.benchmark.jobs import LEARNERS, PERFECT, RANDOM_AGENT, SUPERFRAME, Job, perform
from dira_trainer.paper import PaperSettings
from dira_trainer.structured import StructuredSettings
from dira_trainer.training.settings import make_settings

MAX_RUNS = 100_000
CLUSTER_TIMEOUT = 10  # seconds to wait for the scheduler, and again for its first worker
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
    with _on_cluster(cluster) if cluster else _on_cores(min(cores, len(jobs))):
        finished = Parallel(return_as="generator_unordered", batch_size=1)(calls)
        for result, model in tqdm(finished, "benchmark", len(jobs), unit="run"):
            folder.keep(result, model)


@contextmanager
def _on_cores(cores: int) -> Iterator[None]:
    try:
        with parallel_config("loky", n_jobs=cores, inner_max_num_threads=1):
            yield
    except BrokenExecutor:
        raise RunError(
            "a worker was killed, perhaps for want of memory; run again with fewer --jobs to resume"
        ) from None


@contextmanager
def _on_cluster(address: str) -> Iterator[None]:
    from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=CLUSTER_TIMEOUT)  # type: ignore[no-untyped-call]
    except ValueError as error:
        raise InputError(
            f"--cluster {address}: {error}; give an address such as tcp://HOST:8786"
        ) from None
    except OSError:
        raise RunError(f"no Dask scheduler answered at {address} in {CLUSTER_TIMEOUT} s") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CLUSTER_TIMEOUT)
        except TimeoutError:
            raise RunError(f"the cluster at {address} has no worker; start dask worker") from None
        try:
            with parallel_config("dask", n_jobs=-1) as config:
                # Where it counts a single core, joblib would do the work here instead.
                cores = config["backend"].effective_n_jobs
                config["backend"].effective_n_jobs = lambda n_jobs: max(2, cores(n_jobs))
                yield
        except (KilledWorker, CancelledError) as error:
            raise RunError(
                f"the cluster at {address} lost a run ({error}); the same command resumes"
            ) from None
