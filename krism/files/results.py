"""Reading back a result that was exported with its factors."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from krism.cube import HeldOut, LowRankCube
from krism.errors import InputError
from krism.files.export import FACTORS, FORMAT_VERSION
from krism.files.source import MAX_CUBE_BYTES, PathLike, reading, size_text

RESULT_SUFFIXES = (".npz", ".nc", ".nc4", ".h5", ".hdf5", ".mat")
_REQUIRED = ("format_version", "images", "singular_values", "spectra", "wavelengths_nm")
_HELD_OUT = tuple(f"held_out_{name}" for name in HeldOut.__dataclass_fields__)
_DESCRIPTION = ("format_version", "units", "warnings", "provenance")
_FIELDS = (*FACTORS, *_HELD_OUT, *_DESCRIPTION, "estimated_rmse", "error_measured")


def read_result(path: PathLike) -> LowRankCube:
    """The result in an NPZ, NetCDF, HDF5 or MATLAB export. The dense cube is not read.

    Args:
        path: A file that `LowRankCube.save` or ``--out`` wrote.

    Returns:
        The cube as it was saved, with its error bars, warnings and provenance.
    """
    path = Path(path).expanduser()
    with reading(path):
        if path.suffix.lower() not in RESULT_SUFFIXES:
            raise InputError("this format holds no factors; export as .npz, .nc, .h5 or .mat")
        read = {".npz": _npz_fields, ".mat": _matlab_fields}.get(path.suffix.lower(), _hdf5_fields)
        return _cube_from(read(path))


def _npz_fields(path: Path) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as file:
        sizes = {member.filename[:-4]: member.file_size for member in file.zip.infolist()}
        _check_sizes(sizes)
        return {name: file[name] for name in _FIELDS if name in file}


def _matlab_fields(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        _check_sizes({name: 8 * np.prod(shape, dtype=float) for name, shape, _ in whosmat(file)})
        return loadmat(file, variable_names=_FIELDS)


def _hdf5_fields(path: Path) -> dict[str, Any]:
    with path.open("rb") as raw, h5py.File(raw) as file:
        arrays = {name: file[name] for name in _FIELDS if name in file}
        _check_sizes({name: array.nbytes for name, array in arrays.items()})
        return {**file.attrs, **{name: array[()] for name, array in arrays.items()}}


def _check_sizes(sizes: Mapping[str, float]) -> None:
    if sum(sizes.get(name, 0) for name in _FIELDS) > MAX_CUBE_BYTES:
        raise InputError(f"its factors are over the limit of {size_text(MAX_CUBE_BYTES)}")


def _cube_from(fields: Mapping[str, Any]) -> LowRankCube:
    if any(name not in fields for name in _REQUIRED):
        raise InputError("it holds no factors; read its values with krism.read_cube")
    vectors = {name: np.ravel(value) for name, value in fields.items() if name not in FACTORS}
    if vectors["format_version"][0] > FORMAT_VERSION:
        raise InputError("a later release of KRISM wrote it; upgrade KRISM")
    # MATLAB adds an axis to a vector, and drops a last axis of length 1.
    shaped: dict[int, Any] = {1: np.ravel, 2: np.asarray, 3: np.atleast_3d}
    arrays = {n: shaped[len(axes)](fields[n]) for n, axes in FACTORS.items() if n in fields}
    if "unexplained" in arrays:
        arrays["unexplained"] = arrays["unexplained"].astype(bool)
    return LowRankCube(
        **arrays,
        units="".join(vectors["units"]),
        estimated_rmse=float(vectors["estimated_rmse"][0]) if "estimated_rmse" in fields else None,
        warnings=tuple(json.loads(vectors["warnings"][0])),
        provenance=json.loads(vectors["provenance"][0]),
        error_measured=bool(vectors.get("error_measured", [False])[0]),
        held_out=HeldOut(*map(fields.__getitem__, _HELD_OUT)) if _HELD_OUT[0] in fields else None,
    )
