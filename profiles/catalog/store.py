"""Store one document after another, each before the call returns."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from krism.errors import KrismError
from plans.documents import Document
from profiles.catalog.collection import Runs, RunSink
from profiles.catalog.messages import cause_of
from profiles.catalog.values import single_documents

PARENT_KEYS = ("run_start", "descriptor", "resource", "stream_resource")
# How often Tiled's index follows a run that is going on, unless that would take over 2% of it.
INDEX_PERIOD_S, INDEX_SHARE = 10.0, 0.02


@contextmanager
def storing(runs: Runs) -> Iterator[None]:
    """Explains a failure, and blames the disk or the server only for what is theirs."""
    try:
        yield
    except KrismError:
        raise
    except Exception as error:
        remedy = "run again with KRISM_DEBUG=1 for the traceback"
        if not runs.folder and type(error).__module__.startswith(("httpx", "tiled")):
            remedy = "see that its server runs, and read the server's log"
        elif runs.folder and isinstance(error, OSError):
            is_full = error.errno in (None, errno.ENOSPC, errno.EDQUOT)
            remedy = "free some space" if is_full else f"check {runs.folder} and its disk"
        raise KrismError(
            f"the catalog could not store the run ({cause_of(error)}); {remedy}"
        ) from error


@dataclass(eq=False)
class _OpenRun:
    uid: str
    sink: RunSink
    failure: KrismError | None = None
    index_due: float = 0.0


class RunStore:
    """Runs may be open at the same time, as when a plan nests them.

    A run that has lost a document takes no more, and its stop is stored as a failure.
    """

    def __init__(self, catalog: Any) -> None:
        self._runs: Runs = getattr(catalog, "runs", catalog)
        self._owners: dict[str, _OpenRun] = {}
        self._last: _OpenRun | None = None

    def __call__(self, name: str, document: Document) -> None:
        if name == "start":
            return self._begin(document)
        parents = (document.get(key) for key in PARENT_KEYS)
        # An older kind of resource does not name its run.
        orphan = self._last if name in ("resource", "stream_resource") else None
        run = next((self._owners[uid] for uid in parents if uid in self._owners), orphan)
        if run is None:
            return
        self._last = run
        if name == "stop":
            return self._end(run, document)
        if name in ("descriptor", "resource", "stream_resource"):
            self._owners[document["uid"]] = run
        if run.failure:
            return
        try:
            with storing(self._runs):
                for single in single_documents(name, document):
                    run.sink.store(*single)
        except KrismError as error:
            run.failure = error
            raise

    def fail(self, error: KrismError) -> None:
        """Mark every open run as failed."""
        for run in list(self._owners.values()):
            run.failure = run.failure or error

    def update_index(self) -> None:
        """For a moment in which nobody waits for the store."""
        for run in set(self._owners.values()):
            if (began := time.monotonic()) >= run.index_due:
                self._runs.update_index(run.uid, is_final=False)
                spent_s = time.monotonic() - began
                run.index_due = began + max(INDEX_PERIOD_S, spent_s / INDEX_SHARE)

    def close(self) -> None:
        for run in set(self._owners.values()):
            self._release(run)

    def _begin(self, start: Document) -> None:
        with storing(self._runs):
            sink = self._runs.begin(start)
            try:
                sink.publish()
            except BaseException:
                sink.close()
                raise
        self._last = self._owners[start["uid"]] = _OpenRun(start["uid"], sink)

    def _end(self, run: _OpenRun, stop: Document) -> None:
        if run.failure:
            # The plan may have ended well, but what is stored is not whole.
            stop = stop | {"exit_status": "fail", "reason": str(run.failure)}
        try:
            with storing(self._runs):
                run.sink.store("stop", stop)
        finally:
            self._release(run)

    def _release(self, run: _OpenRun) -> None:
        self._owners = {uid: owner for uid, owner in self._owners.items() if owner is not run}
        self._last = next(reversed(self._owners.values()), None)
        try:
            self._runs.update_index(run.uid, is_final=True)
        finally:
            run.sink.close()
