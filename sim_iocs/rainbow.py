"""The rainbow plane, where each wavelength makes its own image of the coded aperture."""

from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse

from krism.instrument.design import Design, Filter
from krism.instrument.geometry import Affine
from sim_iocs.hidden import TrueMaps
from sim_iocs.panel import PixelSums

STEPS_PER_PIXEL = 4
STEPS_PER_LINE = 6
INFRARED_FADE_NM = 70.0
FILTER_PEAK = 0.8
FILTER_BLOCKING = 1e-6

MASK_ROWS = 48
MASK_COLOURS = 4


class FineSpectrum:
    """A grid of wavelengths that resolves a pixel of the panel and the narrowest filter."""

    def __init__(self, design: Design) -> None:
        optics = design.optics
        band_nm = (optics.max_nm - optics.min_nm) / (optics.bands - 1)
        pixel_nm = min(design.panel.pixel_um, design.camera.pixel_um) / optics.dispersion_um_per_nm
        lines_nm = [line.fwhm_nm / STEPS_PER_LINE for line in design.calibration.filters]
        steps = int(np.ceil(band_nm / min([pixel_nm / STEPS_PER_PIXEL, *lines_nm])))
        in_bands = (np.arange(optics.bands * steps) + 0.5) / steps - 0.5
        self.step_nm = band_nm / steps
        self.wavelengths_nm = optics.min_nm + in_bands * band_nm
        # (steps of the grid, bands): spreads each band's light, linearly between band centres.
        self.from_bands = _linear_rows(in_bands, 1 / steps, optics.bands)

    def transmission(self, band_pass: Filter) -> np.ndarray:
        """A Gaussian filter's transmission at each wavelength of the grid."""
        detuning = (self.wavelengths_nm - band_pass.centre_nm) / band_pass.fwhm_nm
        return FILTER_PEAK * (0.5 ** (4 * detuning**2) + FILTER_BLOCKING)


class Rainbow:
    """The rainbow as it falls on one grid of pixels: the panel's, or the camera's."""

    def __init__(
        self, maps: TrueMaps, fine: FineSpectrum, to_pixels: Affine, passed: np.ndarray
    ) -> None:
        """`passed` is the share of the light that reaches each pixel of the grid."""
        self._shape = shape = passed.shape
        first_nm, step_nm = fine.wavelengths_nm[0], fine.step_nm
        pixel_height, pixel_nm = np.linalg.norm(to_pixels.inverse().linear, axis=1)
        self._aperture = _aperture_profile(maps, step_nm, pixel_nm) * pixel_height

        height, nm = (position.ravel() for position in to_pixels.inverse().grid(shape))
        nm, stretch = maps.straightened(height, nm)
        steps = (nm - first_nm) / step_nm + len(self._aperture) // 2
        length = len(fine.wavelengths_nm) + len(self._aperture) - 1
        defocus = maps.errors.rainbow_blur_um / (1000 * maps.design.optics.aperture_height_mm)
        lit = np.clip((0.5 - np.abs(height)) / max(pixel_height, 2.5 * defocus) + 0.5, 0, 1)
        self._lit, self._nm = lit.astype(np.float32), nm.astype(np.float32)
        lit[(steps < 0) | (steps > length - 1)] = 0
        self._pixels = _linear_rows(steps, lit * stretch * passed.ravel(), length)
        self._steps_nm = first_nm + step_nm * (np.arange(length) - len(self._aperture) // 2)
        # With room for the light that a mask scatters past the rainbow's ends.
        self.fft_size = fft.next_fast_len(2 * length, real=True)
        self._transfer = fft.rfft(self._aperture, self.fft_size)

    def draw(self, spectrum: np.ndarray) -> np.ndarray:
        """The light in each pixel, from that at each fine wavelength."""
        return self.draw_transform(fft.rfft(spectrum, self.fft_size))

    def draw_transform(self, transform: np.ndarray) -> np.ndarray:
        """Likewise, from the spectrum's transform over `fft_size` steps."""
        return (self._pixels @ self._profile(transform)).reshape(self._shape)

    def draw_each(self, spectra: np.ndarray) -> np.ndarray:
        """(pixels, n) the light in each pixel, for each of n fine spectra."""
        profiles = self._profile(fft.rfft(spectra, self.fft_size))
        return self._pixels @ np.ascontiguousarray(profiles.T)

    def draw_infrared(self, from_nm: float) -> np.ndarray:
        """The rainbow of a unit of light that starts at a wavelength, and fades beyond it."""
        step_nm, half = self._steps_nm[1] - self._steps_nm[0], len(self._aperture) // 2
        beyond = np.arange(0, 6, step_nm / INFRARED_FADE_NM)
        spectrum = beyond * np.exp(-beyond)
        profile = np.convolve(spectrum / spectrum.sum(), self._aperture)
        places_nm = from_nm + step_nm * (np.arange(len(profile)) - half)
        return (np.interp(self._nm, places_nm, profile, 0, 0) * self._lit).reshape(self._shape)

    @cached_property
    def sums(self) -> PixelSums:
        """Sums a pattern over the rainbow's height, at each step along its length."""
        return PixelSums(self._pixels.T)

    def passed(self, sums: np.ndarray) -> np.ndarray:
        """(n, fine wavelengths) the share of the light that gets through, from sums (n, steps)."""
        transform = fft.rfft(sums.astype(float), self.fft_size) * self._transfer.conj()
        return fft.irfft(transform, self.fft_size)[:, : sums.shape[1] - len(self._aperture) + 1]

    def means_at(self, places_nm: np.ndarray) -> sparse.csr_array:
        """The matrix from `sums` to a pattern's mean over the rainbow's height, at some places."""
        area = self._pixels.sum(axis=0)
        (covered,) = np.nonzero(area > 1e-3 * area.max())
        positions = np.interp(places_nm, self._steps_nm[covered], np.arange(len(covered)))
        means = sparse.diags_array(1 / np.maximum(area, 1e-30)).tocsr()[covered]
        return (_linear_rows(positions, 1.0, len(covered)) @ means).astype(np.float32)

    def _profile(self, transform: np.ndarray) -> np.ndarray:
        profile = fft.irfft(transform * self._transfer, self.fft_size)
        return profile[..., : len(self._steps_nm)].astype(np.float32)


def _aperture_profile(maps: TrueMaps, step_nm: float, pixel_nm: float) -> np.ndarray:
    """The share of one wavelength's light in a column of pixels, by the column's distance."""
    edges_um, passed = maps.errors.aperture_profile(maps.design)
    edges_nm = edges_um / maps.dispersion_um_per_nm
    defocus_nm = maps.errors.rainbow_blur_um / maps.dispersion_um_per_nm
    gathered = np.concatenate([[0], np.cumsum(passed * np.diff(edges_nm))])
    gathered /= gathered[-1]
    reach = int(np.ceil((edges_nm[-1] + pixel_nm + 4 * defocus_nm) / step_nm))
    offsets_nm = np.arange(-reach, reach + 1) * step_nm
    left, right = (
        np.interp(offsets_nm + side * pixel_nm, edges_nm, gathered) for side in (-0.5, 0.5)
    )
    return ndimage.gaussian_filter(right - left, defocus_nm / step_nm, mode="constant")


def _linear_rows(positions: np.ndarray, gain: np.ndarray | float, size: int) -> sparse.csr_array:
    """Interpolates `size` values at the positions, which stop at the ends, and applies a gain."""
    positions = np.clip(positions, 0, size - 1)
    below = np.minimum(positions.astype(np.int32), size - 2)
    upper = gain * (positions - below)
    weights = np.stack([gain - upper, upper], axis=1, dtype=np.float32)
    columns = np.stack([below, below + 1], axis=1)
    starts = np.arange(0, columns.size + 1, 2, dtype=np.int32)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(below), size))
    matrix.eliminate_zeros()
    return matrix


class MaskScatter:
    """A mask in the image plane is a grating, which spreads the rainbow along its length.

    The spread's transfer function at the frequency d/(λf) is the autocorrelation of the mask's
    amplitude at the distance d, weighted by the light that falls there. It is found from a sample
    of the panel's rows at a few wavelengths, and holds for the bands between them.

    Attributes:
        colours_nm: The wavelengths at which the mask's amplitude is needed.
    """

    def __init__(self, fine_nm: np.ndarray, nm_per_cycle: float) -> None:
        """`nm_per_cycle`: the shift by a grating of one cycle a pixel, over its wavelength."""
        self.colours_nm = np.linspace(fine_nm[0], fine_nm[-1], MASK_COLOURS)
        self._shares = np.array(
            [np.interp(fine_nm, self.colours_nm, one) for one in np.eye(MASK_COLOURS)]
        )
        self._shift_steps = nm_per_cycle * self.colours_nm / (fine_nm[1] - fine_nm[0])

    @staticmethod
    def sample_rows(light_by_row: np.ndarray) -> np.ndarray:
        """Rows that each stand for an equal share of the light, at uneven steps."""
        gathered = np.cumsum(light_by_row, dtype=float)
        shares = (np.arange(MASK_ROWS) + np.random.default_rng(0).random(MASK_ROWS)) / MASK_ROWS
        return np.searchsorted(gathered, shares * gathered[-1])

    @staticmethod
    def coherence(amplitude: np.ndarray, light: np.ndarray) -> np.ndarray:
        """(colours, distances), of a mask (colours, rows, columns) under light (rows, columns)."""
        reach = amplitude.shape[-1] // 4
        size = fft.next_fast_len(amplitude.shape[-1] + 2 * reach)
        after = size - amplitude.shape[-1] - reach
        mask = np.pad(amplitude, ((0, 0), (0, 0), (reach, after)), "edge")
        lit = mask * np.pad(light, ((0, 0), (reach, after)))
        power = (fft.fft(mask) * fft.fft(lit).conj()).real.sum(axis=1)
        correlation = fft.ifft(power)[:, : reach + 1]
        total = correlation[:, :1].real
        return np.divide(correlation, total, out=np.ones_like(correlation), where=total > 0)

    def spread(self, spectrum: np.ndarray, coherence: np.ndarray, size: int) -> np.ndarray:
        """The transform, over `size` steps, of a fine spectrum once it is scattered."""
        transfers = [
            np.interp(fft.rfftfreq(size) * steps, np.arange(len(one)), one.conj())
            for steps, one in zip(self._shift_steps, coherence, strict=True)
        ]
        return np.sum(fft.rfft(self._shares * spectrum, size) * transfers, axis=0)
