"""One array in one file, with its checksums. The files of a key are the chunks of a Zarr array."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from plans.records.tabular import ALTERED, MISSING, UnreadableArray, checksum_of

# Camera noise does not compress, so a higher level only costs time.
LEVEL = 1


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
