"""Store a RunEngine's documents in order, on a thread of their own."""

import copy
import queue
import threading
from typing import Any

from krism.errors import KrismError
from plans.documents import Document
from profiles.catalog.messages import cause_of
from profiles.catalog.store import RunStore

STORE_DEADLINE_S = 60.0


class CatalogWriter:
    """A RunEngine callback that stores runs in a catalog.

    Starts and stops are stored at once, and the rest in the background. A failure is raised by the
    next call, so that it ends the run.

    Args:
        catalog: From `profiles.open_catalog(..., create=True)`, or the lighter `open_runs`.
    """

    def __init__(self, catalog: Any) -> None:
        self._store = RunStore(catalog)
        self._documents: queue.SimpleQueue[tuple[str, Document] | None] = queue.SimpleQueue()
        self._progress = threading.Condition()
        # For each unstored document, whether it is an event other than its stream's first.
        self._unstored: list[bool] = []
        self._untold: KrismError | None = None
        self._thread = threading.Thread(target=self._work, name="catalog writer", daemon=True)
        self._thread.start()

    def __call__(self, name: str, document: Document) -> None:
        if name in ("event", "event_page"):
            # A detector may fill the same buffer again before this is stored.
            document = {**document, "data": {k: _copied(v) for k, v in document["data"].items()}}
        with self._progress:
            self._unstored.append(name == "event" and document["seq_num"] > 1)
        self._documents.put((name, document))
        if name in ("start", "stop"):
            self.wait()
        else:
            self._raise_failure()

    def wait(self, unstored_events: int = 0) -> None:
        """Wait until storing has caught up.

        Args:
            unstored_events: How many events may still be unstored. With 0, nothing may be. A
                stream's first event does not count, as a server is slow to create a stream.
        """

        def caught_up() -> bool:
            if unstored_events:
                return sum(self._unstored) <= unstored_events
            return not self._unstored

        with self._progress:
            while not caught_up():
                if not self._progress.wait(STORE_DEADLINE_S):
                    self._untold = KrismError(
                        f"the catalog stored nothing for {STORE_DEADLINE_S:.0f} s; "
                        "check its disk or its server"
                    )
                    self._store.fail(self._untold)
                    break
        self._raise_failure()

    def close(self) -> None:
        """Store what is left, and end the thread."""
        self._documents.put(None)
        self._thread.join(STORE_DEADLINE_S)

    def _raise_failure(self) -> None:
        # Once only, so that the plan's clean-up can run.
        if failure := self._untold:
            self._untold = None
            raise failure

    def _work(self) -> None:
        while (item := self._documents.get()) is not None:
            self._attempt(self._store, *item)
            is_start = item[0] == "start"
            del item
            with self._progress:
                self._unstored.pop(0)
                self._progress.notify_all()
            # A start is indexed before any event is, which is cheap and keeps the runs' order.
            if is_start or self._documents.empty():
                self._attempt(self._store.update_index)
        self._store.close()

    def _attempt(self, work: Any, *arguments: Any) -> None:
        try:
            work(*arguments)
        except KrismError as error:
            self._untold = self._untold or error
        except Exception as error:
            self._untold = self._untold or KrismError(f"the catalog failed ({cause_of(error)})")


def _copied(value: Any) -> Any:
    is_mutable = isinstance(value, list | dict) or hasattr(value, "setflags")
    return copy.copy(value) if is_mutable else value
