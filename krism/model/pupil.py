"""The coded aperture as the pupil of the image's path, and the line spread that a pupil gives."""

from dataclasses import dataclass

import numpy as np
import scipy  # it loads scipy.fft on first use, so that a run need not wait for that to start
from numpy.typing import ArrayLike

CELLS_PER_BIT = 8
_MOST_DEFOCUS_PX = 4
_MOST_RAD_A_CELL = 0.05


@dataclass(frozen=True, eq=False)
class Pupil:
    """The aperture's geometry, from which follows how a code diffracts.

    The rainbow plane holds an image of the aperture for each wavelength, so a code shades each
    wavelength's pupil in its own way, and so changes its PSF along the rows' length.

    Attributes:
        bits: (n,) 1 for an open bit and 0 for an opaque one, from the blue side to the red.
        bit_width_um: The width of a bit.
        bit_nm: The span of wavelengths that a bit's image covers in the rainbow.
        height_mm: The length of the aperture's bars.
        focal_length_mm: That of the lens behind the aperture.
        pixel_um: The width of a pixel of the image.
        samples_nm: (S,) the wavelength whose image of the aperture is centred on each sample.
        edge_nm: The width over which the panel goes from one sample of a code to the next, if
            that is less than a sample's own.
        opaque_share: The intensity that an opaque bit passes, as a printed mask's does.
        focus_um: (B,) each band's defocus. By default it is fitted to the PSFs.
        shift_px: (B,) how far each band's PSF lies towards higher columns, if the image slides.
    """

    bits: np.ndarray
    bit_width_um: float
    bit_nm: float
    height_mm: float
    focal_length_mm: float
    pixel_um: float
    samples_nm: np.ndarray
    edge_nm: float = np.inf
    opaque_share: float = 0.0
    focus_um: np.ndarray | None = None
    shift_px: np.ndarray | None = None

    def under(self, code: np.ndarray, wavelengths_nm: np.ndarray) -> np.ndarray:
        """A code (S,) at each cell of each wavelength's pupil, (wavelengths, cells)."""
        cells = len(self.bits) * CELLS_PER_BIT
        offsets_nm = (np.arange(cells) - (cells - 1) / 2) * self.bit_nm / CELLS_PER_BIT
        places_nm, steps_nm = self.samples_nm, np.diff(self.samples_nm)
        if self.edge_nm < steps_nm.min(initial=np.inf):
            edges_nm = (places_nm[:-1] + steps_nm / 2)[:, None]
            places_nm = (edges_nm + np.array([-0.5, 0.5]) * self.edge_nm).ravel()
            code = np.repeat(code, 2)[1:-1]
        return np.interp(wavelengths_nm[:, None] + offsets_nm, places_nm, code)

    def tilt(self, wavelengths_nm: np.ndarray) -> np.ndarray | float:
        """(B, cells) the phase that moves the spreads of the bands (B,) by `shift_px`, or 1."""
        if self.shift_px is None:
            return 1.0
        across_um = np.arange(len(self.bits) * CELLS_PER_BIT) * self.bit_width_um / CELLS_PER_BIT
        turns_per_um = self.shift_px * self.pixel_um / (wavelengths_nm * self.focal_length_mm)
        return np.exp(2j * np.pi * np.outer(turns_per_um, across_um)).astype(np.complex64)

    def spreads(
        self,
        wavelengths_nm: np.ndarray,
        half_width_px: int,
        defocus_um: np.ndarray | float = 0.0,
        shading: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """Line spreads about the centroid of the clear aperture, where calibration centres a PSF.

        Args:
            wavelengths_nm: (n,) the wavelengths.
            half_width_px: How far each spread reaches from its middle.
            defocus_um: The distance from the focus to the sensor: one, or (n,).
            shading: (n, cells) the complex amplitude that the panel passes at each cell.

        Returns:
            (n, 2 × half_width_px + 1), each row summing to 1.
        """
        amplitude = np.maximum(self.bits, np.sqrt(self.opaque_share))
        return line_spread(
            np.repeat(amplitude, CELLS_PER_BIT).astype(np.float32) * shading,
            self.bit_width_um / CELLS_PER_BIT,
            wavelengths_nm,
            self.focal_length_mm,
            self.pixel_um,
            half_width_px,
            defocus_um=defocus_um,
            axis_um=(np.flatnonzero(self.bits).mean() + 0.5) * self.bit_width_um,
        )

    def defocus_um(self, wavelengths_nm: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """The defocus (n,) that best explains each of the line spreads (n, w), with w odd."""
        step_um = self.pixel_um * self.focal_length_mm / self.height_mm
        tried_um = step_um * np.arange(-_MOST_DEFOCUS_PX, _MOST_DEFOCUS_PX + 0.1, 0.5)
        # The core of a spread tells its defocus, and costs far less than its tails.
        middle = spreads.shape[1] // 2
        half = min(middle, 16)
        cores = spreads[:, middle - half : middle + half + 1]
        cores = cores / cores.sum(axis=1, keepdims=True)
        ideal = np.array([self.spreads(wavelengths_nm, half, um) for um in tried_um])
        misfits = np.sum((ideal - cores) ** 2, axis=2)
        best = np.clip(misfits.argmin(axis=0), 1, len(tried_um) - 2)
        below, at, above = np.take_along_axis(misfits, best + np.array([[-1], [0], [1]]), axis=0)
        beyond = (below - above) / np.maximum(2 * (below - 2 * at + above), 1e-30)
        return tried_um[best] + np.clip(beyond, -1, 1) * (tried_um[1] - tried_um[0])


def line_spread(
    bits: ArrayLike,
    bit_width_um: float,
    wavelength_nm: ArrayLike,
    focal_length_mm: float,
    pixel_um: float,
    half_width_px: int,
    *,
    defocus_um: np.ndarray | float = 0.0,
    axis_um: float | None = None,
) -> np.ndarray:
    """The share of a point's light in each of 2 × half_width_px + 1 pixels. It sums to 1.

    Args:
        bits: The pupil's amplitude in each cell, (cells,) or (wavelengths, cells). It may be
            complex: a phase that rises from cell to cell moves the light to higher pixels.
        bit_width_um: The width of a cell.
        wavelength_nm: One wavelength, or several for a row each.
        focal_length_mm: That of the lens behind the pupil.
        pixel_um: The width of a pixel.
        half_width_px: How far the result reaches on each side of its middle pixel.
        defocus_um: The distance along the axis from the focus to the sensor.
        axis_um: From the pupil's edge to the ray that meets the middle pixel. By default it is
            half the pupil's width.

    Returns:
        The shares, (pixels,) for one wavelength and (wavelengths, pixels) for several.
    """
    scale_um2 = np.atleast_1d(wavelength_nm).astype(float)[:, None] * focal_length_mm
    pupil, cell_um = np.atleast_2d(np.asarray(bits)), bit_width_um
    if np.any(defocus_um):
        width_um = pupil.shape[1] * cell_um
        curvature = np.pi * np.reshape(defocus_um, (-1, 1)) / (scale_um2 * 1000 * focal_length_mm)
        # A cell has one phase, so it is split until the wavefront hardly tilts across it.
        parts = int(np.ceil(np.abs(curvature).max() * width_um * cell_um / _MOST_RAD_A_CELL))
        pupil, cell_um = np.repeat(pupil, parts, axis=1), cell_um / parts
        across_um = (np.arange(pupil.shape[1]) + 0.5) * cell_um
        from_axis_um = across_um - (width_um / 2 if axis_um is None else axis_um)
        phase = curvature.astype(np.float32) * (from_axis_um**2).astype(np.float32)
        pupil = pupil * (np.cos(phase) + 1j * np.sin(phase))

    # The transfer function is the pupil's autocorrelation, which is linear between whole cells.
    cells = pupil.shape[1]
    field = scipy.fft.fft(pupil, 2 * scipy.fft.next_fast_len(cells + 1))
    by_lag = scipy.fft.rfft(field.real**2 + field.imag**2)[:, : cells + 2]
    by_lag[:, cells:] = 0
    period_px = scipy.fft.next_fast_len(6 * half_width_px + 64)
    lag_step = scale_um2 / (period_px * pixel_um * cell_um)
    frequencies = np.arange(int(cells / lag_step.min()) + 1)
    precision = by_lag.real.dtype
    lags = np.minimum(frequencies.astype(precision) * lag_step.astype(precision), cells)
    whole = np.floor(lags)
    below = whole.astype(np.intp)
    below += (cells + 2) * np.arange(len(by_lag))[:, None]
    transfer = np.diff(by_lag.ravel()).take(below, mode="clip")
    transfer *= lags - whole
    transfer += by_lag.take(below, mode="clip")
    transfer *= np.where(frequencies, np.sinc(frequencies / period_px), 0.5).astype(precision)

    # Sampling at the pixels folds the frequencies. Those below zero are these, conjugated.
    folded = transfer[:, :period_px]
    for start in range(period_px, len(frequencies), period_px):
        alias = transfer[:, start : start + period_px]
        folded[:, : alias.shape[1]] += alias
    spread = scipy.fft.ifft(folded, period_px).real[:, np.arange(-half_width_px, half_width_px + 1)]
    spread = np.maximum(spread, 0)
    spread[~spread.any(axis=1), half_width_px] = 1  # a closed pupil passes no light to spread
    spread /= spread.sum(axis=1, keepdims=True)
    return spread if np.ndim(wavelength_nm) else spread[0]
