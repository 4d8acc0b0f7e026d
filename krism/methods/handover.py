"""What one cube of a time series hands on to the next run, and whether the scene has outgrown it.

It hands on its spectra, and not its layout, so a scene that only slid is the same scene.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from krism.cube import LowRankCube
from krism.errors import InputError
from krism.methods.suspects import Search
from krism.model.frames import Frame
from krism.model.noise import bridged
from krism.model.optics import Optics

MOST_COMPONENTS = 10
_LEVELS = 100_000
# The share by which a calibrated model may miss the mean spectrum, as the lamp and sensor wander.
SPECTRUM_SHARE = 0.002
# A material is new if any of `misfits` passes this, and this many times the earlier run's.
NEW_ABOVE, USUAL_MARGINS = (4.0, 6.0, 5.2), (2.0, 2.0, 1.35)
# The least mean of a mask that counts as open.
_OPEN = 0.9


def carried_over(cube: LowRankCube | Mapping[str, Any]) -> dict[str, Any]:
    """What a run needs of an earlier cube, as plain JSON values that it can store.

    Args:
        cube: The earlier result, in radiance. What this function returned is passed through.

    Returns:
        The first and last wavelength, up to ten spectra with the strength of each, and how far
        the cube's own frames departed from it.
    """
    if isinstance(cube, Mapping):
        return dict(cube)
    if not isinstance(cube, LowRankCube):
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
        "misfits": cube.provenance.get("misfits", []),
    }


def earlier_factors(start: LowRankCube | Mapping[str, Any], optics: Optics) -> np.ndarray:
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


def misfits(
    factors: np.ndarray, frames: Sequence[Frame], search: Search, optics: Optics
) -> list[float]:
    """How far a run defies (F, B) spectra: in its mean, its strangest patch, and its best suspect.

    The first is the power that no mixture of them gives, under a lamp of any tilt, over what noise
    and the model's error allow. The others are as the search of its images gives them.
    """
    of_spectrum = 0.0
    for frame in [f for f in frames if f.product == "spectrum" and f.pattern.mean() > _OPEN][:1]:
        values, variance = bridged(frame.values, frame.variance)
        tilts = np.linspace(-1, 1, optics.bands) ** np.c_[[1, 2]] * factors[0]
        rainbows = optics.spectral_blur * optics.mask_colours[0] @ np.vstack([factors, tilts]).T
        left = values - rainbows @ np.linalg.lstsq(rainbows, values)[0]
        of_spectrum = left @ left / (variance.sum() + SPECTRUM_SHARE**2 * values @ values or 1.0)
    best = search.suspects[0].score if search.suspects else 0.0
    return np.round([of_spectrum, search.strangeness(factors), best], 2).tolist()


def is_new(found: Sequence[float], start: LowRankCube | Mapping[str, Any]) -> bool:
    """Whether a run's `misfits` are well beyond those of the earlier run against its own cube.

    On real parts no cube explains its frames to their noise, so noise alone is no yardstick.
    """
    usual = np.multiply(USUAL_MARGINS, [*carried_over(start).get("misfits", ()), 0, 0, 0][:3])
    return bool(np.any(np.greater(found, np.maximum(NEW_ABOVE, usual))))
