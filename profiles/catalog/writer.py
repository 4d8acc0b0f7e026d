"""From a RunEngine's documents to the disk.

`CatalogWriter` hands each document to a thread. There `RunStore` gives it to its run's sink, which
in a folder is a `RunWriter`.
"""

import copy
import errno
import os
import shutil
import time
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import InputError, KrismError
from krism.files.atomic import force_to_disk, replace_patiently
from krism_devices.threads import Worker
from plans.documents import Document, runs_in
from profiles.catalog.collection import Runs, RunSink
from profiles.catalog.journal import line_of, write_seal
from profiles.catalog.paths import ARRAYS, ARRIVING, JOURNAL, UID, file_name, holding
from profiles.catalog.values import as_json, chunk_name, document_as_json, stored_form, write_chunk
from profiles.locations import cause_of

STORE_DEADLINE_S = 60.0
# Room is kept to record that a run has failed.
LEAST_FREE_BYTES = 16 * 2**20
PARENT_KEYS = ("run_start", "descriptor", "resource", "stream_resource")
# How often Tiled's index follows a run that is going on, unless that would take over 2% of it.
INDEX_PERIOD_S, INDEX_SHARE = 10.0, 0.02


class CatalogWriter:
    """A RunEngine callback that stores runs in a catalog.

    Starts and stops are stored at once, and the rest in the background. A failure is raised by the
    next call, so that it ends the run.

    Args:
        catalog: From `profiles.open_catalog(..., create=True)`, or the lighter `open_runs`.
    """

    def __init__(self, catalog: Any) -> None:
        self._store = RunStore(catalog)
        self._worker = Worker("catalog writer")
        # Each document's storing, and whether it is an event other than its stream's first.
        self._unstored: deque[tuple[Future[None], bool]] = deque()
        self._newest: Future[None] | None = None
        self._closed: Future[None] | None = None
        self._untold: KrismError | None = None

    def __call__(self, name: str, document: Document) -> None:
        if name in ("event", "event_page"):
            # A detector may fill the same buffer again before this is stored.
            document = {**document, "data": {k: _copied(v) for k, v in document["data"].items()}}
        while self._unstored and self._unstored[0][0].done():
            self._unstored.popleft()
        stored = self._worker.submit(partial(self._attempt, self._store, name, document))
        self._unstored.append((stored, name == "event" and document["seq_num"] > 1))
        self._newest = stored

        def index() -> None:
            # A start is indexed before any event is, which is cheap and keeps the runs' order.
            if name == "start" or self._newest is stored:
                self._attempt(self._store.update_index)

        self._worker.submit(index)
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
        unstored = self._unstored
        while unstored and (not unstored_events or sum(n for _, n in unstored) > unstored_events):
            if not wait([unstored.popleft()[0]], STORE_DEADLINE_S).done:
                self._untold = KrismError(
                    f"the catalog stored nothing for {STORE_DEADLINE_S:.0f} s; "
                    "check its disk or its server"
                )
                self._store.fail(self._untold)
                break
        self._raise_failure()

    def close(self) -> None:
        """Store what is left, and end the thread."""
        self._closed = self._closed or self._worker.finish(self._store.close)
        wait([self._closed], STORE_DEADLINE_S)

    def _raise_failure(self) -> None:
        # Once only, so that the plan's clean-up can run.
        if failure := self._untold:
            self._untold = None
            raise failure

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

    A document is passed over unless its run's start was given. A run that has lost one takes no
    more, and its stop is stored as a failure.
    """

    def __init__(self, catalog: Any) -> None:
        self._runs = runs_in(catalog)
        self._owners: dict[str, _OpenRun] = {}
        self._last: _OpenRun | None = None

    def __call__(self, name: str, document: Document) -> None:
        if name == "start":
            return self._begin(document)
        parents = (document.get(key) for key in PARENT_KEYS)
        # An older kind of resource does not name its run.
        is_orphan = name in ("resource", "stream_resource") and not document.get("run_start")
        orphan = self._last if is_orphan else None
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
                for single in _single_documents(name, document):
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


def _single_documents(name: str, document: Any) -> Iterator[tuple[str, Any]]:
    """The document, or each one of a page."""
    if name in ("event_page", "datum_page"):
        import event_model

        single = name.removesuffix("_page")
        yield from ((single, each) for each in getattr(event_model, f"unpack_{name}")(document))
    else:
        yield name, document


class RunWriter:
    """Writes a run's folder. It has a hidden name until `publish`, so that nobody sees half."""

    def __init__(self, folder: Path, start: Document, added_ns: int) -> None:
        self.uid = start["uid"]
        if not UID.fullmatch(self.uid):
            raise InputError(f"the uid {self.uid!r} cannot name a folder; use a UUID")
        self._folder, self._home = folder, folder / ARRAYS / f"{ARRIVING}{self.uid}"
        self._start, self._added_ns = as_json(start, ""), added_ns
        self._streams: dict[str, str] = {}
        self._counts: Counter[str] = Counter()
        self._lines = self._length = 0
        self._directories: set[Path] = set()
        self._forcing: list[Future[None]] = []
        with ExitStack() as undo:
            undo.enter_context(holding(folder, self.uid))
            if (folder / ARRAYS / self.uid).exists():
                raise InputError(f"run {self.uid[:8]} is already in the catalog")
            self._require_room()
            shutil.rmtree(self._home, ignore_errors=True)
            undo.callback(shutil.rmtree, self._home, ignore_errors=True)
            self._home.mkdir(parents=True)
            (self._home / JOURNAL).touch()
            # Each file is forced to disk while the run goes on, so that its end need not wait.
            self._disk = undo.enter_context(ThreadPoolExecutor(1, "catalog sync"))
            self._append({"name": "header", "added_ns": added_ns})
            self._append({"name": "start", "document": self._start}, force=True)
            self._undo = undo.pop_all()

    def publish(self) -> None:
        self._settle()
        home = self._folder / ARRAYS / self.uid
        replace_patiently(self._home, home)
        self._home = home
        force_to_disk(home.parent)

    def store(self, name: str, document: Document) -> None:
        if name == "stop":
            return self._finish(as_json(document, ""))
        self._require_room()
        if name == "event":
            return self._append(self._event_entry(document))
        self._append({"name": name, "document": document_as_json(name, document)})
        if name == "descriptor":
            self._streams[document["uid"]] = document.get("name", "primary")

    def close(self) -> None:
        """A run that was never published leaves nothing."""
        self._undo.close()

    def _event_entry(self, event: Document) -> dict[str, Any]:
        """Writes the arrays, so that a line in the journal stands for a whole event."""
        stream = self._streams[event["descriptor"]]
        index, arrays = self._counts[stream], {}
        data = {key: stored_form(key, value) for key, value in event["data"].items()}
        for key in [key for key, value in data.items() if isinstance(value, np.ndarray)]:
            array, directory = data.pop(key), self._home / file_name(stream) / file_name(key)
            if directory not in self._directories:
                directory.mkdir(parents=True, exist_ok=True)
                self._directories |= {directory, directory.parent}
            path = directory / chunk_name(index, array.ndim)
            arrays[key] = write_chunk(path, array)
            self._forcing.append(self._disk.submit(force_to_disk, path))
        document = as_json({**event, "data": {}}, "") | {"data": data}
        self._counts[stream] += 1
        place = {"stream": stream, "index": index}
        return {"name": "event", **place, "document": document, "arrays": arrays}

    def _finish(self, stop: Document) -> None:
        """Everything else is on the disk before the stop document is written."""
        try:
            self._settle()
        except OSError as error:
            reason = f"the disk did not take its frames ({error.strerror})"
            with suppress(OSError):
                self._seal(stop | {"exit_status": "fail", "reason": reason})
            raise
        self._seal(stop)

    def _seal(self, stop: Document) -> None:
        self._append({"name": "stop", "document": stop}, force=True)
        write_seal(self._home, self.uid, self._added_ns, self._start, stop)

    def _settle(self) -> None:
        while self._forcing:
            self._forcing.pop().result()
        for path in (*self._directories, self._home / JOURNAL, self._home):
            force_to_disk(path)
        self._directories.clear()

    def _append(self, entry: dict[str, Any], force: bool = False) -> None:
        line = line_of(self.uid, {"line": self._lines, **entry})
        with (self._home / JOURNAL).open("r+b") as journal:
            # A write that failed may have left half a line.
            if journal.seek(0, os.SEEK_END) > self._length:
                journal.truncate(journal.seek(self._length))
            journal.write(line)
        self._lines, self._length = self._lines + 1, self._length + len(line)
        if force:
            force_to_disk(self._home / JOURNAL)

    def _require_room(self) -> None:
        if shutil.disk_usage(self._folder).free < LEAST_FREE_BYTES:
            raise OSError("the disk is full")
