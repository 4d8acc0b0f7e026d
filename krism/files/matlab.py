"""MATLAB files up to version 7. Version 7.3 is HDF5."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat

from krism.files.layout import CubeOptions, StoredCube
from krism.files.source import check_complete, check_size
from krism.files.variables import Variable, assemble

_HEADER_BYTES = 128
_COMPRESSED = 15
_CLASSES = {"double": "f8", "single": "f4"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}


def read_matlab(path: Path, options: CubeOptions) -> StoredCube:
    unpacked_bytes = list(_unpacked_sizes(path))
    with path.open("rb") as file:
        contents = whosmat(file)
    variables = []
    for (name, shape, kind), size in zip(contents, unpacked_bytes, strict=False):
        if kind in _CLASSES:
            item_bytes = np.dtype(_CLASSES[kind]).itemsize
            variables.append(Variable(name, shape, item_bytes, partial(_load, path, name)))
        elif kind in ("struct", "cell"):
            # Only loading shows what is inside.
            check_size([size], 1, options.max_bytes)
            variables += _members(name, _load(path, name))
    return assemble(variables, options, "columns")


def _load(path: Path, name: str) -> np.ndarray:
    with path.open("rb") as file:
        return loadmat(file, variable_names=[name])[name]


def _members(name: str, value: object) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "uif":
        yield Variable(name, value.shape, value.itemsize, value.view)
    elif value.dtype.names or value.dtype.hasobject:
        for index, item in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}.{index}"
            if value.dtype.names is None:
                yield from _members(prefix, item)
            for field in value.dtype.names or ():
                yield from _members(f"{prefix}.{field}", item[field])


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """The bytes that each variable takes once it is unpacked, read from its tag."""
    file_bytes = path.stat().st_size
    check_complete("the file", _HEADER_BYTES, file_bytes)
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        position = _HEADER_BYTES
        while position + tag.size <= file_bytes:
            file.seek(position)
            kind, size = tag.unpack(file.read(tag.size))
            position += tag.size + size
            check_complete("the file", position, file_bytes)
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            yield size
