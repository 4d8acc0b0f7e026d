"""Write one run into its own folder, with nothing but NumPy and a compressor."""

import os
import shutil
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.files.atomic import force_to_disk, replace_patiently, write_whole
from plans.documents import Document
from profiles.catalog import locks
from profiles.catalog.chunks import chunk_name, write_chunk
from profiles.catalog.journal import line_of
from profiles.catalog.paths import ARRAYS, JOURNAL, SEAL, UID, file_name, size_of
from profiles.catalog.values import as_json, document_as_json, stored_form

ARRIVING = ".arriving-"
# Room is kept to record that a run has failed.
LEAST_FREE_BYTES = 16 * 2**20


class RunWriter:
    """The run lies under a hidden name until `publish`, so that nobody sees half a start."""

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
            undo.enter_context(locks.holding(folder, self.uid))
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


def write_seal(home: Path, uid: str, added_ns: int, start: Document, stop: Document) -> None:
    """A second record that the run ended, without which a shortened journal would look killed."""
    sizes = {"journal_bytes": (home / JOURNAL).stat().st_size, "bytes": size_of(home)}
    seal = {"name": "seal", "added_ns": added_ns, **sizes, "start": start, "stop": stop}
    write_whole(home / SEAL, line_of(uid, seal))
    force_to_disk(home)


def clear_abandoned(folder: Path) -> None:
    """Remove what a killed `krism unpack` or `krism delete` left."""
    for path in (folder / ARRAYS).glob(f"{ARRIVING}*"):
        with suppress(InputError), locks.holding(folder, path.name.removeprefix(ARRIVING), 0):
            shutil.rmtree(path, ignore_errors=True)
