"""Writing a result in each format. None holds more than a few megabytes of the dense cube."""

from __future__ import annotations

import json
import os
import re
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import quote
from xml.etree import ElementTree

import numpy as np

from krism.errors import InputError
from krism.files.atomic import ForgivingFile, check_writable, drafts_of
from krism.files.source import PathLike, size_text
from krism.files.spectra import description_beside, spectra_csv

if TYPE_CHECKING:
    from krism.cube import LowRankCube

Points = Mapping[str, tuple[int, int]] | Iterable[tuple[int, int]]

# Both earlier releases wrote version 1, which lacks `error_measured` and the held-out frames.
FORMAT_VERSION = 3
# The arrays of a result that some formats hold beside the dense cube, and their axes.
FACTORS = {
    "wavelengths_nm": ("wavelength",),
    "images": ("component", "row", "column"),
    "singular_values": ("component",),
    "spectra": ("component", "wavelength"),
    "component_snr_db": ("component",),
    "error_images": ("error_term", "row", "column"),
    "error_spectra": ("error_term", "wavelength"),
    "unexplained": ("row", "column"),
}
_HELD_OUT_AXES = ("held_out_frame", "rainbow_sample")
_FLOAT = np.dtype("<f4")
_BANDS_AT_ONCE = 8
_PIXELS_AT_ONCE = 4096
_MATLAB_MAX_BYTES = 2**31 - 1024
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_ENVI_LINE = 9000
_ENVI_PLAIN = r'[^={}\s"]([^={}]*[^={}\s])?'
_ENVI_ESCAPES = {ord(mark): f"\\u{ord(mark):04x}" for mark in "={},"}

_GDAL_METADATA_TAG = 42112
_CLASSIC_TIFF_BYTES = 2**32 - 2**25


def check_destination(
    path: PathLike, overwrite: bool = False, *, format: str | None = None
) -> Path:
    """Raise what `export` would about this path, so that a command can refuse before it works."""
    path = Path(path).expanduser()
    for file in reversed(_files_of(path, _format_of(path, format))):
        check_writable(file, overwrite)
    return path


def export(
    cube: LowRankCube,
    path: PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
    points: Points | None = None,
) -> Path:
    """Write a result, whole or not at all, and return the file to open.

    format: a key of `_FORMATS`. By default the suffix tells.
    points: for CSV, the pixels whose spectra to write: (row, column) pairs, or a dict of them
        by name. By default it holds the mean spectrum and the spectral singular vectors.
    """
    path = check_destination(path, overwrite, format=format)
    format = _format_of(path, format)
    options: dict[str, Any] = {}
    if points is not None:
        if format != "csv":
            raise InputError(f"only CSV takes points; leave them out, or end {path} with .csv")
        options["points"] = points
    if format == "envi" and path.suffix.lower() in (".bil", ".bip"):
        options["interleave"] = path.suffix.lower()[1:]
    files = _files_of(path, format)
    if format == "csv":
        described = any(cube.provenance.get(key) for key in ("metadata", "sample", "notes"))
        described = described or cube.units == "reflectance" or bool(cube.warnings)
        # An older description must not be left beside a new table.
        files = files if described or files[0].exists() else files[1:]
    with drafts_of(*files, overwrite=overwrite) as drafts:
        if format == "csv" and len(files) > 1:
            write_csv_description(cube, drafts[0], path.name)
            drafts = drafts[1:]
        _FORMATS[format][0](cube, *drafts, **options)
    return files[-1]


def _format_of(path: Path, format: str | None) -> str:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name, such as result.npz")
    if format is not None:
        if format not in _FORMATS:
            raise InputError(f"{format!r} is no format; choose from {', '.join(_FORMATS)}")
        return format
    for name, (_, suffixes) in _FORMATS.items():
        if path.name.lower().endswith(suffixes):
            return name
    known = ", ".join(suffixes[0] for _, suffixes in _FORMATS.values())
    raise InputError(f"{path} names no format; end it with one of {known}")


def _files_of(path: Path, format: str) -> tuple[Path, ...]:
    """ENVI's header comes last, so that it never describes data that is not there yet."""
    if format == "csv":
        return (description_beside(path), path)
    if format != "envi":
        return (path,)
    if path.suffix.lower() == ".hdr":
        return (path.with_suffix(".img"), path)
    return (path, path.with_suffix(".hdr"))


def write_npz(cube: LowRankCube, path: Path) -> None:
    with path.open("wb") as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open("cube.npy", "w", force_zip64=True) as member:
            header = {"descr": _FLOAT.str, "fortran_order": False, "shape": cube.shape}
            np.lib.format.write_array_header_1_0(member, header)
            _write_blocks(file, cube.row_blocks(_FLOAT), member)
        for name, value in (_factors(cube) | description(cube)).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def write_envi(cube: LowRankCube, data: Path, header: Path, interleave: str = "bsq") -> None:
    with data.open("wb") as file:
        blocks = band_images(cube) if interleave == "bsq" else cube.row_blocks(_FLOAT)
        _write_blocks(file, (b.swapaxes(1, 2) if interleave == "bil" else b for b in blocks))
    rows, columns, bands = cube.shape
    fields: dict[str, Any] = {
        "description": "{KRISM result}",
        "samples": columns,
        "lines": rows,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": 4,
        "interleave": interleave,
        "byte order": 0,
        "wavelength units": "Nanometers",
        "wavelength": "{" + ",\n ".join(str(float(nm)) for nm in cube.wavelengths_nm) + "}",
    }
    described = _parsed_description(cube)
    for name, value in described.items():
        fields |= _envi_fields("krism", name, value)
    for name, value in (described["provenance"].get("metadata") or {}).items():
        fields |= _envi_fields("krism metadata", name, value)
    lines = ["ENVI", *(f"{key} = {value}" for key, value in fields.items()), ""]
    header.write_text("\n".join(lines), encoding="utf-8", newline="\n")


def write_netcdf(cube: LowRankCube, path: Path) -> None:
    """NetCDF-4, which is also plain HDF5."""
    arrays = {name: (FACTORS.get(name, _HELD_OUT_AXES), a) for name, a in _factors(cube).items()}
    with netcdf_file(path) as (file, check):
        file.dimensions = {
            axis: size
            for axes, array in arrays.values()
            for axis, size in zip(axes, array.shape, strict=True)
        }
        file.attrs.update(description(cube))
        axis = file.create_variable("wavelength", ("wavelength",), data=cube.wavelengths_nm)
        axis.attrs["units"] = "nm"
        for name, (axes, array) in arrays.items():
            file.create_variable(name, axes, data=array)
        dense = file.create_variable("cube", ("row", "column", "wavelength"), _FLOAT)
        dense.attrs["units"] = cube.units
        write_rows(dense, cube, check)


def write_matlab(cube: LowRankCube, path: Path) -> None:
    """A version 5 file. SciPy writes the small arrays, and the cube is appended band by band."""
    from scipy.io import savemat

    data_bytes = int(np.prod(cube.shape)) * _FLOAT.itemsize
    if data_bytes > _MATLAB_MAX_BYTES:
        raise InputError(
            f"the cube takes {size_text(data_bytes)}, and a .mat file holds 2 GiB; write .h5, "
            "which MATLAB opens with h5read"
        )
    int8, int32, uint32, single, matrix, single_class = 1, 5, 6, 7, 14, 7
    padding = bytes(-data_bytes % 8)
    tags = b"".join(
        [
            struct.pack("=4I", uint32, 8, single_class, 0),
            struct.pack("=2I3i4x", int32, 12, *cube.shape),
            struct.pack("=I4s", 4 << 16 | int8, b"cube"),
            struct.pack("=2I", single, data_bytes),
        ]
    )
    with path.open("wb") as file:
        savemat(file, _factors(cube) | description(cube), oned_as="column")
        file.write(struct.pack("=2I", matrix, len(tags) + data_bytes + len(padding)))
        file.write(tags)
        _write_blocks(file, (band.T.astype("=f4", copy=False) for band in band_images(cube)))
        file.write(padding)


def write_tiff(cube: LowRankCube, path: Path) -> None:
    """An ImageJ stack, whose slices are labelled with their wavelengths."""
    import tifffile

    rows, columns, bands = cube.shape
    metadata = {
        "axes": "ZYXS",
        "Labels": [f"{float(nm)} nm" for nm in cube.wavelengths_nm],
        "Info": json.dumps(description(cube)),
    }
    with tifffile.TiffWriter(path, imagej=True) as file:
        # With no axis for samples, a last axis of 1 would be taken for it.
        file.write(
            _band_bytes(cube), shape=(bands, rows, columns, 1), dtype=_FLOAT, metadata=metadata
        )


def write_geotiff(cube: LowRankCube, path: Path) -> None:
    """One picture with a sample for each band. It has no place on a map."""
    import tifffile

    rows, columns, bands = cube.shape
    root = ElementTree.Element("GDALMetadata")

    def add(name: str, value: object, **keys: Any) -> None:
        # GDAL unescapes a value once more after it has parsed the XML.
        ElementTree.SubElement(root, "Item", name=name, **keys).text = escape(str(value), False)

    for name, value in description(cube).items():
        add(f"krism_{name}", value)
    add("wavelength_units", "Nanometers")
    for band, nm in enumerate(cube.wavelengths_nm.tolist()):
        add("DESCRIPTION", f"{nm:.6g} nm", sample=str(band), role="description")
        add("wavelength", nm, sample=str(band))
        add("wavelength_units", "Nanometers", sample=str(band))
        add("CENTRAL_WAVELENGTH_UM", nm / 1000, sample=str(band), domain="IMAGERY")
    metadata = ElementTree.tostring(root, "unicode").encode(errors="backslashreplace")
    is_big = 4 * rows * columns * bands > _CLASSIC_TIFF_BYTES
    with tifffile.TiffWriter(path, bigtiff=is_big) as file:
        file.write(
            _band_bytes(cube),
            shape=(bands, rows, columns),
            dtype="<f4",
            photometric="minisblack",
            planarconfig="separate" if bands > 1 else None,
            rowsperstrip=rows,
            metadata=None,
            extratags=[(_GDAL_METADATA_TAG, "s", 0, metadata, True)],
        )


def write_raster_netcdf(cube: LowRankCube, path: Path) -> None:
    """The dense cube alone, over (wavelength, y, x). GDAL would list the factors as rasters too."""
    rows, columns, bands = cube.shape
    # GDAL turns a picture upside down unless y falls from row to row.
    axes = {
        "wavelength": (cube.wavelengths_nm, {"units": "nm"}),
        "y": (-0.5 - np.arange(rows), {"axis": "Y", "standard_name": "projection_y_coordinate"}),
        "x": (0.5 + np.arange(columns), {"axis": "X", "standard_name": "projection_x_coordinate"}),
    }
    with netcdf_file(path) as (file, check):
        file.dimensions = {"wavelength": bands, "y": rows, "x": columns}
        file.attrs.update(description(cube))
        for name, (values, attributes) in axes.items():
            axis = file.create_variable(name, (name,), data=values)
            # GDAL reads only attributes of a fixed length.
            axis.attrs.update({key: np.bytes_(text) for key, text in attributes.items()})
        dense = file.create_variable("cube", tuple(axes), "<f4")
        dense.attrs["units"] = cube.units
        for band, image in enumerate(band_images(cube)):
            dense[band] = image
            check()


def write_png(cube: LowRankCube, path: Path) -> None:
    from PIL import Image, PngImagePlugin

    notes = PngImagePlugin.PngInfo()
    notes.add(b"sRGB", b"\0")
    for name, value in description(cube).items():
        notes.add_text(name, str(value))
    Image.fromarray(np.round(255 * cube.rgb()).astype(np.uint8)).save(path, "PNG", pnginfo=notes)


def write_csv_description(cube: LowRankCube, path: Path, table_name: str) -> None:
    """A CSV file has no place for metadata, so it goes beside it, as the W3C recommends."""
    content = {
        "@context": "http://www.w3.org/ns/csvw",
        "url": quote(table_name),
        "notes": [_parsed_description(cube)],
    }
    path.write_text(json.dumps(content, indent=1), encoding="ascii")


def write_csv(cube: LowRankCube, path: Path, points: Points | None = None) -> None:
    if points is None:
        names = ["mean", *(f"component_{k + 1}" for k in range(cube.rank))]
        spectra = [cube.mean_spectrum(), *cube.spectra]
    else:
        pixels = list(points.values() if isinstance(points, Mapping) else points)
        if np.ndim(pixels) != 2 or np.shape(pixels)[1] != 2:
            raise InputError(f"points must be (row, column) pairs, such as [(3, 4)], not {points}")
        names = [f"row_{row}_column_{column}" for row, column in pixels]
        if isinstance(points, Mapping):
            names = [str(name) for name in points]
        spectra = [cube.spectrum(row, column) for row, column in pixels]
    path.write_bytes(spectra_csv(cube.wavelengths_nm, names, spectra))


def _envi_fields(prefix: str, name: str, value: Any) -> dict[str, str]:
    """A value as it was typed if a header can hold that, and else as JSON.

    ENVI has no escapes. GDAL drops a line that has a second "=", and stops at a long one. Spectral
    Python parts a value in braces at its commas, and on Windows fails on five bytes of UTF-8.
    """
    key = f"{prefix} " + re.sub(r"[^\w .-]", "_", name, flags=re.ASCII)
    plain = isinstance(value, str) and value.isprintable() and re.fullmatch(_ENVI_PLAIN, value)
    if plain and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", value.encode()):
        text = value
    else:
        text = _JSON_STRING.sub(lambda match: match[0].translate(_ENVI_ESCAPES), json.dumps(value))
    if len(text.encode()) <= _ENVI_LINE:
        return {key: text}
    text, step = json.dumps(value), _ENVI_LINE // 6
    parts = [json.dumps(text[at : at + step]) for at in range(0, len(text), step)]
    return {f"{key} part {n}": part.translate(_ENVI_ESCAPES) for n, part in enumerate(parts, 1)}


def _write_blocks(
    file: IO[bytes], blocks: Iterable[np.ndarray], member: IO[bytes] | None = None
) -> None:
    """Write to a file, or through a `member` of the archive that it is."""
    for block in blocks:
        (member or file).write(np.ascontiguousarray(block).data.cast("B"))
        # This starts the disk on it now, which saves a full-size cube about 0.3 s at the end.
        with suppress(AttributeError, OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def netcdf_file(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """A new NetCDF-4 file, and a function that raises the failure if the disk has refused it."""
    import h5netcdf

    with ForgivingFile(path) as disk:
        try:
            with h5netcdf.File(disk, "w") as file:
                yield file, disk.check
        finally:
            disk.check()


def write_rows(variable: Any, cube: LowRankCube, check: Callable[[], None], *place: int) -> None:
    """Write the dense cube into a NetCDF variable, at a `place` along any axes ahead of its own."""
    row = 0
    for block in cube.row_blocks(_FLOAT):
        variable[*place, row : row + len(block)] = block
        row += len(block)
        check()


def band_images(cube: LowRankCube) -> Iterator[np.ndarray]:
    rows, columns, bands = cube.shape
    pixels, weighted = cube.images.reshape(cube.rank, rows * columns), cube.weighted_spectra
    for band in range(0, bands, _BANDS_AT_ONCE):
        weights = weighted[:, band : band + _BANDS_AT_ONCE].T.copy()
        block = np.empty((len(weights), rows * columns), _FLOAT)
        for start in range(0, rows * columns, _PIXELS_AT_ONCE):
            part = slice(start, start + _PIXELS_AT_ONCE)
            block[:, part] = weights @ pixels[:, part]
        yield from block.reshape(-1, rows, columns)


def _band_bytes(cube: LowRankCube) -> Iterator[bytes]:
    """tifffile writes an array through NumPy, whose error on a full disk names no cause."""
    return (image.tobytes() for image in band_images(cube))


def _factors(cube: LowRankCube) -> dict[str, np.ndarray]:
    factors = {name: getattr(cube, name) for name in FACTORS}
    if cube.unexplained is not None:
        factors["unexplained"] = cube.unexplained.astype(np.uint8)
    if cube.held_out is not None:
        factors |= {f"held_out_{name}": array for name, array in vars(cube.held_out).items()}
    return {name: array for name, array in factors.items() if array is not None}


def description(cube: LowRankCube) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **cube.attributes()}


def _parsed_description(cube: LowRankCube) -> dict[str, Any]:
    texts = description(cube)
    return texts | {name: json.loads(texts[name]) for name in ("warnings", "provenance")}


_FORMATS: dict[str, tuple[Callable[..., None], tuple[str, ...]]] = {
    "geotiff": (write_geotiff, (".geo.tif", ".geo.tiff", ".gtif", ".gtiff")),
    "netcdf-raster": (write_raster_netcdf, (".geo.nc",)),
    "npz": (write_npz, (".npz",)),
    "envi": (write_envi, (".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip")),
    "netcdf": (write_netcdf, (".nc", ".nc4")),
    "hdf5": (write_netcdf, (".h5", ".hdf5")),
    "matlab": (write_matlab, (".mat",)),
    "tiff": (write_tiff, (".tif", ".tiff")),
    "png": (write_png, (".png",)),
    "csv": (write_csv, (".csv",)),
}
