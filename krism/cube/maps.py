"""Maps with one number for each pixel: spectral angles and band ratios."""

import numpy as np

from krism.cube.factors import Factors
from krism.cube.selection import bands_between
from krism.errors import InputError

Band = float | tuple[float, float]


def coordinates(cube: Factors, basis: np.ndarray) -> np.ndarray:
    """(n, pixels): each pixel's spectrum along the columns of a basis, (bands, n)."""
    pixels = cube.images.reshape(cube.rank, cube.shape[0] * cube.shape[1])
    return (cube.weighted_spectra @ basis).T @ pixels


def squared_norms(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("kp,kp->p", vectors, vectors)


def spectral_angle(cube: Factors, spectrum: np.ndarray) -> np.ndarray:
    if not spectrum.any():
        raise InputError("the spectrum is all zeros, which makes no angle; give one with light")
    # The basis starts with the spectrum, so small angles keep their precision.
    basis, triangle = np.linalg.qr(np.column_stack([spectrum, cube.spectra.T]))
    parts = coordinates(cube, basis)
    along, across = parts[0] * np.sign(triangle[0, 0]), np.sqrt(squared_norms(parts[1:]))
    angles = np.where((along == 0) & (across == 0), np.nan, np.arctan2(across, along))
    return np.degrees(angles).reshape(cube.shape[:2])


def band_ratio(cube: Factors, numerator_nm: Band, denominator_nm: Band) -> np.ndarray:
    above, below = _image(cube, numerator_nm), _image(cube, denominator_nm)
    return np.divide(above, below, out=np.full(above.shape, np.nan), where=below > 0)


def _image(cube: Factors, band: Band) -> np.ndarray:
    if not isinstance(band, tuple | list):
        return cube.band(band)
    weights = cube.weighted_spectra[:, bands_between(cube, *band)].mean(axis=1)
    return np.tensordot(weights, cube.images, 1)
