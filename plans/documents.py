"""A stored run's events, as far as a crash left them whole, with arrays read only when needed."""

import heapq
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from krism.errors import InputError, KrismError

TABLE = "internal"
BLOCK_BYTES = 32 * 2**20


class DamageError(KrismError):
    """Something that was stored is missing or altered. The message names the run and the frame."""


def runs_of(catalog: Any, kind: str | None = None, instrument: str | None = None) -> Iterator[Any]:
    """A catalog's runs of this kind and instrument, newest first."""
    from tiled.queries import Key

    for key, wanted in (("kind", kind), ("instrument", instrument)):
        if wanted is not None:
            catalog = catalog.search(Key(f"start.krism.{key}") == wanted)
    return iter(catalog.sort(("start.time", -1)).values())


class _Rows:
    """A stored array, read a block of events at a time, as each request has a high fixed cost."""

    def __init__(self, array: Any) -> None:
        self._array = array
        row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
        self._block_rows = max(BLOCK_BYTES // max(row_bytes, 1), 1)
        self._first, self._block = -1, np.empty(0)

    def __getitem__(self, index: int) -> np.ndarray:
        first = index - index % self._block_rows
        if first != self._first:
            self._block = self._array[first : min(first + self._block_rows, self._array.shape[0])]
            self._first = first
        return np.array(self._block[index - first])


@dataclass(frozen=True)
class StoredEvent:
    """`row` holds the scalars, with `seq_num`, `time`, and each key's timestamp as `ts_KEY`."""

    stream: str
    row: Mapping[str, Any]
    keys: tuple[str, ...]
    arrays: Mapping[str, Any]
    index: int

    def values(self) -> dict[str, Any]:
        return {
            key: self.arrays[key][self.index] if key in self.arrays else self.row[key]
            for key in self.keys
        }


def streams_of(run: Any) -> dict[str, Any]:
    return dict(run.base.items())


def events_of(name: str, stream: Any) -> list[StoredEvent]:
    # An event's row is written after its arrays, so each row stands for a whole event.
    nodes = dict(stream.base.items())
    if TABLE not in nodes:
        return []
    table = nodes.pop(TABLE).read().drop_duplicates(["seq_num", "time"])
    # During a run, the table may have grown since the arrays were listed.
    whole = min((array.shape[0] for array in nodes.values()), default=len(table))
    keys = tuple(stream.metadata["data_keys"])
    arrays = {key: _Rows(array) for key, array in nodes.items()}
    return [
        StoredEvent(name, row, keys, arrays, index)
        for index, row in enumerate(table[:whole].to_dict("records"))
    ]


def documents_of(run: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """As `run.documents()`, but with NumPy arrays, and only a few events in memory at a time."""
    start = _thawed(run.metadata["start"])
    streams = streams_of(run)
    descriptors: dict[str, dict[str, Any]] = {
        name: _thawed(stream.metadata) | {"name": name, "run_start": start["uid"]}
        for name, stream in streams.items()
    }
    for descriptor in descriptors.values():
        if any("external" in key for key in descriptor["data_keys"].values()):
            raise InputError(f"run {start['uid'][:8]} keeps data in files of another detector")
    yield "start", start
    for descriptor in descriptors.values():
        yield "descriptor", descriptor
    events = [events_of(name, stream) for name, stream in streams.items()]
    for event in heapq.merge(*events, key=lambda event: event.row["time"]):
        descriptor_uid, row = descriptors[event.stream]["uid"], event.row
        yield (
            "event",
            {
                "uid": f"{descriptor_uid}-{row['seq_num']}",
                "descriptor": descriptor_uid,
                "seq_num": row["seq_num"],
                "time": row["time"],
                "data": event.values(),
                "timestamps": {key: row[f"ts_{key}"] for key in event.keys},
                "filled": {},
            },
        )
    if stop := run.metadata.get("stop"):
        yield "stop", _thawed(stop)


def _thawed(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Tiled's metadata is a read-only view."""
    return json.loads(json.dumps(dict(metadata), default=dict))
