"""Reading a lamp's certificate as the physical quantity that it states."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from krism.errors import InputError, KrismWarning
from krism.files import lamps
from krism.files.columns import counts_rows, is_accessory
from krism.files.radiometry import Quantity, quantity_in, stated_quantity
from krism.files.source import PathLike, option_hint, reading, split_options, warn
from krism.files.spectra import OPTIONS, Spectrum, parse_spectrum
from krism.files.wavelengths import RECIPROCAL_NM

_SLACK_NM = 0.5
_POINTS_BEYOND = 2
_SAMPLES_IN_BAND = 8
# Reading photons as energy lowers a filament's temperature by about 13%.
_TEMPERATURE_TOLERANCE = 0.07
_STATED_TEMPERATURE = re.compile(
    r"(?:cct|(?:colou?r|distribution) temp\w*|farbtemp\w*)[^\d\n]{0,12}(\d{4})\b", re.I
)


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
    file, written = split_options(path, dict.fromkeys(("unit", *OPTIONS), str))
    unit = unit or written.get("unit")
    options = {name: written.get(name) for name in OPTIONS} | {
        name: value for name, value in options.items() if value is not None
    }
    with reading(file, issue=False) as doubts:
        spectrum = parse_spectrum(file, **options)
        if options["column"] is None:
            _check_column(spectrum)
        quantity = _quantity(spectrum, unit)
        points_nm, points = _merged(spectrum)
        points = quantity.as_energy_per_nm(points_nm, points)
        nm, values = _around(points_nm, points, wanted_nm)
        smooth = lamps.incandescent_curve(nm, values)
        doubts += lamps.check_steps(nm, np.atleast_1d(wanted_nm), smooth is not None)
        curve = smooth or (lambda at: np.interp(at, nm, values))
        nearest = lamps.nearest_temperature_k if smooth else lamps.colour_temperature_k
        temperature_k = nearest(nm, values)
        if odd := lamps.oddity(nm, values, smooth is not None):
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


def _band_means(curve: lamps.Curve, nm: np.ndarray, centres_nm: np.ndarray) -> np.ndarray:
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
