"""A stored run's documents, wherever they are kept, with arrays read and checked when needed."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from krism.errors import InputError, KrismError
from plans.records.tabular import (
    MISSING,
    UnreadableArray,
    checksum_fault,
    readback_fault,
    served_parts,
)

Document = dict[str, Any]


class DamageError(KrismError):
    """Something that was stored is missing or altered. The message names the run and the frame."""

    def __init__(self, uid: str, faults: Sequence[str], remedy: str = "") -> None:
        self.uid, self.faults = uid, tuple(faults)
        self._remedy = remedy or "restore it from a copy; `krism verify` lists all damage"

    def __str__(self) -> str:
        return f"run {self.uid[:8]} is damaged: {listed(self.faults)}; {self._remedy}"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.uid, self.faults, self._remedy)


def listed(faults: Sequence[str], most: int = 3) -> str:
    more = [f"and {len(faults) - most} more"] if len(faults) > most else []
    return ", ".join([*faults[:most], *more])


@dataclass(frozen=True)
class StoredEvent:
    """An event whose `document` lacks its arrays. `index` is its place in its stream, from 0."""

    run_uid: str
    stream: str
    index: int
    document: Document
    arrays: Mapping[str, Callable[[], Any]]
    # For a run without checksums of its own files: says what is wrong with the values.
    check: Callable[[Mapping[str, Any]], str | None] | None = None

    @property
    def row(self) -> Mapping[str, Any]:
        return self.document["data"]

    @property
    def name(self) -> str:
        return frame_name(self.stream, self.index + 1)

    def values(self) -> dict[str, Any]:
        """The scalars and the arrays. Damage raises `DamageError`."""
        values = dict(self.row)
        for key, read in self.arrays.items():
            try:
                values[key] = read()
            except UnreadableArray as fault:
                raise DamageError(self.run_uid, [f"{key} of {self.name} {fault}"]) from None
        if self.check and (wrong := self.check(values)):
            raise DamageError(self.run_uid, [f"{wrong} of {self.name} is missing or altered"])
        return values


def frame_name(stream: str, number: int) -> str:
    return f"frame {number} in stream {stream!r}"


@dataclass
class Contents:
    """The documents that can be read, in order, and what is known to be lost."""

    entries: list[tuple[str, Any]] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    @property
    def events(self) -> list[StoredEvent]:
        return [entry for name, entry in self.entries if name == "event"]


class StoredRun(ABC):
    """A run in a catalog. `metadata` has `start`, and `stop` if it ended, as in databroker."""

    uid: str
    catalog: Any = None

    @property
    @abstractmethod
    def metadata(self) -> Mapping[str, Any]: ...

    @abstractmethod
    def _read(self) -> Contents: ...

    @property
    def damage(self) -> str:
        """What is known to be wrong without reading the documents. Usually nothing."""
        return ""

    @property
    def size_bytes(self) -> int | None:
        return None

    @property
    def is_being_written(self) -> bool:
        """Whether some process is still adding to it, as far as its catalog can tell."""
        return self.catalog is not None and self.catalog.is_being_written(self.uid)

    def contents(self) -> Contents:
        # First, so that a run that ends meanwhile is not taken for one that has lost its end.
        start, stop = self.metadata["start"], self.metadata.get("stop") or {}
        contents = self._read()
        if "krism" in start and stop.get("exit_status") == "success":
            seen = {(event.stream, event.document["seq_num"]) for event in contents.events}
            elsewhere = {
                d["name"] for n, d in contents.entries if n == "descriptor" and external(d)
            }
            contents.faults[:0] = [
                f"{frame_name(stream, number)} {MISSING}"
                for stream, count in stop.get("num_events", {}).items()
                for number in range(1, count + 1)
                if (stream, number) not in seen and stream not in elsewhere
            ]
        return contents

    def latest_time(self) -> float:
        """When it last stored an event, or else when it began."""
        times = [event.document["time"] for event in self.contents().events]
        return max(times, default=self.metadata["start"]["time"])

    def __repr__(self) -> str:
        return f"<run {self.uid[:8]}>"


def external(descriptor: Mapping[str, Any]) -> list[str]:
    """The keys whose data a detector keeps in files of its own."""
    return [key for key, about in descriptor["data_keys"].items() if "external" in about]


def stored(run: Any) -> StoredRun:
    """The `StoredRun` of a databroker run. One in a folder is read from its own files."""
    if isinstance(run, StoredRun):
        return run
    if not hasattr(run, "context"):
        raise InputError(f"{run!r} is not a stored run; take one from a catalog, as catalog[-1]")
    runs, uid = getattr(run.context, "krism_runs", None), run.item["id"]
    return ServedRun(run) if runs is None else runs[uid]


def runs_of(catalog: Any, kind: str | None = None, instrument: str | None = None) -> Iterator[Any]:
    """A catalog's runs of this kind and instrument, newest first."""
    return getattr(catalog, "runs", catalog).matching(kind, instrument)


def documents_of(run: Any) -> Iterator[tuple[str, Document]]:
    """A stored run's documents, as a callback takes them.

    Unlike `run.documents()` it gives NumPy arrays, checks them, and holds few in memory.

    Args:
        run: A run from a catalog.

    Yields:
        Each document's name, and the document.
    """
    run = stored(run)
    contents = run.contents()
    if contents.faults:
        raise DamageError(run.uid, contents.faults)
    for name, entry in contents.entries:
        yield name, entry.document | {"data": entry.values()} if name == "event" else entry


class TabularRun(StoredRun):
    """A run known only as Tiled keeps it: each stream's descriptor, table and arrays."""

    @abstractmethod
    def _streams(self) -> Mapping[str, Mapping[str, Any]]:
        """Each stream's metadata."""

    @abstractmethod
    def _parts(self, stream: str) -> tuple[list[Document], Mapping[str, Any]]:
        """The rows of the whole events, and the arrays, which an event's place indexes."""

    def _read(self) -> Contents:
        contents, events = Contents([("start", self.metadata["start"])]), []
        for name, metadata in self._streams().items():
            descriptor = {**metadata, "name": name, "run_start": self.uid}
            contents.entries.append(("descriptor", descriptor))
            try:
                rows, arrays = self._parts(name)
                # A request that was sent again leaves its row twice.
                rows = list({(row["seq_num"], row["time"]): row for row in rows}.values())
                events += [self._event(descriptor, *pair, arrays) for pair in enumerate(rows)]
            except (UnreadableArray, LookupError):
                contents.faults.append(f"the table of stream {name!r} cannot be read")
        events.sort(key=lambda event: event.document["time"] or 0)
        contents.entries += [("event", event) for event in events]
        if stop := self.metadata.get("stop"):
            contents.entries.append(("stop", stop))
        return contents

    def _event(
        self, descriptor: Document, index: int, row: Document, arrays: Mapping[str, Any]
    ) -> StoredEvent:
        stream, elsewhere = descriptor["name"], external(descriptor)
        keys = [key for key in descriptor["data_keys"] if key not in elsewhere]
        document = {
            "uid": f"{descriptor['uid']}-{row['seq_num']}",
            "descriptor": descriptor["uid"],
            "seq_num": row["seq_num"],
            "time": row["time"],
            "data": {key: row[key] for key in keys if key not in arrays},
            "timestamps": {key: row[f"ts_{key}"] for key in keys},
            "filled": {},
        }
        check = readback_fault if "krism" in self.metadata["start"] else None
        if (sums := self.metadata.get("checksums", {}).get(stream)) and index < len(sums["crc32"]):
            check = partial(checksum_fault, sums["keys"], sums["crc32"][index])
        readers = {key: partial(arrays[key].__getitem__, index) for key in keys if key in arrays}
        return StoredEvent(self.uid, stream, index, document, readers, check)


class ServedRun(TabularRun):
    """A run on a Tiled server."""

    def __init__(self, client: Any, catalog: Any = None) -> None:
        self.uid, self.client, self.catalog = client.item["id"], client, catalog
        self._metadata = _thawed(client.metadata)

    @property
    def metadata(self) -> Mapping[str, Any]:
        return self._metadata

    def _streams(self) -> Mapping[str, Mapping[str, Any]]:
        self._clients = dict(self.client.base.items())
        return {name: _thawed(stream.metadata) for name, stream in self._clients.items()}

    def _parts(self, stream: str) -> tuple[list[Document], Mapping[str, Any]]:
        return served_parts(self._clients[stream])


def _thawed(metadata: Mapping[str, Any]) -> Document:
    """Tiled's metadata is a read-only view."""
    return json.loads(json.dumps(dict(metadata), default=dict))
