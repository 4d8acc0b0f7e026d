"""Tiled's index of a folder, as a SQLite file: making it, reading it, and following a move.

This module and `index_rows` hold all that KRISM knows of Tiled's tables. They write only to an
index of the one `REVISION` that they are tested with.
"""

import gzip
import json
import platform
import re
import secrets
import sqlite3
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from krism.errors import InputError, KrismError
from profiles.catalog import paths
from profiles.catalog.databases import LOCK_DEADLINE_S, connected, snapshot_of
from profiles.catalog.paths import ARRAYS, INDEX, TABLES

REVISION = "bfbcd5d137d0"
# Made by Tiled itself, which takes seconds to import: see tests/catalog/empty_index.py.
EMPTY_INDEX = Path(__file__).with_name("empty_index.db.gz")
# What a damaged database, or damaged JSON within it, can raise.
UNREADABLE = (sqlite3.Error, OSError, ValueError, TypeError, LookupError, AttributeError)
CORRUPTION = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)

OWN_TABLES = (
    "CREATE TABLE IF NOT EXISTS krism_home (host TEXT, path TEXT)",
    "CREATE TABLE IF NOT EXISTS krism_runs "
    "(uid TEXT PRIMARY KEY, journal_bytes INTEGER, has_ended INTEGER, crc32 INTEGER)",
)
RUNS = "SELECT key, id FROM nodes WHERE parent = 0 AND instr(specs, '\"BlueskyRun\"') ORDER BY id"
TABLE_ASSETS = "SELECT id, data_uri FROM assets WHERE data_uri BETWEEN 'sqlite:' AND 'sqlite;'"
MOVE_ASSET = "UPDATE OR REPLACE assets SET data_uri = ? WHERE id = ?"


@dataclass(frozen=True)
class Listed:
    """A run's row. `journal_bytes` is how much of its journal is indexed, if it has one."""

    node: int
    is_amended: bool = False
    journal_bytes: int | None = None
    has_ended: bool = False
    crc32: int | None = None


class Index:
    """The index of the runs in `folder`. It lies in `scratch` if it is a private one."""

    def __init__(self, folder: Path, scratch: Path | None = None) -> None:
        self.folder, self.place = folder, scratch or folder
        self.path, self._open = self.place / INDEX, threading.local()

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One view of the index, which any reading within the block shares."""
        if shared := getattr(self._open, "connection", None):
            yield shared
            return
        with ExitStack() as undo:
            connection = self._reader(undo)
            connection.execute("BEGIN")
            self._open.connection = connection
            undo.callback(delattr, self._open, "connection")
            yield connection

    def _reader(self, undo: ExitStack) -> sqlite3.Connection:
        # SQLite writes beside a database that it reads, which a read-only or a full disk refuses.
        if not paths.obstacle_to_writing(self.place):
            with suppress(sqlite3.OperationalError):
                connection = undo.enter_context(connected(self.path))
                connection.execute("PRAGMA schema_version").fetchall()
                return connection
        return undo.enter_context(snapshot_of(self.path))

    @contextmanager
    def writing(self, patience_s: float = LOCK_DEADLINE_S) -> Iterator[sqlite3.Connection]:
        """One transaction. Writers take turns by SQLite's own lock."""
        with connected(self.path, patience_s) as connection:
            if _revision(connection) != REVISION:
                raise sqlite3.DatabaseError("another release of Tiled wrote it")
            # With a write-ahead log a reader holds nothing up, and a power cut corrupts nothing.
            for setting in ("journal_mode=WAL", "synchronous=NORMAL", "foreign_keys=ON"):
                connection.execute(f"PRAGMA {setting}").fetchall()
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                for statement in OWN_TABLES:
                    connection.execute(statement)
                yield connection

    def create(self) -> None:
        """Make an empty index, unless another process is first."""
        (self.place / ARRAYS).mkdir(parents=True, exist_ok=True)
        from krism.files.atomic import write_whole
        from profiles.catalog.locks import holding

        with holding(self.place, INDEX, LOCK_DEADLINE_S):
            if not self.path.exists():
                self.set_aside()
                write_whole(self.path, gzip.decompress(EMPTY_INDEX.read_bytes()))
        self.move_home()

    def set_aside(self) -> Path:
        """Keep the index and its log under another name."""
        kept = self.path.with_name(f"{INDEX}.damaged-{secrets.token_hex(3)}")
        for suffix in ("-wal", "-shm", "-journal", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").rename(f"{kept}{suffix}")
        return kept

    def listing(self) -> dict[str, Listed]:
        """The runs, in the order in which they were indexed."""
        with self.reading() as index:
            amended = {node for (node,) in index.execute("SELECT node_id FROM revisions")}
            own = {uid: rest for uid, *rest in _own_rows(index, "krism_runs")}
            return {
                uid: Listed(node, node in amended, *own.get(uid, ()))
                for uid, node in index.execute(RUNS)
                if isinstance(uid, str) and paths.UID.fullmatch(uid)
            }

    def metadata(self, uid: str) -> dict[str, Any]:
        """A run's start and stop, or nothing if they cannot be read."""
        with suppress(*UNREADABLE), self.reading() as index:
            query = "SELECT metadata FROM nodes WHERE parent = 0 AND key = ?"
            found = json.loads(index.execute(query, (uid,)).fetchone()[0])
            if found["start"]["uid"] == uid and found["start"]["time"] >= 0:
                return found
        return {}

    def fault(self, thorough: bool = False) -> str | None:
        """Why the index cannot be used, if so."""
        if not self.path.is_file():
            return "is missing"
        try:
            with self.reading() as index:
                _revision(index)
                if thorough:
                    invalid = "SELECT 1 FROM nodes WHERE parent = 0 AND NOT json_valid(metadata)"
                    verdict = index.execute("PRAGMA integrity_check(1)").fetchone()[0]
                    if verdict != "ok" or index.execute(invalid).fetchone():
                        return "is corrupt"
                self.listing()
        except UNREADABLE as error:
            # A sound index must not be set aside for a fault of the machine's.
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if isinstance(error, OSError) or code not in CORRUPTION:
                raise
            return f"cannot be read ({error})"
        return None

    def revision(self) -> str:
        with self.reading() as index:
            return _revision(index)

    def upgrade(self) -> None:
        """Bring an index from an older Tiled up to date, keeping a copy of it as it was."""
        if (revision := self.revision()) == REVISION:
            return
        from tiled.catalog.core import ALL_REVISIONS

        if revision not in ALL_REVISIONS[ALL_REVISIONS.index(REVISION) :]:
            raise InputError(
                "the catalog's index was written by a newer release of Tiled; upgrade krism, or "
                "make the index anew with `krism verify --repair`"
            )
        backup = self.path.with_name(f"{INDEX}.{revision}.backup")
        with self.reading() as index, closing(sqlite3.connect(backup)) as copy:
            index.backup(copy)
        uri = paths.index_uri(self.place)
        command = ["-m", "tiled", "catalog", "upgrade-database", uri, REVISION]
        if subprocess.run([sys.executable, "-P", *command], capture_output=True).returncode:
            raise KrismError(f"the index's upgrade failed; `python {' '.join(command)}` tells why")

    def home(self) -> tuple[str | None, Path | None]:
        """The machine and the folder that the index's absolute paths are of, as far as known."""
        with self.reading() as index:
            for host, path in _own_rows(index, "krism_home"):
                return host, Path(path)
            for _, uri in index.execute(TABLE_ASSETS).fetchall():
                return None, Path(uri.split("/", 3)[3]).parent
        return None, None

    def root(self) -> Path | None:
        """The index's own path to the folder, which may be a link or a mount. None after a move."""
        recorded = self.home()[1]
        with suppress(OSError):
            if recorded and recorded.samefile(self.folder):
                return recorded
        return None

    def move_home(self, root: Path | None = None) -> None:
        """Point the index at this folder. A copy that kept its paths would read the original."""
        root = root or self.folder
        with self.writing() as index:
            uids = {uid for uid, _ in index.execute(RUNS)}
            for asset, uri in index.execute("SELECT id, data_uri FROM assets").fetchall():
                for found in re.finditer(rf"/{ARRAYS}/(?=([^/]+)/)", uri):
                    if found[1] in uids:
                        moved = f"{paths.file_uri(root / ARRAYS)}/{uri[found.end() :]}"
                        index.execute(MOVE_ASSET, (moved, asset))
                        break
            tables = [asset for asset, _ in index.execute(TABLE_ASSETS).fetchall()]
            # A server that spells the path another way has registered the one file again.
            for duplicate in tables[1:]:
                index.execute(
                    "UPDATE data_source_asset_association SET asset_id = ? WHERE asset_id = ?",
                    (tables[0], duplicate),
                )
                index.execute("DELETE FROM assets WHERE id = ?", (duplicate,))
            if tables:
                index.execute(MOVE_ASSET, (paths.tables_uri(self.place), tables[0]))
            elif not (self.place / TABLES).exists():
                (self.place / TABLES).touch()
            index.execute("DELETE FROM krism_home")
            home = (platform.node(), paths.plain(root))
            index.execute("INSERT INTO krism_home VALUES (?, ?)", home)


def _revision(index: sqlite3.Connection) -> str:
    return index.execute("SELECT version_num FROM alembic_version").fetchone()[0]


def _own_rows(index: sqlite3.Connection, table: str) -> list[Any]:
    """Format 1 has neither of KRISM's tables."""
    exists = index.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    return index.execute(f"SELECT * FROM {table}").fetchall() if exists else []
