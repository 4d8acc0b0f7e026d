"""Reading a lamp's certificate as the quantity that it states, and judging its shape."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.optimize import minimize_scalar

from krism.colourimetry import black_body, log_black_body, xyz_weights
from krism.errors import InputError, KrismWarning
from krism.files.source import PathLike, option_hint, reading, split_options, warn
from krism.files.spectra import OPTIONS, Spectrum, parse_spectra
from krism.files.tables import counts_rows, is_accessory
from krism.files.units import RECIPROCAL_NM, Quantity, quantity_in, stated_quantity

_SLACK_NM = 0.5
_POINTS_BEYOND = 2
_SAMPLES_IN_BAND = 8
# Reading photons as energy lowers a filament's temperature by about 13%.
_TEMPERATURE_TOLERANCE = 0.07
_STATED_TEMPERATURE = re.compile(
    r"(?:cct|(?:colou?r|distribution) temp\w*|farbtemp\w*)[^\d\n]{0,12}(\d{4})\b", re.I
)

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


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A lamp's spectrum, and how it was read. `str()` gives one line to show the user.

    Attributes:
        path: The file.
        wavelengths_nm: The wavelengths that were asked for, (bands,).
        energy_per_nm: The lamp's output at each of them, (bands,).
        points_nm: The file's own wavelengths, ascending.
        points: The file's own values, converted to energy per nanometre.
        column: The position of the column that was read, counted from 1.
        heading: That column's heading, which may be empty.
        unit: What the values were taken to be, such as "photons per nm".
        temperature_k: The temperature of the nearest black body: in shape for an incandescent
            lamp, and in colour for another.
        incandescent: Whether it was interpolated as a smooth function times a black body.
        warnings: Reasons to look at the file again.
    """

    path: str
    wavelengths_nm: np.ndarray
    energy_per_nm: np.ndarray
    points_nm: np.ndarray
    points: np.ndarray
    column: int
    heading: str
    unit: str
    temperature_k: float
    incandescent: bool
    warnings: tuple[str, ...]

    @property
    def range_nm(self) -> tuple[float, float]:
        """The file's shortest and longest wavelengths."""
        return float(self.points_nm[0]), float(self.points_nm[-1])

    def __str__(self) -> str:
        heading = f" {self.heading!r}" if self.heading else ""
        return (
            f"column {self.column}{heading}, read as {self.unit}, {len(self.points)} points over "
            f"{self.range_nm[0]:g}–{self.range_nm[1]:g} nm, nearest colour temperature "
            f"{round(self.temperature_k, -1):.0f} K"
        )

    def __repr__(self) -> str:
        return f"<Certificate {self}>"


def read_certificate(
    path: PathLike,
    wavelengths_nm: ArrayLike,
    *,
    unit: str | None = None,
    band_means: bool = False,
    **options: Any,
) -> np.ndarray:
    """Read a lamp's certificate as energy per nanometre.

    An incandescent lamp is interpolated as a smooth function times a black body. Any other is
    interpolated with straight lines, so that its peaks stay as they are.

    Args:
        path: Any file that `read_spectrum` reads. Options may follow it, as in
            ``lamp.csv::unit=photons``.
        wavelengths_nm: Where the values are wanted, (bands,).
        unit: The unit of the file's values, such as "W/m2/nm", "umol/m2/s/nm", "photons" or
            "W/cm-1". By default the file's own, or energy per nanometre if it states none.
        band_means: Give the mean over each band, whose edges lie halfway between the
            wavelengths, so that no narrow line is missed.
        **options: Those of `read_spectrum`, such as `column`.

    Returns:
        The energy per nanometre, (bands,). It keeps the file's prefix and unit of area.

    Raises:
        InputError: The file does not cover the wavelengths, has a gap that cannot be bridged, or
            leaves its column or unit in doubt.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "lamp.csv")
        ...     _ = file.write_text("nm,W/m2/nm\\n400,2.149\\n500,7.169\\n600,13.54\\n700,18.93")
        ...     print(read_certificate(file, [450, 555]).round(2))
        [ 4.33 10.68]
    """
    read = inspect_certificate(path, wavelengths_nm, unit=unit, band_means=band_means, **options)
    for doubt in read.warnings:
        warnings.warn(doubt, KrismWarning, stacklevel=2)
    return read.energy_per_nm


def inspect_certificate(
    path: PathLike,
    wavelengths_nm: ArrayLike,
    *,
    unit: str | None = None,
    band_means: bool = False,
    **options: Any,
) -> Certificate:
    """Read a certificate as `read_certificate` does, and also say what was read.

    Args:
        path: The certificate's file, which options may follow.
        wavelengths_nm: Where the values are wanted, (bands,).
        unit: The unit of the file's values, if not the one that it states.
        band_means: Give the mean over each band, and not the value at its centre.
        **options: Those of `read_spectrum`.

    Returns:
        The values, with the column, unit, range and colour temperature. Doubts are in its
        `warnings`, and are not issued.
    """
    if unknown := options.keys() - set(OPTIONS):
        raise TypeError(f"{min(unknown)!r} is no option; choose from unit, {', '.join(OPTIONS)}")
    wanted_nm = np.asarray(wavelengths_nm, dtype=float)
    if not (wanted_nm.size and wanted_nm.ndim < 2 and np.isfinite(wanted_nm).all()):
        raise InputError("wavelengths_nm must be a list of one or more numbers")
    file, options = split_options(path, {"unit": str, **OPTIONS}, unit=unit or None, **options)
    with reading(file, issue=False) as doubts:
        spectrum = parse_spectra(file, options)[0]
        if "column" not in options:
            _check_column(spectrum)
        quantity = _quantity(spectrum, options.get("unit"))
        points_nm, points = _merged(spectrum)
        points = quantity.as_energy_per_nm(points_nm, points)
        nm, values = _around(points_nm, points, wanted_nm)
        smooth = incandescent_curve(nm, values)
        check_steps(nm, np.atleast_1d(wanted_nm), smooth is not None)
        curve = smooth or (lambda at: np.interp(at, nm, values))
        nearest = nearest_temperature_k if smooth else colour_temperature_k
        temperature_k = nearest(nm, values)
        if odd := oddity(nm, values, smooth is not None):
            warn(f"no lamp has this shape: {odd}; check the column, the unit and the numbers")
        elif smooth:
            _check_temperature(spectrum.notes, temperature_k)
        energy = _band_means(curve, nm, wanted_nm) if band_means else curve(wanted_nm)
    return Certificate(
        str(file),
        wanted_nm,
        np.maximum(energy, 0),
        points_nm,
        points,
        spectrum.column,
        spectrum.label,
        str(quantity) + ("" if quantity else " (the file states no unit)"),
        temperature_k,
        smooth is not None,
        tuple(f"{file}: {doubt}" for doubt in doubts),
    )


def _check_column(spectrum: Spectrum) -> None:
    if is_accessory(spectrum.label) or counts_rows(spectrum.values):
        raise InputError(
            f"column {spectrum.column} {spectrum.label!r} holds uncertainties, bandwidths or row "
            "numbers; give the file with the lamp's values, or if these are they, say so with "
            f"{option_hint('column', spectrum.column)}"
        )


def _quantity(spectrum: Spectrum, unit: str | None) -> Quantity:
    if unit is not None:
        if not (given := quantity_in(unit)):
            raise InputError(
                f"{unit!r} is no unit of a lamp's output; write it like 'W/m2/nm', "
                "'umol/m2/s/nm', 'photons' or 'W/cm-1'"
            )
        return given
    stated = stated_quantity(spectrum.label, spectrum.notes)
    if spectrum.axis_unit in RECIPROCAL_NM and not stated.interval:
        raise InputError(
            f"its axis is in {spectrum.axis_unit}, so its values may be per that or per nanometre; "
            f"choose with {option_hint('unit', f'W/{spectrum.axis_unit}')} or 'W/nm'"
        )
    if not stated and re.search(r"\b(counts?|adu|dn)\b", spectrum.label, re.I):
        warn(
            f"{spectrum.label!r} seems to be a detector's raw signal; give the lamp's certified "
            f"output, or if this is it, say so with {option_hint('unit', 'W/nm')}"
        )
    return stated


def _merged(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """One value at each wavelength. Certificates repeat those where two ranges meet."""
    nm, place, counts = np.unique(spectrum.wavelengths_nm, return_inverse=True, return_counts=True)
    means = np.bincount(place, spectrum.values) / counts
    apart = np.abs(spectrum.values - means[place]) > 0.02 * np.abs(means[place])
    if apart.any():
        warn(
            f"it has different values at {nm[place[apart][0]]:g} nm, and their mean was taken; "
            "delete the wrong one"
        )
    return nm, means


def _around(
    nm: np.ndarray, values: np.ndarray, wanted_nm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points that span the wanted wavelengths. What the lamp does far away is no matter."""
    low_nm, high_nm = wanted_nm.min(), wanted_nm.max()
    if len(nm) < 2 or nm[0] > low_nm + _SLACK_NM or nm[-1] < high_nm - _SLACK_NM:
        raise InputError(
            f"it covers {nm[0]:g}–{nm[-1]:g} nm; give a certificate that covers "
            f"{low_nm:g}–{high_nm:g} nm"
        )
    first = np.searchsorted(nm, low_nm, "right") - 1 - _POINTS_BEYOND
    near = slice(max(first, 0), np.searchsorted(nm, high_nm) + 1 + _POINTS_BEYOND)
    if values[near].max() <= 0:
        raise InputError(
            f"it gives no light from {low_nm:g} to {high_nm:g} nm; check the column, or use a "
            "lamp that shines there"
        )
    return nm[near], values[near]


def _check_temperature(notes: str, temperature_k: float) -> None:
    stated = _STATED_TEMPERATURE.search(notes)
    if stated and abs(temperature_k / int(stated[1]) - 1) > _TEMPERATURE_TOLERANCE:
        warn(
            f"it states {stated[1]} K but has the shape of {temperature_k:.0f} K; check the "
            f"column, or state its unit with {option_hint('unit', 'photons')}"
        )


def _band_means(curve: Curve, nm: np.ndarray, centres_nm: np.ndarray) -> np.ndarray:
    centres, place = np.unique(centres_nm, return_inverse=True)
    if len(centres) < 2:
        return curve(centres_nm)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    edges = edges.clip(min(nm[0], centres[0]), max(nm[-1], centres[-1]))
    samples = np.linspace(edges[:-1], edges[1:], _SAMPLES_IN_BAND, endpoint=False).ravel()
    knots = np.union1d(np.append(samples, edges[-1]), nm[(nm > edges[0]) & (nm < edges[-1])])
    values = curve(knots)
    areas = np.diff(knots) * (values[1:] + values[:-1]) / 2
    return (np.add.reduceat(areas, np.searchsorted(knots, edges[:-1])) / np.diff(edges))[place]


def nearest_temperature_k(nm: np.ndarray, values: np.ndarray) -> float:
    """The temperature of the black body whose shape is closest, by least squares."""
    weights, values = np.gradient(nm), values / values.max()
    return _best_k(nm, lambda shape: -((weights @ (shape * values)) ** 2) / (weights @ shape**2))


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

    seen = chromaticity(values)
    return _best_k(nm, lambda shape: np.linalg.norm(chromaticity(shape) - seen))


def _best_k(nm: np.ndarray, misfit: Callable[[np.ndarray], Any]) -> float:
    """The temperature of the black body whose spectrum has the least misfit."""
    found = minimize_scalar(
        lambda log_k: misfit(black_body(nm, np.exp(log_k))), bounds=np.log(_SEARCHED_K)
    )
    return float(np.exp(found.x))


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


def check_steps(nm: np.ndarray, wanted_nm: np.ndarray, incandescent: bool) -> None:
    """Refuse a gap that holds a wanted wavelength, and warn of steps that are coarse."""
    after = np.searchsorted(nm, wanted_nm).clip(1, len(nm) - 1)
    between = np.minimum(wanted_nm - nm[after - 1], nm[after] - wanted_nm) > 0.5
    steps, coarse_nm = np.diff(nm), None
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
                coarse_nm = step_nm
        if not bridged:
            raise InputError(
                f"it has a gap from {low_nm:g} to {high_nm:g} nm, too wide to bridge; give a "
                "certificate with values there"
            )
    if coarse_nm:
        warn(
            f"it is no incandescent lamp's, and straight lines between points {coarse_nm:g} nm "
            "apart may miss its shape; ask for a finer table"
        )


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
