"""The stored form of a value: an array in a file of its own, or JSON, and their checksums.

The files of one key are the chunks of a Zarr array.
"""

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from enum import Enum
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from krism.errors import InputError
from plans.documents import ALTERED, MISSING, Document, UnreadableArray, checksum_of, tally_of
from profiles.catalog.index import LARGEST_NUMBER

DEEPEST = 32
# Camera noise does not compress, so a higher level only costs time.
LEVEL = 1


def stored_form(key: str, value: Any) -> Any:
    """A little-endian array, or else plain JSON. What is neither is refused by its key."""
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        try:
            array = np.asarray(value)
        except ValueError:
            return as_json(value, key)
        kind = array.dtype.kind
        if kind in "cMm" or (array.ndim and kind in "biufS") or array.dtype.names:
            if not array.dtype.hasobject:
                return array.astype(array.dtype.newbyteorder("<"), order="C", copy=False)
        elif not isinstance(value, list | tuple):
            value = array
    return np.asarray(value) if isinstance(value, complex) else as_json(value, key)


def as_json(value: Any, key: str, depth: int = 0) -> Any:
    """`value` in JSON's own types. `key` names it in a refusal."""
    if value is None or type(value) in (str, float, int, bool):
        return value
    if depth > DEEPEST:
        raise InputError(f"{key!r} is nested too deeply to be stored; flatten it")
    if isinstance(value, Mapping):
        # A configuration is tables within tables, and the key under "data" is the signal's.
        return {
            str(name): as_json(item, str(name) if key in ("", "data") else key, depth + 1)
            for name, item in value.items()
        }
    if isinstance(value, list | tuple | range | set | frozenset):
        return [as_json(item, key, depth + 1) for item in value]
    for kinds, convert in _CONVERSIONS:
        if isinstance(value, kinds):
            return as_json(convert(value), key, depth + 1)
    raise InputError(
        f"{key!r} holds a value of type {type(value).__name__}, which cannot be stored; "
        "have it read numbers, text or an array"
    )


_LOSSLESS: tuple[tuple[Any, Any], ...] = (
    (np.ndarray | np.generic, lambda array: array.tolist()),
    (PathLike, fspath),
    (date, lambda day: day.isoformat()),
)
_CONVERSIONS: tuple[tuple[Any, Any], ...] = (
    (Enum, lambda member: member.value),
    (np.floating, float),
    *_LOSSLESS,
    (str | complex, str),
    (int, int),
    (float, float),
)


def document_as_json(name: str, document: Mapping[str, Any]) -> Document:
    if name != "descriptor":
        return as_json(document, "")
    keys = document["data_keys"]
    if clash := next((key for key in keys if f"ts_{key}" in keys), None):
        raise InputError(
            f"the key 'ts_{clash}' cannot be stored beside {clash!r}, as Tiled gives that name to "
            "the timestamps; rename one of them"
        )
    rest = {key: value for key, value in document.items() if key != "configuration"}
    settings = {name: as_json(of, "") for name, of in document.get("configuration", {}).items()}
    return as_json(rest, "") | {"configuration": settings}


def check_metadata(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """A start document as plain JSON. What storing would refuse or alter is refused by name."""
    return _plain(metadata, ())


def _plain(value: Any, place: tuple[str, ...]) -> Any:
    if len(place) > DEEPEST:
        raise _refusal(place[:2], "is nested too deeply")
    for kinds, convert in _LOSSLESS:
        value = convert(value) if isinstance(value, kinds) else value
    if isinstance(value, Mapping):
        return {_key(key, place): _plain(item, (*place, key)) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, (*place, str(index))) for index, item in enumerate(value)]
    if isinstance(value, str):
        return _text(value, place)
    if isinstance(value, float) and not math.isfinite(value):
        raise _refusal(place, f"is {value}")
    if isinstance(value, int | float) and abs(value) > LARGEST_NUMBER:
        raise _refusal(place, "is a number beyond 9e15")
    if value is None or isinstance(value, int | float):
        return value
    raise _refusal(place, f"is a {type(value).__name__}")


def _key(key: Any, place: tuple[str, ...]) -> str:
    if not isinstance(key, str) or not key or "." in key or "/" in key:
        raise InputError(
            f"the metadata key {key!r} cannot be stored; use text without a dot or a slash"
        )
    return _text(key, place)


def _text(text: str, place: tuple[str, ...]) -> str:
    if "\0" in text or text != text.encode(errors="replace").decode():
        raise _refusal(place, "holds a NUL or bytes that are not text")
    return text


def _refusal(place: tuple[str, ...], fault: str) -> InputError:
    return InputError(
        f"the metadata {'.'.join(place)!r} {fault}, which cannot be stored; "
        "use text, finite numbers, lists and tables"
    )


def chunk_name(index: int, dimensions: int) -> str:
    return f"c.{index}" + ".0" * dimensions


def write_chunk(path: Path, array: np.ndarray) -> dict[str, Any]:
    """Returns what `Chunk` needs to read it. Compressing and summing both release the GIL."""
    # The frame's own checksum lets a reader without KRISM notice a flipped bit too.
    compressor = zstandard.ZstdCompressor(LEVEL, write_checksum=True)
    data = compressor.compress(array.reshape(-1).view(np.uint8).data)
    path.write_bytes(data)
    return {
        "dtype": dtype_to_descr(array.dtype),
        "shape": array.shape,
        "file_crc32": zlib.crc32(data),
        "crc32": checksum_of(array),
    }


@dataclass(frozen=True)
class Chunk:
    """Calling it reads the array, or raises `UnreadableArray`."""

    path: Path
    about: dict[str, Any]

    @property
    def dtype(self) -> np.dtype:
        return descr_to_dtype(_as_descr(self.about["dtype"]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.about["shape"])

    def checked_bytes(self) -> bytes:
        try:
            data = self.path.read_bytes()
        except FileNotFoundError:
            raise UnreadableArray(MISSING) from None
        except OSError as error:
            raise UnreadableArray(f"cannot be read ({error.strerror})") from None
        if zlib.crc32(data) != self.about["file_crc32"]:
            raise UnreadableArray(ALTERED)
        return data

    def __call__(self) -> np.ndarray:
        array = np.empty(self.shape, self.dtype)
        data = self.checked_bytes()
        if array.size:
            with zstandard.ZstdDecompressor().stream_reader(data) as reader:
                reader.readinto(array.reshape(-1).view(np.uint8).data)
        return array


def _as_descr(stored: Any) -> Any:
    """JSON has turned a structured type's tuples into lists."""
    if isinstance(stored, str):
        return stored
    return [(name, _as_descr(kind), *map(tuple, shape)) for name, kind, *shape in stored]


def zarr_metadata(dtype: np.dtype, shape: tuple[int, ...], count: int) -> bytes:
    """The `zarr.json` that makes `count` chunks of real numbers one array, to Zarr version 3."""
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [count, *shape],
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1, *shape]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": dtype.type(0).item(),
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "zstd", "configuration": {"level": LEVEL, "checksum": True}},
        ],
    }
    return json.dumps(metadata).encode()


class Digest:
    """A KRISM run's tally, and a checksum of each event, for a reader that asks a server.

    The checksums cover what Tiled gives back unchanged: numbers, text, and frames of one shape.
    """

    def __init__(self) -> None:
        self._events: dict[str, list[dict[str, tuple[Any, int]]]] = defaultdict(list)
        self._rows: list[tuple[str, Document]] = []

    def add(self, stream: str, values: Mapping[str, Any]) -> None:
        self._events[stream].append({key: _summed(value) for key, value in values.items()})
        scalars = {key: value for key, value in values.items() if np.isscalar(value)}
        self._rows.append((stream, scalars))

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
        return {"checksums": tables, "tally": tally_of(self._rows)}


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
