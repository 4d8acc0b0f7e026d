"""Tiled's index of a folder, as a SQLite file. All that KRISM knows of its tables is here.

Tiled's own API would take seconds to import in every process that stores a run. It also refuses to
change the paths of data that a server wrote, without which such a folder could be neither moved nor
repaired. So the rows are written here, and only to an index of the one `REVISION` that is tested.
"""

import hashlib
import json
import math
import platform
import re
import secrets
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import threading
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from krism.errors import InputError, KrismError
from krism.files.atomic import write_whole
from profiles.catalog import paths
from profiles.catalog.paths import ARRAYS, INDEX, TABLES

REVISION = "bfbcd5d137d0"
# The statements with which Tiled makes an empty index: see tests/catalog/tiled_schema.py.
SCHEMA = Path(__file__).with_suffix(".sql")
LOCK_DEADLINE_S = 20.0
COPY_ATTEMPTS = 20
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
ROOT_NODE = 0
# Tiled clips any number beyond this, even a float.
LARGEST_NUMBER = 2**53 - 1
_ENCODE = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode
# A quick sign that `servable` may have something to change.
_UNSERVABLE = re.compile(r"NaN|Infinity|[\[:,]-?\d{16}|[\ud800-\udfff]")
SUBTREE = "SELECT descendant FROM nodes_closure WHERE ancestor = ?"
SOURCE = """
    SELECT data_sources.id, structure, mimetype, parameters, properties, management
    FROM data_sources JOIN structures ON structures.id = structure_id WHERE node_id = ?
"""
ASSETS = """
    SELECT data_uri, is_directory, parameter, num FROM data_source_asset_association
    JOIN assets ON assets.id = asset_id WHERE data_source_id = ? ORDER BY num, data_uri
"""


@dataclass
class Source:
    """Where a node's data is. An asset is a URI, whether it is a folder, a parameter, a number."""

    structure: Mapping[str, Any]
    mimetype: str
    assets: Sequence[tuple[str, bool, str | None, int | None]]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    properties: Mapping[str, Any] = field(default_factory=dict)
    # Tiled neither changes nor deletes the files of an external source.
    management: str = "external"


@dataclass
class Node:
    key: str
    family: str
    metadata: Mapping[str, Any]
    specs: Sequence[Mapping[str, Any]] = ()
    source: Source | None = None
    children: list["Node"] = field(default_factory=list)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def own_files(self) -> list[str]:
        """The paths of a run's assets below its folder."""
        uris = [asset[0] for node in self.walk() if node.source for asset in node.source.assets]
        return [below for uri in uris if (below := uri.partition(f"/{ARRAYS}/{self.key}/")[2])]

    def checksum(self) -> int:
        """Of what Tiled serves of a run's streams. It does not depend on where the folder is."""
        parts: list[Any] = self.own_files()
        for node in list(self.walk())[1:]:
            source = node.source and vars(node.source) | {"assets": len(node.source.assets)}
            parts.append([node.key, node.family, node.metadata, node.specs, source])
        return zlib.crc32(_ENCODE(parts).encode(errors="backslashreplace"))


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
        if shared := vars(self._open).get("transaction") or vars(self._open).get("connection"):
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
        """One transaction, which any writing within the block shares. Writers take turns."""
        if shared := vars(self._open).get("transaction"):
            yield shared
            return
        with ExitStack() as undo:
            connection = undo.enter_context(connected(self.path, patience_s))
            if _revision(connection) != REVISION:
                raise sqlite3.DatabaseError("another release of Tiled wrote it")
            # With a write-ahead log a reader holds nothing up, and a power cut corrupts nothing.
            for setting in ("journal_mode=WAL", "synchronous=NORMAL", "foreign_keys=ON"):
                connection.execute(f"PRAGMA {setting}").fetchall()
            undo.enter_context(connection).execute("BEGIN IMMEDIATE")
            for statement in OWN_TABLES:
                connection.execute(statement)
            self._open.transaction = connection
            undo.callback(delattr, self._open, "transaction")
            yield connection

    def create(self) -> None:
        """Make an empty index, unless another process is first."""
        (self.place / ARRAYS).mkdir(parents=True, exist_ok=True)
        with paths.holding(self.place, INDEX, LOCK_DEADLINE_S):
            if not self.path.exists():
                self.set_aside()
                write_whole(self.path, _empty_index())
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

    def run(self, node: int) -> Node:
        with self.reading() as index:
            return _get(index, node)

    def put_run(self, run: Node, is_amended: bool = False) -> int:
        """Add or update a run and all below it, and return its number."""
        with self.writing() as index:
            node = _put(index, run, ROOT_NODE)
            if is_amended:
                index.execute(
                    "INSERT INTO revisions (node_id, revision_number, metadata, specs) "
                    "SELECT id, 1, metadata, specs FROM nodes WHERE id = ?",
                    (node,),
                )
            return node

    def note_journal(self, uid: str, journal_bytes: int, has_ended: bool, crc32: int) -> None:
        """Record how much of a run's journal is indexed, as `Listed` gives it back."""
        with self.writing() as index:
            row = (uid, journal_bytes, has_ended, crc32)
            index.execute("INSERT OR REPLACE INTO krism_runs VALUES (?, ?, ?, ?)", row)

    def is_amended(self, uid: str) -> bool:
        """Whether somebody has changed the run's metadata through Tiled."""
        query = "SELECT 1 FROM revisions JOIN nodes ON nodes.id = node_id WHERE key = ?"
        with self.reading() as index:
            return bool(index.execute(query, (uid,)).fetchone())

    def remove_run(self, uid: str, node: int) -> None:
        with self.writing() as index:
            _remove(index, node)
            index.execute("DELETE FROM krism_runs WHERE uid = ?", (uid,))

    def remove_streams(self, node: int) -> None:
        with self.writing() as index:
            for child in _children(index, node):
                _remove(index, child)

    def table_rows(self, table: Source) -> list[dict[str, Any]]:
        """The rows of a table that Tiled itself wrote. The columns' names are in lower case."""
        name = table.parameters["table_name"].replace('"', "")
        query = f'SELECT * FROM "{name}" WHERE _dataset_id = ? ORDER BY rowid'
        with snapshot_of(self.folder / TABLES) as tables:
            cursor = tables.execute(query, (table.parameters["dataset_id"],))
            names = [column[0].lower() for column in cursor.description]
            return [dict(zip(names, row, strict=True)) for row in cursor]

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


def _empty_index() -> bytes:
    with tempfile.TemporaryDirectory(prefix="krism-") as scratch:
        with closing(sqlite3.connect(path := Path(scratch, INDEX))) as index:
            index.executescript(f"PRAGMA synchronous=OFF; {SCHEMA.read_text(encoding='utf-8')}")
        return path.read_bytes()


def _revision(index: sqlite3.Connection) -> str:
    return index.execute("SELECT version_num FROM alembic_version").fetchone()[0]


def _own_rows(index: sqlite3.Connection, table: str) -> list[Any]:
    """Format 1 has neither of KRISM's tables."""
    exists = index.execute("SELECT 1 FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    return index.execute(f"SELECT * FROM {table}").fetchall() if exists else []


def _put(index: sqlite3.Connection, node: Node, parent: int) -> int:
    """Rows keep their ids, for a reader's sake."""
    ((number,),) = index.execute(
        "INSERT INTO nodes (parent, key, structure_family, metadata, specs) VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT (key, parent) DO UPDATE SET metadata = excluded.metadata, "
        "structure_family = excluded.structure_family, specs = excluded.specs RETURNING id",
        (parent, node.key, node.family, _json(node.metadata), _json(node.specs)),
    ).fetchall()
    if node.source:
        _put_source(index, number, node.family, node.source)
    kept = {_put(index, child, number) for child in node.children}
    for child in set(_children(index, number)) - kept:
        _remove(index, child)
    return number


def _put_source(index: sqlite3.Connection, node: int, family: str, source: Source) -> None:
    structure = json.dumps(source.structure, sort_keys=True, separators=(",", ":"))
    digest = hashlib.md5(structure.encode(), usedforsecurity=False).hexdigest()
    index.execute(
        "INSERT INTO structures VALUES (?, ?) "
        "ON CONFLICT (id) DO UPDATE SET structure = excluded.structure",
        (digest, structure),
    )
    columns = "structure_family, structure_id, mimetype, parameters, properties, management"
    values = (family, digest, source.mimetype, _json(source.parameters), _json(source.properties))
    for statement in (
        f"UPDATE data_sources SET ({columns}) = (?, ?, ?, ?, ?, ?) WHERE node_id = ? RETURNING id",
        f"INSERT INTO data_sources ({columns}, node_id) VALUES (?, ?, ?, ?, ?, ?, ?) RETURNING id",
    ):
        if found := index.execute(statement, (*values, source.management, node)).fetchall():
            break
    index.execute("DELETE FROM data_source_asset_association WHERE data_source_id = ?", found[0])
    for uri, is_directory, parameter, num in source.assets:
        index.execute(
            "INSERT OR IGNORE INTO assets (data_uri, is_directory) VALUES (?, ?)",
            (uri, is_directory),
        )
        index.execute(
            "INSERT INTO data_source_asset_association (data_source_id, asset_id, parameter, num) "
            "SELECT ?, id, ?, ? FROM assets WHERE data_uri = ?",
            (found[0][0], parameter, num, uri),
        )


def _get(index: sqlite3.Connection, number: int) -> Node:
    key, family, metadata, specs = index.execute(
        "SELECT key, structure_family, metadata, specs FROM nodes WHERE id = ?", (number,)
    ).fetchone()
    node = Node(key, family, json.loads(metadata), json.loads(specs))
    if found := index.execute(SOURCE, (number,)).fetchone():
        source, structure, mimetype, parameters, properties, management = found
        assets = index.execute(ASSETS, (source,)).fetchall()
        tables = map(json.loads, (parameters or "{}", properties))
        node.source = Source(json.loads(structure), mimetype, assets, *tables, management)  # type: ignore[call-arg]
    node.children = [_get(index, child) for child in _children(index, number)]
    return node


def _children(index: sqlite3.Connection, number: int) -> list[int]:
    rows = index.execute("SELECT id FROM nodes WHERE parent = ? ORDER BY id", (number,))
    return [child for (child,) in rows]


def _remove(index: sqlite3.Connection, number: int) -> None:
    assets = index.execute(
        "SELECT DISTINCT asset_id FROM data_source_asset_association JOIN data_sources "
        f"ON id = data_source_id WHERE node_id IN ({SUBTREE})",
        (number,),
    ).fetchall()
    index.execute("DELETE FROM nodes WHERE id = ?", (number,))
    index.executemany(
        "DELETE FROM assets WHERE id = ? "
        "AND NOT EXISTS (SELECT 1 FROM data_source_asset_association WHERE asset_id = assets.id)",
        assets,
    )


def _json(value: Any) -> str:
    text = _ENCODE(value)
    return _ENCODE(servable(value)) if _UNSERVABLE.search(text) else text


def servable(value: Any) -> Any:
    """Tiled's JSON has no NaN and no integer beyond 53 bits. The journal keeps the true values."""
    if isinstance(value, dict):
        return {key: servable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [servable(item) for item in value]
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int) and abs(value) > LARGEST_NUMBER:
        return LARGEST_NUMBER if value > 0 else -LARGEST_NUMBER
    return value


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
