"""A lock for each run that is being written. The system frees it when its process dies."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from krism.errors import InputError
from profiles.catalog.paths import LOCKS

# Long enough to outlast another process's `is_being_written`.
PATIENCE_S = 1.0


@contextmanager
def holding(folder: Path, uid: str, patience_s: float = PATIENCE_S) -> Iterator[None]:
    from filelock import FileLock, Timeout

    path = folder / LOCKS / uid
    lock = FileLock(path, timeout=patience_s, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"run {uid[:8]} is being written; wait until it ends") from None
    try:
        yield
    finally:
        lock.release()
        with suppress(OSError):
            path.unlink()


def is_being_written(folder: Path, uid: str) -> bool:
    if not (folder / LOCKS / uid).exists():
        return False
    try:
        with holding(folder, uid, 0):
            return False
    except InputError:
        return True
    except OSError:
        # A folder that cannot be written does not tell.
        return False
