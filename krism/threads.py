"""Share array work between cores, and keep BLAS to one thread.

NumPy releases the interpreter while it computes. Our matrices are small, so BLAS's own threads
would only spin on the other cores.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

from threadpoolctl import threadpool_limits

# Memory bandwidth limits the work beyond this many.
WORKERS = min(os.cpu_count() or 1, 4)

T = TypeVar("T")
R = TypeVar("R")

# Re-entrant, since collecting an abandoned plan can end its hold at any moment.
_lock = threading.RLock()
_limits = ExitStack()
_holders = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted only when the last thread has left."""
    global _holders
    try:
        with _lock:
            _holders += 1
            _limits.enter_context(threadpool_limits(1))
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limits.close()


def in_parallel(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The function's result for each item, in order."""
    items = list(items)
    results: dict[int, R] = {}
    waiting = iter(list(enumerate(items)))

    def work() -> None:
        for index, item in waiting:
            results[index] = function(item)

    # This thread works too, and small items are done before another could take them over.
    with ThreadPoolExecutor(WORKERS) as pool:
        helpers = [pool.submit(work) for _ in range(min(WORKERS, len(items)) - 1)]
        work()
        for helper in helpers:
            helper.result()
    return [results[index] for index in range(len(items))]


def both(first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
    """The results of two pieces of work that are done at once."""
    with ThreadPoolExecutor(1) as pool:
        later = pool.submit(second)
        return first(), later.result()
