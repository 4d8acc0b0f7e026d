"""Smooth functions of wavelength, fitted through the aperture's blur."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

_SPANS = 30
# The typical second difference of the spline's coefficients, for a function whose mean is 1.
_ROUGHNESS = 0.02
_EDGE = 0.3
_DIMMEST_EDGE = 0.3


def fit_spline(model: np.ndarray, spectrum: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The smooth x (B,), with a mean near 1, for which ``model @ x`` is nearest to a spectrum."""
    bands = model.shape[1]
    spans = max(min(_SPANS, (bands - 1) // 2), 1)
    knots = np.arange(-3.0, spans + 4)
    spline = BSpline.design_matrix(np.linspace(0, spans, bands), knots, 3).toarray()
    bends = np.diff(np.eye(spline.shape[1]), 2, axis=0) / _ROUGHNESS
    # The light may end a little before or after the waveband does, so the outer bands are free.
    spline = np.hstack([spline, np.eye(bands)[:, [0, -1]]])
    weights, bends = variance**-0.5, block_diag(bends, np.eye(2) / _EDGE)
    coefficients = np.linalg.lstsq(
        np.vstack([weights[:, None] * (model @ spline), bends]),
        np.concatenate([weights * spectrum, np.zeros(len(bends))]),
    )[0]
    fitted = spline @ coefficients
    # A band that seems to have no light would have its noise multiplied without limit.
    fitted[[0, -1]] = np.maximum(fitted[[0, -1]], _DIMMEST_EDGE * fitted[[1, -2]])
    return fitted


def polynomials(wavelengths_nm: np.ndarray, degree: int) -> np.ndarray:
    """(n, degree + 1) Legendre's polynomials in wavenumber, which retardance nearly follows."""
    place = np.interp(-1 / wavelengths_nm, -1 / wavelengths_nm[[0, -1]], (-1, 1))
    return np.polynomial.legendre.legvander(place, degree)


def fit_polynomial(
    weights: np.ndarray,
    values: np.ndarray,
    doubts: np.ndarray,
    bands_nm: np.ndarray,
    sizes: tuple[float, ...],
) -> np.ndarray:
    """The polynomial x (B,) for which ``weights @ x`` is nearest to some values.

    Args:
        weights: (n, B) how much of each band each value holds.
        values: (n,) what was measured.
        doubts: (n,) the standard deviation of each value.
        bands_nm: (B,) the bands.
        sizes: The likely size of each coefficient. Those that the values cannot tell stay near 0.
    """
    basis = polynomials(bands_nm, len(sizes) - 1)
    terms = np.vstack([weights @ basis / doubts[:, None], np.diag(1 / np.array(sizes))])
    return basis @ np.linalg.lstsq(terms, np.append(values / doubts, np.zeros(len(sizes))))[0]
