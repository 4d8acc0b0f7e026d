"""Short jobs on every core, under a progress bar, so that Ctrl-C is heard between them."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from tqdm import tqdm

from krism.threads import WORKERS, one_blas_thread

Result = TypeVar("Result")


def results_in_order(jobs: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
    """Draws a job only when a thread is about to be free, so it can use the results so far."""
    running: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(WORKERS)
    # BLAS's own threads would only compete with these.
    with one_blas_thread():
        try:
            for job in jobs:
                running.append(pool.submit(job))
                if len(running) > WORKERS:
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
