"""Keep BLAS to one thread. Our matrices are small, and its idle threads spin on the other cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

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
