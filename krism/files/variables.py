"""Finding the cube and its wavelengths among the named arrays of a file."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from krism.errors import InputError
from krism.files.layout import CubeOptions, StoredCube, choose_band_axis, roughness
from krism.files.source import check_size, option_hint, shape_text, warn
from krism.files.wavelengths import OPTICAL_NM, names_wavelength, unit_in

_MAYBE_WAVELENGTHS = re.compile(
    r"bands?|band_?cent\w+|cent(er|re)s?|(.*_)?(wa?ve?l|wl|lamb?da).*|wvs?|wavs?|cwl|lam|nm", re.I
)
_NOT_SPECTRAL = re.compile(
    r"(?<![a-z])([xy]|lat|lon|east|north|row|col|line|sample|time|elev|alt|height|depth|temp|pres"
    r"|index|idx|id|gain|dark|white|mean|exposure)(?![a-z])|itude|easting|northing|column|band",
    re.I,
)
_NOT_CENTRES = re.compile(r"fwhm|width|unit|range|error|step|min|max", re.I)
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
    variables = [variable for variable in variables if math.prod(variable.shape) > 0]
    axes = _wavelength_variables(variables, options)
    size = options.image_shape() or _image_size(variables, options)
    cube = _choose_cube(variables, axes, size, options)
    if not axes and options.wavelengths is None:
        axes = _unnamed_wavelengths(variables, cube, options)
    axis = _choose_axis(axes, cube, options)
    bands = math.prod(axis.shape) if axis else None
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
    largest = sorted(variables, key=lambda variable: -math.prod(variable.shape))
    return ", ".join(map(str, largest[:8])) + (", ..." if len(largest) > 8 else "") or "none"


def _wavelength_variables(variables: list[Variable], options: CubeOptions) -> list[Variable]:
    if options.wavelengths is not None:
        return [] if options.wavelengths == "none" else [_named(variables, options.wavelengths)]
    vectors = [v for v in variables if v.shape and max(v.shape) == math.prod(v.shape)]
    if ours := [v for v in vectors if v.name == "wavelengths_nm"]:
        return ours
    vectors = [v for v in vectors if max(v.shape) > 1 and not _NOT_CENTRES.search(v.leaf)]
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
        vector = len(v.shape) > 0 and max(v.shape) == math.prod(v.shape) > 2
        known = _NOT_CENTRES.search(v.leaf) or _NOT_SPECTRAL.search(v.leaf)
        if vector and max(v.shape) in lengths and not known and (not v.unit or unit_in(v.unit)):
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
    if found and guessed and max(found[0].shape) != cube.extents[2]:
        warn(
            f"{found[0].name} was taken for the wavelengths by its values alone; confirm with "
            f"{option_hint('wavelengths', found[0].name)}, or ignore it with 'none'"
        )
    return found[:1]


def _are_optical(values: np.ndarray) -> bool:
    in_micrometres = values.min() > 0.1 and values.max() < 30 and (values % 1).any()
    return bool(values.min() > 3 * OPTICAL_NM[0] or in_micrometres)


def _image_size(variables: list[Variable], options: CubeOptions) -> tuple[int, int] | None:
    scalars = {v.leaf.replace("_", ""): v for v in variables if math.prod(v.shape) == 1}
    for rows, columns in _IMAGE_SIZES:
        if rows in scalars and columns in scalars:
            return int(scalars[rows].read(options).item()), int(
                scalars[columns].read(options).item()
            )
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
    found = [v for v in variables if len(v.extents) == 3 and max(v.shape) < math.prod(v.shape)]
    found += [v for v in matrices if size and math.prod(size) in v.extents]
    found = found or [v for v in variables if len(v.extents) == 3]
    if not found:
        remedy = f"; for bands by pixels, give {option_hint('shape', 'ROWSxCOLUMNS')}"
        raise InputError(
            f"it holds no three-axis array of real numbers (it has: {_listing(variables)})"
            + (remedy if matrices else "; save one as rows x columns x bands")
        )
    counts = {math.prod(axis.shape) for axis in axes}
    for is_likely in (
        lambda v: v.name == "cube",
        lambda v: bool(counts & set(v.extents)),
        # A colour preview, or a few abundance maps, often sit beside the cube.
        lambda v: min(v.extents) > _MOST_COLOUR_CHANNELS,
    ):
        found = [v for v in found if is_likely(v)] or found
    if len(found) > 1:
        raise InputError(
            f"several arrays could be the cube ({_listing(found)}); choose with "
            f"{option_hint('variable', found[0].name)}"
        )
    return found[0]


def _choose_axis(axes: list[Variable], cube: Variable, options: CubeOptions) -> Variable | None:
    parent = cube.name.rpartition(".")[0]
    axes = [axis for axis in axes if math.prod(axis.shape) in cube.extents] or axes[:1]
    axes = [axis for axis in axes if axis.name.rpartition(".")[0] == parent] or axes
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
