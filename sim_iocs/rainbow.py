"""The rainbow plane, where each wavelength makes its own image of the coded aperture."""

import numpy as np
from scipy import ndimage, sparse

from krism.instrument.design import Design, Filter
from krism.instrument.geometry import Affine
from sim_iocs.maps import TrueMaps

STEPS_PER_PIXEL = 4
STEPS_PER_LINE = 6
FILTER_PEAK = 0.8
FILTER_BLOCKING = 1e-6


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
        detuning = (self.wavelengths_nm - band_pass.centre_nm) / band_pass.fwhm_nm
        return FILTER_PEAK * (0.5 ** (4 * detuning**2) + FILTER_BLOCKING)


class Rainbow:
    """The rainbow as it falls on one grid of pixels: the panel's, or the camera's."""

    def __init__(
        self, maps: TrueMaps, fine: FineSpectrum, to_pixels: Affine, shape: tuple[int, int]
    ) -> None:
        self._shape = shape
        first_nm, step_nm = fine.wavelengths_nm[0], fine.step_nm
        pixel_height, pixel_nm = np.linalg.norm(to_pixels.inverse().linear, axis=1)
        self._aperture = _aperture_profile(maps, step_nm, pixel_nm) * pixel_height

        height, nm = (position.ravel() for position in to_pixels.inverse().grid(shape))
        steps = (nm - first_nm) / step_nm + len(self._aperture) // 2
        length = len(fine.wavelengths_nm) + len(self._aperture) - 1
        defocus = maps.errors.rainbow_blur_um / (1000 * maps.design.optics.aperture_height_mm)
        lit = np.clip((0.5 - np.abs(height)) / max(pixel_height, 2.5 * defocus) + 0.5, 0, 1)
        lit[(steps < 0) | (steps > length - 1)] = 0
        self._pixels = _linear_rows(steps, lit, length)
        self._steps_nm = first_nm + step_nm * (np.arange(length) - len(self._aperture) // 2)

    def draw(self, spectrum: np.ndarray) -> np.ndarray:
        """The light in each pixel, from that at each fine wavelength."""
        profile = np.convolve(spectrum, self._aperture).astype(np.float32)
        return (self._pixels @ profile).reshape(self._shape)

    def passed(self, transmission: np.ndarray) -> np.ndarray:
        """The share of each fine wavelength that gets through pixels of this transmission."""
        profile = (self._pixels.T @ transmission.ravel()).astype(float)
        return np.correlate(profile, self._aperture, "valid")

    def code(self, transmission: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A transmission's mean over the rainbow's height, and the wavelengths where it applies."""
        passed = self._pixels.T @ transmission.ravel()
        area = self._pixels.T @ np.ones(transmission.size, dtype=np.float32)
        covered = area > 1e-3 * area.max()
        return passed[covered] / area[covered], self._steps_nm[covered]


def _aperture_profile(maps: TrueMaps, step_nm: float, pixel_nm: float) -> np.ndarray:
    """The share of one wavelength's light in a column of pixels, by the column's distance."""
    bits = maps.errors.optics(maps.design).code_bits
    bit_nm = maps.design.optics.bit_width_um / maps.dispersion_um_per_nm
    defocus_nm = maps.errors.rainbow_blur_um / maps.dispersion_um_per_nm
    edges_nm = (np.arange(len(bits) + 1) - len(bits) / 2) * bit_nm
    gathered = np.concatenate([[0], np.cumsum(bits)]) / bits.sum()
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
