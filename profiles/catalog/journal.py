"""A run's own folder: its journal and its seal, and reading the run back from them.

Both are lines of JSON, each with a checksum that also covers the run's uid. The index is asked only
for what the folder has lost.
"""

import json
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from krism.files.atomic import force_to_disk, write_whole
from plans.documents import Contents, Document, StoredEvent, StoredRun, tally_of
from profiles.catalog.paths import JOURNAL, SEAL, file_name, size_of

_BEFORE, _BETWEEN, _AFTER = b'{"crc32":"', b'","entry":', b"}\n"
_BODY = slice(len(_BEFORE) + 8 + len(_BETWEEN), -len(_AFTER))
LONGEST_HEADER = 256

Entry = dict[str, Any]


def line_of(uid: str, entry: Mapping[str, Any]) -> bytes:
    return _framed(uid, json.dumps(entry, separators=(",", ":")).encode())


def _framed(uid: str, body: bytes) -> bytes:
    checksum = zlib.crc32(body, zlib.crc32(uid.encode()))
    return b"%s%08x%s%s%s" % (_BEFORE, checksum, _BETWEEN, body, _AFTER)


def entry_in(uid: str, line: bytes) -> Entry | None:
    """None if the line is not whole, or is another run's."""
    return json.loads(line[_BODY]) if line == _framed(uid, line[_BODY]) else None


def first_entry(path: Path, uid: str, longest: int = -1) -> Entry | None:
    try:
        with path.open("rb") as file:
            return entry_in(uid, file.readline(longest))
    except OSError:
        return None


def read_seal(run_folder: Path) -> Entry | None:
    seal = first_entry(run_folder / SEAL, run_folder.name)
    return seal if seal and seal["name"] == "seal" else None


def write_seal(home: Path, uid: str, added_ns: int, start: Document, stop: Document) -> None:
    """A second record that the run ended, without which a shortened journal would look killed."""
    sizes = {"journal_bytes": (home / JOURNAL).stat().st_size, "bytes": size_of(home)}
    seal = {"name": "seal", "added_ns": added_ns, **sizes, "start": start, "stop": stop}
    write_whole(home / SEAL, line_of(uid, seal))
    force_to_disk(home)


def added_ns(run_folder: Path) -> int | None:
    """When the run entered this catalog, which orders the runs."""
    header = first_entry(run_folder / JOURNAL, run_folder.name, LONGEST_HEADER)
    return (header or read_seal(run_folder) or {}).get("added_ns")


def journal_bytes(run_folder: Path) -> int:
    try:
        return (run_folder / JOURNAL).stat().st_size
    except OSError:
        return 0


def read_journal(run_folder: Path) -> tuple[list[Entry], list[str]]:
    """The whole entries, and the faults among them.

    What follows the last whole entry is no fault here, as a crash leaves that too. The seal tells
    whether there was more.
    """
    try:
        with (run_folder / JOURNAL).open("rb") as file:
            found = [entry_in(run_folder.name, line) for line in file]
    except OSError as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else "cannot be read"
        return [], [f"its {JOURNAL} {cause}"]
    entries, faults, expected = [], [], 0
    for entry in found:
        if entry and entry.get("line", -1) >= expected:
            if entry["line"] > expected:
                faults.append(f"line {expected + 1} of its {JOURNAL} is missing or altered")
            entries.append(entry)
            expected = entry["line"] + 1
    return entries, faults


class FolderRun(StoredRun):
    """`indexed` gives the index's copy of the start and the stop, or nothing."""

    def __init__(
        self,
        home: Path,
        catalog: Any = None,
        indexed: Callable[[], Document] = dict,
        is_amended: bool = False,
    ) -> None:
        self.uid, self.home, self.catalog = home.name, home, catalog
        self._indexed, self._is_amended = indexed, is_amended

    @cached_property
    def seal(self) -> Document | None:
        return read_seal(self.home)

    @cached_property
    def _ends(self) -> tuple[Document, str]:
        """The start and the stop, from the best copy of each, and any fault that this shows."""
        if self.seal:
            ends = {name: self.seal[name] for name in ("start", "stop")}
            is_whole = journal_bytes(self.home) == self.seal["journal_bytes"]
            return ends, "" if is_whole else f"its {JOURNAL} is not of the length that was stored"
        # The index first, since the journal of a run that is going on is ahead of it.
        indexed = self._indexed()
        entries, faults = read_journal(self.home)
        own = {e["name"]: e["document"] for e in entries if e["name"] in ("start", "stop")}
        lost = [f"its {name} document is lost" for name in indexed.keys() & {"stop"} - own.keys()]
        if "start" not in own:
            lost.append("its start document is lost")
        ends = {name: indexed[name] for name in ("start", "stop") if name in indexed} | own
        return {"start": unknown_start(self.home)} | ends, next(iter(faults + lost), "")

    @cached_property
    def metadata(self) -> Mapping[str, Any]:
        ends = self._ends[0]
        if not self._is_amended:
            return ends
        # Tiled's `update_metadata` can correct a sample's name, but not the record of the run.
        kept = {key: value for key, value in ends["start"].items() if key in ("uid", "krism")}
        return ends | {"start": {**(self._indexed().get("start") or ends["start"]), **kept}}

    @property
    def damage(self) -> str:
        return self._ends[1]

    @property
    def size_bytes(self) -> int:
        return self.seal["bytes"] if self.seal else size_of(self.home)

    def tally(self) -> Mapping[str, float]:
        events = (entry for entry in read_journal(self.home)[0] if entry["name"] == "event")
        return tally_of((event["stream"], event["document"]["data"]) for event in events)

    def _read(self) -> Contents:
        entries, faults = read_journal(self.home)
        has_stop = bool(entries) and entries[-1]["name"] == "stop"
        if not faults and (len(entries) < 2 or (self.stop and not has_stop)):
            faults.append(f"its {JOURNAL} is cut short or altered after line {len(entries)}")
        documents = [
            (entry["name"], self._event(entry) if entry["name"] == "event" else entry["document"])
            for entry in entries
            if entry["name"] != "header"
        ]
        if documents and documents[0][0] == "start":
            documents[0] = ("start", self.start)
        return Contents(documents, faults)

    def _event(self, entry: Entry) -> StoredEvent:
        # Not at the top, since listing runs needs no NumPy.
        from profiles.catalog.values import Chunk, chunk_name

        stream, index = entry["stream"], entry["index"]
        chunks = {
            key: Chunk(
                self.home.joinpath(
                    file_name(stream), file_name(key), chunk_name(index, len(about["shape"]))
                ),
                about,
            )
            for key, about in entry["arrays"].items()
        }
        return StoredEvent(self.uid, stream, index, entry["document"], chunks)


def unknown_start(home: Path) -> Document:
    """What stands for a start document of which no copy is left."""
    start = {"uid": home.name, "time": 0.0, "unreadable": True}
    with suppress(OSError):
        start["time"] = home.stat().st_mtime
    return start
