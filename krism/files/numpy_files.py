"""NPY and NPZ files. Nothing is ever unpickled."""

import math
import struct
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from krism.errors import InputError
from krism.files.layout import CubeOptions, StoredCube
from krism.files.source import check_complete
from krism.files.variables import Variable, assemble

_ZIP_MEMBER = struct.Struct("<4s14xI4xHH")


def read_npy(path: Path, options: CubeOptions) -> StoredCube:
    variable = _describe("array", lambda: path.open("rb"), path.stat().st_size)
    if variable is None:
        raise InputError(
            "it holds no plain real numbers, and pickled objects are never loaded; save a "
            "numeric array"
        )
    return assemble([variable], options, "rows")


def read_npz(path: Path, options: CubeOptions) -> StoredCube:
    if not zipfile.is_zipfile(path):
        check_complete("the archive", _least_archive_bytes(path), path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError("an archive with no NumPy arrays; unpack it, and open what is inside")
        described = (
            _describe(member.filename[:-4], partial(archive.open, member), member.file_size)
            for member in members
        )
        variables = [variable for variable in described if variable]
        if not variables:
            raise InputError(
                "it holds no plain real numbers, and pickled objects are never loaded; save "
                "numeric arrays with numpy.savez"
            )
        return assemble(variables, options, "rows")


def _describe(name: str, open_file: Callable[[], IO[bytes]], file_bytes: int) -> Variable | None:
    npy = np.lib.format
    with open_file() as file:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        start = file.tell()
    if dtype.kind not in "uif":
        return None

    def load() -> np.ndarray:
        check_complete(f"{name!r}", start + math.prod(shape) * dtype.itemsize, file_bytes)
        with open_file() as file:
            return npy.read_array(file, allow_pickle=False)

    return Variable(name, shape, dtype.itemsize, load)


def _least_archive_bytes(path: Path) -> int:
    """Where the members of an archive without its index say that it ends, at the least."""
    end = 0
    with path.open("rb") as file:
        while len(header := file.read(_ZIP_MEMBER.size)) == _ZIP_MEMBER.size:
            signature, packed_bytes, name_bytes, extra_bytes = _ZIP_MEMBER.unpack(header)
            if signature != b"PK\x03\x04":
                break
            extra = file.read(name_bytes + extra_bytes)[name_bytes:]
            if packed_bytes == 0xFFFFFFFF and len(extra) >= 20:
                packed_bytes = struct.unpack_from("<Q", extra, 12)[0]
            end = file.seek(end + _ZIP_MEMBER.size + name_bytes + extra_bytes + packed_bytes)
    return end
