"""What a method believes of the scene's spectra, from the frames so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from krism.model.blur import SpectralInverse
from krism.model.frames import Frame
from krism.model.noise import bridged
from krism.model.optics import Optics

SAMPLE_PIXELS = 2000
# Smooth spectra that no frame has shown: how many, and their size against the fourth component's.
UNEXPLORED, UNEXPLORED_SIZE = 12, 0.25
# A typical scene's mean square over its squared mean.
MEAN_SQUARE_RATIO = 2.0
# The size of what an earlier cube may have missed, against its first component's.
MISSED_SIZE = 0.01
# Codes that also allow for ripples of so many half waves, and of this size, show a new line better.
RIPPLE_ORDERS, RIPPLE_SIZE = np.arange(6, 30, 2), 0.06


@dataclass(frozen=True, eq=False)
class Belief:
    """A pixel's spectrum is a sum of `factors` under random weights of unit variance.

    Attributes:
        factors: (F, B).
        mean: (B,) the mean pixel's spectrum.
        pixels: (n, B) those of a sample of the pixels, from which an image's peak is foreseen.
    """

    factors: np.ndarray
    mean: np.ndarray
    pixels: np.ndarray

    @classmethod
    def from_spectra(cls, frames: Sequence[Frame], optics: Optics) -> Self:
        """The Ritz model: the scene projected on the masks, lightly deconvolved."""
        spectra = [frame for frame in frames if frame.product == "spectrum"]
        masks = np.array([frame.pattern.ravel() for frame in spectra], dtype=float)
        values, variances = np.stack([bridged(f.values, f.variance) for f in spectra], axis=1)
        powers, axes = np.linalg.eigh(masks @ masks.T)
        distinct = powers > 1e-9 * powers[-1]
        mixing = (axes[:, distinct] / np.sqrt(powers[distinct])).T
        mixing = np.linalg.svd(mixing @ values, full_matrices=False)[0].T @ mixing
        blur = optics.spectral_blur * optics.mask_colours[0]
        factors = _deconvolved(mixing @ values, mixing**2 @ variances.mean(axis=1), blur)
        pixels = (mixing @ masks[:, :: sample_step(masks.shape[1])]).T @ factors
        factors /= np.sqrt(masks.shape[1])
        lengths = np.linalg.norm(factors, axis=1)
        faintness = lengths[min(3, len(lengths) - 1)] / (lengths[0] or 1.0)
        factors = np.vstack([factors, unexplored(faintness * factors[0])])
        return cls(factors, pixels.mean(axis=0), pixels)

    @classmethod
    def from_earlier(cls, factors: np.ndarray) -> Self:
        """The belief of a scene whose spectra are an earlier cube's (F, B), in any unit."""
        mean = factors[0] / np.sqrt(MEAN_SQUARE_RATIO)
        missed = unexplored(MISSED_SIZE / UNEXPLORED_SIZE * factors[0])
        ripples = np.cos(np.pi * np.outer(RIPPLE_ORDERS, np.linspace(0, 1, len(mean))))
        ripples *= RIPPLE_SIZE * np.abs(factors[0]).mean()
        return cls(np.vstack([factors, missed, ripples]), mean, mean[None])


def unexplored(lamp: np.ndarray) -> np.ndarray:
    """(UNEXPLORED, B) a spectrum times ever finer and fainter waves."""
    order = np.arange(UNEXPLORED)[:, None]
    waves = np.cos(np.pi * order * np.linspace(0, 1, len(lamp)))
    return UNEXPLORED_SIZE * lamp * waves / (1 + order / 1.8)


def fine_detail(frame: Frame, mean: np.ndarray, optics: Optics) -> float:
    """The share of a spectrum's RMS that is neither noise nor the (B,) `mean` in a smooth tint."""
    values, variance = bridged(frame.values, frame.variance)
    smooth = optics.spectral_blur * optics.mask_colours[0] @ unexplored(mean).T
    smooth = np.c_[smooth, np.diff(smooth[:, 0], 2, prepend=0, append=0)]  # as a mask smears it
    left = values - smooth @ np.linalg.lstsq(smooth, values)[0]
    return float(np.sqrt(max(left @ left - variance.sum(), 0) / (values @ values or 1.0)))


def sample_step(pixels: int) -> int:
    """An odd stride that takes a few thousand of so many pixels."""
    return 2 * (pixels // (2 * SAMPLE_PIXELS)) + 1


def thinned(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """The values and variances of a sample of an image's pixels."""
    step = sample_step(frame.values.size)
    return frame.values.flat[::step].astype(float), frame.variance.flat[::step].astype(float)


def _deconvolved(spectra: np.ndarray, noise: np.ndarray, blur: np.ndarray) -> np.ndarray:
    light, power = np.sum(blur.sum(axis=1) ** 2), np.mean(spectra**2, axis=1)
    weights = light * (noise / np.maximum(power - noise, 0.05 * noise + 1e-300) + 1e-6)
    return np.array(
        [
            SpectralInverse(blur, weight / 30, 1e-6 * weight / blur.shape[1])(spectrum)
            for spectrum, weight in zip(spectra, weights, strict=True)
        ]
    )
