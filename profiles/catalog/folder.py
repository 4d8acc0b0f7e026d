"""The runs in a folder. Each has a folder of its own, and Tiled's index is kept level with them."""

import math
import platform
import shutil
import sqlite3
import time
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from krism.errors import InputError, KrismError, KrismWarning
from krism.files.atomic import replace_patiently
from plans.documents import (
    ALTERED,
    MISSING,
    Contents,
    Document,
    StoredRun,
    TabularRun,
    UnreadableArray,
)
from profiles.catalog import journal, paths
from profiles.catalog.collection import Runs, RunSink
from profiles.catalog.index import (
    LOCK_DEADLINE_S,
    REVISION,
    UNREADABLE,
    Index,
    Listed,
    Node,
    Source,
)
from profiles.catalog.journal import FolderRun, unknown_start
from profiles.catalog.paths import ARRAYS, ARRIVING, INDEX, JOURNAL, TABLES, obstacle_to_writing
from profiles.locations import cause_of

REPAIR = "`krism verify --repair` makes it anew"


class FolderRuns(Runs):
    """Nothing is held open, so any number of these can share a folder."""

    folder: Path

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = Path(paths.extended(folder.resolve()))
        self.index = Index(self.folder)
        self._added_ns: dict[str, int] = {}

    def prepare_for_writing(self) -> None:
        """Make the catalog if there is none, and mend its index if that is damaged."""
        folder, index = self.folder, self.index
        if obstacle := obstacle_to_writing(folder):
            raise InputError(
                f"cannot store runs in {folder}: {obstacle}; name another with --catalog"
            )
        if not paths.holds_catalog(folder):
            index.create()
        elif fault := index.fault():
            kept = rebuild(index, self.uids())
            old = f", and the old one is kept as {kept.name}" if kept else ""
            _warn(f"{index.path} {fault}: it has been made anew{old}; run `krism verify`")
        index.upgrade()
        if self.has_lost_its_tables():
            _warn(f"the catalog has lost its {TABLES}; `krism verify` names the runs that need it")
        if not (index.root() and index.home()[0]):
            index.move_home(index.root())
        self._catch_up()

    def prepare_for_reading(self, warn: bool = True) -> None:
        """Reading needs no index, but leaves it fit for Tiled where that can harm nobody."""
        if not paths.holds_catalog(self.folder):
            raise InputError(f"there is no catalog in {self.folder}; name yours with --catalog")
        is_open_elsewhere = Path(f"{self.index.path}-shm").exists()
        if fault := self.index.fault():
            return _warn(f"{self.index.path} {fault}; {REPAIR}") if warn else None
        with suppress(*UNREADABLE):
            with self.index.reading():
                revision, root = self.index.revision(), self.index.root()
                host = self.index.home()[0]
            if obstacle_to_writing(self.folder) or revision != REVISION:
                return
            if not root:
                # Another machine may know this very folder by the path in the index.
                if host != platform.node() and (host or is_open_elsewhere):
                    return
                self.index.move_home()
            self._catch_up()

    def has_lost_its_tables(self) -> bool:
        """A new file would hand the old runs' row numbers to new runs, so none is made."""
        return not (self.folder / TABLES).exists() and any(
            row.journal_bytes is None for row in self.listing().values()
        )

    def _catch_up(self) -> None:
        """Index what a killed writer left, and run folders that were copied in."""
        paths.clear_abandoned(self.folder)
        left = [uid for uid in behind(self.index) if not self.is_being_written(uid)]
        add_runs(self.index, left, patience_s=0.1)

    def is_being_written(self, uid: str) -> bool:
        return paths.is_being_written(self.folder, uid)

    def listing(self) -> dict[str, Listed]:
        with suppress(*UNREADABLE, KrismError):
            return self.index.listing()
        return {}

    def uids(self, listing: Mapping[str, Listed] | None = None) -> list[str]:
        """Every run that has a folder or a row, oldest first."""
        listing = self.listing() if listing is None else listing
        places, latest = {}, 0
        for uid, row in listing.items():
            # A run that does not say when it was added follows the one before it in the index.
            latest = (row.journal_bytes is not None and self._added(uid)) or latest
            places[uid] = (latest, row.node)
        for uid in set(paths.run_folders(self.folder)) - places.keys():
            changed_ns = int(1e9 * unknown_start(self.folder / ARRAYS / uid)["time"])
            places[uid] = (self._added(uid) or changed_ns, 0)
        return sorted(places, key=places.__getitem__)

    def _added(self, uid: str) -> int | None:
        if uid not in self._added_ns and (found := journal.added_ns(self.folder / ARRAYS / uid)):
            self._added_ns[uid] = found
        return self._added_ns.get(uid)

    def _run(self, uid: str, row: Listed | None) -> StoredRun:
        home = self.folder / ARRAYS / uid
        if row and row.journal_bytes is None and not (home / JOURNAL).exists():
            return IndexedRun(self.index, uid, row.node, self)
        return FolderRun(
            home, self, partial(self.index.metadata, uid), bool(row and row.is_amended)
        )

    def __len__(self) -> int:
        return len({*self.listing(), *paths.run_folders(self.folder)})

    def newest_first(self) -> Iterator[StoredRun]:
        listing = self.listing()
        return (self._run(uid, listing.get(uid)) for uid in reversed(self.uids(listing)))

    def matching(self, kind: str | None, instrument: str | None) -> Iterator[StoredRun]:
        with ExitStack() as undo:
            with suppress(*UNREADABLE):
                undo.enter_context(self.index.reading())
            # An unpacked run may be older than those added before it.
            runs = sorted(self.newest_first(), key=lambda run: -run.start["time"])
        for run in runs:
            if "unreadable" in run.start:
                _warn(
                    f"{run.name} is damaged beyond telling whether it is a newer "
                    f"{kind or 'run'}; restore it from a copy, or `krism delete` it"
                )
            elif (
                run.header
                and kind in (None, run.kind)
                and instrument in (None, run.header.get("instrument"))
            ):
                yield run

    def starting_with(self, prefix: str) -> list[StoredRun]:
        listing = self.listing()
        uids = sorted(
            {u for u in (*listing, *paths.run_folders(self.folder)) if u.startswith(prefix)}
        )
        return [self._run(uid, listing.get(uid)) for uid in uids[:2]]

    def begin(self, start: Document) -> RunSink:
        from profiles.catalog.writer import RunWriter

        self.uids()
        # The clock may have been set back.
        added_ns = max(time.time_ns(), max(self._added_ns.values(), default=0) + 1)
        self._added_ns.pop(start["uid"], None)
        return RunWriter(self.folder, start, added_ns)

    def update_index(self, uid: str, is_final: bool) -> None:
        try:
            add_run(self.index, uid, patience_s=10.0 if is_final else 0.05)
        except (*UNREADABLE, MemoryError) as error:
            if is_final:
                _warn(
                    f"run {uid[:8]} is stored, but databroker may not see it ({cause_of(error)}); "
                    "run `krism verify --repair`"
                )

    def delete(self, uid: str) -> None:
        if obstacle := obstacle_to_writing(self.folder):
            raise InputError(f"cannot delete from {self.folder}: {obstacle}")
        home, hidden = (self.folder / ARRAYS / name for name in (uid, ARRIVING + uid))
        with paths.holding(self.folder, uid):
            with ExitStack() as transaction:
                if row := self.listing().get(uid):
                    transaction.enter_context(self.index.writing())
                    self.index.remove_run(uid, row.node)
                if home.exists():
                    replace_patiently(home, hidden)
            shutil.rmtree(hidden, ignore_errors=True)


def _warn(message: str) -> None:
    warnings.warn(message, KrismWarning, stacklevel=3)


def behind(index: Index) -> list[str]:
    """The runs with more in their journal than in the index, oldest first."""
    listing, found = index.listing(), []
    for uid in paths.run_folders(index.folder):
        row = listing.get(uid, Listed(0, journal_bytes=0))
        if row.journal_bytes is not None and not row.has_ended:
            home = index.folder / ARRAYS / uid
            if journal.journal_bytes(home) > row.journal_bytes:
                found.append((journal.added_ns(home) or 0, uid))
    return [uid for _, uid in sorted(found)]


def add_run(index: Index, uid: str, patience_s: float = LOCK_DEADLINE_S) -> None:
    """Index as much of a run as its journal holds."""
    # Not at the top, since listing runs needs no NumPy.
    from profiles.catalog.layout import Layout

    root = index.root() or index.folder
    home = index.folder / ARRAYS / uid
    # All within the transaction, so that two processes never write the derived files at once.
    with index.writing(patience_s):
        length, run = journal.journal_bytes(home), FolderRun(home)
        if "unreadable" in run.start:
            return
        place = root if index.place == index.folder else index.place
        node = Layout(run, root, place).node(run.contents())
        if index.is_amended(uid):
            amended = index.metadata(uid)
            start = amended.get("start", run.start)
            node.metadata = {**amended, **node.metadata, "start": start}
        crc32 = served_checksum(index.run(index.put_run(node)), home)
        # A seal that is still to come changes nothing that Tiled serves.
        index.note_journal(uid, length, bool(run.stop), crc32)


def add_runs(index: Index, uids: Iterable[str], patience_s: float = LOCK_DEADLINE_S) -> None:
    """As far as possible: a run that cannot be indexed must not hide another."""
    for uid in uids:
        with suppress(Exception):
            add_run(index, uid, patience_s)


def served_checksum(run: Node, home: Path) -> int:
    """Of a run's rows and of the files derived for Tiled."""
    crc32 = run.checksum()
    for below in run.own_files():
        path = home / below
        files = sorted(path.rglob("*")) if path.suffix == ".zarr" else [path, path / "zarr.json"]
        for file in filter(Path.is_file, files):
            crc32 = zlib.crc32(file.read_bytes(), crc32)
    return crc32


def rebuild(index: Index, order: Iterable[str]) -> Path | None:
    """Make the index anew, with the runs in this order. Returns where the old one is kept.

    A run without a journal, and an amended start, are copied from the old index if they can be.
    """
    salvaged: dict[str, tuple[Node, bool]] = {}
    with suppress(*UNREADABLE):
        for uid, row in index.listing().items():
            if row.journal_bytes is None or row.is_amended:
                with suppress(*UNREADABLE):
                    salvaged[uid] = index.run(row.node), row.is_amended
    root = None
    with suppress(*UNREADABLE):
        root = index.root()
    kept = index.set_aside() if (index.place / INDEX).exists() else None
    index.create()
    index.move_home(root)
    for uid in order:
        has_journal = journal.journal_bytes(index.folder / ARRAYS / uid) > 0
        if uid in salvaged:
            with suppress(*UNREADABLE):
                index.put_run(*salvaged[uid])
        add_runs(index, [uid] if has_journal else [])
    index.move_home(root)
    return kept


class IndexedRun(TabularRun):
    """A run with no journal: one of format 1, or one that a Tiled server wrote here.

    Its documents are rows of the two databases, and only its arrays are in its folder.
    """

    def __init__(self, index: Index, uid: str, node: int, catalog: Any = None) -> None:
        self.uid, self.catalog, self._index, self._node = uid, catalog, index, node
        self.home = index.folder / ARRAYS / uid

    @cached_property
    def metadata(self) -> Mapping[str, Any]:
        return {"start": unknown_start(self.home)} | self._index.metadata(self.uid)

    @property
    def damage(self) -> str:
        return "its start document is lost" if "unreadable" in self.start else ""

    @property
    def size_bytes(self) -> int:
        return paths.size_of(self.home)

    def _read(self) -> Contents:
        try:
            contents = super()._read()
        except UNREADABLE:
            contents = Contents(faults=["its rows in the index cannot be read"])
        contents.faults += filter(None, [self.damage])
        return contents

    def _streams(self) -> Mapping[str, Mapping[str, Any]]:
        self._found = {stream.key: stream for stream in self._index.run(self._node).children}
        return {name: stream.metadata for name, stream in self._found.items()}

    def _parts(self, stream: str) -> tuple[list[Document], Mapping[str, Any]]:
        rows: list[Document] = []
        arrays, lengths = {}, []
        for part in self._found[stream].children:
            if not (source := part.source):
                continue
            if source.mimetype == "application/x-tiled-sql-table":
                more = self._rows(self._found[stream].metadata["data_keys"], source)
                rows = [a | b for a, b in zip(rows, more, strict=False)] if rows else more
            else:
                below = source.assets[0][0].partition(f"/{ARRAYS}/{self.uid}/")[2]
                is_zarr = source.mimetype == "application/x-zarr"
                arrays[part.key] = _ZarrRows(self.home / below if is_zarr else None, part.key)
                lengths += source.structure.get("shape", [])[:1]
        return rows[: min(lengths, default=None)], arrays

    def _rows(self, keys: Document, table: Source) -> list[Document]:
        try:
            found = self._index.table_rows(table)
        except (sqlite3.Error, OSError):
            raise UnreadableArray(ALTERED) from None
        kinds = {key: keys.get(key, {}).get("dtype") for key in table.structure["columns"]}
        return [{key: _typed(row[key.lower()], kinds[key]) for key in kinds} for row in found]


def _typed(value: Any, kind: str | None) -> Any:
    """SQLite has neither booleans nor NaN."""
    if value is None:
        return math.nan if kind == "number" else None
    return bool(value) if kind == "boolean" else value


class _ZarrRows:
    """Zarr gives zeros for a missing chunk. The event's own readbacks tell if that is right."""

    def __init__(self, path: Path | None, key: str) -> None:
        self._path, self._key = path, key

    @cached_property
    def _array(self) -> Any:
        import zarr

        return zarr.open_array(self._path, mode="r")

    def __getitem__(self, index: int) -> Any:
        if self._path is None:
            raise InputError(f"only Tiled can read {self._key!r}; use `profiles.open_catalog`")
        try:
            return self._array[index]
        except FileNotFoundError:
            raise UnreadableArray(MISSING) from None
        except Exception:  # Each codec fails in a way of its own.
            raise UnreadableArray(ALTERED) from None
