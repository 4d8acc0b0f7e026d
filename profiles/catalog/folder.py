"""The runs in a folder. Each has a folder of its own, and Tiled's index lies beside them."""

import platform
import shutil
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from krism.errors import InputError, KrismError, KrismWarning
from plans.documents import Document, StoredRun
from profiles.catalog import index_rows, indexing, journal, locks, paths
from profiles.catalog.collection import Runs, RunSink
from profiles.catalog.format_1 import IndexedRun
from profiles.catalog.index import REVISION, UNREADABLE, Index, Listed
from profiles.catalog.messages import cause_of
from profiles.catalog.paths import ARRAYS, JOURNAL, TABLES, obstacle_to_writing
from profiles.catalog.run_reader import FolderRun, unknown_start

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
            kept = indexing.rebuild(index, self.uids())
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
                revision, root, host = (
                    self.index.revision(),
                    self.index.root(),
                    self.index.home()[0],
                )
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
        left = [uid for uid in indexing.behind(self.index) if not self.is_being_written(uid)]
        indexing.add_runs(self.index, left, patience_s=0.1)

    def is_being_written(self, uid: str) -> bool:
        return locks.is_being_written(self.folder, uid)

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
            runs = sorted(self.newest_first(), key=lambda run: -run.metadata["start"]["time"])
        for run in runs:
            start = run.metadata["start"]
            if "unreadable" in start:
                _warn(
                    f"run {run.uid[:8]} is damaged beyond telling whether it is a newer "
                    f"{kind or 'run'}; restore it from a copy, or `krism delete` it"
                )
            elif (
                isinstance(header := start.get("krism"), Mapping)
                and kind in (None, header.get("kind"))
                and instrument in (None, header.get("instrument"))
            ):
                yield run

    def starting_with(self, prefix: str) -> list[StoredRun]:
        listing = self.listing()
        uids = sorted(
            {u for u in (*listing, *paths.run_folders(self.folder)) if u.startswith(prefix)}
        )
        return [self._run(uid, listing.get(uid)) for uid in uids[:2]]

    def begin(self, start: Document) -> RunSink:
        from profiles.catalog.run_writer import RunWriter

        self.uids()
        # The clock may have been set back.
        added_ns = max(time.time_ns(), max(self._added_ns.values(), default=0) + 1)
        self._added_ns.pop(start["uid"], None)
        return RunWriter(self.folder, start, added_ns)

    def update_index(self, uid: str, is_final: bool) -> None:
        try:
            indexing.add_run(self.index, uid, patience_s=10.0 if is_final else 0.05)
        except UNREADABLE as error:
            if is_final:
                _warn(
                    f"run {uid[:8]} is stored, but databroker may not see it ({cause_of(error)}); "
                    "run `krism verify --repair`"
                )

    def delete(self, uid: str) -> None:
        from krism.files.atomic import replace_patiently
        from profiles.catalog.run_writer import ARRIVING

        if obstacle := obstacle_to_writing(self.folder):
            raise InputError(f"cannot delete from {self.folder}: {obstacle}")
        home, hidden = (self.folder / ARRAYS / name for name in (uid, ARRIVING + uid))
        with locks.holding(self.folder, uid):
            if row := self.listing().get(uid):
                with self.index.writing() as rows:
                    index_rows.remove(rows, row.node)
                    rows.execute("DELETE FROM krism_runs WHERE uid = ?", (uid,))
                    if home.exists():
                        replace_patiently(home, hidden)
            elif home.exists():
                replace_patiently(home, hidden)
            shutil.rmtree(hidden, ignore_errors=True)


def _warn(message: str) -> None:
    warnings.warn(message, KrismWarning, stacklevel=3)
