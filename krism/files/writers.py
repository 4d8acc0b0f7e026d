"""A result in each format. None holds more than a few megabytes of the dense cube at once."""

import csv
import json
import os
import re
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import numpy as np

from krism.cube.factors import Factors
from krism.errors import InputError
from krism.files.source import size_text

Points = Mapping[str, tuple[int, int]] | Iterable[tuple[int, int]]

# Both earlier releases wrote version 1, which lacks `error_measured` and the held-out frames.
FORMAT_VERSION = 3
_FLOAT = np.dtype("<f4")
_BANDS_AT_ONCE = 8
_PIXELS_AT_ONCE = 4096
_MATLAB_MAX_BYTES = 2**31 - 1024


def write_npz(cube: Factors, path: Path) -> None:
    with path.open("wb") as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open("cube.npy", "w", force_zip64=True) as member:
            header = {"descr": _FLOAT.str, "fortran_order": False, "shape": cube.shape}
            np.lib.format.write_array_header_1_0(member, header)
            _write_behind(file, cube.row_blocks(_FLOAT), member)
        for name, value in _companions(cube).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def write_envi(cube: Factors, data: Path, header: Path, interleave: str = "bsq") -> None:
    with data.open("wb") as file:
        blocks = band_images(cube) if interleave == "bsq" else cube.row_blocks(_FLOAT)
        _write_behind(file, (b.swapaxes(1, 2) if interleave == "bil" else b for b in blocks))
    rows, columns, bands = cube.shape
    fields = {
        "description": f"{{KRISM result in {_envi_text(cube.units)}}}",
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
        **{f"krism {name}": _envi_text(value) for name, value in description(cube).items()},
    }
    for name, value in cube.metadata.items():
        key = re.sub(r"[=;]", "_", _envi_text(name))
        fields.setdefault(f"krism metadata {key}", _envi_text(value))
    lines = ["ENVI", *(f"{key} = {value}" for key, value in fields.items()), ""]
    header.write_text("\n".join(lines), encoding="ascii", newline="\n")


def write_netcdf(cube: Factors, path: Path) -> None:
    """NetCDF-4, which is also plain HDF5."""
    import h5netcdf

    rows, columns, bands = cube.shape
    dimensions = {
        "wavelengths_nm": ("wavelength",),
        "images": ("component", "row", "column"),
        "singular_values": ("component",),
        "spectra": ("component", "wavelength"),
        "component_snr_db": ("component",),
        "error_images": ("error_term", "row", "column"),
        "error_spectra": ("error_term", "wavelength"),
        "unexplained": ("row", "column"),
    }
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {
            "row": rows,
            "column": columns,
            "wavelength": bands,
            "component": cube.rank,
        }
        if cube.error_spectra is not None:
            file.dimensions["error_term"] = len(cube.error_spectra)
        if cube.held_out is not None:
            frames, samples = cube.held_out.measured.shape
            file.dimensions.update({"held_out_frame": frames, "rainbow_sample": samples})
        file.attrs.update(description(cube))
        axis = file.create_variable("wavelength", ("wavelength",), data=cube.wavelengths_nm)
        axis.attrs["units"] = "nm"
        for name, array in _factors(cube).items():
            axes = dimensions.get(name, ("held_out_frame", "rainbow_sample"))
            file.create_variable(name, axes, data=array)
        dense = file.create_variable("cube", ("row", "column", "wavelength"), _FLOAT)
        dense.attrs["units"] = cube.units
        row = 0
        for block in cube.row_blocks(_FLOAT):
            dense[row : row + len(block)] = block
            row += len(block)


def write_matlab(cube: Factors, path: Path) -> None:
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
    description = b"".join(
        [
            struct.pack("=4I", uint32, 8, single_class, 0),
            struct.pack("=2I3i4x", int32, 12, *cube.shape),
            struct.pack("=I4s", 4 << 16 | int8, b"cube"),
            struct.pack("=2I", single, data_bytes),
        ]
    )
    with path.open("wb") as file:
        savemat(file, _companions(cube), oned_as="column")
        file.write(struct.pack("=2I", matrix, len(description) + data_bytes + len(padding)))
        file.write(description)
        _write_behind(file, (band.T.astype("=f4", copy=False) for band in band_images(cube)))
        file.write(padding)


def write_tiff(cube: Factors, path: Path) -> None:
    """An ImageJ stack, whose slices are labelled with their wavelengths."""
    import tifffile

    rows, columns, bands = cube.shape
    metadata = {
        "axes": "ZYX",
        "Labels": [f"{float(nm)} nm" for nm in cube.wavelengths_nm],
        "Info": json.dumps(description(cube)),
    }
    with tifffile.TiffWriter(path, imagej=True) as file:
        file.write(band_images(cube), shape=(bands, rows, columns), dtype=_FLOAT, metadata=metadata)


def write_png(cube: Factors, path: Path) -> None:
    from PIL import Image, PngImagePlugin

    notes = PngImagePlugin.PngInfo()
    notes.add(b"sRGB", b"\0")
    notes.add_text("provenance", str(cube.attributes()["provenance"]))
    Image.fromarray(np.round(255 * cube.rgb()).astype(np.uint8)).save(path, "PNG", pnginfo=notes)


def write_csv_description(cube: Factors, path: Path, table_name: str) -> None:
    """A CSV file has no place for metadata, so it goes beside it, as the W3C recommends."""
    attributes = description(cube)
    attributes |= {name: json.loads(attributes[name]) for name in ("warnings", "provenance")}
    content = {
        "@context": "http://www.w3.org/ns/csvw",
        "url": quote(table_name),
        "notes": [attributes],
    }
    path.write_text(json.dumps(content, indent=1), encoding="ascii")


def write_csv(cube: Factors, path: Path, points: Points | None = None) -> None:
    if points is None:
        names = ["mean", *(f"component_{k + 1}" for k in range(cube.rank))]
        spectra = [cube.mean_spectrum(), *cube.spectra]
    else:
        pixels = list(points.values() if isinstance(points, Mapping) else points)
        if np.ndim(pixels) != 2 or np.shape(pixels)[1] != 2:
            raise InputError(f"points must be (row, column) pairs, such as [(3, 4)], not {points}")
        names = [f"row_{row}_column_{column}" for row, column in pixels]
        if isinstance(points, Mapping):
            names = [_inert(str(name)) for name in points]
        spectra = [cube.spectrum(row, column) for row, column in pixels]
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    encoding = "ascii" if "".join(names).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["wavelength_nm", *names])
        writer.writerows(np.column_stack([cube.wavelengths_nm, *spectra]).tolist())


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def _envi_text(value: object) -> str:
    """ENVI has no escapes, and braces delimit its lists."""
    text = " ".join(str(value).split()).translate(str.maketrans("{}", "()"))
    return text.encode("ascii", "backslashreplace").decode()


def _write_behind(
    file: IO[bytes], blocks: Iterable[np.ndarray], member: IO[bytes] | None = None
) -> None:
    """Write each block in a second thread while the next is computed, through any `member`."""

    def write(data: memoryview) -> None:
        start = file.tell()
        (member or file).write(data)
        # This starts the disk on it now. Otherwise all would wait until it is forced there.
        if hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(file.fileno(), start, len(data), os.POSIX_FADV_DONTNEED)

    with ThreadPoolExecutor(1) as pool:
        pending = None
        for block in map(np.ascontiguousarray, blocks):
            if pending:
                pending.result()
            pending = pool.submit(write, block.data.cast("B"))
        if pending:
            pending.result()


def band_images(cube: Factors) -> Iterator[np.ndarray]:
    rows, columns, bands = cube.shape
    pixels, weighted = cube.images.reshape(cube.rank, rows * columns), cube.weighted_spectra
    for band in range(0, bands, _BANDS_AT_ONCE):
        weights = weighted[:, band : band + _BANDS_AT_ONCE].T.copy()
        block = np.empty((len(weights), rows * columns), _FLOAT)
        for start in range(0, rows * columns, _PIXELS_AT_ONCE):
            part = slice(start, start + _PIXELS_AT_ONCE)
            block[:, part] = weights @ pixels[:, part]
        yield from block.reshape(-1, rows, columns)


def _factors(cube: Factors) -> dict[str, np.ndarray]:
    factors = {
        "wavelengths_nm": cube.wavelengths_nm,
        "images": cube.images,
        "singular_values": cube.singular_values,
        "spectra": cube.spectra,
        "component_snr_db": cube.component_snr_db,
        "error_images": cube.error_images,
        "error_spectra": cube.error_spectra,
        "unexplained": None if cube.unexplained is None else cube.unexplained.astype(np.uint8),
    }
    if cube.held_out is not None:
        factors |= {f"held_out_{name}": array for name, array in vars(cube.held_out).items()}
    return {name: array for name, array in factors.items() if array is not None}


def description(cube: Factors) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **cube.attributes()}


def _companions(cube: Factors) -> dict[str, Any]:
    return {**_factors(cube), **description(cube)}
