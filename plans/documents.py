"""A stored run's documents, wherever they are kept, with arrays read and checked when needed.

Listing runs imports this module, so NumPy is imported only where a value is read.
"""

import io
import json
import math
import zipfile
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from krism.errors import InputError, KrismError

Document = dict[str, Any]

# Tiled's name for a stream's table of scalars.
TABLE = "internal"
BLOCK_BYTES = 32 * 2**20
ALTERED, MISSING = "is not as it was stored", "is missing"


class UnreadableArray(Exception):
    """Raised by an array's reader, with `ALTERED` or `MISSING`."""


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
    def start(self) -> Document:
        return self.metadata["start"]

    @property
    def stop(self) -> Document:
        """Empty until the run has ended."""
        return self.metadata.get("stop") or {}

    @property
    def header(self) -> Mapping[str, Any]:
        """The start's table `krism`. It is empty if no plan of KRISM's made the run."""
        return header if isinstance(header := self.start.get("krism"), Mapping) else {}

    @property
    def kind(self) -> str:
        return str(self.header.get("kind", "other"))

    @property
    def name(self) -> str:
        return f"run {self.uid[:8]}"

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
        stop, contents = self.stop, self._read()
        if self.header and stop.get("exit_status") == "success":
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
        return max(times, default=self.start["time"])

    def tally(self) -> Mapping[str, float]:
        """What `tally_of` gives for its events, at no more cost than reading its documents."""
        return tally_of((event.stream, event.row) for event in self.contents().events)

    def __repr__(self) -> str:
        return f"<{self.name}>"


def tally_of(events: Iterable[tuple[str, Mapping[str, Any]]]) -> Mapping[str, float]:
    """The `frames` and the `exposure_seconds` of a run, from each event's stream and scalars.

    What a resumed run carried over counts. A retake or a repeat adds light, but no frame.
    """
    frames, exposure_s = 0, 0.0
    for stream, row in events:
        if stream in ("primary", "carried_primary"):
            frames += not (row.get("tag_retake") or row.get("tag_repeat"))
        if "shot_camera" in row and row.get("shutter"):
            exposure_s += row[f"{row['shot_camera']}_exposure_s"]
    return {"frames": frames, "exposure_seconds": round(exposure_s, 9)}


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


def runs_in(catalog: Any) -> Any:
    """The light form of a databroker catalog. One that is light already is given back."""
    return getattr(catalog, "runs", catalog)


def runs_of(catalog: Any, kind: str | None = None, instrument: str | None = None) -> Iterator[Any]:
    """A catalog's runs of this kind and instrument, newest first. None has no runs."""
    return iter(()) if catalog is None else runs_in(catalog).matching(kind, instrument)


def find_run(catalog: Any, run: Any, kind: str | None = None) -> StoredRun:
    """A run itself, or the catalog's run that a uid, a scan number, "last" or -1 names.

    With a `kind`, "last" is the last of that kind.
    """
    if hasattr(run, "metadata"):
        return stored(run)
    if catalog is None:
        raise InputError(f"there is no catalog in which to look for the run {run!r}")
    return runs_in(catalog).find(run, kind)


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
        contents, events = Contents([("start", self.start)]), []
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
        if self.stop:
            contents.entries.append(("stop", self.stop))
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
        check = readback_fault if self.header else None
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
        nodes = dict(self._clients[stream].base.items())
        if TABLE not in nodes:
            return [], {}
        table = _served(nodes.pop(TABLE).read).drop_duplicates(["seq_num", "time"])
        # During a run, the table may have grown since the arrays were listed.
        whole = min((array.shape[0] for array in nodes.values()), default=len(table))
        return table[:whole].to_dict("records"), {key: _Rows(node) for key, node in nodes.items()}

    def tally(self) -> Mapping[str, float]:
        """Its tables take many requests, so an ended run is known by its metadata."""
        if not self.stop:
            return super().tally()
        counts = self.stop.get("num_events", {})
        frames = counts.get("primary", 0) + counts.get("carried_primary", 0)
        return self.metadata.get("tally", {"frames": frames})


def _thawed(metadata: Mapping[str, Any]) -> Document:
    """Tiled's metadata is a read-only view."""
    return json.loads(json.dumps(dict(metadata), default=dict))


class _Rows:
    """A served array, read a block of events at a time, as each request has a high fixed cost."""

    def __init__(self, array: Any) -> None:
        self._array = array
        row_bytes = math.prod(n or BLOCK_BYTES for n in array.shape[1:]) * array.dtype.itemsize
        self._block_rows = max(BLOCK_BYTES // max(row_bytes, 1), 1)
        self._first, self._block = -1, list[Any]()

    def __getitem__(self, index: int) -> Any:
        import numpy as np

        first = index - index % self._block_rows
        if first != self._first:
            last = min(first + self._block_rows, self._array.shape[0])
            try:
                self._block, self._first = _served(lambda: self._array[first:last]), first
            except UnreadableArray:
                if self._block_rows == 1:
                    raise
                self._first, self._block_rows = -1, 1
                return self[index]
        row = self._block[index - first]
        return np.array(row if isinstance(row, np.ndarray | np.generic) else row.tolist())


def _served(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except Exception as error:
        # A server that answers, but with an error of its own, could not read its files.
        if getattr(getattr(error, "response", None), "status_code", None) == 500:
            raise UnreadableArray("cannot be read by the server") from None
        raise


def checksum_of(value: Any) -> int:
    """The CRC-32 of an array, a text or a number, which no change of a number's type alters."""
    import numpy as np

    if isinstance(value, np.ndarray):
        return zlib.crc32(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    text = repr(value + 0.0) if isinstance(value, int | float) else str(value)
    return zlib.crc32(text.encode(errors="backslashreplace"))


def checksum_fault(keys: Sequence[str], expected: int, values: Mapping[str, Any]) -> str | None:
    found = checksum_of(str([checksum_of(values[key]) for key in keys]))
    return None if found == expected else readback_fault(values) or "a value"


def readback_fault(values: Mapping[str, Any]) -> str | None:
    """The key of an array that contradicts what the instrument read back with it."""
    import numpy as np

    for key, value in values.items():
        if not isinstance(value, np.ndarray):
            continue
        stem, _, kind = key.rpartition("_")
        if kind == "image" and isinstance(mean := values.get(f"{stem}_mean_counts"), float):
            if not math.isclose(value.mean(), mean, rel_tol=1e-12):
                return key
        elif kind == "pattern" and f"{stem}_checksum" in values:
            if checksum_of(value) & 0x7FFFFFFF != values[f"{stem}_checksum"]:
                return key
        elif kind == "bytes" and not _is_whole_attachment(value.tobytes()):
            return key
    return None


def _is_whole_attachment(data: bytes) -> bool:
    try:
        return (
            zipfile.ZipFile(io.BytesIO(data)).testzip() is None if b"PK" in data[:2] else any(data)
        )
    except Exception:  # zipfile has a dozen ways to say that an archive is broken.
        return False
