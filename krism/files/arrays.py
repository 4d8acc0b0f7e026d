"""Cubes among named arrays: NumPy's, MATLAB's and HDF5's files. Nothing is ever unpickled."""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from krism.errors import InputError
from krism.files.layout import CubeOptions, StoredCube, choose_band_axis, roughness
from krism.files.pictures import changes_values, sidecar_bands
from krism.files.source import (
    check_complete,
    check_size,
    likeliest,
    listing,
    option_hint,
    shape_text,
    warn,
)
from krism.files.units import OPTICAL_NM, names_wavelength, unit_in

_MAYBE_WAVELENGTHS = re.compile(
    r"bands?|band_?cent\w+|cent(er|re)s?|(.*_)?(wa?ve?l|wl|lamb?da).*|wvs?|wavs?|cwl|lam|nm", re.I
)
_NOT_SPECTRAL = re.compile(
    r"(?<![a-z])([xy]|lat|lon|east|north|row|col|line|sample|time|elev|alt|height|depth|temp|pres"
    r"|index|idx|id|gain|dark|white|mean|exposure)(?![a-z])|itude|easting|northing|column|band",
    re.I,
)
_NO_SCENE = re.compile(r"dark|white|flat|mask|noise|err|std|uncert|qual")
_NOT_CENTRES = re.compile(r"fwhm|width|unit|range|error|step|min|max", re.I)
# The names of the scalars that give a picture's rows and columns.
_IMAGE_SIZES = (
    ("nrow", "ncol"),
    ("nrows", "ncols"),
    ("rows", "cols"),
    ("rows", "columns"),
    ("lines", "samples"),
    ("lines", "columns"),
    ("height", "width"),
    ("h", "w"),
    ("nl", "nc"),
)
_MOST_COLOUR_CHANNELS = 4
_NO_NUMBERS = "it holds no real numbers, and pickled objects are never loaded; save numeric arrays"

_HEADER_BYTES = 128
_COMPRESSED = 15
_CLASSES = {"double": "f8", "single": "f4"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}

_NO_DATA_KEYS = ("fillvalue", "missingvalue", "dataignorevalue", "nodata", "nodatavalue")
_PACKING_KEYS = (
    *_NO_DATA_KEYS,
    *("scalefactor", "reflectancescalefactor", "addoffset", "validmin", "validmax", "validrange"),
)


@dataclass(frozen=True)
class Variable:
    """An array of real numbers that has not been read yet.

    name: with dots between the levels of a struct or a group.
    band_axis: if the file says.
    packing: the fields of `StoredCube` that say what its values stand for.
    """

    name: str
    shape: tuple[int, ...]
    item_bytes: int
    load: Callable[[], np.ndarray]
    unit: str = ""
    band_axis: int | None = None
    packing: Callable[[], dict[str, Any]] = dict

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size in self.shape

    @property
    def leaf(self) -> str:
        return self.name.rpartition(".")[2].lower()

    @property
    def extents(self) -> tuple[int, ...]:
        """The shape, without the axes of length 1 that a three-axis array would not have."""
        return self.shape if len(self.shape) == 3 else tuple(n for n in self.shape if n != 1)

    def read(self, options: CubeOptions) -> np.ndarray:
        check_size(self.shape, self.item_bytes, options.max_bytes)
        return self.load().reshape(self.extents)

    def __str__(self) -> str:
        return f"{self.name} {shape_text(self.shape) or 'scalar'}"


def assemble(variables: list[Variable], options: CubeOptions, pixel_order: str) -> StoredCube:
    """pixel_order: how this format's users flatten a picture, by "rows" or by "columns"."""
    variables = [variable for variable in variables if variable.size]
    axes = _wavelength_variables(variables, options)
    size = options.image_shape() or _image_size(variables, options)
    cube = _choose_cube(variables, axes, size, options)
    if not axes and options.wavelengths is None:
        axes = _unnamed_wavelengths(variables, cube, options)
    axis = _choose_axis(axes, cube, options)
    bands = axis.size if axis else None
    if len(cube.extents) == 2:
        data = _unflatten(cube, size, options, pixel_order)
    elif options.band_axis is None and cube.band_axis is not None:
        data = np.moveaxis(cube.read(options), cube.band_axis, 2)
    else:
        data = cube.read(options)
        data = np.moveaxis(data, choose_band_axis(data, 2, bands, options), 2)
    if axis is None:
        return StoredCube(data, **cube.packing())
    centres = axis.read(options)
    if packing := axis.packing():
        centres = centres * packing.get("scale", 1) + packing.get("offset", 0)
    wavelengths_nm = options.wavelengths_nm(centres, axis.unit or axis.leaf, data.shape[2])
    return StoredCube(data, wavelengths_nm, **cube.packing())


def _named(variables: list[Variable], name: str) -> Variable:
    name = name.strip("/").replace("/", ".")
    exact = [variable for variable in variables if variable.name == name]
    matches = exact or [variable for variable in variables if variable.leaf == name.lower()]
    if len(matches) != 1:
        raise InputError(f"it has no one array {name!r}; choose from {_listing(variables)}")
    return matches[0]


def _listing(variables: list[Variable]) -> str:
    return listing(sorted(variables, key=lambda variable: -variable.size), 8) or "none"


def _wavelength_variables(variables: list[Variable], options: CubeOptions) -> list[Variable]:
    if options.wavelengths is not None:
        return [] if options.wavelengths == "none" else [_named(variables, options.wavelengths)]
    vectors = [v for v in variables if v.is_vector]
    if ours := [v for v in vectors if v.name == "wavelengths_nm"]:
        return ours
    # A lone number is a laser's wavelength, unless the file says that there is one band.
    least = min([2, *(v.shape[v.band_axis] for v in variables if v.band_axis is not None)])
    vectors = [v for v in vectors if v.size >= least and not _NOT_CENTRES.search(v.leaf)]
    named = [v for v in vectors if v.leaf != "w" and names_wavelength(v.leaf)]
    # "bands" may hold wavelengths, or only the numbers of the bands that were kept.
    return named or [
        v
        for v in vectors
        if (v.leaf == "w" or _MAYBE_WAVELENGTHS.fullmatch(v.leaf)) and _are_optical(v.read(options))
    ]


def _unnamed_wavelengths(
    variables: list[Variable], cube: Variable, options: CubeOptions
) -> list[Variable]:
    """The one rising vector that is as long as an axis of the cube and in light's range."""
    lengths = cube.extents if cube.band_axis is None else [cube.extents[cube.band_axis]]
    found = []
    for v in variables:
        known = _NOT_CENTRES.search(v.leaf) or _NOT_SPECTRAL.search(v.leaf)
        fits = v.is_vector and v.size > 2 and v.size in lengths
        if fits and not known and (not v.unit or unit_in(v.unit)):
            values = v.read(options).astype(float).ravel()
            # Detectors that overlap step back once or twice.
            rising = np.mean(np.diff(values) > 0) > 0.97 and np.ptp(values) > 0.02 * values[0]
            in_nm = values.min() >= 200 and values.max() <= 15_000
            in_um = 0.3 <= values.min() < 1.1 and values.max() < 3 and (values % 1).any()
            if rising and (in_nm or in_um) and v.unit not in ("m", "mm"):
                found.append(v)
    if any(not np.array_equal(v.read(options), found[0].read(options)) for v in found[1:]):
        warn(
            f"several arrays could be the wavelengths ({_listing(found)}), so none was read; "
            f"choose with {option_hint('wavelengths', found[0].name)}"
        )
        return []
    # Were it a map's coordinate, it would put the bands on a wrong axis.
    guessed = cube.band_axis is None and len(cube.extents) == 3 and options.band_axis is None
    if found and guessed and found[0].size != cube.extents[2]:
        warn(
            f"{found[0].name} was taken for the wavelengths by its values alone; confirm with "
            f"{option_hint('wavelengths', found[0].name)}, or ignore it with 'none'"
        )
    return found[:1]


def _are_optical(values: np.ndarray) -> bool:
    in_micrometres = values.min() > 0.1 and values.max() < 30 and (values % 1).any()
    return bool(values.min() > 3 * OPTICAL_NM[0] or in_micrometres)


def _image_size(variables: list[Variable], options: CubeOptions) -> tuple[int, int] | None:
    scalars = {v.leaf.replace("_", ""): v for v in variables if v.size == 1}
    for rows, columns in _IMAGE_SIZES:
        if rows in scalars and columns in scalars:
            height, width = (int(scalars[name].read(options).item()) for name in (rows, columns))
            return height, width
    return None


def _choose_cube(
    variables: list[Variable],
    axes: list[Variable],
    size: tuple[int, int] | None,
    options: CubeOptions,
) -> Variable:
    if options.variable is not None:
        cube = _named(variables, options.variable)
        if len(cube.extents) not in (2, 3):
            raise InputError(f"{cube} is not a cube; choose from {_listing(variables)}")
        return cube
    matrices = [v for v in variables if len(v.extents) == 2]
    found = [v for v in variables if len(v.extents) == 3 and not v.is_vector]
    found += [v for v in matrices if size and math.prod(size) in v.extents]
    found = found or [v for v in variables if len(v.extents) == 3]
    if not found:
        remedy = f"; for bands by pixels, give {option_hint('shape', 'ROWSxCOLUMNS')}"
        raise InputError(
            f"it holds no three-axis array of real numbers (it has: {_listing(variables)})"
            + (remedy if matrices else "; save one as rows x columns x bands")
        )
    counts = {axis.size for axis in axes}
    found = likeliest(
        found,
        lambda v: v.name == "cube",
        lambda v: bool(counts & set(v.extents)),
        # A colour preview, or a few abundance maps, often sit beside the cube.
        lambda v: min(v.extents) > _MOST_COLOUR_CHANNELS,
    )
    if len(found) > 1:
        scene = min(found, key=lambda v: bool(_NO_SCENE.search(v.leaf)))
        raise InputError(
            f"several arrays could be the cube ({_listing(found)}); choose with "
            f"{option_hint('variable', scene.name)}"
        )
    return found[0]


def _choose_axis(axes: list[Variable], cube: Variable, options: CubeOptions) -> Variable | None:
    parent = cube.name.rpartition(".")[0]
    axes = [axis for axis in axes if axis.size in cube.extents] or axes[:1]
    axes = likeliest(axes, lambda axis: axis.name.rpartition(".")[0] == parent)
    if any(not np.array_equal(axis.read(options), axes[0].read(options)) for axis in axes[1:]):
        raise InputError(
            f"several arrays could be the wavelengths ({_listing(axes)}); choose with "
            f"{option_hint('wavelengths', axes[0].name)}"
        )
    return axes[0] if axes else None


def _unflatten(
    matrix: Variable, size: tuple[int, int] | None, options: CubeOptions, usual_order: str
) -> np.ndarray:
    """(rows, columns, bands) from bands by pixels, or pixels by bands."""
    if size is None or math.prod(size) not in matrix.extents:
        raise InputError(
            f"{matrix} needs a picture size whose product is one of its axes; give "
            f"{option_hint('shape', 'ROWSxCOLUMNS')}"
        )
    rows, columns = size
    values = matrix.read(options)
    if values.shape[1] == rows * columns:
        values = values.T
    layouts = {
        "rows": values.reshape(rows, columns, -1),
        "columns": values.reshape(columns, rows, -1).swapaxes(0, 1),
    }
    if options.pixel_order is not None:
        return layouts[options.pixel_order]
    other_order = "rows" if usual_order == "columns" else "columns"
    usual, other = (layouts[o][:, :, values.shape[1] // 2] for o in (usual_order, other_order))
    if rows != columns and rows * columns >= 256 and roughness(other) < 0.5 * roughness(usual):
        raise InputError(
            f"the pixels of {matrix} seem to run along {other_order}, which is unusual in this "
            f"format; confirm with {option_hint('pixel_order', other_order)}"
        )
    return layouts[usual_order]


def read_npy(path: Path, options: CubeOptions) -> StoredCube:
    variable = _npy_variable("array", lambda: path.open("rb"), path.stat().st_size)
    if variable is None:
        raise InputError(_NO_NUMBERS)
    return assemble([variable], options, "rows")


def read_npz(path: Path, options: CubeOptions) -> StoredCube:
    if not zipfile.is_zipfile(path):
        raise InputError(f"the archive is truncated at {path.stat().st_size} bytes; copy it again")
    with zipfile.ZipFile(path) as archive:
        variables = [
            _npy_variable(member.filename[:-4], partial(archive.open, member), member.file_size)
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        ]
        if not variables:
            raise InputError("an archive with no NumPy arrays; unpack it, and open what is inside")
        if not any(variables):
            raise InputError(_NO_NUMBERS)
        return assemble([*filter(None, variables)], options, "rows")


def _npy_variable(
    name: str, open_file: Callable[[], IO[bytes]], file_bytes: int
) -> Variable | None:
    npy = np.lib.format
    with open_file() as file:
        first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        start = file.tell()
    if dtype.kind not in "uif":
        return None

    def load() -> np.ndarray:
        check_complete(f"{name!r}", start + math.prod(shape) * dtype.itemsize, file_bytes)
        with open_file() as file:
            return npy.read_array(file, allow_pickle=False)

    return Variable(name, shape, dtype.itemsize, load)


def read_matlab(path: Path, options: CubeOptions) -> StoredCube:
    unpacked_bytes = list(_unpacked_sizes(path))
    with path.open("rb") as file:
        contents = whosmat(file)
    variables = []
    for (name, shape, kind), size in zip(contents, unpacked_bytes, strict=False):
        if kind in _CLASSES:
            item_bytes = np.dtype(_CLASSES[kind]).itemsize
            variables.append(Variable(name, shape, item_bytes, partial(_load, path, name)))
        elif kind in ("struct", "cell"):
            # Only loading shows what is inside.
            check_size([size], 1, options.max_bytes)
            variables += _members(name, _load(path, name))
    return assemble(variables, options, "columns")


def _load(path: Path, name: str) -> np.ndarray:
    with path.open("rb") as file:
        return loadmat(file, variable_names=[name])[name]


def _members(name: str, value: object) -> Iterator[Variable]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "uif":
        yield Variable(name, value.shape, value.itemsize, value.view)
    elif value.dtype.names or value.dtype.hasobject:
        for index, item in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}.{index}"
            if value.dtype.names is None:
                yield from _members(prefix, item)
            for field in value.dtype.names or ():
                yield from _members(f"{prefix}.{field}", item[field])


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """The bytes that each variable takes once it is unpacked, read from its tag."""
    file_bytes = path.stat().st_size
    check_complete("the file", _HEADER_BYTES, file_bytes)
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        position = _HEADER_BYTES
        while position + tag.size <= file_bytes:
            file.seek(position)
            kind, size = tag.unpack(file.read(tag.size))
            position += tag.size + size
            check_complete("the file", position, file_bytes)
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            yield size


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
        variables = [_hdf5_variable(dataset, matlab) for dataset in datasets]
        for item in [file, *items]:
            variables += _wavelength_attributes(item)
        if any(map(changes_values, sidecar_bands(path).values())):
            warn(f"what {path.name}.aux.xml says of its values was not applied; save it as GeoTIFF")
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


def _hdf5_variable(dataset: h5py.Dataset, matlab: bool) -> Variable:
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
