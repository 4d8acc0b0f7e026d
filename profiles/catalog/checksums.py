"""A checksum for each event of a KRISM run, for a reader that reaches it through a server."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from plans.records.tabular import checksum_of
from profiles.catalog.chunks import Chunk


class EventChecksums:
    """They cover the keys that Tiled gives back unchanged: numbers, text, and fixed frames."""

    def __init__(self) -> None:
        self._events: dict[str, list[dict[str, tuple[Any, int]]]] = defaultdict(list)

    def add(self, stream: str, values: Mapping[str, Any]) -> None:
        self._events[stream].append({key: _summed(value) for key, value in values.items()})

    def as_metadata(self) -> dict[str, Any]:
        tables = {}
        for stream, events in self._events.items():
            keys = [
                key
                for key, (kind, _) in events[0].items()
                if kind and key not in ("time", "seq_num", "internal")
                if all(event.get(key, (None,))[0] == kind for event in events)
            ]
            sums = [checksum_of(str([event[key][1] for key in keys])) for event in events]
            tables[stream] = {"keys": keys, "crc32": sums}
        return tables


def _summed(value: Any) -> tuple[Any, int]:
    """The value's kind, which is None if it is not covered, and its checksum."""
    if isinstance(value, Chunk | np.ndarray):
        if value.dtype.kind != "u" or 0 in value.shape:
            return None, 0
        crc32 = value.about["crc32"] if isinstance(value, Chunk) else checksum_of(value)
        return (value.dtype, value.shape), crc32
    if isinstance(value, str):
        return "text", checksum_of(value)
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**53):
        return "number", checksum_of(value)
    return None, 0
