"""Store a RunEngine's documents in order, on a thread of their own."""

import queue
import threading
from contextlib import suppress
from importlib import import_module

from krism.errors import KrismError
from profiles.catalog.opening import Catalog
from profiles.catalog.store import Document, RunStore

STORE_DEADLINE_S = 60.0
# Tiled imports these at the first write, which would hold up the first run.
SLOW_IMPORTS = ("dask.array", "tiled.adapters.zarr", "tiled.adapters.sql", "tiled.client.dataframe")


class CatalogWriter:
    """A RunEngine callback. Starts and stops are stored at once, and the rest in the background.

    A failure is raised by the next call, so that it ends the run.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._store = RunStore(catalog)
        self._documents: queue.SimpleQueue[tuple[str, Document] | None] = queue.SimpleQueue()
        self._progress = threading.Condition()
        # For each unstored document, whether it is an event other than its stream's first.
        self._unstored: list[bool] = []
        self._failure: KrismError | None = None
        self._failure_is_told = False
        self._thread = threading.Thread(target=self._work, name="catalog writer", daemon=True)
        self._thread.start()

    def __call__(self, name: str, document: Document) -> None:
        if name == "start":
            with suppress(KrismError):
                self.wait()
            self._failure, self._failure_is_told = None, False
        with self._progress:
            self._unstored.append(name == "event" and document["seq_num"] > 1)
        self._documents.put((name, document))
        if name in ("start", "stop"):
            self.wait()
        else:
            self._raise_failure()

    def wait(self, unstored_events: int = 0) -> None:
        """Until no more than that many events are unstored. With 0, until nothing is.

        A stream's first event does not count towards the limit: creating the stream is slow.
        """

        def caught_up() -> bool:
            if unstored_events:
                return sum(self._unstored) <= unstored_events
            return not self._unstored

        with self._progress:
            while not caught_up():
                if not self._progress.wait(STORE_DEADLINE_S):
                    self._failure = self._failure or KrismError(
                        f"the catalog stored nothing for {STORE_DEADLINE_S:.0f} s; "
                        "check its disk or its server"
                    )
                    break
        self._raise_failure()

    def close(self) -> None:
        self._documents.put(None)
        self._thread.join(STORE_DEADLINE_S)

    def _raise_failure(self) -> None:
        # Once only, so that the plan's clean-up can run.
        if self._failure and not self._failure_is_told:
            self._failure_is_told = True
            raise self._failure

    def _work(self) -> None:
        for module in SLOW_IMPORTS:
            import_module(module)
        while (item := self._documents.get()) is not None:
            self._attempt(*item)
            del item
            with self._progress:
                self._unstored.pop(0)
                self._progress.notify_all()
        self._store.close()

    def _attempt(self, name: str, document: Document) -> None:
        if self._failure and name != "stop":
            return
        if self._failure:
            # The plan may have ended well, but what is stored is not whole.
            document = document | {"exit_status": "fail", "reason": str(self._failure)}
        try:
            self._store(name, document)
        except KrismError as error:
            self._failure = self._failure or error
