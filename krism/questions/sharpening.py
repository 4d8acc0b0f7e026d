"""Deblur a few images together, quickly enough for a live map.

The blur differs with wavelength and with the code, so no one PSF serves. It is almost all along the
rows, and there a Wiener filter mixes the frames, under a prior on the spectra that they may hold.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg

from krism.model.frames import Frame
from krism.model.noise import unknown
from krism.model.optics import Optics

DEPARTURES = 12
# The share by which any spectrum at all may differ from a scene's mean.
ANYTHING = 0.5
# The usual distance between a scene's edges.
FEATURE_PX = 12.0
# A calibrated PSF's transfer function is this far off.
PSF_ERROR = 0.005
# The filter damps this share of the noise, and leaves the rest to `flattened`, which keeps edges.
DAMPED = 0.3
# The prior overstates what the filter leaves of a scene of patches.
RESIDUE = 0.3
# Diffusion stops at a step of this many times the noise's power, which falls from pass to pass.
EDGE, EDGE_DECAY, PASSES = 3.0, 0.45, 5


def departures(bands: int) -> np.ndarray:
    """(n, B) the smooth ways in which a spectrum may differ from another: their RMS is 1 in all."""
    orders = np.arange(1, DEPARTURES + 1)[:, None]
    waves = np.cos(np.pi * orders * (np.arange(bands) + 0.5) / bands) / (1 + orders)
    return waves / np.sqrt(np.sum(waves**2) / bands)


class Sharpener:
    """Turns images under some codes into sharp images under any responses.

    Args:
        frames: The images. Later ones under the same codes may be given to the call.
        optics: The instrument.
        spectra: (n, B) the scene is expected to be a mixture of these, at any common scale.
        responses: (T, B) the weight of each band in each of the results.
    """

    def __init__(
        self, frames: Sequence[Frame], optics: Optics, spectra: np.ndarray, responses: np.ndarray
    ) -> None:
        (rows, columns), count = optics.shape, len(frames)
        self._size = size = fft.next_fast_len(columns + min(optics.psfs.shape[2] // 2, 48) + 1)
        values, variance = np.array([known(frame) for frame in frames], float).swapaxes(0, 1)
        # Each frame is taken in units of its own RMS.
        self._scales = np.sqrt(np.mean(values**2 + variance, axis=(1, 2)) + 1e-60)
        noise = variance.mean(axis=(1, 2)) / self._scales**2 + 1e-8
        weights = np.array([optics.band_weights(frame) for frame in frames]) / self._scales[:, None]
        spectra = spectra * np.sqrt(count / (np.sum((weights @ spectra.T) ** 2) or 1))
        wanted, by_band = responses @ spectra.T, optics.psf_weights()

        half = optics.psfs.shape[2] // 2
        clear = np.pad(optics.psfs.sum(axis=1), ((0, 0), (0, 1 - optics.psfs.shape[2] % 2)))
        spreads = np.array([by_band @ clear + optics.spread_changes(frame) for frame in frames])
        phases = np.exp(-2j * np.pi * np.outer(np.arange(-half, half + 1), fft.fftfreq(size)))
        blur = np.moveaxis((spectra * weights[:, None]) @ spreads @ phases, 2, 0)
        power = line_power(fft.fftfreq(size))[:, None, None]
        floor = (DAMPED * noise + PSF_ERROR**2 * power) * np.eye(count)
        inverse = np.linalg.inv(power * blur @ blur.conj().mT + floor)
        gain = power * wanted @ blur.conj().mT @ inverse

        # What lies beyond the sides of the field is not known, and takes its expected value.
        beyond = np.arange(columns, size)
        lags = fft.ifft(inverse, axis=0).real[beyond[:, None] - np.arange(size)]
        pulls = lags.transpose(2, 0, 3, 1).reshape(count * len(beyond), count, size)
        own = pulls[:, :, columns:].reshape(len(pulls), -1)
        filling = linalg.solve(own, -pulls[:, :, :columns].reshape(len(pulls), -1))
        self._filling = filling.T.astype(np.float32)
        self._gain = np.moveaxis(gain[: size // 2 + 1], 0, 2).astype(np.complex64, order="C")

        down = (weights * np.linalg.norm(spectra, axis=0)) @ by_band @ optics.psfs.sum(axis=2)
        cycles, offsets = np.arange(rows) / (2 * rows), np.arange(down.shape[1])
        passed = down @ np.cos(2 * np.pi * np.outer(offsets - len(offsets) // 2, cycles))
        passed /= np.maximum(passed[:, :1], 1e-30)
        undone = passed / (
            passed**2 + (DAMPED * noise[:, None] / line_power(cycles) + PSF_ERROR**2)
        )
        self._down = (undone / self._scales[:, None]).astype(np.float32)[:, :, None]

        self._usual = variance.mean(axis=(1, 2)) + 1e-8 * self._scales**2
        self._noise = gain, noise[:, None] * undone**2
        left = wanted - gain @ blur
        self._residue = power * left @ left.conj().mT

    def error(self, side_px: int = 1) -> np.ndarray:
        """The covariance (T, T) of the results' means over a square, at a usual place.

        It counts the noise, and the blur and the colour that the filter leaves wrong.
        """
        gain, noise = self._noise
        down, across = (
            (np.sinc(side_px * cycles) / np.sinc(cycles)) ** 2
            for cycles in (
                np.arange(noise.shape[1]) / (2 * noise.shape[1]),
                fft.fftfreq(self._size),
            )
        )
        noise = gain * np.mean(noise * down, axis=1) @ gain.conj().mT
        error = np.tensordot(across / len(across), noise + RESIDUE * self._residue, axes=1).real
        return error + np.diag(1e-6 * np.diag(error) + 1e-60)

    def __call__(self, frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray]:
        """The sharp images (T, rows, columns), and each pixel's noise power over the usual."""
        values, variances = zip(*map(known, frames), strict=True)
        upright = fft.idct(
            fft.dct(np.array(values, np.float32), axis=1) * self._down, axis=1
        ).swapaxes(0, 1)
        rows, count, columns = upright.shape
        beyond = (upright.reshape(rows, -1) @ self._filling).reshape(rows, count, -1)
        transforms = fft.rfft(np.concatenate([upright, beyond], axis=2))
        mixed = sum(self._gain[:, [index]] * transforms[:, index] for index in range(count))
        noisiness = np.tensordot(
            np.float32(1 / (count * self._usual)), np.float32(variances), axes=1
        )
        return fft.irfft(mixed, self._size)[..., :columns], np.maximum(noisiness, 0.25)


def flattened(points: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Images (K, rows, columns) of variance `noise`, after Perona and Malik's diffusion."""
    edge = EDGE * 2 * len(points) * noise
    sides = (np.s_[..., :-1], np.s_[..., 1:]), (np.s_[..., :-1, :], np.s_[..., 1:, :])
    for _ in range(PASSES):
        for before, after in sides:
            steps = points[after] - points[before]
            steps *= 0.3 / (1 + np.square(np.einsum("krc,krc->rc", steps, steps) / edge[before]))
            points[before] += steps
            points[after] -= steps
        edge *= EDGE_DECAY
    return points


def line_power(cycles: np.ndarray, feature_px: float = FEATURE_PX) -> np.ndarray:
    """The power spectrum along a line of a scene of patches. Its mean is 1."""
    kept = np.exp(-1 / feature_px)
    return (1 - kept**2) / (1 + kept**2 - 2 * kept * np.cos(2 * np.pi * cycles))


def known(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """A frame's values and variance, bridged along the rows where they are unknown."""
    lost = unknown(frame.values, frame.variance).ravel()
    if lost.all():
        return np.zeros_like(frame.values, np.float32), np.ones_like(frame.values, np.float32)
    both = np.array([frame.values, frame.variance])
    if len(gaps := np.flatnonzero(lost)):
        ends = np.setdiff1d(np.clip([gaps - 1, gaps + 1], 0, len(lost) - 1), gaps)
        for line in both.reshape(2, -1):
            line[gaps] = np.interp(gaps, ends, line[ends])
    return both[0], both[1]
