"""The shapes that lamps' spectra have: interpolating between points, and noticing a wrong one."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.optimize import minimize_scalar

from krism.colourimetry import log_black_body, xyz_weights
from krism.errors import InputError

Curve = Callable[[np.ndarray], np.ndarray]

_SEARCHED_K = (500.0, 50_000.0)
_COOLEST_LAMP_K = 1500.0
# A filament's emissivity, its envelope and a sphere's coating bend a black body only gently.
_MOST_BEND = np.log(2.0)
_MOST_SCATTER = 0.02
# Standard lamps are certified at wavelengths up to a fifth apart, or every 100 nm from 300 nm.
_WIDEST_SMOOTH_RATIO = 1.4
# An LED's peak is about 20 nm wide, so a longer step may hide one.
_FINE_STEP_NM = 20.0
_COARSE_STEP_NM = 50.0


def nearest_temperature_k(nm: np.ndarray, values: np.ndarray) -> float:
    """The temperature of the black body whose shape is closest, by least squares."""
    weights, values = np.gradient(nm), values / values.max()

    def misfit(log_k: float) -> float:
        shape = log_black_body(nm, np.exp(log_k))
        shape = np.exp(shape - shape.max())
        return -((weights @ (shape * values)) ** 2) / (weights @ shape**2)

    return float(np.exp(minimize_scalar(misfit, bounds=np.log(_SEARCHED_K)).x))


def colour_temperature_k(nm: np.ndarray, values: np.ndarray) -> float:
    """The temperature of the black body that looks most alike (CIE 1960), or is nearest in shape.

    The shape decides where the points do not span the visible.
    """
    if nm[0] > 430 or nm[-1] < 670:
        return nearest_temperature_k(nm, values)
    weights = xyz_weights(nm)

    def chromaticity(spectrum: np.ndarray) -> np.ndarray:
        x, y, z = spectrum @ weights
        return np.array([4 * x, 6 * y]) / ((x + 15 * y + 3 * z) or 1)

    def distance(log_k: float) -> float:
        shape = log_black_body(nm, np.exp(log_k))
        return float(np.linalg.norm(chromaticity(np.exp(shape - shape.max())) - seen))

    seen = chromaticity(values)
    return float(np.exp(minimize_scalar(distance, bounds=np.log(_SEARCHED_K)).x))


def incandescent_curve(nm: np.ndarray, values: np.ndarray) -> Curve | None:
    """A smooth function times a black body through every point, if the points are of that kind."""
    if len(nm) < 3 or values.min() <= 0:
        return None
    temperature_k = nearest_temperature_k(nm, values)
    u, bend = -1 / nm, np.log(values) - log_black_body(nm, temperature_k)
    # Points must be left over to test the fit.
    trend = Polynomial.fit(u, bend, int(np.clip(len(nm) - 3, 0, 4)))
    scatter = bend - trend(u)
    if np.ptp(bend) > _MOST_BEND or np.abs(scatter).max() > _MOST_SCATTER:
        return None
    # A spline would carry the noise of close points far into a long step beside them.
    steps = np.diff(nm)
    uneven = steps.max() > 30 * steps.min() or np.abs(np.diff(np.log(steps))).max() > np.log(6)
    rest = (PchipInterpolator if uneven else CubicSpline)(u, scatter)
    return lambda at: np.exp(log_black_body(at, temperature_k) + trend(-1 / at) + rest(-1 / at))


def check_steps(nm: np.ndarray, wanted_nm: np.ndarray, incandescent: bool) -> list[str]:
    """Refuse a gap that holds a wanted wavelength. Returns doubts about steps that are coarse."""
    after = np.searchsorted(nm, wanted_nm).clip(1, len(nm) - 1)
    between = np.minimum(wanted_nm - nm[after - 1], nm[after] - wanted_nm) > 0.5
    steps, doubts = np.diff(nm), []
    usual_nm = np.median(steps)
    regular = np.mean(np.abs(steps - usual_nm) < 0.2 * usual_nm) > 0.6
    for index in np.unique(after[between]) - 1:
        low_nm, high_nm, step_nm = nm[index], nm[index + 1], steps[index]
        if incandescent:
            bridged = high_nm / low_nm <= _WIDEST_SMOOTH_RATIO
        elif bridged := step_nm <= _FINE_STEP_NM + 0.5:
            continue
        else:
            # A table with no regular step has its points where its maker saw the curve bend.
            bridged = step_nm <= _COARSE_STEP_NM + 5 and not (regular and step_nm > 2.5 * usual_nm)
            if regular or step_nm > 2 * _FINE_STEP_NM:
                doubts = [
                    f"it is no incandescent lamp's, and straight lines between points {step_nm:g} "
                    "nm apart may miss its shape; ask for a finer table"
                ]
        if not bridged:
            raise InputError(
                f"it has a gap from {low_nm:g} to {high_nm:g} nm, too wide to bridge; give a "
                "certificate with values there"
            )
    return doubts


def oddity(nm: np.ndarray, values: np.ndarray, incandescent: bool) -> str | None:
    """What no lamp does and these points do, if anything."""
    peak = values.max()
    if values.min() < -0.05 * peak:
        return f"it is negative at {nm[values.argmin()]:g} nm"
    if np.ptp(values) < 0.03 * peak and nm[-1] > 1.3 * nm[0]:
        return "it is flat"
    if len(nm) < 5:
        return None
    wide = nm[-1] > 1.5 * nm[0]
    if wide and np.abs(values - Polynomial.fit(nm, values, 1)(nm)).max() < 0.004 * np.ptp(values):
        return "it is a straight line"
    blue_to_red = nm[0] < 450 and nm[-1] > 650
    if blue_to_red and (np.diff(values) <= 0).all():
        return "it falls all the way from blue to red"
    if incandescent:
        cold = nm[0] < 700 and nearest_temperature_k(nm, values) < _COOLEST_LAMP_K
        return "it rises more steeply than any filament's light" if cold else None
    if np.median(np.abs(np.diff(values, 2))) > 0.3 * peak:
        return "it jumps up and down like noise"
    return _slip(nm, values) if values.min() > 0 else None


def _slip(nm: np.ndarray, values: np.ndarray) -> str | None:
    """A lost power of ten, or one mistyped value, in what is otherwise an incandescent lamp."""
    decades = np.round(np.diff(np.log10(values) - log_black_body(nm, 3000) / np.log(10)))
    if decades.any() and incandescent_curve(nm, values / 10 ** np.append(0, decades.cumsum())):
        return f"it jumps by a power of ten at {nm[1:][decades != 0][0]:g} nm"
    # In a fine table one high point may be a true line.
    if len(nm) <= 500:
        fine = np.median(np.diff(nm)) < 9
        bend = np.log(values) - log_black_body(nm, nearest_temperature_k(nm, values))
        scatter = bend - Polynomial.fit(1 / nm, bend, 2)(1 / nm)
        for index in np.argsort(-np.abs(scatter))[:3]:
            rest = np.delete(nm, index), np.delete(values, index)
            if not (fine and scatter[index] > 0) and incandescent_curve(*rest):
                return f"the value at {nm[index]:g} nm lies off the smooth curve of the others"
    return None
