"""TIFF stacks: a band on each page or in each sample, with ImageJ's, OME's or GDAL's labels."""

import math
import re
import struct
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from krism.errors import InputError
from krism.files.layout import CubeOptions, StoredCube, choose_band_axis
from krism.files.source import check_complete, check_size, option_hint, shape_text
from krism.files.wavelengths import labelled_wavelengths, names_wavelength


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
        labelled = _wavelengths(file, stack)
        packing = _packing(file.pages.first)
        arrays = [series.asarray() for series in stack]
    data = (np.stack(arrays) if arrays[1:] else arrays[0]).reshape(shape)
    band_axis = next(axis for axis, letter in enumerate(axes) if letter not in "YX")
    # Q marks an array that was saved with no word on what its axes mean.
    if options.band_axis is not None or axes == "QYX":
        band_axis = choose_band_axis(data, 0, len(labelled[0]) if labelled else None, options)
    data = np.moveaxis(data, band_axis, 2)
    wavelengths_nm = labelled and options.wavelengths_nm(*labelled, data.shape[2])
    return StoredCube(data, wavelengths_nm, **packing)


def _gdal_items(page: tifffile.TiffPage) -> list[tuple[dict[str, str], str]]:
    """The attributes and the text of each item of GDAL's metadata, in the order of the bands."""
    items = re.findall(r"<Item ([^>]*)>([^<]*)", page.tags.valueof("GDAL_METADATA", ""))
    parsed = [(dict(re.findall(r'(\w+)="([^"]*)"', keys.lower())), text) for keys, text in items]
    return sorted(parsed, key=lambda item: int(item[0].get("sample", -1)))


def _packing(page: tifffile.TiffPage) -> dict[str, Any]:
    packing: dict[str, Any] = {}
    if mark := str(page.tags.valueof("GDAL_NODATA", "")).strip():
        packing["ignore_value"] = float(mark.replace(",", "."))
    for role, neutral in (("scale", 1.0), ("offset", 0.0)):
        values = np.full(page.samplesperpixel, neutral)
        for keys, text in _gdal_items(page):
            if keys.get("role") == role:
                values[int(keys.get("sample", 0))] = float(text)
        packing[role] = values if np.ptp(values) else float(values[0])
    return packing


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


def _check_values_are_present(
    file: tifffile.TiffFile, stack: list[tifffile.TiffPageSeries]
) -> None:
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


def _choose_series(file: tifffile.TiffFile, options: CubeOptions) -> list[tifffile.TiffPageSeries]:
    """The one stack in the file, or its single pictures of one size. Previews are passed over."""
    every = file.series
    if options.variable is not None:
        if str(options.variable) not in [str(n + 1) for n in range(len(every))]:
            raise InputError(f"variable must be a stack's number, from 1 to {len(every)}")
        return [every[int(options.variable) - 1]]
    full = [series for series in every if not series.keyframe.is_reduced] or every
    kinds = Counter((series.shape, series.dtype) for series in full)
    sizes = {kind: count * math.prod(kind[0]) for kind, count in kinds.items()}
    largest = max(sizes, key=lambda kind: sizes[kind])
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
    file: tifffile.TiffFile, stack: list[tifffile.TiffPageSeries]
) -> tuple[np.ndarray, str] | None:
    for metadata in (*(file.shaped_metadata or ()), file.imagej_metadata or {}):
        for key, value in metadata.items():
            if names_wavelength(key) and isinstance(value, list):
                return np.array(value, dtype=float), str(metadata.get("wavelength_units", key))
    ome = file.ome_metadata or ""
    gdal = _gdal_items(file.pages.first)
    if values := re.findall(r'EmissionWavelength="([^"]+)"', ome):
        unit = re.search(r'EmissionWavelengthUnit="([^"]+)"', ome)
        return np.array(values, dtype=float), unit[1] if unit else "nm"
    named = {keys.get("name"): text for keys, text in gdal}
    for name, unit_text in (
        ("wavelength", named.get("wavelength_units", "")),
        ("central_wavelength_um", "um"),
    ):
        if values := [text for keys, text in gdal if keys.get("name") == name and "sample" in keys]:
            return np.array(values, dtype=float), unit_text
    slices = (file.imagej_metadata or {}).get("Labels", [])
    pages = [page.aspage() for series in stack for page in series if page is not None]
    for labels in (
        [slices] if isinstance(slices, str) else slices,
        re.findall(r'<Channel [^>]*\bName="([^"]*)"', ome),
        [text for keys, text in gdal if keys.get("role") == "description"],
        [str(page.tags.valueof("PageName", "")) for page in pages],
        [page.description for page in pages if len(pages) > 1],
    ):
        if labelled := labelled_wavelengths(labels):
            return labelled
    return None
