"""The names of a catalog's files, as paths and as Tiled's URIs, and the locks on its runs."""

import os
import re
import shutil
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from urllib.parse import quote

from krism.errors import InputError

INDEX, TABLES, ARRAYS, LOCKS = "catalog.db", "tables.db", "arrays", "locks"
JOURNAL, SEAL = "documents.jsonl", "seal.json"
# A run's folder starts with this until it is whole, and again while it is deleted.
ARRIVING = ".arriving-"
# Long enough to outlast another process's `is_being_written`.
LOCK_PATIENCE_S = 1.0
# Tiled keeps paths in URIs, unescaped.
URI_BREAKERS = "#?\t\n\r"
UID = re.compile(r"[\w-]{8,64}", re.ASCII)
PORTABLE_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z][a-z0-9_]{0,31}")
# Windows ends a plain path at 259 characters, and a run's files lie up to 150 below the folder.
LONGEST_PLAIN_FOLDER = 105
EXTENDED, EXTENDED_UNC = "\\\\?\\", "\\\\?\\UNC\\"


def file_name(name: str) -> str:
    """A stream's or a key's name on disk: short, and distinct even where case is ignored."""
    if PORTABLE_NAME.fullmatch(name):
        return name
    stem = re.sub(r"[^a-z0-9]+", "_", name.lower())[:23]
    return f"{stem}-{zlib.crc32(name.encode(errors='backslashreplace')):08x}"


def extended(path: PurePath) -> str:
    """The spelling of a long Windows path that lifts the limit on its length."""
    text = plain(path)
    if not path.drive or len(text) <= LONGEST_PLAIN_FOLDER:
        return text
    return EXTENDED_UNC + text[2:] if text.startswith("\\\\") else EXTENDED + text


def plain(path: PurePath) -> str:
    return str(path).replace(EXTENDED_UNC, "\\\\", 1).removeprefix(EXTENDED)


def _in_uri(path: PurePath) -> str:
    return type(path)(plain(path)).as_posix()


def index_uri(folder: PurePath) -> str:
    return f"sqlite:///{quote(_in_uri(folder / INDEX), safe='/: ')}"


def tables_uri(folder: PurePath) -> str:
    return f"sqlite://localhost/{_in_uri(folder / TABLES)}"


def file_uri(path: PurePath) -> str:
    # On Windows Tiled drops one slash, and what is left starts with a drive or with //server.
    return f"file://localhost{'/' if path.drive else ''}{_in_uri(path)}"


def run_folders(folder: Path) -> list[str]:
    """The uids that have a folder. One that is still arriving starts with a dot."""
    with suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder / ARRAYS) as found:
        return [entry.name for entry in found if UID.fullmatch(entry.name) and entry.is_dir()]
    return []


def holds_catalog(folder: Path) -> bool:
    return (folder / INDEX).is_file() or bool(run_folders(folder))


def size_of(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += Path(parent, name).stat().st_size
    return total


def obstacle_to_writing(folder: Path) -> str | None:
    if breaker := next((mark for mark in URI_BREAKERS if mark in plain(folder)), None):
        return f"its path holds {breaker!r}, which Tiled cannot store"
    for path in (folder, folder / INDEX, folder / TABLES, folder / ARRAYS):
        # The mode counts too, so that root leaves a read-only folder alone.
        with suppress(FileNotFoundError, NotADirectoryError):
            if not (path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
                return "it is read-only"
    return None


@contextmanager
def holding(folder: Path, uid: str, patience_s: float = LOCK_PATIENCE_S) -> Iterator[None]:
    """The lock of a run that is being written. The system frees it when its process dies."""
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


def clear_abandoned(folder: Path) -> None:
    """Remove what a killed `krism unpack` or `krism delete` left."""
    for path in (folder / ARRAYS).glob(f"{ARRIVING}*"):
        with suppress(InputError, OSError), holding(folder, path.name.removeprefix(ARRIVING), 0):
            shutil.rmtree(path, ignore_errors=True)
