"""Light that lands where it was not aimed: the other path's leak, and the scatter of a mask.

Both are terms of the operator. `corrected` takes them out of frames whose scene is not yet known.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
import scipy  # it loads its parts on first use, so that a run need not wait for them to start

from krism.model.blur import SpectralInverse
from krism.model.frames import AIMED, HELD_OUT, SURVEY, Frame
from krism.model.noise import bridged, unknown

if TYPE_CHECKING:
    from krism.model.optics import Optics

# The share of the predicted scatter by which the prediction may be wrong. Faint components are
# differences of nearly equal spectra, and such an error would otherwise be all that they hold.
SCATTER_DOUBT = 0.3
# Frames that show less than this share of the predicted scatter are taken to have none.
LEAST_SCATTER = 0.4
_SCATTER_COLOURS = 3
_SAMPLED_ROWS = 64
_ITERATIONS = 4
# No calibration predicts a sample better than this share of the spectrum's mean.
_MODEL_ERROR = 0.002
# How far, and over what span, a pixel's spectrum is expected to stray from a level one.
_COLOUR_SPREAD, _COLOUR_SPAN_NM = 1.0, 100.0
_RIDGE = 1e-4
_SAMPLED_PIXELS = 10_000
# The first frames of a product have the broadest patterns, and tell enough for so faint a light.
_MOST_SOURCES = 16
_NO_SOURCES = (HELD_OUT, SURVEY, AIMED)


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

    def __init__(self, optics: Optics) -> None:
        assert optics.scatter is not None
        self._panel, self._gain = optics.panel, optics.scatter.mask_gain
        self._bands = np.linspace(0, optics.bands - 1, _SCATTER_COLOURS).round().astype(int)
        nm, samples_nm = optics.wavelengths_nm[self._bands], optics.scatter.samples_nm
        self._shares = np.array([np.interp(samples_nm, nm, one) for one in np.eye(len(nm))])
        self._length, columns = 4 * optics.samples, optics.shape[1]
        lags = np.outer(nm * optics.scatter.lag_px_per_nm, np.fft.rfftfreq(self._length))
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
        return amplitudes.reshape(-1, *values.shape) * np.sqrt(self._gain[rows])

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


def corrected(
    frames: Sequence[Frame],
    optics: Optics,
    others: Sequence[Frame] = (),
    spared: Sequence[str] = (),
) -> list[Frame]:
    """A run's frames, less the other path's leak and the masks' scatter.

    Each is predicted from what the frames themselves show of the scene. A spectrum needs an image
    for that, and stays as it is without one. A frame that is `corrected` already is not changed.

    Args:
        frames: The frames.
        optics: The instrument.
        others: Further frames of the same scene, for a product that `frames` lack.
        spared: The purposes of frames that are to stay as they are.
    """
    frames = list(frames)
    raw = [index for index, f in enumerate(frames) if not (f.corrected or f.purpose in spared)]
    if not raw or (optics.leak is None and optics.scatter is None):
        return frames
    images, spectra = (
        _sources(frames, product) or _sources(others, product) for product in ("image", "spectrum")
    )
    if not images:
        return frames
    taken = [frames[index] for index in raw]
    if optics.leak is not None:
        taken = _without_leak(taken, optics, images[:_MOST_SOURCES], spectra[:_MOST_SOURCES])
    if optics.scatter is not None and optics.scatter.share != 0:
        taken = _without_scatter(taken, optics, images)
    for index, frame in zip(raw, taken, strict=True):
        frames[index] = replace(frame, corrected=True)
    return frames


def scatter_strength(frames: Sequence[Frame], optics: Optics) -> float:
    """The share of the predicted scatter that some raw frames show: near 1, or near 0.

    There are more samples than bands, so part of the scatter is light that no scene could give.

    Args:
        frames: At least one image, and spectra through masks that have detail.
        optics: The instrument, with its `scatter`.
    """
    frames = corrected(frames, replace(optics, scatter=None))
    spectra = _sources(frames, "spectrum")
    return _strength(spectra, _scattered(spectra, optics, _sources(frames, "image")), optics)


def scatter_matrix(optics: Optics, mask: np.ndarray, light: np.ndarray) -> np.ndarray:
    """(S, S) from a sharp spectrum to the one that a mask gives, where `light` is its picture.

    Undoing the scatter of a narrow mask is ill-posed, and fitting through this matrix is not.
    """
    if optics.scatter is None or not optics.scatter.share:
        return np.eye(optics.samples)
    scattering, rows = Scattering(optics), np.flatnonzero(np.sum(mask * light, axis=1) > 0)
    overlaps = scattering.overlaps(scattering.amplitudes(mask, rows), light[None, rows])
    transfer = optics.scatter.share * overlaps / np.maximum(overlaps[..., :1], 1e-300)
    sharp = np.eye(optics.samples)
    return sharp + np.transpose(
        [scattering.added(transfer, scattering.parts(x[None])) for x in sharp]
    )


def _sources(frames: Sequence[Frame], product: str) -> list[Frame]:
    return [
        frame for frame in frames if frame.product == product and frame.purpose not in _NO_SOURCES
    ]


def _without_leak(
    frames: Sequence[Frame], optics: Optics, images: Sequence[Frame], spectra: Sequence[Frame]
) -> list[Frame]:
    """What leaks is one more product of the same scene, so it is a mixture of the known ones."""
    leak = optics.leak
    assert leak is not None
    apart_nm = optics.wavelengths_nm[:, None] - optics.wavelengths_nm
    prior = 1 + _COLOUR_SPREAD**2 * np.exp(-np.abs(apart_nm) / _COLOUR_SPAN_NM)
    seen = np.array([optics.band_weights(image) for image in images])
    colours = _regression(seen @ prior @ seen.T, prior @ seen.T).T
    summed = np.array([leak.image_to_spectrum @ image.values.ravel() for image in images])

    stride = max(int(np.sqrt(np.prod(optics.shape) / _SAMPLED_PIXELS)), 1)
    pictures = np.array([image.values[::stride, ::stride].ravel() for image in images], float)
    blur = optics.spectral_blur * optics.mask_colours[0]
    if spectra:
        pictures /= np.maximum(np.linalg.norm(pictures, axis=1, keepdims=True), 1e-30)
        sums = np.array([one.pattern[::stride, ::stride].ravel() for one in spectra]) @ pictures.T
        rainbows = _regression(sums @ sums.T, sums.T) @ np.array([one.values for one in spectra])
    else:
        rainbows = colours @ blur.T * np.prod(optics.shape) / pictures.shape[1]
    # The leak's colour applies to the bands, which the aperture has mixed.
    bands = SpectralInverse(blur, power=_RIDGE * np.sum(blur**2) / optics.bands)(rainbows)
    mean = leak.into_image.mean()
    rainbows = mean * rainbows + (bands * (leak.into_image - mean)) @ blur.T

    def leaked(frame: Frame) -> np.ndarray:
        if frame.product == "spectrum":
            weights = optics.band_weights(leak.code_of(frame.pattern)) * leak.into_spectrum
            return colours @ weights @ summed
        rainbow = pictures @ leak.mask_of(frame.pattern, stride).ravel() @ rainbows
        return (leak.spectrum_to_image @ rainbow.astype(np.float32)).reshape(optics.shape)

    return [replace(frame, values=frame.values - leaked(frame)) for frame in frames]


def _regression(gram: np.ndarray, across: np.ndarray) -> np.ndarray:
    ridge = _RIDGE * np.diag(gram).mean() + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), across.T).T


def _without_scatter(frames: list[Frame], optics: Optics, images: Sequence[Frame]) -> list[Frame]:
    assert optics.scatter is not None
    spectra = [
        frame
        for frame in frames
        if frame.product == "spectrum" and not unknown(frame.values, frame.variance).all()
    ]
    if not spectra:
        return frames
    if (share := optics.scatter.share) is None:
        tested = spectra[:_MOST_SOURCES]
        if _strength(tested, _scattered(tested, optics, images), optics) < LEAST_SCATTER:
            return frames
    sharpened = {}
    for frame, added in zip(spectra, _scattered(spectra, optics, images), strict=True):
        added = added * (share or 1.0)
        # A stop may cut off what is scattered past the rainbow's ends, but no light is negative.
        values = frame.values - np.minimum(added, np.maximum(frame.values, 0))
        variance = frame.variance + SCATTER_DOUBT**2 * np.mean(added**2)
        sharpened[frame] = replace(frame, values=values, variance=variance)
    return [sharpened.get(frame, frame) for frame in frames]


def _scattered(spectra: Sequence[Frame], optics: Optics, images: Sequence[Frame]) -> np.ndarray:
    """(spectra, S) what scatter added to each, if every band looks like the images' sum."""
    light = np.maximum(reduce(np.add, (image.values for image in images)), 0)
    added = np.zeros((len(spectra), optics.samples))
    if not light.any():
        return added
    # Rows that each stand for an equal share of the light.
    gathered = np.cumsum(light.sum(axis=1, dtype=float))
    rows = np.searchsorted(
        gathered, (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS * gathered[-1]
    )
    light = light[rows] / light[rows].sum(axis=1, keepdims=True)
    scattering = Scattering(optics)
    for frame, one in zip(spectra, added, strict=True):
        overlaps = scattering.overlaps(scattering.amplitudes(frame.pattern, rows), light[None])
        if overlaps[..., 0].min() > 0:
            transfer = np.maximum(overlaps / overlaps[..., :1], 0)
            measured = bridged(frame.values, frame.variance)[0]
            for _ in range(_ITERATIONS):
                one[:] = scattering.added(transfer, scattering.parts((measured - one)[None]))
    return added


def _strength(spectra: Sequence[Frame], added: np.ndarray, optics: Optics) -> float:
    values, variance = np.array([bridged(f.values, f.variance) for f in spectra]).swapaxes(0, 1)
    sizes = np.maximum(np.abs(values).mean(axis=1, keepdims=True), 1e-30)
    deviations = np.sqrt(np.mean(variance / sizes**2, axis=0) + _MODEL_ERROR**2)
    axes = np.linalg.qr(optics.spectral_blur / deviations[:, None], mode="complete")[0]
    found, predicted = (x / sizes / deviations @ axes[:, optics.bands :] for x in (values, added))
    return float(np.vdot(found, predicted) / (np.vdot(predicted, predicted) or np.inf))
