"""Diffraction by the coded aperture, whose image in the rainbow plane the panel can shade."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from krism.diffraction import psf_half_shape
from krism.instrument.design import Design
from sim_iocs.hidden import HiddenErrors

CELLS_PER_BIT = 8
SLOT_CELLS = 256


@dataclass(frozen=True, eq=False)
class LineSpreads:
    """The aperture is a product of two profiles, so its PSF is one too. Each is (bands, taps)."""

    down: np.ndarray
    across: np.ndarray


class Pupil:
    """The aperture as each wavelength meets it, with the bench's defocus.

    Args:
        design: The instrument.
        errors: The bench's hidden errors.
        wavelengths_nm: (bands,) the wavelengths.
        reach_px: The rows and columns out to which an uncut PSF is needed. With None it is cut
            where it leaves out 2% of the light, and scaled back to a sum of 1.

    Attributes:
        cells_nm: (bands, cells) where each cell of the aperture lies in the rainbow plane.
    """

    def __init__(
        self,
        design: Design,
        errors: HiddenErrors,
        wavelengths_nm: np.ndarray,
        reach_px: tuple[int, int] | None = None,
    ) -> None:
        optics, pixel_um = errors.optics(design), design.camera.pixel_um
        scale_um2 = wavelengths_nm[:, None] * optics.focal_length_mm
        defocus_um = errors.focus_um(design, wavelengths_nm)[:, None]
        curvature = np.pi * defocus_um / (scale_um2 * 1000 * optics.focal_length_mm)
        # A grating that is not quite in the image plane tilts each wavelength's wavefront.
        tilt = 2 * np.pi * pixel_um * errors.slide_px(design, wavelengths_nm)[:, None] / scale_um2

        def axis(index: int, open_share: np.ndarray, width_um: float) -> _Axis:
            cell_um = width_um / len(open_share)
            place_um = cell_um * np.arange(len(open_share))
            # About the centroid of the open bits, so that defocus does not shift the image.
            place_um -= np.average(place_um, weights=open_share)
            amplitude = open_share * np.exp(1j * (curvature * place_um + index * tilt) * place_um)
            cut_px = psf_half_shape(optics, pixel_um)[index]
            cells_per_cycle = scale_um2[:, 0] / (pixel_um * cell_um)
            return _Axis(amplitude, cells_per_cycle, cut_px, reach_px[index] if reach_px else None)

        cells = CELLS_PER_BIT * len(optics.code_bits)
        width_um = len(optics.code_bits) * optics.bit_width_um
        edges_um = np.linspace(-width_um / 2, width_um / 2, cells + 1)
        places_um, passed = errors.aperture_profile(design)
        gathered = np.concatenate([[0], np.cumsum(np.diff(places_um) * np.sqrt(passed))])
        open_share = np.diff(np.interp(edges_um, places_um, gathered)) / (width_um / cells)
        self._down = axis(0, np.ones(SLOT_CELLS), 1000 * optics.aperture_height_mm).spread()
        self._across = axis(1, open_share, width_um)
        centres_nm = (edges_um[1:] + edges_um[:-1]) / 2 / optics.dispersion_um_per_nm
        self.cells_nm = wavelengths_nm[:, None] + centres_nm

    @cached_property
    def spreads(self) -> LineSpreads:
        """The PSF of the unshaded aperture."""
        return LineSpreads(self._down, self._across.spread())

    def shaded(self, amplitude: np.ndarray) -> np.ndarray:
        """(bands, taps) the spread across, under a complex amplitude (bands, cells)."""
        return self._across.spread(amplitude)


class _Axis:
    """A row of cells. Its transfer function is its autocorrelation, linear between whole cells."""

    def __init__(
        self, amplitude: np.ndarray, cells_per_cycle: np.ndarray, cut_px: int, reach_px: int | None
    ) -> None:
        self._amplitude = amplitude.astype(np.complex64)
        self._cut, self._half = reach_px is None, cut_px if reach_px is None else reach_px
        self._period = fft.next_fast_len(max(6 * cut_px + 64, 5 * self._half // 2), real=True)
        bands, cells = amplitude.shape
        self._lags = fft.next_fast_len(2 * cells)

        # Pixels average the light, and fold the frequencies above their own onto lower ones.
        folds = int(np.ceil(cells / cells_per_cycle.min()))
        cycles = fft.rfftfreq(self._period)[:, None] + np.arange(-folds, folds + 1)
        band, frequency, fold = np.nonzero(np.abs(cycles) < cells / cells_per_cycle[:, None, None])
        lag = -cycles[frequency, fold] * cells_per_cycle[band]
        below = np.floor(lag).astype(int)
        weights = np.sinc(cycles)[frequency, fold] * np.stack([1 - (lag - below), lag - below])
        rows = np.tile(band * len(cycles) + frequency, 2).astype(np.int32)
        columns = (band * self._lags + np.stack([below, below + 1]) % self._lags).astype(np.int32)
        self._to_transfer = sparse.csr_array(
            (weights.ravel().astype(np.float32), (rows, columns.ravel())),
            shape=(bands * len(cycles), bands * self._lags),
        )

    def spread(self, shading: np.ndarray | float = 1.0) -> np.ndarray:
        """(bands, taps) the share of a point's light in each pixel."""
        waves = fft.fft((self._amplitude * shading).astype(np.complex64), self._lags)
        correlation = fft.ifft(waves.real**2 + waves.imag**2).ravel()
        transfer = self._to_transfer @ correlation.real + 1j * (
            self._to_transfer @ correlation.imag
        )
        whole = fft.irfft(transfer.reshape(len(waves), -1), self._period)
        spread = np.hstack([whole[:, self._period - self._half :], whole[:, : self._half + 1]])
        total = (spread if self._cut else whole).sum(axis=1, keepdims=True)
        return spread / np.maximum(total, 1e-30)
