"""A result's spectrum at a point, against a spectrometer's."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krism.colourimetry import band_widths_nm
from krism.cube.factors import Factors
from krism.errors import InputError
from krism.files.source import PathLike
from krism.files.spectra import Spectrum, read_spectrum
from krism.metrics import fit_gain, psnr, sam

SpectrumLike = np.ndarray | Sequence[float] | Spectrum | PathLike

_FEWEST_BANDS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two spectra on the bands that both cover, in the spectrometer's units.

    Attributes:
        row: The point's row.
        column: The point's column.
        wavelengths_nm: The bands that were compared.
        reference: The spectrometer's spectrum on them.
        measured: The cube's spectrum, times `gain`.
        gain: The factor between the two's units, fitted by least squares.
        sam_deg: The angle between the two spectra.
        psnr_db: The reference's peak over the RMS difference.
    """

    row: int
    column: int
    wavelengths_nm: np.ndarray
    reference: np.ndarray
    measured: np.ndarray
    gain: float
    sam_deg: float
    psnr_db: float

    def __repr__(self) -> str:
        first_nm, last_nm = self.wavelengths_nm[[0, -1]]
        return (
            f"SAM {self.sam_deg:.2f} deg, PSNR {self.psnr_db:.1f} dB at row {self.row}, column "
            f"{self.column} ({len(self.wavelengths_nm)} bands, {first_nm:.4g}-{last_nm:.4g} nm, "
            f"gain {self.gain:.4g})"
        )


def compare(
    cube: Factors, reference: SpectrumLike | Factors, row: int, column: int, radius_px: int = 0
) -> Comparison:
    measured = cube.spectrum(row, column, radius_px)
    if isinstance(reference, Factors):
        order = np.argsort(reference.wavelengths_nm)
        values = reference.spectrum(row, column, radius_px)
        spectrum = Spectrum(reference.wavelengths_nm[order], values[order])
    else:
        spectrum = _spectrum(cube, reference)
    first_nm, last_nm = spectrum.wavelengths_nm[[0, -1]]
    shared = (cube.wavelengths_nm >= first_nm) & (cube.wavelengths_nm <= last_nm)
    if shared.sum() < _FEWEST_BANDS:
        raise InputError(
            f"the spectrum covers {first_nm:g}-{last_nm:g} nm and the result "
            f"{cube.wavelengths_nm[0]:g}-{cube.wavelengths_nm[-1]:g} nm; give one that overlaps it"
        )
    centres_nm, measured = cube.wavelengths_nm[shared], measured[shared]
    expected = _band_means(spectrum, centres_nm, band_widths_nm(cube.wavelengths_nm)[shared])
    # A negative gain would make an upside-down spectrum look right.
    gain = abs(fit_gain(expected, measured))
    return Comparison(
        row,
        column,
        centres_nm,
        expected,
        gain * measured,
        gain,
        sam_deg=sam(expected, measured),
        psnr_db=psnr(expected, measured, gain=gain),
    )


def on_bands(cube: Factors, given: SpectrumLike) -> np.ndarray:
    """A spectrum as one value for each of a cube's bands."""
    spectrum, nm = _spectrum(cube, given), cube.wavelengths_nm
    if np.array_equal(spectrum.wavelengths_nm, nm):
        return spectrum.values
    (first_nm, last_nm), widths_nm = spectrum.wavelengths_nm[[0, -1]], band_widths_nm(nm)
    if (nm + widths_nm / 2 < first_nm).any() or (nm - widths_nm / 2 > last_nm).any():
        raise InputError(
            f"the spectrum covers {first_nm:g}-{last_nm:g} nm and the cube {nm.min():g}-"
            f"{nm.max():g} nm; crop the cube with wavelengths_nm=({first_nm:g}, {last_nm:g})"
        )
    return _band_means(spectrum, nm, widths_nm)


def _spectrum(cube: Factors, given: SpectrumLike) -> Spectrum:
    if isinstance(given, Spectrum):
        return given
    if isinstance(given, str | os.PathLike):
        return read_spectrum(given)
    values = np.asarray(given, dtype=float)
    if values.shape != cube.shape[2:] or not np.isfinite(values).all():
        raise InputError(
            f"a spectrum must be {cube.shape[2]} finite numbers, one for each band, or a file; "
            f"this has the shape {values.shape}"
        )
    return Spectrum(cube.wavelengths_nm, values)


def _band_means(spectrum: Spectrum, centres_nm: np.ndarray, widths_nm: np.ndarray) -> np.ndarray:
    """The mean over each band where the spectrum is finer, so that no narrow line is missed."""
    nm, values = spectrum.wavelengths_nm, spectrum.values
    resampled = np.interp(centres_nm, nm, values)
    for band, (centre_nm, width_nm) in enumerate(zip(centres_nm, widths_nm, strict=True)):
        low_nm, high_nm = np.clip(
            [centre_nm - width_nm / 2, centre_nm + width_nm / 2], *nm[[0, -1]]
        )
        inside = nm[(nm > low_nm) & (nm < high_nm)]
        if len(inside) > 1:
            knots_nm = np.concatenate([[low_nm], inside, [high_nm]])
            area = np.trapezoid(np.interp(knots_nm, nm, values), knots_nm)
            resampled[band] = area / (high_nm - low_nm)
    return resampled
