"""A cube against a reference: a spectrometer's spectrum at a point, or another cube whole."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from krism.colourimetry import band_widths_nm
from krism.cube.maps import coordinates, squared_norms
from krism.cube.selection import multiply
from krism.errors import InputError
from krism.files.spectra import SpectrumLike, as_spectrum, band_means
from krism.metrics import decibels, fit_gain, psnr, sam

if TYPE_CHECKING:
    from krism.cube import LowRankCube

_FEWEST_BANDS = 3
_PIXELS_AT_ONCE = 2048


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
        return _summary(self, f"at row {self.row}, column {self.column}")


def compare(
    cube: LowRankCube, reference: SpectrumLike, row: int, column: int, radius_px: int = 0
) -> Comparison:
    measured = cube.spectrum(row, column, radius_px)
    spectrum = as_spectrum(reference, cube.wavelengths_nm)
    first_nm, last_nm = spectrum.wavelengths_nm[[0, -1]]
    shared = (cube.wavelengths_nm >= first_nm) & (cube.wavelengths_nm <= last_nm)
    if shared.sum() < _FEWEST_BANDS:
        raise InputError(
            f"the spectrum covers {first_nm:g}-{last_nm:g} nm and the result "
            f"{cube.wavelengths_nm[0]:g}-{cube.wavelengths_nm[-1]:g} nm; give one that overlaps it"
        )
    centres_nm, measured = cube.wavelengths_nm[shared], measured[shared]
    expected = band_means(spectrum, centres_nm, band_widths_nm(cube.wavelengths_nm)[shared])
    # A negative gain would make an upside-down spectrum look right.
    gain = abs(fit_gain(expected, measured))
    scores = sam(expected, measured), psnr(expected, measured, gain=gain)
    return Comparison(row, column, centres_nm, expected, gain * measured, gain, *scores)


@dataclass(frozen=True, eq=False, repr=False)
class CubeComparison:
    """A cube against a reference cube, on the bands that both cover.

    Attributes:
        cube: The cube on those bands. If the two differ in units, it is multiplied by `gain`.
        reference: The reference on those bands.
        gain: The one factor that would bring the cube closest to the reference.
        psnr_db: The reference's peak over the RMS difference.
        sam_deg: The mean of `angle_deg`.
        rms_difference: Each pixel's RMS difference, (rows, columns), in the reference's units.
        angle_deg: Each pixel's spectral angle, (rows, columns); NaN where the reference is black.
        band_rms_difference: Each band's RMS difference, (bands,).
    """

    cube: LowRankCube
    reference: LowRankCube
    gain: float
    psnr_db: float
    sam_deg: float
    rms_difference: np.ndarray
    angle_deg: np.ndarray
    band_rms_difference: np.ndarray

    @property
    def wavelengths_nm(self) -> np.ndarray:
        """The bands that were compared."""
        return self.cube.wavelengths_nm

    def __repr__(self) -> str:
        return _summary(self, "over all pixels")


def _summary(found: Comparison | CubeComparison, where: str) -> str:
    nm = found.wavelengths_nm
    return (
        f"SAM {found.sam_deg:.2f} deg, PSNR {found.psnr_db:.1f} dB {where} "
        f"({len(nm)} bands, {nm[0]:.4g}-{nm[-1]:.4g} nm, gain {found.gain:.4g})"
    )


def compare_cubes(cube: LowRankCube, reference: LowRankCube) -> CubeComparison:
    size = cube.shape[:2]
    if size != reference.shape[:2]:
        raise InputError(
            f"one cube has {size} pixels and the other {reference.shape[:2]}; crop or bin them "
            "to one size"
        )
    cube, reference = _on_shared_bands(cube, reference)
    basis = np.linalg.qr(np.vstack([cube.spectra, reference.spectra]).T)[0]
    ours, theirs = coordinates(cube, basis), coordinates(reference, basis)
    overlap = np.einsum("kp,kp->p", ours, theirs)
    our_energy, their_energy = squared_norms(ours), squared_norms(theirs)
    if not their_energy.any():
        raise InputError("the reference is all zeros; give one with light")
    gain = float(overlap.sum() / our_energy.sum()) if our_energy.any() else 1.0
    lengths = np.sqrt(our_energy * their_energy)
    cosines = np.divide(overlap, lengths, out=np.zeros_like(overlap), where=lengths > 0)
    angle_deg = np.where(their_energy > 0, np.degrees(np.arccos(cosines.clip(-1, 1))), np.nan)
    if cube.units != reference.units:
        errors = None if cube.error_spectra is None else gain**2 * cube.error_spectra
        cube = replace(cube, singular_values=abs(gain) * cube.singular_values, error_spectra=errors)
        ours *= abs(gain)
    ours -= theirs
    squared = squared_norms(ours) / cube.shape[2]
    in_bands = np.sum(basis * (basis @ (ours @ ours.T)), axis=1) / len(squared)
    return CubeComparison(
        cube,
        reference,
        gain,
        decibels(_peak(reference) ** 2, squared.mean()),
        float(np.nanmean(angle_deg)),
        np.sqrt(squared).reshape(size),
        angle_deg.reshape(size),
        np.sqrt(np.maximum(in_bands, 0)),
    )


def _on_shared_bands(cube: LowRankCube, reference: LowRankCube) -> tuple[LowRankCube, LowRankCube]:
    """Two calibrations of one instrument may place its bands a little differently."""
    ours, theirs = cube.wavelengths_nm, reference.wavelengths_nm
    if np.array_equal(ours, theirs):
        return cube, reference
    reach = band_widths_nm(theirs).min() / 100
    nm = ours[(ours >= theirs.min() - reach) & (ours <= theirs.max() + reach)]
    if len(nm) < 2:
        raise InputError(
            f"one cube covers {ours.min():g}-{ours.max():g} nm and the other {theirs.min():g}-"
            f"{theirs.max():g} nm; give two that overlap"
        )

    def resampled(one: LowRankCube) -> LowRankCube:
        order = np.argsort(one.wavelengths_nm)
        spectra = [np.interp(nm, one.wavelengths_nm[order], s[order]) for s in one.spectra]
        bare = replace(one, error_images=None, error_spectra=None)
        return replace(bare, spectra=np.reshape(spectra, (one.rank, len(nm))), wavelengths_nm=nm)

    return resampled(cube), resampled(reference)


def _peak(cube: LowRankCube) -> float:
    """The largest magnitude. A bound on each pixel's rules out all but a few of them."""
    pixels, weighted = cube.images.reshape(cube.rank, -1), cube.weighted_spectra
    bounds = np.abs(weighted).max(axis=1) @ np.abs(pixels)
    peak = float(np.abs(pixels[:, bounds.argmax()] @ weighted).max())
    left = np.flatnonzero(bounds > peak)
    left = left[np.argsort(-bounds[left])]
    for start in range(0, len(left), _PIXELS_AT_ONCE):
        if bounds[left[start]] <= peak:
            break
        values = multiply(pixels[:, left[start : start + _PIXELS_AT_ONCE]].T, weighted, float)
        peak = max(peak, values.max(), -values.min())
    return peak
