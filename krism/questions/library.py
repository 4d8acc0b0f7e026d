"""A library of materials, from arrays, files, or regions of an earlier cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.cube.selection import mask_of
from krism.errors import InputError
from krism.files.spectra import Spectrum, on_bands, read_spectra

MOST_MATERIALS = 64
# The directions that are kept of the scatter among a material's examples.
SCATTER_RANK = 5
_MOST_EXAMPLES = 5000


@dataclass(frozen=True, eq=False)
class Library:
    """The materials' radiance on the instrument's bands, each with a mean of 1.

    Attributes:
        names: The M names.
        spectra: (M, B) the spectra.
        scatter: (M, n, B) how each varies, brightness aside. The covariance is its Gram matrix.
    """

    names: list[str]
    spectra: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(
        cls, source: Any, wavelengths_nm: np.ndarray, reflectance: bool | None, white: Any
    ) -> "Library":
        """Read and check the arguments of `krism.classify`."""
        named = entries(source)
        materials = []
        for name, entry in named.items():
            try:
                examples, says_reflectance = _examples(name, entry, wavelengths_nm)
                if says_reflectance if reflectance is None else reflectance:
                    examples = examples * _lamp(white, wavelengths_nm)
                materials.append(_mean_and_scatter(examples))
            except InputError as error:
                raise InputError(f"{name!r} in the library: {error}") from None
        spectra, scatter = map(np.array, zip(*materials, strict=True))
        return cls(list(named), spectra, scatter[:, scatter.any(axis=(0, 2))])

    def arguments(self) -> dict[str, Any]:
        """As plain values, which a run can store, and from which `stored` makes it again."""
        arrays = {"spectra": self.spectra.tolist(), "scatter": self.scatter.tolist()}
        return {"names": self.names, **arrays}

    @classmethod
    def stored(cls, names: Sequence[str], spectra: Any, scatter: Any) -> "Library":
        """The library that gave these `arguments`."""
        count, bands = np.shape(spectra)
        return cls(list(names), np.array(spectra), np.reshape(scatter, (count, -1, bands)))


def entries(source: Any) -> dict[str, Any]:
    """A library's materials by name, from a mapping or from files."""
    if isinstance(source, Mapping):
        pairs = [(str(name), entry) for name, entry in source.items()]
    else:
        paths = source if isinstance(source, list | tuple) else [source]
        if not all(isinstance(path, str | PathLike) for path in paths):
            raise InputError(
                "a library is {name: a spectrum or its file}, a file, or several files"
            )
        pairs = [pair for path in paths for pair in read_spectra(path).items()]
    if not 1 <= len(pairs) <= MOST_MATERIALS:
        raise InputError(f"a library holds 1 to {MOST_MATERIALS} materials, not {len(pairs)}")
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the library has two spectra named {repeated[0]!r}; rename one")
    return dict(pairs)


def _examples(name: str, entry: Any, wavelengths_nm: np.ndarray) -> tuple[np.ndarray, bool]:
    """A material's spectra (n, B), and whether their source calls them reflectance."""
    if isinstance(entry, str | PathLike):
        held = read_spectra(entry)
        if len(held) > 1 and name not in held:
            raise InputError(f"{entry} holds {', '.join(held)}; choose one with ::column=NAME")
        entry = held[name] if name in held else next(iter(held.values()))
    if isinstance(entry, Spectrum):
        return on_bands(entry, wavelengths_nm)[None], entry.is_reflectance
    if isinstance(entry, tuple) and len(entry) == 2 and isinstance(cube := entry[0], LowRankCube):
        rows, columns = np.nonzero(mask_of(entry[1], cube.shape[:2]))
        step = len(rows) // _MOST_EXAMPLES + 1
        shapes = [Spectrum(cube.wavelengths_nm, one) for one in cube.weighted_spectra]
        spectra = np.array([on_bands(shape, wavelengths_nm) for shape in shapes])
        examples = cube.images[:, rows[::step], columns[::step]].T @ spectra
        return examples, cube.units == "reflectance"
    try:
        examples = np.array(entry, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError("give numbers, a file, or (a cube, a region of it)") from None
    if examples.shape[1:] != wavelengths_nm.shape or not examples.size:
        raise InputError(
            f"its shape is {np.shape(entry)}; give one value for each of the instrument's "
            f"{len(wavelengths_nm)} bands, or a file that has the wavelengths"
        )
    return examples, False


def _lamp(white: Any, wavelengths_nm: np.ndarray) -> np.ndarray:
    if white is None:
        raise InputError(
            "reflectance needs the white reference; run `krism calibrate --white`, or give "
            "krism.classify the lamp's spectrum as `white`"
        )
    return on_bands(white, wavelengths_nm)


def _mean_and_scatter(examples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(examples).all():
        raise InputError("it holds NaN or infinity; replace those values")
    if examples.mean() <= 0:
        raise InputError("it holds no light in the instrument's bands; leave it out")
    examples = examples / examples.mean()
    mean, scatter = examples.mean(axis=0), np.zeros((SCATTER_RANK, examples.shape[1]))
    if len(examples) > 1:
        brightness = examples.mean(axis=1, keepdims=True)
        left = (examples - brightness * mean) / np.linalg.norm(brightness)
        _, sizes, directions = np.linalg.svd(left, full_matrices=False)
        scatter[: len(sizes)] = (sizes[:, None] * directions)[:SCATTER_RANK]
    return np.maximum(mean, 0), scatter
