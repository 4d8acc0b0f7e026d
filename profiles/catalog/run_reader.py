"""Read one run from its own folder. The index is asked only for what the folder has lost."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from plans.documents import Contents, Document, StoredEvent, StoredRun
from profiles.catalog import journal
from profiles.catalog.paths import JOURNAL, file_name, size_of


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
        return journal.read_seal(self.home)

    @cached_property
    def _ends(self) -> tuple[Document, str]:
        """The start and the stop, from the best copy of each, and any fault that this shows."""
        if self.seal:
            ends = {name: self.seal[name] for name in ("start", "stop")}
            is_whole = journal.journal_bytes(self.home) == self.seal["journal_bytes"]
            return ends, "" if is_whole else f"its {JOURNAL} is not of the length that was stored"
        # The index first, since the journal of a run that is going on is ahead of it.
        indexed = self._indexed()
        entries, faults = journal.read_journal(self.home)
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

    def _read(self) -> Contents:
        entries, faults = journal.read_journal(self.home)
        has_stop = bool(entries) and entries[-1]["name"] == "stop"
        if not faults and (len(entries) < 2 or ("stop" in self.metadata and not has_stop)):
            faults.append(f"its {JOURNAL} is cut short or altered after line {len(entries)}")
        documents = [
            (entry["name"], self._event(entry) if entry["name"] == "event" else entry["document"])
            for entry in entries
            if entry["name"] != "header"
        ]
        if documents and documents[0][0] == "start":
            documents[0] = ("start", self.metadata["start"])
        return Contents(documents, faults)

    def _event(self, entry: journal.Entry) -> StoredEvent:
        # Not at the top, since listing runs needs no NumPy.
        from profiles.catalog.chunks import Chunk, chunk_name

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
