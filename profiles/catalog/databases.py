"""Opening and copying SQLite files without making or disturbing them."""

import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from krism.errors import KrismError
from profiles.catalog import paths

LOCK_DEADLINE_S = 20.0
COPY_ATTEMPTS = 20


def connected(
    database: Path, patience_s: float = LOCK_DEADLINE_S, mode: str = "mode=rw"
) -> closing[sqlite3.Connection]:
    """SQLite would otherwise make a database that is missing."""
    path = paths.file_uri(database).removeprefix("file://localhost").replace("///", "//", 1)
    escaped = re.sub(r"[%?#]", lambda mark: f"%{ord(mark[0]):02x}", path)
    uri = f"file://{escaped}?{mode}"
    return closing(sqlite3.connect(uri, patience_s, isolation_level=None, uri=True))


@contextmanager
def snapshot_of(database: Path) -> Iterator[sqlite3.Connection]:
    """Read a database without a lock, and without writing beside it as SQLite would.

    Tiled reads the tables with its own copy of SQLite, and two copies in one process do not see
    each other's locks.
    """
    with ExitStack() as undo:
        if any(Path(f"{database}{log}").exists() for log in ("-wal", "-journal")):
            scratch = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="krism-")))
            copy_database(database, scratch)
            yield undo.enter_context(connected(scratch / database.name))
        else:
            yield undo.enter_context(connected(database, mode="mode=ro&immutable=1"))


def copy_database(database: Path, scratch: Path) -> None:
    def versions() -> tuple[int, int, bytes]:
        # A log may grow meanwhile. It must not be folded into the database, or begun anew.
        status, header = database.stat(), b""
        with suppress(FileNotFoundError), Path(f"{database}-wal").open("rb") as log:
            header = log.read(32)
        return status.st_mtime_ns, status.st_size, header

    if not database.exists():
        return
    for _ in range(COPY_ATTEMPTS):
        before = versions()
        for name in (database.name + suffix for suffix in ("", "-wal", "-journal")):
            (scratch / name).unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                shutil.copyfile(database.with_name(name), scratch / name)
        if versions() == before:
            return
    raise KrismError(f"{database} kept changing while it was read; try again after the run")
