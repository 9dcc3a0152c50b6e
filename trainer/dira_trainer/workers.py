"""Where joblib does long work: in processes on local cores, or on a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import AbstractContextManager, contextmanager

from joblib import parallel_config

from dira_protocol import InputError, RunError

CLUSTER_TIMEOUT = 10  # seconds to wait for the scheduler, and again for its first worker


def workers(cores: int, cluster: str | None, again: str) -> AbstractContextManager[None]:
    """Within it, `joblib.Parallel` uses the cluster at that address, or else so many cores.

    `again` ends the error for a lost worker, and says what a second try would do.
    """
    return _on_cluster(cluster, again) if cluster else _on_cores(cores, again)


@contextmanager
def _on_cores(cores: int, again: str) -> Iterator[None]:
    try:
        with parallel_config("loky", n_jobs=cores, inner_max_num_threads=1):
            yield
    except BrokenExecutor:
        raise RunError(
            f"a worker was killed, perhaps for want of memory, so give fewer --jobs; {again}"
        ) from None


@contextmanager
def _on_cluster(address: str, again: str) -> Iterator[None]:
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
            raise RunError(f"the cluster at {address} lost a run ({error}); {again}") from None
