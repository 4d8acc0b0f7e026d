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

Document = dict[str, Any]


class RunStore:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self._folder = catalog, catalog.folder
        self._tiled: Any = None
        self._appender: appender.Appender | None = None
        self._stream_names: dict[str, str] = {}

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
        finally:
            if name == "stop":
                self.close()

    def close(self) -> None:
        if self._appender:
            self._appender.close()
        self._tiled, self._appender = None, None
        self._stream_names.clear()

    def _store(self, name: str, document: Document) -> None:
        if name == "start":
            self._begin(document)
        elif name == "descriptor":
            self._stream_names[document["uid"]] = document["name"]
        if self._appender and name == "event" and document["seq_num"] > 1:
            self._appender.append(self._stream_names[document["descriptor"]], document)
        elif self._appender and name == "stop":
            # Tiled's writer would also close every node's live stream, and a folder has none.
            run = self._catalog[document["run_start"]]
            run.update_metadata({"stop": document}, drop_revision=True)
        else:
            self._tiled(name, document)

    def _begin(self, start: Document) -> None:
        self.close()
        # Our own runs hold plain scalars and arrays. They need no normalizing, which copies frames.
        is_ours = "krism" in start
        options = {"normalizer": None} if is_ours else {}
        # A batch of 1 loses nothing to a crash, and a size of 0 keeps arrays out of the table.
        self._tiled = TiledWriter(self._catalog, batch_size=1, max_array_size=0, **options)
        if is_ours and self._folder and appender.IS_AVAILABLE:
            self._appender = appender.Appender(self._folder, start["uid"])
