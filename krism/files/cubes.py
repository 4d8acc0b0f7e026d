"""Reading a hyperspectral cube from any of the usual files."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from krism.errors import InputError
from krism.files import arrays
from krism.files.envi import header_beside, read_envi
from krism.files.layout import CubeOptions, StoredCube
from krism.files.pictures import (
    PICTURE_SUFFIXES,
    band_series,
    read_band_folder,
    read_tiff,
    visible_entries,
)
from krism.files.source import PathLike, reading, split_options

__all__ = ["StoredCube", "read_cube"]

# A file's first bytes, and its reader.
_SIGNATURES = {
    (b"\x93NUMPY",): arrays.read_npy,
    (b"PK\x03\x04",): arrays.read_npz,
    (b"MATLAB 7.3", b"\x89HDF\r\n\x1a\n"): arrays.read_hdf5,
    (b"MATLAB",): arrays.read_matlab,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
}
_SELF_DESCRIBING = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".nc4", ".tif", ".tiff")
_WHOLE_NUMBERS = ("band_axis", "byte_order", "data_type", "header_offset", "max_bytes")
_DEEPEST_NESTING = 3


def read_cube(path: PathLike, **options: Any) -> StoredCube:
    """Read ENVI, MATLAB, NPZ, NPY, HDF5, NetCDF-4, a TIFF stack, or a folder of band pictures.

    A file that is ambiguous is refused with the name of the option that settles it. An option may
    also follow the path, as in ``scene.mat::variable=Y``.

    Args:
        path: The file or folder. For ENVI, either the header or the data.
        **options: Any of these.

            - `variable`: the cube's array; a TIFF's stack, from 1; or part of the name of a
              folder's pictures.
            - `wavelengths`: the wavelengths' array, or "none" to ignore them.
            - `wavelength_unit`: "nm", "um", "angstrom", "mm", "m", "cm-1", "eV" or "THz".
            - `band_axis`: 0, 1 or 2, in the array as its own program shows it.
            - `shape`, `pixel_order`: for a matrix of bands by pixels, the picture's
              (rows, columns), and whether pixels run along "rows" or "columns".
            - `interleave`, `byte_order`, `data_type`, `header_offset`: in place of an ENVI
              header's.
            - `max_bytes`: the largest cube to read, 4 GiB by default.

    Returns:
        The stored values as `.data`, (rows, columns, bands), with `.wavelengths_nm`. Its
        `.physical()` applies the file's scale, offset, bad bands and marks for no data.

    Example:
        >>> import tempfile, numpy as np
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/a.npz", cube=np.ones((4, 5, 3)), wavelengths=[450, 550, 650])
        ...     read_cube(f"{folder}/a.npz")
        <StoredCube 4x5x3 float64, 450-650 nm>
    """
    parsers = {f.name: int if f.name in _WHOLE_NUMBERS else str for f in fields(CubeOptions)}
    if unknown := options.keys() - parsers.keys():
        raise InputError(f"{unknown.pop()!r} is no option; choose from {', '.join(parsers)}")
    file, options = split_options(path, parsers, **options)
    with reading(file):
        read = _read_folder if file.is_dir() else _read_file
        cube = read(file, CubeOptions(**options))
        data = cube.data
        if data.dtype.kind not in "uif":
            raise InputError(f"its values are {data.dtype}; save them as real numbers")
        if not data.dtype.isnative:
            data = data.byteswap(inplace=data.flags.writeable).view(data.dtype.newbyteorder())
        return replace(cube, data=data)


def _read_file(path: Path, options: CubeOptions) -> StoredCube:
    with path.open("rb") as file:
        start = file.read(520)
    if not start:
        raise InputError("the file is empty; copy it again")
    if path.suffix.lower() == ".hdr" or start.startswith(b"ENVI"):
        return read_envi(path, options)
    header = header_beside(path)
    if header and path.suffix.lower() not in _SELF_DESCRIBING:
        return read_envi(header, options, data=path)
    for signatures, read in _SIGNATURES.items():
        # HDF5 may follow a block of the user's own.
        if start.startswith(signatures) or (read is arrays.read_hdf5 and start[512:] in signatures):
            return read(path, options)
    if start.startswith(b"version https://git-lfs"):
        raise InputError("a Git LFS pointer, not the cube itself; fetch it with git lfs pull")
    if start.startswith(b"CDF"):
        raise InputError("classic NetCDF; convert it to NetCDF-4 with nccopy -k nc4")
    if path.suffix.lower() in PICTURE_SUFFIXES:
        raise InputError("a single picture; give the folder that holds one for each band")
    raise InputError(
        "not a cube that can be read: ENVI (with its .hdr beside it), MATLAB version 5 or later, "
        "NPZ, NPY, HDF5, NetCDF-4, a TIFF stack, or a folder of pictures"
    )


def _read_folder(folder: Path, options: CubeOptions) -> StoredCube:
    """Unpacking an archive often leaves the bands a folder or two further down."""
    level = [folder]
    for _ in range(_DEEPEST_NESTING):
        entries = [entry for inner in level for entry in visible_entries(inner)]
        found = [inner for inner in level if band_series(inner)] or [
            entry for entry in entries if entry.suffix.lower() in (".hdr", ".mat", ".npz", ".npy")
        ]
        if len(found) > 1:
            names = ", ".join(str(entry.relative_to(folder)) for entry in found[:6])
            raise InputError(f"it holds {len(found)} cubes ({names}); give the path of one")
        if found:
            return (read_band_folder if found[0].is_dir() else _read_file)(found[0], options)
        level = [entry for entry in entries if entry.is_dir()]
    raise InputError(
        "it holds no numbered pictures; give a folder with one for each band, such as "
        "scene_01.png, scene_02.png, or give a cube's file"
    )
