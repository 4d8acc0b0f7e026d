"""A catalog's folder: its files, and keeping them usable wherever the folder is put."""

import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from filelock import FileLock

from krism.errors import InputError, KrismError

INDEX, TABLES, ARRAYS, LOCK = "catalog.db", "tables.db", "arrays", "write.lock"
LOCK_DEADLINE_S = 60.0
# Tiled keeps paths in URIs, unescaped.
URI_BREAKERS = "#?\t\n\r"
COPY_ATTEMPTS = 20

MOVE_ASSET = "UPDATE assets SET data_uri = ? WHERE id = ?"
ARRAY_ASSETS = "SELECT id, data_uri FROM assets WHERE data_uri LIKE 'file://%/arrays/%' ORDER BY id"
TABLE_ASSETS = (
    "SELECT id, data_uri FROM assets WHERE data_uri >= 'sqlite:' AND data_uri < 'sqlite;'"
)


def index_uri(folder: Path) -> str:
    return f"sqlite:///{quote((folder / INDEX).as_posix(), safe='/: ')}"


def tables_uri(folder: Path) -> str:
    return f"sqlite://localhost/{(folder / TABLES).as_posix()}"


def arrays_uri(folder: Path) -> str:
    return f"file://localhost/{(folder / ARRAYS).as_posix().lstrip('/')}"


def write_lock(folder: Path) -> FileLock:
    """Held for each document that is stored, since the tables' driver does not wait its turn."""
    return FileLock(folder / LOCK, timeout=LOCK_DEADLINE_S)


def obstacle_to_writing(folder: Path) -> str | None:
    if breaker := next((mark for mark in URI_BREAKERS if mark in str(folder)), None):
        return f"its path holds {breaker!r}, which Tiled cannot store"
    for path in (folder, folder / INDEX, folder / TABLES, folder / ARRAYS):
        # The mode counts too, so that root leaves a read-only folder alone.
        if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & stat.S_IWUSR):
            return "it is read-only"
    return None


def make_ready(folder: Path) -> None:
    """Create what is missing, and point the index at this folder, which may have moved."""
    from tiled.catalog.core import initialize_catalog_database

    # Without the lock, so that a reader never waits for a writer.
    if (folder / INDEX).exists() and _is_ready(folder):
        return
    (folder / ARRAYS).mkdir(parents=True, exist_ok=True)
    with write_lock(folder):
        if not (folder / INDEX).exists():
            # Under another name first, so that a crash leaves no half-made index.
            draft = folder / f"draft-{INDEX}"
            draft.unlink(missing_ok=True)
            initialize_catalog_database(index_uri(folder).removesuffix(INDEX) + draft.name)
            draft.replace(folder / INDEX)
        _update(folder, arrays_uri(folder))


def mirror(folder: Path, scratch: Path) -> str:
    """Copy the two small databases to `scratch`, to be read in place of a read-only folder's.

    Returns the URI of the arrays, which stay where they are.
    """
    for name in (INDEX, TABLES):
        _copy_database(folder / name, scratch)
    arrays = arrays_uri(folder)
    if any(mark in arrays for mark in URI_BREAKERS):
        (scratch / ARRAYS).symlink_to(folder / ARRAYS, target_is_directory=True)
        arrays = arrays_uri(scratch)
    _update(scratch, arrays)
    return arrays


def _copy_database(database: Path, scratch: Path) -> None:
    """SQLite cannot be asked to, as it writes beside a database that it reads."""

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


def _open(database: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(database, timeout=LOCK_DEADLINE_S))


@contextmanager
def tables_cursor(folder: Path) -> Iterator[Any]:
    """A cursor on the tables, through the driver that Tiled uses for them.

    That driver has its own copy of SQLite. Two copies in one process do not see each other's
    locks, so closing a connection of Python's would delete the log that Tiled is writing to.
    """
    from adbc_driver_sqlite import dbapi

    with dbapi.connect(str(folder / TABLES), autocommit=True) as tables, tables.cursor() as cursor:
        cursor.execute(f"PRAGMA busy_timeout={LOCK_DEADLINE_S * 1000:.0f}").fetchall()
        yield cursor


def _revision(index: sqlite3.Connection) -> str:
    return index.execute("SELECT version_num FROM alembic_version").fetchone()[0]


def _is_ready(folder: Path) -> bool:
    from tiled.catalog.core import REQUIRED_REVISION

    if not ((folder / TABLES).exists() and (folder / ARRAYS).exists()):
        return False
    with _open(folder / INDEX) as index, tables_cursor(folder) as tables:
        return (
            all(db.execute("PRAGMA journal_mode").fetchone() == ("wal",) for db in (index, tables))
            and _revision(index) == REQUIRED_REVISION
            and not _arrays_have_moved(index, arrays_uri(folder))
            and all(uri == tables_uri(folder) for _, uri in index.execute(TABLE_ASSETS))
        )


def _update(folder: Path, arrays: str) -> None:
    with _open(folder / INDEX) as index:
        _migrate(index, _revision(index), folder)
        # A new one would hand the old runs' row numbers to new runs.
        if not (folder / TABLES).exists() and index.execute(TABLE_ASSETS).fetchall():
            raise InputError(f"the catalog has lost its {TABLES}; copy the whole folder again")
        with index:
            _relocate_arrays(index, arrays)
            _relocate_tables(index, tables_uri(folder))
    with _open(folder / INDEX) as index, tables_cursor(folder) as tables:
        for database in (index, tables):
            # So that a reader in another process neither waits nor holds up the run.
            database.execute("PRAGMA journal_mode=WAL").fetchall()


def _migrate(index: sqlite3.Connection, revision: str, folder: Path) -> None:
    """Bring an index from an older Tiled up to date, keeping a copy of it as it was."""
    from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION

    if revision not in ALL_REVISIONS:
        raise InputError("the catalog was written by a newer release of Tiled; upgrade krism")
    if revision == REQUIRED_REVISION:
        return
    with _open(folder / f"{INDEX}.{revision}.backup") as backup:
        index.backup(backup)
    command = ["-m", "tiled", "catalog", "upgrade-database", index_uri(folder)]
    upgrade = subprocess.run([sys.executable, "-P", *command], capture_output=True, check=False)
    if upgrade.returncode:
        raise KrismError(f"the catalog's upgrade failed; `python {' '.join(command)}` tells why")


def _arrays_have_moved(index: sqlite3.Connection, arrays: str) -> bool:
    # The oldest asset and the newest tell whether any is stale, however many there are.
    ends = [index.execute(f"{ARRAY_ASSETS} {way} LIMIT 1").fetchone() for way in ("ASC", "DESC")]
    return any(end and not end[1].startswith(f"{arrays}/") for end in ends)


def _relocate_arrays(index: sqlite3.Connection, arrays: str) -> None:
    """Tiled stores absolute paths. A copy that kept them would read the original's files."""
    if not _arrays_have_moved(index, arrays):
        return
    for asset, uri in index.execute(ARRAY_ASSETS).fetchall():
        # Below the folder come a run, a stream and a data key.
        below = "/".join(uri.split("/")[-3:])
        if uri.endswith(f"/{ARRAYS}/{below}"):
            index.execute(MOVE_ASSET, (f"{arrays}/{below}", asset))


def _relocate_tables(index: sqlite3.Connection, tables: str) -> None:
    assets = [asset for asset, _ in index.execute(TABLE_ASSETS)]
    # A server that spells the path another way has registered the one file again.
    for duplicate in assets[1:]:
        index.execute(
            "UPDATE data_source_asset_association SET asset_id = ? WHERE asset_id = ?",
            (assets[0], duplicate),
        )
        index.execute("DELETE FROM assets WHERE id = ?", (duplicate,))
    if assets:
        index.execute(MOVE_ASSET, (tables, assets[0]))
