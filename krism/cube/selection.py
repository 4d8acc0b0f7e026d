"""Parts of a cube: indexing, cropping, binning and regions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from krism.errors import InputError

if TYPE_CHECKING:
    from krism.cube import LowRankCube

Span = slice | tuple[int, int] | None
_Map = Callable[[np.ndarray], np.ndarray]

# The products are made in double precision, in pieces that stay in the processor's cache.
_CACHED_VALUES = 2**15


@dataclass(frozen=True, eq=False)
class Region:
    """The spectra of some pixels, in the cube's units.

    Attributes:
        mean: Their mean, (bands,).
        std: Their standard deviation about it, (bands,). This is spread, not error.
        pixels: How many there are.
    """

    mean: np.ndarray
    std: np.ndarray
    pixels: int


def multiply(coefficients: np.ndarray, spectra: np.ndarray, dtype: Any) -> np.ndarray:
    """(..., rank) times (rank, bands), with no copy of the result in a wider type."""
    *shape, rank = coefficients.shape
    pixels = coefficients.reshape(int(np.prod(shape)), rank)
    dense = np.empty((len(pixels), spectra.shape[1]), dtype)
    step = max(1, _CACHED_VALUES // max(1, spectra.shape[1]))
    for start in range(0, len(pixels), step):
        dense[start : start + step] = np.ascontiguousarray(pixels[start : start + step]) @ spectra
    return dense.reshape(*shape, spectra.shape[1])


def index(cube: LowRankCube, key: Any) -> np.ndarray:
    """What `key` selects from the dense cube, computing nothing else."""
    parts = key if isinstance(key, tuple) else (key,)
    dots = [n for n, part in enumerate(parts) if part is Ellipsis]
    if len(dots) == 1 and all(np.ndim(part) < 2 and part is not None for part in parts):
        parts = parts[: dots[0]] + (np.s_[:],) * (4 - len(parts)) + parts[dots[0] + 1 :]
    # A view that takes no memory lets NumPy itself lay out what an unusual key selects.
    band = np.broadcast_to(np.arange(cube.shape[2], dtype=np.int32), cube.shape)
    coefficients, weighted = np.moveaxis(cube.images, 0, -1), cube.weighted_spectra
    if len(parts) == 1 and np.ndim(parts[0]) == 2 and np.asarray(parts[0]).dtype == bool:
        return multiply(coefficients[parts], weighted, np.float32)
    plain = [isinstance(part, slice | int | np.integer) for part in parts]
    listed = len(parts) == 3 and all(isinstance(part, slice) for part in parts[:2])
    if (len(parts) <= 3 and all(plain)) or listed:
        bands = band[0, 0][parts[2:]]
        values = multiply(coefficients[parts[:2]], weighted[:, np.ravel(bands)], np.float32)
        return values.reshape(values.shape[:-1] + np.shape(bands))[()]
    pixel = np.arange(cube.shape[0] * cube.shape[1], dtype=np.int32).reshape(*cube.shape[:2], 1)
    pixels, bands = np.broadcast_to(pixel, cube.shape)[key], band[key]
    values = np.zeros(np.shape(pixels))
    for image, spectrum in zip(cube.images, weighted, strict=True):
        values += image.ravel()[pixels] * spectrum[bands]
    return values.astype(np.float32)[()]


def region(cube: LowRankCube, mask: np.ndarray | None, rows: Span, columns: Span) -> Region:
    y, x = box(cube, rows, columns)
    chosen = cube.images[:, y, x]
    if mask is not None:
        chosen = chosen[:, mask_of(mask, cube.shape[:2])[y, x]]
    count = int(np.prod(chosen.shape[1:]))
    if count == 0:
        raise InputError("the region is empty; choose at least one pixel")
    chosen, weighted = chosen.reshape(cube.rank, count), cube.weighted_spectra
    mean = chosen.mean(axis=1, dtype=float)
    centred = chosen - mean[:, None]
    variance = np.sum(weighted * (centred @ centred.T / count @ weighted), axis=0)
    return Region(mean @ weighted, np.sqrt(np.maximum(variance, 0)), count)


def mask_of(region: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A boolean map, from one, from two slices, or from a box: (R0, R1, C0, C1)."""
    if isinstance(region, tuple) and [type(side) for side in region] == [slice, slice]:
        slices, region = region, np.zeros(shape, dtype=bool)
        region[slices] = True
    try:
        given = np.asarray(region)
    except ValueError:
        given = np.empty(0)
    if given.shape == (4,) and given.dtype.kind in "iu":
        top, bottom, left, right = given
        if not (0 <= top < bottom <= shape[0] and 0 <= left < right <= shape[1]):
            raise InputError(
                f"the region {top} {bottom} {left} {right} is empty or leaves the field; give "
                f"0 <= R0 < R1 <= {shape[0]} and 0 <= C0 < C1 <= {shape[1]}"
            )
        given = np.zeros(shape, dtype=bool)
        given[top:bottom, left:right] = True
    if given.shape != shape or given.dtype.kind not in "buif" or not np.isin(given, (0, 1)).all():
        raise InputError(f"a region is {shape} values, each True or False, or (R0, R1, C0, C1)")
    if not given.any():
        raise InputError("the region is empty; choose at least one pixel")
    return given.astype(bool)


def mean_over_disc(images: np.ndarray, row: int, column: int, radius_px: int) -> np.ndarray:
    _, rows, columns = images.shape
    if not (row in range(rows) and column in range(columns)):
        raise InputError(
            f"there is no pixel at row {row}, column {column}; rows run from 0 to {rows - 1} "
            f"and columns from 0 to {columns - 1}"
        )
    if not radius_px >= 0:
        raise InputError(f"the radius must be 0 or more pixels, not {radius_px}")
    if radius_px == 0:
        return images[:, int(row), int(column)]
    y, x = np.ogrid[:rows, :columns]
    return images[:, (y - row) ** 2 + (x - column) ** 2 <= radius_px**2].mean(axis=1)


def bands_between(cube: LowRankCube, low_nm: float, high_nm: float) -> np.ndarray:
    """The positions of the bands whose centres lie in a range, ends included."""
    nm = cube.wavelengths_nm
    bands = np.flatnonzero((nm >= low_nm) & (nm <= high_nm))
    if not bands.size:
        raise InputError(
            f"no band lies from {low_nm:g} to {high_nm:g} nm; the cube covers {nm.min():g} to "
            f"{nm.max():g}"
        )
    return bands


def box(cube: LowRankCube, rows: Span, columns: Span) -> tuple[slice, slice]:
    slices = []
    for name, span, size in zip(("rows", "columns"), (rows, columns), cube.shape, strict=False):
        try:
            part = span if isinstance(span, slice) else slice(*span or (None,))
            empty = not range(size)[part]
        except (TypeError, ValueError):
            raise InputError(f"{name} must be (start, stop) or a slice, not {span!r}") from None
        if empty:
            raise InputError(f"{name}={span!r} selects none of the cube's {size} {name}")
        slices.append(part)
    return slices[0], slices[1]


def block_means(values: np.ndarray, size: int) -> np.ndarray:
    """The means over blocks of `size` along each axis but the first."""
    for axis in range(1, values.ndim):
        before, whole = (np.s_[:],) * axis, values.shape[axis] // size * size
        parts = (values[*before, start:whole:size] * (1 / size) for start in range(size))
        values = np.asarray(sum(parts))
    return values


def mapped(cube: LowRankCube, in_space: _Map, in_bands: _Map, **record: Any) -> LowRankCube:
    """The cube with each image and each spectrum cut or averaged, and its error bars likewise."""
    changes: dict[str, Any] = {"wavelengths_nm": in_bands(cube.wavelengths_nm[None])[0]}
    if cube.error_images is not None and cube.error_spectra is not None:
        # Neighbours' errors are alike, so a mean keeps their variance. That is an upper limit.
        images, spectra = in_space(cube.error_images).copy(), in_bands(cube.error_spectra)
        changes |= {"error_images": images, "error_spectra": spectra}
        before = cube.error_images.mean(axis=(1, 2)) @ cube.error_spectra.mean(axis=1)
        after = images.mean(axis=(1, 2)) @ spectra.mean(axis=1)
        if cube.estimated_rmse is not None and before > 0:
            changes["estimated_rmse"] = cube.estimated_rmse * float(np.sqrt(after / before))
    if cube.unexplained is not None:
        changes["unexplained"] = in_space(cube.unexplained[None])[0] > 0
    return edited(cube, in_space(cube.images), in_bands(cube.weighted_spectra), record, **changes)


def edited(
    cube: LowRankCube,
    images: np.ndarray,
    spectra: np.ndarray,
    record: dict[str, Any] | None,
    **changes: Any,
) -> LowRankCube:
    """The cube with other factors, and with a `record` of the edit in its provenance."""
    new = cube.from_factors(images, spectra, cube.wavelengths_nm)
    factors = {name: getattr(new, name) for name in ("images", "singular_values", "spectra")}
    if record:
        edits = [*cube.provenance.get("edits", ()), record]
        changes["provenance"] = {**cube.provenance, "edits": edits}
    return replace(cube, component_snr_db=None, **factors, **changes)
