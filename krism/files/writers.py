"""A result in each format. None holds more than a few megabytes of the dense cube at once."""

import csv
import json
import re
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError
from krism.files.source import size_text

Points = Mapping[str, tuple[int, int]] | Iterable[tuple[int, int]]

FORMAT_VERSION = 1
_FLOAT = np.dtype("<f4")
_BANDS_AT_ONCE = 8
_MATLAB_MAX_BYTES = 2**31 - 1024


def write_npz(cube: LowRankCube, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("cube.npy", "w", force_zip64=True) as member:
            header = {"descr": _FLOAT.str, "fortran_order": False, "shape": cube.shape}
            np.lib.format.write_array_header_1_0(member, header)
            for block in cube.row_blocks(_FLOAT):
                member.write(block.data.cast("B"))
        for name, value in _companions(cube).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def write_envi(cube: LowRankCube, data: Path, header: Path, interleave: str = "bsq") -> None:
    with data.open("wb") as file:
        for block in _bands(cube) if interleave == "bsq" else cube.row_blocks(_FLOAT):
            file.write((block.swapaxes(1, 2) if interleave == "bil" else block).tobytes())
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
        **{f"krism {name}": _envi_text(value) for name, value in _attributes(cube).items()},
    }
    lines = ["ENVI", *(f"{key} = {value}" for key, value in fields.items()), ""]
    header.write_text("\n".join(lines), encoding="ascii", newline="\n")


def write_netcdf(cube: LowRankCube, path: Path) -> None:
    """NetCDF-4, which is also plain HDF5."""
    import h5netcdf

    rows, columns, bands = cube.shape
    dimensions = {
        "wavelengths_nm": ("wavelength",),
        "images": ("component", "row", "column"),
        "singular_values": ("component",),
        "spectra": ("component", "wavelength"),
        "component_snr_db": ("component",),
    }
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {
            "row": rows,
            "column": columns,
            "wavelength": bands,
            "component": cube.rank,
        }
        file.attrs.update(_attributes(cube))
        axis = file.create_variable("wavelength", ("wavelength",), data=cube.wavelengths_nm)
        axis.attrs["units"] = "nm"
        for name, array in _factors(cube).items():
            file.create_variable(name, dimensions[name], data=array)
        dense = file.create_variable("cube", ("row", "column", "wavelength"), _FLOAT)
        dense.attrs["units"] = cube.units
        row = 0
        for block in cube.row_blocks(_FLOAT):
            dense[row : row + len(block)] = block
            row += len(block)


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
        for band in _bands(cube):
            file.write(band.astype("=f4", copy=False).tobytes(order="F"))
        file.write(padding)


def write_tiff(cube: LowRankCube, path: Path) -> None:
    """An ImageJ stack, whose slices are labelled with their wavelengths."""
    import tifffile

    rows, columns, bands = cube.shape
    metadata = {
        "axes": "ZYX",
        "Labels": [f"{float(nm)} nm" for nm in cube.wavelengths_nm],
        "Info": json.dumps(_attributes(cube)),
    }
    with tifffile.TiffWriter(path, imagej=True) as file:
        file.write(_bands(cube), shape=(bands, rows, columns), dtype=_FLOAT, metadata=metadata)


def write_png(cube: LowRankCube, path: Path) -> None:
    from PIL import Image, PngImagePlugin

    notes = PngImagePlugin.PngInfo()
    notes.add(b"sRGB", b"\0")
    notes.add_text("provenance", str(cube.attributes()["provenance"]))
    Image.fromarray(np.round(255 * cube.rgb()).astype(np.uint8)).save(path, "PNG", pnginfo=notes)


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


def _bands(cube: LowRankCube) -> Iterator[np.ndarray]:
    weighted = cube.weighted_spectra
    for band in range(0, cube.shape[2], _BANDS_AT_ONCE):
        block = np.tensordot(weighted[:, band : band + _BANDS_AT_ONCE], cube.images, axes=(0, 0))
        yield from block.astype(_FLOAT)


def _factors(cube: LowRankCube) -> dict[str, np.ndarray]:
    factors = {
        "wavelengths_nm": cube.wavelengths_nm,
        "images": cube.images,
        "singular_values": cube.singular_values,
        "spectra": cube.spectra,
    }
    if cube.component_snr_db is not None:
        factors["component_snr_db"] = cube.component_snr_db
    return factors


def _attributes(cube: LowRankCube) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **cube.attributes()}


def _companions(cube: LowRankCube) -> dict[str, Any]:
    return {**_factors(cube), **_attributes(cube)}
