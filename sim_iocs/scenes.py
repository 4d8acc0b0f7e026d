"""What the bench looks at: a built-in scene, a file or an array, on the design's grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np

import krism
from krism.errors import InputError
from krism.instrument.design import OpticsDesign

Window = tuple[slice, slice]


@dataclass(frozen=True, eq=False, repr=False)
class Scene:
    """Radiance is the sum over k of ``images[k, y, x] * spectra[k, band]``.

    The images are centred on the field. They may be smaller than it, with black around them, and
    a target's are larger.

    illuminant: (bands,) the radiance of a white standard in the scene's place.
    notices: what was dropped or changed on the way from the user's data.
    patches: named uniform areas of the field, as slices.
    features: by name, a boolean map (rows, columns) of each spot, speck, glint, dye or tile.
    lit_as: the scene for which the lamp is set, if another. A glint does not dim the lamp.
    mirrored_px: the rows and the columns by which the images go on, mirrored, at each side.
    """

    images: np.ndarray
    spectra: np.ndarray
    field_shape: tuple[int, int]
    illuminant: np.ndarray
    notices: tuple[str, ...] = ()
    patches: Mapping[str, Window] = field(default_factory=dict)
    mirrored_px: tuple[int, ...] = (0, 0)
    features: Mapping[str, np.ndarray] = field(default_factory=dict)
    lit_as: "Scene | None" = None

    def cube(self) -> np.ndarray:
        """The true radiance over the field, (rows, columns, bands)."""
        images = centred(self.with_margin(self.images), self.field_shape)
        return np.tensordot(images, self.spectra.astype(np.float32), axes=(0, 0))

    @property
    def own_pixels(self) -> Window:
        """The part of the field that the scene fills. Black lies around it."""
        rows, columns = map(_shared, self.images.shape[1:], self.field_shape)
        return rows[1], columns[1]

    def widened(self, margin_px: int) -> "Scene":
        """On a field that is wider on each side. A scene that filled the field is mirrored."""
        filled = np.greater_equal(self.images.shape[1:], self.field_shape)
        rows, columns = (size + 2 * margin_px for size in self.field_shape)
        mirrored_px = tuple(margin_px * filled)
        return replace(self, field_shape=(rows, columns), patches={}, mirrored_px=mirrored_px)

    def with_margin(self, images: np.ndarray) -> np.ndarray:
        """The scene's images (..., rows, columns), or mixtures of them, with their mirrored rim."""
        if not any(self.mirrored_px):
            return images
        widths = [(0, 0)] * (images.ndim - 2) + [(width, width) for width in self.mirrored_px]
        return np.pad(images, widths, "symmetric")


def centred(images: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Images cropped, or padded with black, about their centre. An odd pixel goes at the end."""
    result = np.zeros((*images.shape[:-2], *shape), dtype=np.float32)
    (rows_in, rows_out), (columns_in, columns_out) = map(_shared, images.shape[-2:], shape)
    result[..., rows_out, columns_out] = images[..., rows_in, columns_in]
    return result


def _shared(size: int, new_size: int) -> tuple[slice, slice]:
    kept = min(size, new_size)
    before, after = (size - kept) // 2, (new_size - kept) // 2
    return slice(before, before + kept), slice(after, after + kept)


def resample(values: np.ndarray, from_nm: np.ndarray, to_nm: np.ndarray) -> np.ndarray:
    """Spectra (k, from) in evenly spaced bands: linear within their range, and dark outside it.

    Where they are finer than the bands, each band takes their mean, so that a narrow line keeps
    its light wherever it lies.
    """
    # Wavelengths that were stored in single precision must not lose the band at either end.
    inside = np.clip(to_nm, from_nm[0], from_nm[-1])
    lit = np.abs(inside - to_nm) < 1e-3
    if len(from_nm) == 1:
        return values * lit
    band_nm = to_nm[1] - to_nm[0]
    # SciPy's splines would do this, but take a third of a second to import.
    light = np.cumsum(np.diff(from_nm) * (values[:, 1:] + values[:, :-1]) / 2, axis=1)
    light = np.pad(light, ((0, 0), (1, 0)))

    def at(nm: np.ndarray) -> np.ndarray:
        return np.array([np.interp(nm, from_nm, spectrum) for spectrum in values])

    def light_below(nm: np.ndarray) -> np.ndarray:
        last = np.searchsorted(from_nm, nm, side="right") - 1
        return light[:, last] + (nm - from_nm[last]) * (values[:, last] + at(nm)) / 2

    low, high = np.clip([inside - band_nm / 2, inside + band_nm / 2], from_nm[0], from_nm[-1])
    close = np.diff(from_nm) < 0.999 * band_nm
    finer = ((from_nm[:-1][close, None] < high) & (from_nm[1:][close, None] > low)).any(axis=0)
    means = np.maximum(light_below(high) - light_below(low), 0) / (high - low)
    return np.where(finer, means, at(inside)) * lit


def scene_from_file(path: str | PathLike[str], optics: OpticsDesign, stretch: bool) -> Scene:
    """The radiance in a file, laid pixel for pixel at the centre of the field.

    Args:
        path: Any file that `krism.read_cube` reads.
        optics: Gives the field's size and the bands.
        stretch: Whether to spread the file's bands evenly over the waveband.
    """
    stored = krism.read_cube(path)
    cube, wavelengths_nm = stored.physical(), stored.wavelengths_nm
    del stored  # a large cube must not be held three times
    return scene_from_cube(cube, wavelengths_nm, optics, stretch, Path(path).name)


def scene_from_cube(
    cube: np.ndarray,
    wavelengths_nm: np.ndarray | None,
    optics: OpticsDesign,
    stretch: bool = False,
    name: str = "the scene",
) -> Scene:
    """Radiance (rows, columns, bands), laid pixel for pixel at the centre of the field.

    Args:
        cube: The radiance, in any unit.
        wavelengths_nm: (bands,) its wavelengths, in any order; or None, with `stretch`.
        optics: Gives the field's size and the bands.
        stretch: Whether to spread its bands evenly over the waveband.
        name: What notices and errors call it.
    """
    if cube.ndim != 3 or cube.size == 0 or cube.dtype.kind not in "buif":
        raise InputError(
            f"{name} must hold numbers as (rows, columns, bands), not {cube.dtype} {cube.shape}"
        )
    if wavelengths_nm is None and not stretch:
        raise InputError(f"{name} gives no wavelengths; {_stretch_advice(optics)}")
    notices: list[str] = []
    cube = _cropped(cube, optics, notices)
    bands_nm = np.asarray(range(cube.shape[2]) if wavelengths_nm is None else wavelengths_nm, float)
    if stretch:
        places = np.argsort(np.argsort(bands_nm, kind="stable"))
        bands_nm = np.linspace(optics.min_nm, optics.max_nm, len(bands_nm))[places]
    usable = _usable_bands(cube, bands_nm, notices)
    if len(usable) == 0:
        raise InputError(f"{name} has no band with a finite value; choose another scene")
    if stretch and len(usable) == 1:
        spectra = np.ones((1, optics.bands))
    else:
        spectra = _band_shapes(bands_nm[usable], optics, name, notices)
    seen = spectra.any(axis=1)
    images = _band_images(cube, usable[seen], notices)
    return Scene(
        images,
        spectra[seen],
        (optics.rows, optics.columns),
        np.full(optics.bands, images.max()),
        tuple(f"{name}: {notice}" for notice in notices),
    )


def _stretch_advice(optics: OpticsDesign) -> str:
    return f"pass --stretch to map its bands onto {optics.min_nm:g}-{optics.max_nm:g} nm"


def _cropped(cube: np.ndarray, optics: OpticsDesign, notices: list[str]) -> np.ndarray:
    rows, columns = cube.shape[:2]
    if rows > optics.rows or columns > optics.columns:
        notices.append(
            f"its {rows}x{columns} pixels are cropped about their centre to the field of "
            f"{optics.rows}x{optics.columns}"
        )
    return cube[_shared(rows, optics.rows)[0], _shared(columns, optics.columns)[0]]


def _usable_bands(cube: np.ndarray, bands_nm: np.ndarray, notices: list[str]) -> np.ndarray:
    """The indices of the bands to keep, in order of wavelength."""
    finite = np.flatnonzero(np.isfinite(bands_nm) & np.isfinite(cube).any(axis=(0, 1)))
    if dropped := len(bands_nm) - len(finite):
        notices.append(f"dropped {dropped} bands that hold no number")
    usable = finite[np.unique(bands_nm[finite], return_index=True)[1]]
    if repeats := len(finite) - len(usable):
        notices.append(f"dropped {repeats} bands that repeat a wavelength")
    if np.any(np.diff(usable) < 0):
        notices.append("sorted its bands by wavelength")
    return usable


def _band_shapes(
    bands_nm: np.ndarray, optics: OpticsDesign, name: str, notices: list[str]
) -> np.ndarray:
    """(the scene's bands, the design's bands): the weights of the resampling."""
    spectra = resample(np.eye(len(bands_nm)), bands_nm, optics.wavelengths_nm)
    covers = f"covers {bands_nm[0]:g}-{bands_nm[-1]:g} nm"
    in_range = (bands_nm >= optics.min_nm) & (bands_nm <= optics.max_nm)
    if not (in_range.any() and spectra.any()):
        raise InputError(
            f"{name} {covers}, with no band that the instrument sees; {_stretch_advice(optics)}"
        )
    if not spectra.any(axis=0).all():
        notices.append(f"it {covers}, so the rest of the waveband is dark")
    return spectra


def _band_images(cube: np.ndarray, bands: np.ndarray, notices: list[str]) -> np.ndarray:
    """(bands, rows, columns) of light, which is finite and not negative."""
    images = np.empty((len(bands), *cube.shape[:2]), dtype=np.float32)
    # Row by row, as a second copy of a large cube would double the memory.
    with np.errstate(over="ignore"):
        for row, pixels in enumerate(cube):
            images[:, row] = pixels[:, bands].T
    unknown = ~np.isfinite(images)
    if count := np.count_nonzero(unknown):
        notices.append(f"set {count} missing or infinite values to zero")
        images[unknown] = 0
    if count := np.count_nonzero(images < 0):
        notices.append(f"set {count} negative values to zero")
    return np.maximum(images, 0, out=images)
