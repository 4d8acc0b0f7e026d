"""Replay many runs at once, on Dask.

This process reads each run, and the workers only reconstruct. So they need neither the catalog's
files nor its API key.
"""

import logging
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

from krism.cube import LowRankCube
from krism.errors import InputError, KrismError, KrismWarning
from krism.plugins import check_count
from plans.documents import stored
from plans.records.results import Acquisition
from profiles.locations import cause_of

try:
    import dask
    import distributed
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT
except ImportError:
    raise KrismError(
        "replaying many runs needs Dask; install krism with its extra, [dask]"
    ) from None

CONNECT_DEADLINE_S = 10.0
WORKER_BYTES = 2 * 2**30
LOCAL_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # A long reconstruction may keep a worker from its heartbeat, and its nanny sees a real death.
    "distributed.scheduler.worker-ttl": None,
}


@dataclass(frozen=True)
class Replayed:
    """A run's cube, or else the reason why there is none."""

    uid: str
    cube: LowRankCube | None = None
    failure: str = ""


def replay_many(
    runs: Iterable[Any], *, workers: int | None = None, scheduler: Any = None, **options: Any
) -> Generator[Replayed, None, None]:
    """Each stored run's cube, as soon as it is ready. A run that fails does not stop the others.

    Args:
        runs: Acquisitions from a catalog.
        workers: How many local processes. By default, as many as the runs, cores and memory allow.
        scheduler: In their place, a Dask scheduler's address, or a cluster object.
        **options: Those of `plans.replay`.

    Yields:
        A `Replayed` for each run, with its `uid`, and its `cube` or else its `failure`.
    """
    check_count("workers", workers)
    if workers and scheduler:
        raise InputError("a scheduler brings its own workers; give one or the other")
    if not (runs := list(runs)):
        return
    workers = min(len(runs), workers or min(CPU_COUNT, MEMORY_LIMIT // WORKER_BYTES) or 1)
    with _remote(scheduler) if scheduler else _local(workers) as client:
        underway: dict[distributed.Future, str] = {}
        for run in runs:
            uid = stored(run).uid
            try:
                underway[_submit(client, run, options)] = uid
            except Exception as error:
                yield Replayed(uid, failure=_explain(error))
            # Few enough runs are read ahead that memory does not grow with their number.
            while len(underway) > _places(client) or any(future.done() for future in underway):
                yield _next_done(underway)
        while underway:
            yield _next_done(underway)


@contextmanager
def _local(workers: int) -> Iterator[distributed.Client]:
    with ExitStack() as undo:
        undo.enter_context(dask.config.set(LOCAL_SETTINGS))
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            # Workers run whatever they are sent, so other accounts are kept out by a passing key.
            security=True,
            # Dask listens for HTTP even with nothing to serve.
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        yield undo.enter_context(_client(undo.enter_context(cluster)))


@contextmanager
def _remote(scheduler: Any) -> Iterator[distributed.Client]:
    try:
        client = _client(scheduler)
    except (OSError, TypeError, ValueError) as error:
        raise KrismError(
            f"cannot reach the Dask scheduler {scheduler} ({cause_of(error)}); "
            "give a running one's address, as tcp://HOST:PORT"
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn("the scheduler has no worker yet; waiting", KrismWarning, stacklevel=4)
        yield client


def _client(scheduler: Any) -> distributed.Client:
    # Tiled reads through Dask's default scheduler, which must stay in this process.
    return distributed.Client(scheduler, timeout=CONNECT_DEADLINE_S, set_as_default=False)


def _places(client: distributed.Client) -> int:
    try:
        return max(sum(client.nthreads().values()), 1)
    except (OSError, RuntimeError) as error:
        raise KrismError(f"lost the Dask scheduler ({cause_of(error)}); replay again") from None


def _submit(client: distributed.Client, run: Any, options: Mapping[str, Any]) -> distributed.Future:
    options = dict(options)
    acquisition = Acquisition.stored_in(run, skip_damaged=options.pop("skip_damaged", False))
    if (white := options.pop("white", None)) is not None or options.get("reflectance"):
        acquisition, options["reflectance"] = acquisition.with_white(white), True
    acquisition = replace(acquisition, source=None)
    with warnings.catch_warnings():
        # Scattering them first, as Dask advises, would lose the frames with a worker that dies.
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_reconstruct, acquisition, options, version("krism"), pure=False)


def _reconstruct(acquisition: Acquisition, options: Mapping[str, Any], release: str) -> LowRankCube:
    if version("krism") != release:
        raise KrismError(f"a worker has krism {version('krism')}; install {release} there too")
    return acquisition.reconstruct(**options)


def _next_done(underway: dict[distributed.Future, str]) -> Replayed:
    future = next(distributed.as_completed(underway, loop=next(iter(underway)).client.loop))
    uid = underway.pop(future)
    try:
        return Replayed(uid, future.result())
    except (Exception, distributed.CancelledError) as error:
        return Replayed(uid, failure=_explain(error))
    finally:
        future.release()


def _explain(error: BaseException) -> str:
    if isinstance(error, KrismError):
        return str(error)
    if isinstance(error, distributed.KilledWorker):
        return "each worker that tried it died, perhaps for lack of memory; use fewer workers"
    if isinstance(error, distributed.CancelledError):
        return "the Dask scheduler dropped it or was lost; replay it again"
    return f"unexpected {type(error).__name__} ({cause_of(error)}); replay it alone to see more"
