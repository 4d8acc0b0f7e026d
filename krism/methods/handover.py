"""What one cube of a time series hands on to the next run: its spectra, and not its layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from krism.cube.factors import Factors
from krism.errors import InputError
from krism.model.optics import Optics

MOST_COMPONENTS = 10
_LEVELS = 100_000


def carried_over(cube: Factors | Mapping[str, Any]) -> dict[str, Any]:
    """What a run needs of an earlier cube, as plain JSON values that it can store.

    Args:
        cube: The earlier result, in radiance. What this function returned is passed through.

    Returns:
        The first and last wavelength, up to ten spectra with the strength of each, and how far
        the cube's own frames departed from it.
    """
    if isinstance(cube, Mapping):
        return dict(cube)
    if not isinstance(cube, Factors):
        raise InputError(f"start must be an earlier cube, not a {type(cube).__name__}")
    if cube.units == "reflectance":
        raise InputError("start is in reflectance: give the cube as it was reconstructed")
    count = min(np.count_nonzero(cube.singular_values > 0), MOST_COMPONENTS)
    if not count:
        raise InputError("start is a dark cube: take a full run without it")
    return {
        "range_nm": cube.wavelengths_nm[[0, -1]].tolist(),
        "strengths": (cube.singular_values[:count] / cube.singular_values[0]).tolist(),
        "spectra": np.round(cube.spectra[:count] * _LEVELS).astype(int).tolist(),
        "misfits": cube.provenance.get("misfits", [0.0, 0.0]),
    }


def earlier_factors(start: Factors | Mapping[str, Any], optics: Optics) -> np.ndarray:
    """The earlier spectra, each times its strength.

    Args:
        start: An earlier cube, or what `carried_over` made of one.
        optics: The instrument, whose bands must be the cube's.

    Returns:
        (F, B), with a first row of unit length.
    """
    start = carried_over(start)
    try:
        strengths, spectra, range_nm = (
            np.array(start[key], dtype=float) for key in ("strengths", "spectra", "range_nm")
        )
        factors = strengths[:, None] * spectra / _LEVELS
        fits = factors.shape[1] == optics.bands
        fits = fits and np.allclose(range_nm, optics.wavelengths_nm[[0, -1]])
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError("start must be an earlier cube, or the result of carried_over") from None
    if not (fits and np.isfinite(factors).all() and factors.any()):
        raise InputError(f"start does not have the bands of {optics!r}: take a full run without it")
    return factors
