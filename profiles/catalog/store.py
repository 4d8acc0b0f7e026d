"""Store one document after another, each before the call returns."""

import shutil
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from bluesky_tiled_plugins import TiledWriter

from krism.errors import KrismError
from profiles.catalog import appender
from profiles.catalog.folder import write_lock
from profiles.catalog.opening import Catalog, cause_of

# SQLite needs room to record that a run has failed.
LEAST_FREE_BYTES = 16 * 2**20
PARENT_KEYS = ("run_start", "descriptor", "resource")

Document = dict[str, Any]


class RunStore:
    """Runs may be open at the same time, as when a plan nests them."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self._folder = catalog, catalog.folder
        self._own_runs: list[_OwnRun] = []
        self._others: TiledWriter | None = None

    def __call__(self, name: str, document: Document) -> None:
        folder = self._folder
        lock: AbstractContextManager[Any] = write_lock(folder) if folder else nullcontext()
        try:
            if folder and name != "stop" and shutil.disk_usage(folder).free < LEAST_FREE_BYTES:
                raise OSError("the disk is full")
            with lock:
                self._store(name, document)
        except Exception as error:
            remedy = "free some space, or mend the folder" if folder else "see that its server runs"
            raise KrismError(
                f"the catalog could not store the run ({cause_of(error)}); {remedy}"
            ) from error

    def close(self) -> None:
        while self._own_runs:
            self._own_runs.pop().close()

    def _store(self, name: str, document: Document) -> None:
        if name == "start" and "krism" in document:
            self._own_runs.append(_OwnRun(self._catalog, document))
        elif run := next((run for run in self._own_runs if run.owns(document)), None):
            try:
                run.store(name, document)
            finally:
                if name == "stop":
                    self._own_runs.remove(run)
                    run.close()
        else:
            self._others = self._others or _tiled_writer(self._catalog)
            self._others(name, document)


class _OwnRun:
    """A run of a KRISM plan, whose plain streams take the short way into a folder."""

    def __init__(self, catalog: Catalog, start: Document) -> None:
        self._catalog, self._uids = catalog, {start["uid"]}
        # Its documents need no normalizing, which copies frames.
        self._tiled = _tiled_writer(catalog, normalizer=None)
        self._tiled("start", start)
        is_direct = appender.IS_AVAILABLE and "tiled_access_tags" not in start
        folder = catalog.folder if is_direct else None
        self._appender = folder and appender.Appender(folder, start["uid"])

    def owns(self, document: Document) -> bool:
        return any(document.get(parent) in self._uids for parent in PARENT_KEYS)

    def store(self, name: str, document: Document) -> None:
        if name in ("descriptor", "resource"):
            self._uids.add(document["uid"])
        if self._appender and name == "stop":
            # Tiled's writer would also close every node's live stream, and a folder has none.
            run = self._catalog[document["run_start"]]
            run.update_metadata({"stop": document}, drop_revision=True)
        elif not (self._appender and self._appender.offer(name, document)):
            self._tiled(name, document)

    def close(self) -> None:
        if self._appender:
            self._appender.close()


def _tiled_writer(catalog: Catalog, **options: Any) -> TiledWriter:
    # A batch of 1 loses nothing to a crash, and a size of 0 keeps arrays out of the table.
    return TiledWriter(catalog, batch_size=1, max_array_size=0, **options)
