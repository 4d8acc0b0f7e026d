"""Light that lands where it was not aimed: the other path's leak, and the scatter of a mask."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # it loads its parts on first use, so that a run need not wait for them to start

from krism.model.panel_colour import PanelColour

_SCATTER_COLOURS = 3


@dataclass(frozen=True, eq=False)
class Strips:
    """Where the rainbow's samples lie over the image's pixels, on the panel or on the camera.

    Attributes:
        samples: (rows, columns) the sample at each pixel, with its fraction.
        beyond_px: (rows, columns) how far each pixel lies above or below the rainbow.
        area_px: The number of pixels in one sample of the rainbow.
    """

    samples: np.ndarray
    beyond_px: np.ndarray
    area_px: float

    def sums(self, count: int, margin_px: float = 0.0) -> scipy.sparse.csc_array:
        """(count, pixels) sums a picture into samples, over the rainbow's height and a margin."""
        below = np.floor(self.samples.reshape(-1, 1)) + np.array([0, 1], np.float32)
        weights = 1 - np.abs(self.samples.reshape(-1, 1) - below)
        weights *= np.clip(margin_px + 0.5 - self.beyond_px, 0, 1).reshape(-1, 1)
        weights[(below < 0) | (below >= count)] = 0
        places = np.clip(below, 0, count - 1).astype(np.int32).ravel()
        starts = np.arange(0, len(places) + 1, 2, dtype=np.int32)
        return scipy.sparse.csc_array((weights.ravel(), places, starts), (count, len(below)))


@dataclass(frozen=True, eq=False)
class Leak:
    """The rotators never shut a path, and the panel's levels act on both paths at once.

    So an image holds a faint rainbow, taken with the code as its mask, and a spectrum's frame holds
    a faint image, taken with the mask as its code.

    Attributes:
        into_image: (B,) that rainbow, as a share of what the spectrum's path would give.
        into_spectrum: (B,) likewise, that image.
        samples: S, the length of a code.
        on_panel: Where the rainbow lies over the image on the panel.
        on_camera: Where it does on the camera.
        margin_px: How far beyond the rainbow's height a spectrum's frame is summed.
        pixel_gain: (rows, columns) the counts for an image's value, over those for a spectrum's.
        mask_gain: (rows, columns) a mask's value over the panel's own.
        black: The value that the panel shows outside a pattern.
    """

    into_image: np.ndarray
    into_spectrum: np.ndarray
    samples: int
    on_panel: Strips
    on_camera: Strips
    margin_px: float
    pixel_gain: np.ndarray
    mask_gain: np.ndarray
    black: float = 0.0

    def mask_of(self, code: np.ndarray, stride: int = 1) -> np.ndarray:
        """The mask that a code's levels show, at every `stride`-th row and column."""
        places, gain = self.on_panel.samples[::stride, ::stride], self.mask_gain[::stride, ::stride]
        return gain * np.interp(places, np.arange(self.samples), code, self.black, self.black)

    def code_of(self, mask: np.ndarray) -> np.ndarray:
        """The code that a mask's levels show."""
        above_black = (mask / self.mask_gain - self.black).astype(np.float32).ravel()
        return np.clip(self.black + self._panel_sums @ above_black / self.on_panel.area_px, 0, 1)

    @cached_property
    def image_to_spectrum(self) -> scipy.sparse.sparray:
        """(S, pixels) the values that an image on the camera adds to a spectrum."""
        gains = scipy.sparse.diags_array(self.pixel_gain.ravel())
        return self.on_camera.sums(self.samples, self.margin_px) @ gains

    @cached_property
    def spectrum_to_image(self) -> scipy.sparse.sparray:
        """(pixels, S) the values that a rainbow on the camera adds to an image."""
        gains = scipy.sparse.diags_array(1 / (self.pixel_gain.ravel() * self.on_camera.area_px))
        return gains @ self.on_camera.sums(self.samples).T

    @cached_property
    def _panel_sums(self) -> scipy.sparse.sparray:
        return self.on_panel.sums(self.samples)


@dataclass(frozen=True, eq=False)
class Scatter:
    """A mask is a grating: its edges and its detail scatter the rainbow along its length.

    The scatter's transfer function, at the frequency d / (λF), is the autocorrelation of the mask's
    amplitude at the distance d, weighted by the light that falls there.

    Attributes:
        samples_nm: (S,) the wavelength of each sample.
        lag_px_per_nm: d / λ, in pixels of a mask, at a frequency of one cycle a sample.
        mask_gain: (rows, columns) a mask's value over the panel's own.
        share: How much of that scatter the bench has: 1, or 0 on a simulated one without it. With
            None nobody has found out. The operator then leaves it out, and a run's frames decide.
    """

    samples_nm: np.ndarray
    lag_px_per_nm: float
    mask_gain: np.ndarray
    share: float | None = 1.0


class Scattering:
    """`Scatter` at work: it is found at a few wavelengths, and holds for those between them."""

    def __init__(
        self, scatter: Scatter, panel: PanelColour | None, wavelengths_nm: np.ndarray
    ) -> None:
        self._panel, self._gain = panel, scatter.mask_gain
        self._bands = np.linspace(0, len(wavelengths_nm) - 1, _SCATTER_COLOURS).round().astype(int)
        nm = wavelengths_nm[self._bands]
        self._shares = np.array([np.interp(scatter.samples_nm, nm, one) for one in np.eye(len(nm))])
        self._length, columns = 4 * len(scatter.samples_nm), self._gain.shape[1]
        lags = np.outer(nm * scatter.lag_px_per_nm, np.fft.rfftfreq(self._length))
        reach = min(int(lags.max()) + 2, columns)
        self._size = scipy.fft.next_fast_len(columns + reach)
        turns = np.outer(np.arange(self._size), np.arange(reach)) / self._size
        self._to_lags = np.cos(2 * np.pi * turns) / self._size
        self._to_frequencies = np.maximum(1 - np.abs(lags[:, None] - np.arange(reach)[:, None]), 0)

    def amplitudes(self, mask: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(colours, rows, columns) what a mask passes. The panel is black beyond the field."""
        values = np.maximum(mask[rows] / self._gain[rows], 0)
        if self._panel is None:
            amplitudes = np.sqrt(values)[None].repeat(len(self._bands), axis=0)
        else:
            amplitudes = self._panel.amplitude(values.ravel(), self._bands)
        return amplitudes.reshape(len(self._bands), *values.shape) * np.sqrt(self._gain[rows])

    def overlaps(self, amplitudes: np.ndarray, lights: np.ndarray) -> np.ndarray:
        """(K, colours, frequencies) the transfer under each of K pictures, times what passes."""
        amplitudes = amplitudes.astype(np.result_type(lights, np.complex64))
        whole = scipy.fft.fft(amplitudes, self._size).conj()
        powers = [
            (scipy.fft.fft(amplitudes * light, self._size) * whole).real.sum(axis=1)
            for light in lights
        ]
        return np.einsum("kcd,cdf->kcf", powers @ self._to_lags, self._to_frequencies)

    def overlaps_adjoint(self, amplitudes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(K, rows, columns) the transpose of `overlaps`, for (K, colours, frequencies) weights."""
        powers = np.einsum("kcf,cdf->kcd", weights, self._to_frequencies) @ self._to_lags.T
        whole = scipy.fft.fft(amplitudes.astype(complex), self._size) * self._size
        near = (
            scipy.fft.ifft(whole * power[:, None])[..., : amplitudes.shape[2]] for power in powers
        )
        return np.array([(one * amplitudes.conj()).real.sum(axis=0) for one in near])

    def parts(self, rainbows: np.ndarray) -> np.ndarray:
        """(K, colours, frequencies) the transform of each colour's part of (K, S) rainbows."""
        return np.fft.rfft(self._shares * rainbows[:, None], self._length)

    def added(self, overlaps: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """(S,) what scatter adds to the spectrum of K pictures, given those of each."""
        moved = np.sum((overlaps - overlaps[..., :1]) * parts, axis=(0, 1))
        return np.fft.irfft(moved, self._length)[: self._shares.shape[1]]

    def added_adjoint(self, values: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The transpose of `added`, from (S,) values to weights of the overlaps."""
        weights = (parts * np.fft.rfft(values, self._length).conj()).real / self._length
        weights[..., 1:-1] *= 2  # the half that rfft leaves out
        weights[..., 0] -= weights.sum(axis=-1)
        return weights
