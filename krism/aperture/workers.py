"""Short jobs on every core, under a progress bar, so that Ctrl-C is heard between them."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

Result = TypeVar("Result")

# Between NumPy's calls a job holds the interpreter lock, which more threads would only wait for.
_MAX_WORKERS = 4


def worker_count() -> int:
    """How many workers a search uses on this machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_WORKERS)


def results_in_order(jobs: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
    """Draws a job only when a thread is about to be free, so it can use the results so far."""
    workers = worker_count()
    running: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers)
    # BLAS's own threads would only compete with these.
    with threadpool_limits(1, user_api="blas"):
        try:
            for job in jobs:
                running.append(pool.submit(job))
                if len(running) > workers:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def progress_bar(label: str, shown: bool) -> tqdm:
    """A bar on standard error that runs from 0 to 1."""
    return tqdm(
        total=1.0,
        desc=label,
        disable=not shown,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
