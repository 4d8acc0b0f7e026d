"""A catalog's folder: its files, and keeping them usable wherever the folder is put."""

import os
import shutil
import sqlite3
import stat
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

from filelock import FileLock

from krism.errors import InputError, KrismError

INDEX, TABLES, ARRAYS, LOCK = "catalog.db", "tables.db", "arrays", "write.lock"
LOCK_DEADLINE_S = 60.0
# Tiled keeps paths in URIs, unescaped.
URI_BREAKERS = "#?"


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
        for suffix in ("", "-wal", "-journal"):
            if (source := folder / f"{name}{suffix}").exists():
                shutil.copyfile(source, scratch / source.name)
    arrays = arrays_uri(folder)
    if any(mark in arrays for mark in URI_BREAKERS):
        (scratch / ARRAYS).symlink_to(folder / ARRAYS, target_is_directory=True)
        arrays = arrays_uri(scratch)
    _update(scratch, arrays)
    return arrays


def _update(folder: Path, arrays: str) -> None:
    for name in (INDEX, TABLES):
        with closing(sqlite3.connect(folder / name, timeout=LOCK_DEADLINE_S)) as database:
            # So that a reader in another process neither waits nor holds up the run.
            database.execute("PRAGMA journal_mode=WAL")
    with closing(sqlite3.connect(folder / INDEX, timeout=LOCK_DEADLINE_S)) as index:
        (revision,) = index.execute("SELECT version_num FROM alembic_version").fetchone()
        _migrate(index, revision, folder)
        with index:
            _relocate(index, arrays, tables_uri(folder))


def _migrate(index: sqlite3.Connection, revision: str, folder: Path) -> None:
    """Bring an index from an older Tiled up to date, keeping a copy of it as it was."""
    from tiled.catalog.core import ALL_REVISIONS, REQUIRED_REVISION

    if revision not in ALL_REVISIONS:
        raise InputError("the catalog was written by a newer release of Tiled; upgrade krism")
    if revision == REQUIRED_REVISION:
        return
    with closing(sqlite3.connect(folder / f"{INDEX}.{revision}.backup")) as backup:
        index.backup(backup)
    command = ["-m", "tiled", "catalog", "upgrade-database", index_uri(folder)]
    upgrade = subprocess.run([sys.executable, "-P", *command], capture_output=True, check=False)
    if upgrade.returncode:
        raise KrismError(f"the catalog's upgrade failed; `python {' '.join(command)}` tells why")


def _relocate(index: sqlite3.Connection, arrays: str, tables: str) -> None:
    """Tiled stores absolute paths. A copy that kept them would read the original's files."""
    # The oldest asset and the newest tell whether any is stale, however many there are.
    managed = "SELECT id, data_uri FROM assets WHERE data_uri LIKE 'file://%/arrays/%' ORDER BY id"
    ends = [index.execute(f"{managed} {order} LIMIT 1").fetchone() for order in ("ASC", "DESC")]
    if any(end and not end[1].startswith(f"{arrays}/") for end in ends):
        for asset, uri in index.execute(managed).fetchall():
            # Below the folder come a run, a stream and a data key.
            below = "/".join(uri.split("/")[-3:])
            if uri.endswith(f"/{ARRAYS}/{below}"):
                moved = f"{arrays}/{below}"
                index.execute("UPDATE assets SET data_uri = ? WHERE id = ?", (moved, asset))
    stale = "data_uri >= 'sqlite:' AND data_uri < 'sqlite;' AND data_uri != :uri"
    if index.execute(f"SELECT 1 FROM assets WHERE {stale}", {"uri": tables}).fetchone():
        index.execute(f"UPDATE assets SET data_uri = :uri WHERE {stale}", {"uri": tables})
