"""Diffraction by the mask: its edges and detail scatter the rainbow along its length.

The scatter's transfer function, at the frequency d / (λF), is the autocorrelation of the mask's
amplitude at the distance d, weighted by the light that falls there. Both are known once a run has
an image, so each spectrum can be given back its sharpness.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from krism.instrument.reduction import Reducer
from krism.model.frames import Frame
from krism.model.noise import bridged, unknown

_COLOURS = 3
_ROWS = 64
_ITERATIONS = 4
# Frames that show less than this share of the predicted scatter are taken to have none.
_LEAST_STRENGTH = 0.4
# No calibration predicts a sample better than this share of the spectrum's mean.
_MODEL_ERROR = 0.002
_MOST_TESTED = 16


def without_scatter(reducer: Reducer, frames: Sequence[Frame], light: np.ndarray) -> list[Frame]:
    """A run's frames with the masks' scatter undone, if its spectra show that scatter.

    Args:
        reducer: The one that made the frames.
        frames: The frames.
        light: (rows, columns) a broadband image of the scene.
    """
    frames = list(frames)
    spectra = [
        index
        for index, frame in enumerate(frames)
        if frame.product == "spectrum" and not unknown(frame.values, frame.variance).all()
    ]
    if not spectra or not light.max() > 0:
        return frames
    scatter = _Scatter(reducer, light)
    added = {index: scatter.added(frames[index]) for index in spectra[:_MOST_TESTED]}
    blur = reducer.calibration.optics().spectral_blur
    if strength([frames[index] for index in added], list(added.values()), blur) < _LEAST_STRENGTH:
        return frames
    for index in spectra:
        frame = frames[index]
        extra = added[index] if index in added else scatter.added(frame)
        # A stop may cut off what is scattered past the rainbow's ends, but no light is negative.
        extra = np.minimum(extra, np.maximum(frame.values, 0))
        frames[index] = replace(frame, values=frame.values - extra)
    return frames


def strength(spectra: Sequence[Frame], added: Sequence[np.ndarray], blur: np.ndarray) -> float:
    """How much of the predicted scatter is in the part of the spectra that no scene could give."""
    values, variance = np.array([bridged(f.values, f.variance) for f in spectra]).swapaxes(0, 1)
    sizes = np.maximum(np.abs(values).mean(axis=1, keepdims=True), 1e-30)
    deviations = np.sqrt(np.mean(variance / sizes**2, axis=0) + _MODEL_ERROR**2)
    beyond = np.linalg.qr(blur / deviations[:, None], mode="complete")[0][:, blur.shape[1] :]
    found, predicted = (x / sizes / deviations @ beyond for x in (values, np.array(added)))
    return float(np.vdot(found, predicted) / (np.vdot(predicted, predicted) or np.inf))


class _Scatter:
    def __init__(self, reducer: Reducer, light: np.ndarray) -> None:
        known, display = reducer.calibration, reducer.display
        optics, design = known.optics(), known.design
        # Rows that each stand for an equal share of the light.
        light = np.maximum(light, 0) * display.flat
        gathered = np.cumsum(light.sum(axis=1, dtype=float))
        self._rows = np.searchsorted(gathered, (np.arange(_ROWS) + 0.5) / _ROWS * gathered[-1])
        self._light = light[self._rows] / light[self._rows].sum(axis=1, keepdims=True)
        self._mask_gain = display.mask_gain[self._rows]

        self._panel = optics.panel
        self._bands = np.linspace(0, optics.bands - 1, _COLOURS).round().astype(int)
        nm = optics.wavelengths_nm[self._bands]
        self._shares = np.array([np.interp(known.samples_nm, nm, one) for one in np.eye(_COLOURS)])
        self._size = 4 * optics.samples
        per_um = np.fft.rfftfreq(self._size, known.band_nm * design.optics.dispersion_um_per_nm)
        pixel_um = known.field_to_panel.scale * design.panel.pixel_um
        self._lags = nm[:, None] * design.optics.focal_length_mm * per_um / pixel_um

    def added(self, frame: Frame) -> np.ndarray:
        """(S,) what scatter added to a spectrum."""
        lost = 1 - self._transfer(np.maximum(frame.pattern[self._rows] / self._mask_gain, 0))
        measured = bridged(frame.values, frame.variance)[0]
        added = np.zeros(len(measured))
        for _ in range(_ITERATIONS):
            parts = np.fft.rfft(self._shares * (measured - added), self._size)
            added = -np.fft.irfft(np.sum(parts * lost, axis=0), self._size)[: len(measured)]
        return added

    def _transfer(self, mask: np.ndarray) -> np.ndarray:
        """(colours, frequencies). The panel is black beyond the field."""
        if self._panel is None:
            amplitude = np.sqrt(mask)[None].repeat(_COLOURS, axis=0)
        else:
            amplitude = self._panel.amplitude(mask.ravel(), self._bands).reshape(-1, *mask.shape)
        reach = min(int(self._lags.max()) + 2, mask.shape[1])
        size = 64 * ((mask.shape[1] + reach) // 64 + 1)
        power = np.fft.fft(amplitude, size) * np.fft.fft(amplitude * self._light, size).conj()
        overlaps = np.fft.ifft(power.real.sum(axis=1)).real[:, :reach]
        if not overlaps[:, 0].min() > 0:
            return np.ones(self._lags.shape)
        return np.array(
            [
                np.interp(lags, np.arange(reach), np.maximum(overlap / overlap[0], 0))
                for lags, overlap in zip(self._lags, overlaps, strict=True)
            ]
        )
