"""Fourier optics of the coded aperture: the blur that it makes in space and in the spectrum.

The aperture is a row of bits along the columns and an open slot along the rows, so its PSF is
the outer product of two line spreads.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from krism.errors import InputError
from krism.instrument.design import Design, OpticsDesign, PanelDesign
from krism.instrument.liquid_crystal import PanelResponse
from krism.model.optics import Optics
from krism.model.pupil import Pupil, line_spread

# Sharp edges give tails that fall only as 1/x², so a support is set by the light it leaves out.
LOST_ALONG_ROWS = 0.005
LOST_ALONG_COLUMNS = 0.015
# The PSF's side lobes move with wavelength: coarser steps would interpolate across them.
PSF_STEP = 0.04
# A design made some optics if the cosine between their spectral blurs is above this.
LEAST_LIKENESS = 0.95


def psf_half_shape(design: OpticsDesign, pixel_um: float) -> tuple[int, int]:
    """How far the PSF reaches from its centre, in rows and in columns, at the red end."""
    bits = design.code_bits
    edges = np.count_nonzero(np.diff(bits, prepend=0, append=0))
    # Each edge of a pupil with an open width W sends λf / (2π² W x) of the light beyond ±x.
    reach_um2 = design.max_nm * design.focal_length_mm / (2 * np.pi**2)
    rows_um = 2 * reach_um2 / (1000 * design.aperture_height_mm * LOST_ALONG_ROWS)
    columns_um = edges * reach_um2 / (bits.sum() * design.bit_width_um * LOST_ALONG_COLUMNS)
    return int(np.ceil(rows_um / pixel_um)), int(np.ceil(columns_um / pixel_um))


def separable_psfs(
    design: OpticsDesign, pixel_um: float, wavelengths_nm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each wavelength's spread over rows (n, h) and over columns (n, w), each summing to 1."""
    half_rows, half_columns = psf_half_shape(design, pixel_um)
    lens = (wavelengths_nm, design.focal_length_mm, pixel_um)
    return (
        line_spread([1], 1000 * design.aperture_height_mm, *lens, half_rows),
        line_spread(design.code_bits, design.bit_width_um, *lens, half_columns),
    )


def rainbow_samples_nm(
    design: OpticsDesign, pixel_um: float, wavelengths_nm: np.ndarray
) -> np.ndarray:
    """(S,) the centres of the pixels that the rainbow of these bands covers."""
    first_nm, last_nm = _band_edges_nm(wavelengths_nm)[[0, -1]]
    pixel_nm = pixel_um / design.dispersion_um_per_nm
    aperture_px = len(design.aperture_code) * design.bit_width_um / pixel_um
    count = int(np.ceil((last_nm - first_nm) / pixel_nm + aperture_px))
    return (first_nm + last_nm) / 2 + (np.arange(count) - (count - 1) / 2) * pixel_nm


def spectral_blur(
    bits: ArrayLike, bit_nm: float, wavelengths_nm: np.ndarray, samples_nm: np.ndarray
) -> np.ndarray:
    """(S, B): the share of each band's light that falls on each sample of the rainbow plane.

    A band's light is even over its width. Each wavelength draws the aperture centred on itself,
    with the first bit towards the blue. `bits` are intensity transmissions.
    """
    bits = np.asarray(bits, dtype=float)
    band_edges_nm = _band_edges_nm(wavelengths_nm)
    offsets_nm = _band_edges_nm(samples_nm)[:, None] - band_edges_nm
    # The aperture is a sum of steps, and a step integrated over a band and a sample is a parabola.
    twice_integrated = np.zeros_like(offsets_nm)
    for index, jump in enumerate(np.diff(bits, prepend=0, append=0)):
        beyond_nm = np.maximum(offsets_nm - (index - len(bits) / 2) * bit_nm, 0)
        twice_integrated += jump * beyond_nm**2 / 2
    shares = -np.diff(np.diff(twice_integrated, axis=0), axis=1)
    shares /= np.diff(band_edges_nm) * bits.sum() * bit_nm
    return np.where(shares > 1e-8 * shares.max(), shares, 0)


def design_optics(
    design: OpticsDesign,
    pixel_um: float,
    shape: tuple[int, int] | None = None,
    wavelengths_nm: ArrayLike | None = None,
    *,
    panel: PanelDesign | None = None,
) -> Optics:
    """The optics of a design, with a sample for each camera pixel across the rainbow.

    Args:
        design: The lenses, the grating and the aperture.
        pixel_um: The width of the camera's pixels.
        shape: The (rows, columns) of a cube, if not the design's own.
        wavelengths_nm: (B,) the centres of its bands, if not the design's own.
        panel: A panel whose colour the optics should have, if its design gives it any.

    Returns:
        Optics with a flat spectral response under a white panel.

    Example:
        >>> design_optics(OpticsDesign(), 15.0, (64, 64), range(400, 701, 10))
        <Optics 64x64x31, 400-700 nm, 834 samples, 15 PSFs>
    """
    shape = shape or (design.rows, design.columns)
    bands_nm = np.asarray(
        design.wavelengths_nm if wavelengths_nm is None else wavelengths_nm, float
    )
    count = 1 + int(np.ceil(np.log(bands_nm[-1] / bands_nm[0]) / PSF_STEP))
    psf_nm = bands_nm if len(bands_nm) <= count else np.geomspace(bands_nm[0], bands_nm[-1], count)
    down, across = (
        _within_reach(spread, size)
        for spread, size in zip(separable_psfs(design, pixel_um, psf_nm), shape, strict=True)
    )
    samples_nm = rainbow_samples_nm(design, pixel_um, bands_nm)
    bit_nm = design.bit_width_um / design.dispersion_um_per_nm
    response = panel and PanelResponse.nominal(panel, bands_nm)
    return Optics(
        shape=shape,
        wavelengths_nm=bands_nm,
        spectral_blur=spectral_blur(design.code_bits, bit_nm, bands_nm, samples_nm),
        psfs=down[:, :, None] * across[:, None, :],
        psf_nm=psf_nm,
        panel=response.colour(0, response.first_peak_level()) if response else None,
        pupil=design_pupil(design, pixel_um, samples_nm),
    )


def design_pupil(design: OpticsDesign, pixel_um: float, samples_nm: np.ndarray) -> Pupil:
    """The pupil of a design, for pixels of this width and codes at these (S,) wavelengths."""
    return Pupil(
        bits=design.code_bits,
        bit_width_um=design.bit_width_um,
        bit_nm=design.bit_width_um / design.dispersion_um_per_nm,
        height_mm=design.aperture_height_mm,
        focal_length_mm=design.focal_length_mm,
        pixel_um=pixel_um,
        samples_nm=samples_nm,
    )


def with_pupil(optics: Optics, design: object) -> Optics:
    """The optics with the pupil of the `Design` that made them, unless they have their own."""
    if not isinstance(design, Design):
        raise InputError(
            "pattern_diffraction needs the instrument's Design, or optics with a pupil"
        )
    pixel_um = design.camera.pixel_um
    aperture, samples_nm = _registered(design.optics, pixel_um, optics)
    if optics.pupil is not None:
        return optics
    return replace(optics, pupil=design_pupil(aperture, pixel_um, samples_nm))


def _registered(
    design: OpticsDesign, pixel_um: float, optics: Optics
) -> tuple[OpticsDesign, np.ndarray]:
    """The aperture the way round that the spectral blur shows it, and the samples' wavelengths."""
    inner = slice(optics.bands // 8, optics.bands - optics.bands // 8)
    blur, bands_nm = optics.spectral_blur[:, inner], optics.wavelengths_nm[inner]
    blur, samples = blur / np.maximum(blur.sum(axis=0), 1e-300), np.arange(optics.samples)
    bit_nm = design.bit_width_um / design.dispersion_um_per_nm
    designed_nm = rainbow_samples_nm(design, pixel_um, optics.wavelengths_nm)
    candidates = [(design, designed_nm)] if len(designed_nm) == optics.samples else []
    if len(bands_nm) > 1 and np.ptp(samples @ blur) > 0:
        centres_nm = np.polyval(np.polyfit(samples @ blur, bands_nm, 1), samples)
        for code in (design.aperture_code, design.aperture_code[::-1]):
            aperture = design.model_copy(update={"aperture_code": code})
            middle = np.flatnonzero(aperture.code_bits).mean() - (len(code) - 1) / 2
            candidates.append((aperture, centres_nm + middle * bit_nm))
    ideals = [spectral_blur(one.code_bits, bit_nm, bands_nm, nm) for one, nm in candidates]
    likeness = [np.vdot(one, blur) / np.linalg.norm(one) / np.linalg.norm(blur) for one in ideals]
    if not max(likeness, default=0) > LEAST_LIKENESS:
        raise InputError("pattern_diffraction must be the design that made these optics")
    return candidates[np.argmax(likeness)]


def _band_edges_nm(centres_nm: np.ndarray) -> np.ndarray:
    if len(centres_nm) == 1:
        return centres_nm + np.array([-0.5, 0.5])
    padded = np.pad(np.asarray(centres_nm, dtype=float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _within_reach(spread: np.ndarray, size: int) -> np.ndarray:
    """Without the tails that join no two pixels of an image of this size."""
    excess = max(spread.shape[1] // 2 - (size - 1), 0)
    return spread[:, excess : spread.shape[1] - excess]
