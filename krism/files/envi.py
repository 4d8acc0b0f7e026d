"""ENVI cubes: a text header beside a file of raw numbers."""

import gzip
import math
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.files.layout import CubeOptions, StoredCube, roughness
from krism.files.pictures import read_tiff, with_sidecar
from krism.files.source import check_complete, check_size, likeliest, option_hint, shape_text, warn
from krism.files.text import read_text
from krism.files.units import labelled_wavelengths

_FIELD = re.compile(r"^[ \t]*([^=;{}\n]+?)[ \t]*=[ \t]*(?:\s*\{([^}]*)(\}?)|(.*))", re.M)
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".cube", ".hyspex")
# What programs and users leave beside a cube under the same name.
_OTHER_SUFFIXES = re.compile(
    r"\.(hdr|png|jpe?g|bmp|xml|sta|enp|ovr|prj|txt|log|csv|json|html|pdf|npy|npz|mat|nc|h5|zip|bak)"
)

_GAINS = (
    ("data gain values", "data offset values"),
    ("data reflectance gain values", "data reflectance offset values"),
    ("reflectance scale factor", ""),
)
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# The file's axes, slowest first, as positions in (rows, columns, bands).
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_SIZE_KEYS = ("lines", "samples", "bands")
_PADDING_BYTES = 16
_CHUNK_BYTES = 2**24


class Header:
    """Keys are in lower case. A list's value is the text between its braces."""

    def __init__(self, path: Path) -> None:
        text = re.sub(r"(?m)^[ \t]*;.*", "", read_text(path, warn=False))
        self.fields: dict[str, str] = {}
        for key, listed, closed, plain in _FIELD.findall(text):
            if listed and not closed:
                raise InputError(f"the header ends inside the list {key!r}; copy it again")
            self.fields[" ".join(key.lower().replace("_", " ").split())] = (listed or plain).strip()
        if "spectral library" in self.fields.get("file type", "").lower():
            raise InputError("an ENVI spectral library, not a cube; export its spectra as text")
        if not {"samples", "lines", "bands"} & set(self.fields):
            if re.search(r"(?im)^\s*(nrows|ncols)\b", text):
                raise InputError("an ESRI header; convert the cube with gdal_translate -of ENVI")
            raise InputError("not an ENVI header: it gives none of samples, lines and bands")

    def whole_number(self, key: str) -> int | None:
        text = self.fields.get(key, "").partition(";")[0].strip()
        if text and not re.fullmatch(r"\+?\d+(\.0*)?", text):
            raise InputError(f"the header's {key!r} is {text[:40]!r}; make it a whole number")
        return int(float(text)) if text else None

    def packing(self, bands: int) -> dict[str, Any]:
        """The fields of `StoredCube` that say what the values stand for, where they are stated."""
        packing: dict[str, Any] = {}
        mark = self.fields.get("data ignore value", "")
        if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", mark, re.I):
            packing["ignore_value"] = float(mark)
        if (good := self._factors("bbl", bands)) is not None:
            packing["bad_bands"] = tuple(np.flatnonzero(np.broadcast_to(good, bands) == 0).tolist())
        # Radiance and reflectance may each have their own. The first that changes anything counts.
        applied = None
        for gain_key, offset_key in _GAINS:
            scale, offset = self._factors(gain_key, bands), self._factors(offset_key, bands)
            if scale is not None and "factor" in gain_key:
                scale = 1 / scale if np.all(scale) else None
            scale, offset = 1.0 if scale is None else scale, 0.0 if offset is None else offset
            if np.any(offset) and "offset" not in packing and not applied:
                packing["offset"] = offset
            if np.any(scale != 1) and not applied:
                packing["scale"], applied = scale, gain_key
            elif np.any(scale != 1) and not np.allclose(scale, packing["scale"], atol=0):
                warn(f"physical() applies the header's {applied}, and not its {gain_key}")
        return packing

    def _factors(self, key: str, bands: int) -> float | np.ndarray | None:
        if not (text := self.fields.get(key, "").strip("{} ")):
            return None
        with suppress(InputError):
            values = _numbers(text, 1 if "factor" in key else bands)
            if values.size in (1, bands) and np.isfinite(values).all():
                return values if np.ptp(values) else float(values[0])
        warn(f"the header's {key} is not 1 or {bands} numbers, so physical() leaves it out")
        return None

    def wavelengths_nm(self, bands: int, options: CubeOptions) -> np.ndarray | None:
        if options.wavelengths == "none":
            return None
        unit = self.fields.get("wavelength units", "")
        text = self.fields.get("wavelength") or self.fields.get("wavelengths")
        if text:
            return options.wavelengths_nm(_numbers(text, bands), unit, bands)
        names = self.fields.get("band names", "").split(",")
        if len(names) == bands and (labelled := labelled_wavelengths(names)):
            return options.wavelengths_nm(labelled[0], labelled[1] or unit, bands)
        return None


def _numbers(text: str, expected: int) -> np.ndarray:
    items = re.findall(r"[^\s,;]+", text)
    with_decimal_commas = re.findall(r"\d+(?:,\d+)?", text)
    if len(items) != expected == len(with_decimal_commas) and "." not in text:
        items = [item.replace(",", ".") for item in with_decimal_commas]
    try:
        return np.array([float(item.strip("\"'")) for item in items])
    except ValueError as error:
        raise InputError(
            f"a wavelength is not a number ({error}); correct it, or ignore them with "
            f"{option_hint('wavelengths', 'none')}"
        ) from None


def header_beside(data: Path) -> Path | None:
    siblings = {file.name.lower(): file for file in data.parent.iterdir()}
    names = (f"{data.name}.hdr".lower(), f"{data.stem}.hdr".lower())
    return next((siblings[name] for name in names if name in siblings), None)


def data_beside(header: Path, expected_bytes: int | None) -> Path:
    stem = header.stem.lower()
    files = sorted(
        file
        for file in header.parent.iterdir()
        if stem in (file.name.lower(), file.stem.lower())
        and file != header
        and not _OTHER_SUFFIXES.fullmatch(file.suffix.lower())
        and file.is_file()
    )
    files = likeliest(
        files,
        lambda file: header.stem in (file.name, file.stem),
        lambda file: header_beside(file) == header,
        lambda file: file.stat().st_size == expected_bytes,
        lambda file: file.name.lower().removeprefix(stem) in _DATA_SUFFIXES,
    )
    if not files:
        raise InputError(
            f"its data file is missing; put it beside the header as {header.stem} or "
            f"{header.stem}.img"
        )
    if len(files) > 1:
        names = ", ".join(file.name for file in files)
        raise InputError(f"several files could be its data ({names}); open the right one instead")
    return files[0]


def read_envi(header_path: Path, options: CubeOptions, data: Path | None = None) -> StoredCube:
    header = Header(header_path)
    if "tiff" in header.fields.get("file type", "").lower():
        cube = read_tiff(data or data_beside(header_path, None), options)
        bands = cube.data.shape[2]
        wavelengths_nm = header.wavelengths_nm(bands, options)
        return replace(cube, wavelengths_nm=wavelengths_nm, **header.packing(bands))
    paddings = [header.fields.get(f"{kind} frame offsets", "") for kind in ("major", "minor")]
    if re.search("[1-9]", "".join(paddings)):
        raise InputError("its frames are padded (frame offsets); save it as plain ENVI")
    offset = _setting(header, options, "header offset")
    sizes = [header.whole_number(key) for key in _SIZE_KEYS]
    dtype = _data_type(header, options)
    stated_bytes = math.prod(size or 0 for size in sizes) * dtype.itemsize
    data = data or data_beside(header_path, (offset or 0) + stated_bytes)
    shape = _shape(sizes, (data.stat().st_size - (offset or 0)) / dtype.itemsize)
    compressed = header.whole_number("file compression") == 1
    if not compressed:
        _check_length(data, shape, dtype, offset)
    check_size(shape, dtype.itemsize, options.max_bytes)
    wavelengths_nm = header.wavelengths_nm(shape[2], options)
    read: Any = _read_packed if compressed else np.fromfile
    values = read(data, dtype=dtype, count=math.prod(shape), offset=offset or 0)
    byte_order = _setting(header, options, "byte order")
    if byte_order not in (0, 1, None):
        raise InputError(f"the header's byte order is {byte_order}; make it 0 or 1")
    if byte_order == 1 or (byte_order is None and _looks_swapped(values)):
        values = values.view(dtype.newbyteorder(">"))
    stated = options.interleave or header.fields.get("interleave", "")[:3].lower()
    interleave = stated if stated in _INTERLEAVES else _infer_interleave(values, shape, data)
    arranged = _arrange(values, shape, interleave)
    cube = StoredCube(arranged, wavelengths_nm, **header.packing(shape[2]))
    return with_sidecar(cube, data, options)


def _setting(header: Header, options: CubeOptions, key: str) -> int | None:
    given = getattr(options, key.replace(" ", "_"))
    return header.whole_number(key) if given is None else given


def _data_type(header: Header, options: CubeOptions) -> np.dtype:
    code = _setting(header, options, "data type")
    if code not in _TYPES:
        cause = "gives no data type" if code is None else f"has data type {code}, not real numbers"
        known = ", ".join(f"{number} {np.dtype(name)}" for number, name in _TYPES.items())
        raise InputError(
            f"the header {cause}; give one of {known} with {option_hint('data_type', 'N')}"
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


def _read_packed(data: Path, count: int, dtype: np.dtype, offset: int) -> np.ndarray:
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
        raise InputError(f"the header gives no known interleave; {remedy}")
    warn(
        f"the header gives no known interleave, and only {best[1]} makes smooth pictures; {remedy}"
    )
    return best[1]
