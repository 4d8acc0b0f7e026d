"""ENVI cubes: a text header beside a file of raw numbers."""

import gzip
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from krism.errors import InputError
from krism.files.envi_header import Header, data_beside
from krism.files.layout import CubeOptions, StoredCube, roughness
from krism.files.source import check_complete, check_size, option_hint, shape_text, warn

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# The file's axes, slowest first, as positions in (rows, columns, bands).
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_SIZE_KEYS = ("lines", "samples", "bands")
_PADDING_BYTES = 16
_CHUNK_BYTES = 2**24


def read_envi(header_path: Path, options: CubeOptions, data: Path | None = None) -> StoredCube:
    header = Header(header_path)
    if "tiff" in header.fields.get("file type", "").lower():
        from krism.files.tiff import read_tiff

        cube = read_tiff(data or data_beside(header_path, None), options)
        bands = cube.data.shape[2]
        wavelengths_nm = header.wavelengths_nm(bands, options)
        return replace(cube, wavelengths_nm=wavelengths_nm, **header.packing(bands))
    if re.search(
        "[1-9]", "".join(header.fields.get(f"{m} frame offsets", "") for m in ("major", "minor"))
    ):
        raise InputError("its frames are padded (frame offsets); save it as plain ENVI")
    dtype = _data_type(header, options)
    offset = _setting(header, options, "header offset")
    sizes = [header.whole_number(key) for key in _SIZE_KEYS]
    stated_bytes = math.prod(size or 0 for size in sizes) * dtype.itemsize
    data = data or data_beside(header_path, (offset or 0) + stated_bytes)
    shape = _shape(sizes, (data.stat().st_size - (offset or 0)) / dtype.itemsize)
    compressed = header.whole_number("file compression") == 1
    if not compressed:
        _check_length(data, shape, dtype, offset)
    check_size(shape, dtype.itemsize, options.max_bytes)
    wavelengths_nm = header.wavelengths_nm(shape[2], options)
    values = _read_values(data, math.prod(shape), dtype, offset or 0, compressed)
    byte_order = _setting(header, options, "byte order")
    if byte_order not in (0, 1, None):
        raise InputError(f"the header's byte order is {byte_order}; make it 0 or 1")
    if byte_order == 1 or (byte_order is None and _looks_swapped(values)):
        values = values.view(dtype.newbyteorder(">"))
    stated = options.interleave or header.fields.get("interleave", "")[:3].lower()
    interleave = stated or _infer_interleave(values, shape, data)
    if interleave not in _INTERLEAVES:
        raise InputError(
            f"the header's interleave is {header.fields['interleave'][:20]!r}; give bsq, bil or "
            f"bip with {option_hint('interleave', 'bsq')}"
        )
    return StoredCube(
        _arrange(values, shape, interleave), wavelengths_nm, **header.packing(shape[2])
    )


def _setting(header: Header, options: CubeOptions, key: str) -> int | None:
    given = getattr(options, key.replace(" ", "_"))
    return header.whole_number(key) if given is None else given


def _data_type(header: Header, options: CubeOptions) -> np.dtype:
    code = _setting(header, options, "data type")
    if code not in _TYPES:
        cause = "gives no data type" if code is None else f"has data type {code}, not real numbers"
        known = ", ".join(f"{number} {np.dtype(name)}" for number, name in _TYPES.items())
        raise InputError(
            f"the header {cause}; give one of {known} with {option_hint('data_type', 12)}"
        )
    return np.dtype(_TYPES[code]).newbyteorder("<")


def _shape(sizes: list[int | None], count: float) -> list[int]:
    """One missing size follows from the others and the length of the file."""
    missing = [key for key, size in zip(_SIZE_KEYS, sizes, strict=True) if not size]
    rest = count / math.prod(size or 1 for size in sizes)
    if len(missing) > 1 or (missing and not (rest >= 1 and rest.is_integer())):
        raise InputError(
            f"the header gives no {' or '.join(missing)}; add '{missing[0]} = N' to it"
        )
    if missing:
        warn(f"the header gives no {missing[0]}; the data file's length implies {rest:.0f}")
    return [size or int(rest) for size in sizes]


def _check_length(data: Path, shape: list[int], dtype: np.dtype, offset: int | None) -> None:
    value_bytes = math.prod(shape) * dtype.itemsize
    expected, actual = (offset or 0) + value_bytes, data.stat().st_size
    described = f"{data.name} ({shape_text(shape)} {dtype.name})"
    check_complete(described, expected, actual)
    extra = actual - expected
    cause = f"{described} is too long: expected {expected} bytes, found {actual}"
    if extra and extra % value_bytes == 0:
        raise InputError(f"{cause}; correct the header's sizes or its data type")
    if extra >= _PADDING_BYTES and offset is None:
        raise InputError(
            f"{cause}; say how many come before the values, 0 or "
            f"{option_hint('header_offset', extra)}"
        )
    if extra >= _PADDING_BYTES:
        warn(f"{cause}; the rest was ignored")


def _read_values(
    data: Path, count: int, dtype: np.dtype, offset: int, compressed: bool
) -> np.ndarray:
    if not compressed:
        return np.fromfile(data, dtype, count, offset=offset)
    raw = bytearray()
    expected = count * dtype.itemsize
    with gzip.open(data) as file:
        file.seek(offset)
        while chunk := file.read(min(_CHUNK_BYTES, expected - len(raw))):
            raw += chunk
    check_complete(f"{data.name}, once unpacked,", expected, len(raw))
    return np.frombuffer(raw, dtype)


def _arrange(values: np.ndarray, shape: list[int], interleave: str) -> np.ndarray:
    axes = _INTERLEAVES[interleave]
    return values.reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes))


def _looks_swapped(values: np.ndarray) -> bool:
    """A header without a byte order almost always comes from a PC, so this needs evidence."""
    sample = values[len(values) // 2 :][:4096]
    little, big = sample, sample.view(sample.dtype.newbyteorder(">"))
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            wild = [np.mean((v != 0) & ((abs(v) < 1e-20) | (abs(v) > 1e20))) for v in (little, big)]
        swapped = wild[0] > wild[1] + 0.2
    else:
        # Swapping moves the busiest byte to the top.
        steps = [np.abs(np.diff(v.astype(float))).sum() for v in (little, big)]
        swapped = steps[1] < 0.25 * steps[0] and bool((little & 0xFF).any())
    if swapped:
        warn(
            "the header gives no byte order, and the values were read as big-endian, in which "
            f"alone they make sense; settle it with {option_hint('byte_order', 1)}"
        )
    return bool(swapped)


def _infer_interleave(values: np.ndarray, shape: list[int], data: Path) -> str:
    if data.suffix.lower()[1:] in _INTERLEAVES:
        return data.suffix.lower()[1:]
    if shape[2] == 1:
        return "bsq"
    best, second, _ = sorted((roughness(_arrange(values, shape, n)), n) for n in _INTERLEAVES)
    remedy = f"give bsq, bil or bip with {option_hint('interleave', best[1])}"
    if not best[0] < 0.5 * second[0]:
        raise InputError(f"the header gives no interleave; {remedy}")
    warn(f"the header gives no interleave, and only {best[1]} makes smooth pictures; {remedy}")
    return best[1]
