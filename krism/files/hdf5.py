"""HDF5 files, which include NetCDF-4 and MATLAB's version 7.3."""

import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from krism.files.layout import CubeOptions, StoredCube
from krism.files.source import check_complete
from krism.files.variables import Variable, assemble
from krism.files.wavelengths import names_wavelength

_NO_DATA_KEYS = ("fillvalue", "missingvalue", "dataignorevalue", "nodata", "nodatavalue")
_PACKING_KEYS = (
    *_NO_DATA_KEYS,
    *("scalefactor", "reflectancescalefactor", "addoffset", "validmin", "validmax", "validrange"),
)


def read_hdf5(path: Path, options: CubeOptions) -> StoredCube:
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        if stored := re.search(r"stored_eof = (\d+)", str(error)):
            check_complete("the file", int(stored[1]), path.stat().st_size)
        raise
    with file:
        items: list[h5py.HLObject] = []
        file.visititems(lambda _, item: items.append(item))
        datasets = [item for item in items if _holds_numbers(item)]
        matlab = path.suffix.lower() == ".mat" or any("MATLAB_class" in d.attrs for d in datasets)
        variables = [_describe(dataset, matlab) for dataset in datasets]
        for item in [file, *items]:
            variables += _wavelength_attributes(item)
        return assemble(variables, options, "columns" if matlab else "rows")


def _holds_numbers(item: h5py.HLObject) -> bool:
    return (
        isinstance(item, h5py.Dataset)
        and item.dtype.kind in "uif"
        and item.shape is not None
        # Such a dataset takes its values from any other file that it names.
        and not (item.external or item.is_virtual)
        and _text(item, "MATLAB_class") not in ("char", "logical")
        and "MATLAB_empty" not in item.attrs
        and "not a netCDF variable" not in _text(item, "NAME")
    )


def _describe(dataset: h5py.Dataset, matlab: bool) -> Variable:
    """MATLAB writes its arrays by columns, so HDF5 sees their axes in reverse."""
    scales = [
        " ".join([d.label, *(s.name.rpartition("/")[2] for s in d.values())]) for d in dataset.dims
    ]
    spectral = [a for a, name in enumerate(scales) if names_wavelength(name) or "band" in name]
    return Variable(
        dataset.name.strip("/").replace("/", "."),
        dataset.shape[::-1] if matlab else dataset.shape,
        dataset.dtype.itemsize,
        lambda: np.asarray(dataset[()]).T if matlab else np.asarray(dataset[()]),
        unit=_text(dataset, "units") or _text(dataset, "Units") or _text(dataset, "unit"),
        band_axis=spectral[0] if len(spectral) == 1 and dataset.ndim == 3 else _across(scales),
        packing=partial(_packing, dataset),
    )


def _across(dimensions: list[str]) -> int | None:
    """The third axis, where the names of two show that they are a picture's."""
    spatial = r"(x|y|lat\w*|lon\w*|rows?|col\w*|lines?|samples?|\w+track|easting|northing)\b"
    rest = [a for a, name in enumerate(dimensions) if not re.match(spatial, name.strip(), re.I)]
    return rest[0] if len(rest) == 1 and len(dimensions) == 3 else None


def _packing(dataset: h5py.Dataset) -> dict[str, Any]:
    """The attributes of the CF conventions, and their relatives, that say what values mean."""
    numbers, spellings = {}, {}
    for name in dataset.attrs:
        key = re.sub(r"[\W_]", "", name).lower()
        if key in _PACKING_KEYS:
            with suppress(ValueError, TypeError):
                numbers[key] = np.ravel(dataset.attrs[name]).astype(float)
                spellings[key] = name

    def first(*keys: str, default: float) -> Any:
        found = next((numbers[key] for key in keys if key in numbers), np.array([default]))
        return found if found.size > 1 else found.item()

    marks = [mark for key in _NO_DATA_KEYS for mark in numbers.get(key, np.empty(0)).tolist()]
    scale = first("scalefactor", default=1.0)
    # NEON follows ENVI, whose factor divides.
    if spellings.get("scalefactor") == "Scale_Factor" and "dataignorevalue" in numbers:
        scale = 1 / scale if np.all(scale > 1) else scale
    packing = {
        "scale": scale / first("reflectancescalefactor", default=1.0),
        "offset": first("addoffset", default=0.0),
    }
    if marks:
        packing |= {"ignore_value": marks[0], "other_ignore_values": tuple({*marks} - {marks[0]})}
    limits = first("validmin", default=-np.inf), first("validmax", default=np.inf)
    limits = tuple(numbers.get("validrange", limits))
    # A range in floats on packed integers describes the unpacked values.
    names = [name for key, name in spellings.items() if key.startswith("valid")]
    kinds = {np.asarray(dataset.attrs[name]).dtype.kind == "f" for name in names}
    if len(limits) == 2 and kinds == {dataset.dtype.kind == "f"}:
        packing["valid_range"] = limits
    return packing


def _wavelength_attributes(item: h5py.HLObject) -> list[Variable]:
    arrays = {key: np.asarray(item.attrs[key]) for key in item.attrs if names_wavelength(key)}
    return [
        Variable(f"{item.name}/{key}".strip("/").replace("/", "."), a.shape, a.itemsize, a.copy)
        for key, a in arrays.items()
        if a.dtype.kind in "uif"
    ]


def _text(item: h5py.HLObject, attribute: str) -> str:
    value = item.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
