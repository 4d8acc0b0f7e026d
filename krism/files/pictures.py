"""Cubes as pictures: a TIFF stack, or a folder with one picture for each band."""

import math
import re
import struct
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from krism.errors import InputError
from krism.files.layout import CubeOptions, StoredCube, choose_band_axis
from krism.files.source import check_complete, check_size, option_hint, shape_text, warn
from krism.files.text import read_text
from krism.files.units import labelled_wavelengths, names_wavelength

# What GDAL says of each band, by its position from 0. Under -1 is what it says of all.
GdalBands = dict[int, dict[str, str]]
Stack = list[tifffile.TiffPageSeries]

PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".jpg", ".jpeg")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_CAVE_NM = np.arange(400.0, 701.0, 10.0)


def read_tiff(path: Path, options: CubeOptions) -> StoredCube:
    _check_pages_are_present(path)
    # Otherwise an OME file may pull in any other file that its description names.
    with tifffile.TiffFile(path, _multifile=False) as file:
        stack = _choose_series(file, options)
        shape, axes = stack[0].shape, stack[0].axes
        if len(stack) > 1:
            shape, axes = (len(stack), *shape), f"I{axes}"
        if len(shape) == 2:
            shape, axes = (1, *shape), f"I{axes}"
        if len(shape) != 3:
            raise InputError(
                f"it holds {shape_text(shape)} values (axes {axes}), not one cube; save one "
                "grey picture for each band"
            )
        check_size(shape, stack[0].dtype.itemsize, options.max_bytes)
        _check_values_are_present(file, stack)
        bands = _tagged_bands(file.pages.first)
        labelled = _wavelengths(file, stack, bands)
        imagej = file.imagej_metadata or {}
        arrays = [series.asarray() for series in stack]
    data = (np.stack(arrays) if arrays[1:] else arrays[0]).reshape(shape)
    band_axis = next(axis for axis, letter in enumerate(axes) if letter not in "YX")
    # Q marks an array that was saved with no word on what its axes mean.
    if options.band_axis is not None or axes == "QYX":
        band_axis = choose_band_axis(data, 0, len(labelled[0]) if labelled else None, options)
    data = np.moveaxis(data, band_axis, 2)
    wavelengths_nm = labelled and options.wavelengths_nm(*labelled, data.shape[2])
    cube = _packed(StoredCube(data, wavelengths_nm), bands)
    # ImageJ's calibration function 0 is a straight line, by which it also stores signed values.
    if imagej.get("cf") == 0:
        cube = replace(cube, scale=imagej.get("c1", 1.0), offset=imagej.get("c0", 0.0))
    elif "cf" in imagej:
        warn("its ImageJ calibration is no straight line, and physical() leaves it out")
    return with_sidecar(cube, path, options)


def with_sidecar(cube: StoredCube, path: Path, options: CubeOptions) -> StoredCube:
    """With what GDAL wrote in an .aux.xml file beside it, which overrides the file's own."""
    bands, count = sidecar_bands(path), cube.data.shape[2]
    # GDAL sees a stack of pages as one band.
    if (last := max(bands, default=-1)) >= count or last == 0 < count - 1:
        if any(map(changes_values, bands.values())):
            warn(f"{path.name}.aux.xml does not describe its {count} bands, and was not applied")
        return cube
    if (labelled := _gdal_wavelengths(bands)) and len(labelled[0]) == count:
        cube = replace(cube, wavelengths_nm=options.wavelengths_nm(*labelled, count))
    return _packed(cube, bands)


def sidecar_bands(path: Path) -> GdalBands:
    sidecar = path.with_name(f"{path.name}.aux.xml")
    if not sidecar.is_file():
        return {}
    try:
        root = ElementTree.fromstring(read_text(sidecar, warn=False).strip())
    except ElementTree.ParseError as error:
        warn(f"{sidecar.name} is damaged ({error}), and was not applied")
        return {}

    def items(parent: ElementTree.Element) -> dict[str, str]:
        found = [*parent, *parent.iterfind("Metadata/MDI")]
        return {item.get("key", item.tag).lower(): (item.text or "").strip() for item in found}

    bands = root.iterfind("PAMRasterBand")
    return {-1: items(root)} | {int(band.get("band", 1)) - 1: items(band) for band in bands}


def changes_values(band: dict[str, str]) -> bool:
    return bool({"scale", "offset", "nodatavalue"} & band.keys())


def _tagged_bands(page: tifffile.TiffPage) -> GdalBands:
    bands: GdalBands = defaultdict(dict)
    # A plain stack may have a mark for no data too.
    if mark := str(page.tags.valueof("GDAL_NODATA", "")).strip():
        bands[-1]["nodatavalue"] = mark
    for item in ElementTree.fromstring(page.tags.valueof("GDAL_METADATA") or "<a/>"):
        name = item.get("role") or item.get("name", "")
        bands[int(item.get("sample", -1))][name.lower()] = item.text or ""
    # Each page of a stack is a picture of one band.
    if page.samplesperpixel == 1:
        bands[-1] = bands[-1] | bands[0]
    return bands


def _packed(cube: StoredCube, bands: GdalBands) -> StoredCube:
    each = [bands.get(-1, {}) | bands.get(n, {}) for n in range(cube.data.shape[2])]
    changes: dict[str, Any] = {}
    for role in ("scale", "offset"):
        before = np.broadcast_to(getattr(cube, role), len(each))
        values = np.array([float(b.get(role, old)) for b, old in zip(each, before, strict=True)])
        changes[role] = values if np.ptp(values) else float(values[0])
    texts = dict.fromkeys(band["nodatavalue"] for band in each if "nodatavalue" in band)
    if marks := [float(text.replace(",", ".")) for text in texts]:
        changes |= {"ignore_value": marks[0], "other_ignore_values": tuple(marks[1:])}
    return replace(cube, **changes)


def _gdal_wavelengths(bands: GdalBands) -> tuple[np.ndarray, str] | None:
    each = [bands[n] for n in sorted(bands) if n >= 0]
    stated = next((b["wavelength_units"] for b in bands.values() if "wavelength_units" in b), "")
    for name, unit in (("wavelength", stated), ("central_wavelength_um", "um")):
        if values := [band[name] for band in each if name in band]:
            return np.array(values, dtype=float), unit
    return labelled_wavelengths([band["description"] for band in each if "description" in band])


def _check_pages_are_present(path: Path) -> None:
    """tifffile only logs a chain of pages that leads past the end, and returns fewer bands."""
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(4)
        order = "<" if start.startswith(b"II") else ">"
        big = b"+" in start
        pointer, count = (struct.Struct(order + code) for code in ("QQ" if big else "IH"))
        position, seen = (8 if big else 4), set()
        while position not in seen:
            seen.add(position)
            check_complete("the file", position + pointer.size, file_bytes)
            file.seek(position)
            if not (page := pointer.unpack(file.read(pointer.size))[0]):
                break
            check_complete("the file", page + count.size, file_bytes)
            file.seek(page)
            tags = count.unpack(file.read(count.size))[0]
            position = page + count.size + tags * (20 if big else 12)


def _check_values_are_present(file: tifffile.TiffFile, stack: Stack) -> None:
    ends = [series.dataoffset + series.nbytes for series in stack if series.dataoffset]
    for page in file.pages:
        ends += [a + b for a, b in zip(page.dataoffsets, page.databytecounts, strict=False)]
    # ImageJ may describe a whole stack on its first page alone.
    images = (file.imagej_metadata or {}).get("images", 0)
    if len(file.pages) == 1 and images > 1:
        ends.append(file.pages.first.dataoffsets[0] + images * file.pages.first.nbytes)
    check_complete("the file", max(ends), file.filehandle.size)
    if any(page is None for series in stack for page in series):
        raise InputError("some of its bands are in other files; save them as one stack")


def _choose_series(file: tifffile.TiffFile, options: CubeOptions) -> Stack:
    """The one stack in the file, or its single pictures of one size. Previews are passed over."""
    every = file.series
    if options.variable is not None:
        if str(options.variable) not in [str(n + 1) for n in range(len(every))]:
            raise InputError(f"variable must be a stack's number, from 1 to {len(every)}")
        return [every[int(options.variable) - 1]]
    full = [series for series in every if not series.keyframe.is_reduced] or every
    kinds = Counter((series.shape, series.dtype) for series in full)
    largest = max(kinds, key=lambda kind: kinds[kind] * math.prod(kind[0]))
    stack = [series for series in full if (series.shape, series.dtype) == largest]
    rivals = [s for s in full if s not in stack and s.ndim > 2 and not s.axes.endswith("S")]
    if rivals or (len(stack) > 1 and stack[0].ndim > 2 and "S" not in stack[0].axes):
        listing = ", ".join(f"{n} = {shape_text(s.shape)}" for n, s in enumerate(every[:8], 1))
        raise InputError(
            f"it holds several stacks ({listing}); choose with {option_hint('variable', 1)}"
        )
    if len(stack) == 1 and stack[0].ndim == 2 and len(full) > 1:
        raise InputError("its pages differ in size or type; save every band alike")
    return stack


def _wavelengths(
    file: tifffile.TiffFile, stack: Stack, bands: GdalBands
) -> tuple[np.ndarray, str] | None:
    for metadata in (*(file.shaped_metadata or ()), file.imagej_metadata or {}):
        for key, value in metadata.items():
            if names_wavelength(key) and isinstance(value, list):
                return np.array(value, dtype=float), str(metadata.get("wavelength_units", key))
    channels = ElementTree.fromstring(file.ome_metadata or "<a/>").findall(".//{*}Channel")
    if values := [value for channel in channels if (value := channel.get("EmissionWavelength"))]:
        return np.array(values, dtype=float), channels[0].get("EmissionWavelengthUnit", "nm")
    if labelled := _gdal_wavelengths(bands):
        return labelled
    slices = (file.imagej_metadata or {}).get("Labels", [])
    pages = [page.aspage() for series in stack for page in series if page is not None]
    for labels in (
        [slices] if isinstance(slices, str) else slices,
        [channel.get("Name", "") for channel in channels],
        [str(page.tags.valueof("PageName", "")) for page in pages],
        [page.description for page in pages if len(pages) > 1],
    ):
        if labelled := labelled_wavelengths(labels):
            return labelled
    return None


def visible_entries(folder: Path) -> list[Path]:
    """Without what macOS and archivers leave behind."""
    return sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "__")))


def band_series(folder: Path) -> dict[str, list[Path]]:
    """Pictures whose names differ only in their numbers, in the order of those numbers."""
    series = defaultdict(list)
    for file in visible_entries(folder):
        if file.suffix.lower() in PICTURE_SUFFIXES and _numbers(file) and file.is_file():
            series[(_NUMBER.sub("#", file.stem) + file.suffix).lower()].append(file)
    return {name: sorted(files, key=_numbers) for name, files in series.items() if len(files) > 1}


def read_band_folder(folder: Path, options: CubeOptions) -> StoredCube:
    files = _choose_pictures(band_series(folder), options)
    numbers = _band_numbers(files)
    first = _read_band(files[0], len(files), options)
    data = np.empty((len(files), *first.shape), first.dtype)
    for index, file in enumerate(files):
        band = _read_band(file, len(files), options) if index else first
        if (band.shape, band.dtype) != (first.shape, first.dtype):
            raise InputError(
                f"{file.name} is {shape_text(band.shape)} {band.dtype} but {files[0].name} is "
                f"{shape_text(first.shape)} {first.dtype}; save every band alike"
            )
        data[index] = band
    return StoredCube(np.moveaxis(data, 0, 2), _wavelengths_nm(files, numbers, options))


def _numbers(file: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(file.stem)]


def _choose_pictures(series: dict[str, list[Path]], options: CubeOptions) -> list[Path]:
    wanted = (options.variable or "").lower()
    names = [name for name in series if name == wanted] or [n for n in series if wanted in n]
    longest = max((len(series[name]) for name in names), default=0)
    # A few numbered previews are no rival to the bands.
    names = [name for name in names if len(series[name]) > min(3, longest - 1)]
    if len(names) != 1:
        listing = ", ".join(f"{len(files)} of {name}" for name, files in series.items())
        raise InputError(
            f"it is not clear which pictures are the bands ({listing}); choose by part of their "
            f"name with {option_hint('variable', min(series, key=lambda name: 'dark' in name))}"
        )
    return series[names[0]]


def _band_numbers(files: list[Path]) -> np.ndarray:
    """The number in the names that tells the bands apart. A wavelength wins over a count."""
    table = np.array([_numbers(file) for file in files])
    distinct = [column for column in table.T if len(set(column)) == len(files)]
    if not distinct:
        raise InputError(
            f"the numbers in names such as {files[0].name} repeat, so it holds more than one "
            "cube; give each a folder of its own"
        )
    numbers = next((c for c in distinct if _are_nanometres(c)), distinct[0])
    counted = not _are_nanometres(numbers) and np.median(np.diff(numbers)) == 1
    if counted and (missing := np.flatnonzero(np.diff(numbers) > 1)).size:
        warn(f"band {numbers[missing[0]] + 1:g} is missing from the numbered pictures")
    return numbers


def _are_nanometres(numbers: np.ndarray) -> bool:
    """Numbers that go up one by one are more likely a camera's frame counter."""
    return bool(numbers.min() >= 200 and numbers.max() <= 2600 and np.median(np.diff(numbers)) != 1)


def _wavelengths_nm(
    files: list[Path], numbers: np.ndarray, options: CubeOptions
) -> np.ndarray | None:
    labelled = labelled_wavelengths([file.stem for file in files])
    if labelled and labelled[1]:
        return options.wavelengths_nm(*labelled, len(files))
    if options.wavelength_unit or _are_nanometres(numbers):
        return options.wavelengths_nm(numbers, "nm", len(files))
    if "_ms_" in files[0].name.lower() and np.array_equal(numbers, np.arange(1, 32)):
        return options.wavelengths_nm(_CAVE_NM.copy(), "nm", len(files))
    return None


def _read_band(file: Path, bands: int, options: CubeOptions) -> np.ndarray:
    try:
        picture = _read_picture(file, bands, options)
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{file.name} is damaged or cut short ({error}); copy it again") from None
    # Some grey pictures are stored as three equal colours, with or without opacity.
    colours = picture[:, :, : 3 if picture.shape[2] > 2 else 1]
    if picture.shape[2] > 4 or not (colours == colours[:, :, :1]).all():
        raise InputError(f"{file.name} has several channels that differ; a band must be grey")
    return picture[:, :, 0]


def _read_picture(file: Path, bands: int, options: CubeOptions) -> np.ndarray:
    """(rows, columns, channels)."""
    if file.suffix.lower() in (".tif", ".tiff"):
        cube = read_tiff(file, CubeOptions(wavelengths="none", max_bytes=options.max_bytes))
        if np.any(cube.scale != 1) or np.any(cube.offset) or cube.ignore_value is not None:
            warn("its pictures' scale, offset and marks for no data were not applied; stack them")
        picture = cube.data
        check_size((*picture.shape[:2], bands), picture.itemsize, options.max_bytes)
        return picture
    with Image.open(file) as image:
        item_bytes = 2 if image.mode.startswith("I") else 1
        check_size((image.height, image.width, bands), item_bytes, options.max_bytes)
        if image.format != "PNG":
            return np.atleast_3d(np.asarray(image.convert("RGB") if image.mode == "P" else image))
    # Pillow would cut 16-bit colour to 8 bits.
    return np.atleast_3d(imagecodecs.png_decode(file.read_bytes()))
