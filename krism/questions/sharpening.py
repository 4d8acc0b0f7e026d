"""Deblur a few images together, quickly enough for a live map.

The blur differs with wavelength and with the code, so no one PSF serves. It is almost all along the
rows, and there a Wiener filter mixes the frames, under a prior on the spectra that they may hold.
"""

from collections.abc import Iterable, Iterator, Sequence
from operator import truediv

import numpy as np
from scipy import fft, ndimage

from krism.model.frames import Frame
from krism.model.noise import unknown
from krism.model.optics import Optics

# The filter's cost grows as the cube of the number of codes, so further frames repeat them.
MOST_CODES = 8
DEPARTURES = 12
# The share by which any spectrum at all may differ from a scene's mean.
ANYTHING = 0.5
# The usual distance between a scene's edges.
FEATURE_PX = 12.0
# A calibrated PSF's transfer function is this far off.
PSF_ERROR = 0.005
# The columns that are added beyond the field, the widths of scene that may be seen there, and the
# share of the frames' RMS within which the rest is dark.
PADDING_PX, MARGINS_PX, DARK_ERROR = 90, (0, 2, 5, 12, 25, 90), 0.1
# The filter damps this share of the noise, and leaves the rest to `flattened`, which keeps edges.
DAMPED = 0.3
# The prior overstates what the filter leaves of a scene of patches.
RESIDUE = 0.6
# Diffusion stops at a step of this many times the noise's power, which falls from pass to pass.
EDGE, EDGE_DECAY, PASSES = 2.0, 0.45, 5


def departures(bands: int) -> np.ndarray:
    """(n, B) the smooth ways in which a spectrum may differ from another: their RMS is 1 in all."""
    orders = np.arange(1, DEPARTURES + 1)[:, None]
    waves = np.cos(np.pi * orders * (np.arange(bands) + 0.5) / bands) / (1 + orders)
    return waves / np.sqrt(np.sum(waves**2) / bands)


def likely_spectra(frames: Sequence[Frame], optics: Optics, shape: np.ndarray) -> np.ndarray:
    """(n, B) the scene's mean spectrum, and then its `departures`.

    The mean is the smoothest change to `shape` (B,) that gives the images' means.
    """
    ways = np.vstack([np.ones(optics.bands), departures(optics.bands)])
    seen = np.array([optics.band_weights(frame) for frame in frames]) @ (ways * shape).T
    means = np.array([known(frame)[0].mean() for frame in frames])
    level = np.abs(seen[:, 0]) + 1e-60
    change = np.linalg.lstsq(seen / level[:, None], means / level, 0.01)[0] @ ways
    return ways * shape * np.maximum(change, 0.1 * np.abs(change).max() or 1)


class Sharpener:
    """Makes sharp the images that were taken under some codes.

    Args:
        frames: The K images. Later ones under the same codes may be given to the call.
        optics: The instrument.
        spectra: (n, B) the scene is expected to be a mixture of these, at any common scale.

    Attributes:
        weights: (K, B) the weight of each band in each sharp image, which has an RMS near 1.
    """

    def __init__(self, frames: Sequence[Frame], optics: Optics, spectra: np.ndarray) -> None:
        (rows, columns), count, half = optics.shape, len(frames), optics.psfs.shape[2] // 2
        self._size = size = fft.next_fast_len(columns + min(half, PADDING_PX) + 1)
        values, variance = np.array([known(frame) for frame in frames], float).swapaxes(0, 1)
        self._lens = optics.lens
        # Each frame is taken in units of its own RMS.
        self._scales = scales = np.sqrt(np.mean(values**2 + variance, axis=(1, 2)) + 1e-60)
        self._usual = variance.mean(axis=(1, 2)) + 1e-8 * scales**2
        noise, by_band = self._usual / scales**2, optics.psf_weights()
        self.weights = weights = np.array([*map(optics.band_weights, frames)]) / scales[:, None]
        spectra = spectra * np.sqrt(count / (np.sum((weights @ spectra.T) ** 2) or 1))

        down = (weights * np.linalg.norm(spectra, axis=0)) @ by_band @ optics.psfs.sum(axis=2)
        cycles, offsets = np.arange(rows) / (2 * rows), np.arange(down.shape[1])
        passed = down @ np.cos(2 * np.pi * np.outer(offsets - len(offsets) // 2, cycles))
        passed /= np.maximum(passed[:, :1], 1e-30)
        undone = passed / (passed**2 + DAMPED * noise[:, None] / line_power(cycles) + PSF_ERROR**2)
        self._down = undone.astype(np.float32)[:, :, None]

        clear = np.pad(optics.psfs.sum(axis=1), ((0, 0), (0, 1 - optics.psfs.shape[2] % 2)))
        spreads = np.array([by_band @ clear + optics.spread_changes(frame) for frame in frames])
        phases = np.exp(-2j * np.pi * np.outer(np.arange(-half, half + 1), fft.fftfreq(size)))
        blur = np.moveaxis((spectra * weights[:, None]) @ spreads @ phases, 2, 0)
        power, wanted = line_power(fft.fftfreq(size))[:, None, None], weights @ spectra.T
        floor = (DAMPED * noise + PSF_ERROR**2 * power) * np.eye(count)
        inverse = np.linalg.inv(power * blur @ blur.conj().mT + floor)
        gain = power * wanted @ blur.conj().mT @ inverse
        self._gain = np.moveaxis(gain[: size // 2 + 1], 0, 2).astype(np.complex64, order="C")
        self._noise, left = (gain, noise[:, None] * undone**2), wanted - gain @ blur
        self._residue = power * left @ left.conj().mT
        tails = np.cumsum(clear.mean(axis=0)[:half])[::-1]
        self._from_beyond = np.pad(tails, (0, columns))[:columns].astype(np.float32)

        # A wrong guess at where the field stop lies leaves echoes of its edge inside the field.
        sample = self._upright(values)[:: rows // 48 + 1]

        def echoes(filling: np.ndarray) -> float:
            sharp = self._across(sample, filling)
            steps = np.diff(ndimage.uniform_filter(sharp, (1, 3, 2)))
            return float(np.abs(steps).sum())

        self._filling = min(_fillings(inverse, gain, columns), key=echoes)

    def __call__(self, frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray]:
        """The sharp images (K, rows, columns), and each pixel's noise power over the usual."""
        values, variances = zip(*map(known, frames), strict=True)
        sharp = self._across(self._upright(values), self._filling)
        if self._lens:
            sharp += self._lens.lost(sharp)
        noise = sum(map(truediv, variances, (len(frames) * self._usual).tolist()))
        return sharp, np.maximum(noise, 0.25, dtype=np.float32)

    def _upright(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """(rows, K, columns) the images without the blur between their rows."""
        scaled = np.array([*map(truediv, images, self._scales.tolist())], np.float32)
        return fft.idct(fft.dct(scaled, axis=1) * self._down, axis=1).swapaxes(0, 1)

    def _across(self, lines: np.ndarray, filling: np.ndarray) -> np.ndarray:
        rows, count, columns = lines.shape
        beyond = (lines.reshape(rows, -1) @ filling).reshape(rows, count, -1)
        transforms = fft.rfft(np.concatenate([lines, beyond], axis=2))
        mixed = sum(self._gain[:, [index]] * transforms[:, index] for index in range(count))
        return fft.irfft(mixed, self._size)[..., :columns]

    def error(self, side_px: int = 1) -> np.ndarray:
        """The covariance (K, K) of the sharp images' means over a square, at a usual place.

        It counts the noise, and the blur and the colour that the filter leaves wrong.
        """
        gain, noise = self._noise
        cycles = np.arange(noise.shape[1]) / (2 * noise.shape[1]), fft.fftfreq(self._size)
        down, across = ((np.sinc(side_px * one) / np.sinc(one)) ** 2 for one in cycles)
        noise = gain * np.mean(noise * down, axis=1) @ gain.conj().mT
        error = np.tensordot(across / len(across), noise + RESIDUE * self._residue, axes=1).real
        return error + np.diag(1e-6 * np.diag(error) + 1e-12)

    def side_error(self, power: np.ndarray) -> np.ndarray:
        """The power that the blur brings in from beyond the sides of a picture of this power."""
        shares = self._from_beyond
        left, right = (power @ ends**2 / (np.sum(ends**2) or 1) for ends in (shares, shares[::-1]))
        return np.outer(left, shares**2) + np.outer(right, shares[::-1] ** 2)


def _fillings(inverse: np.ndarray, gain: np.ndarray, columns: int) -> Iterator[np.ndarray]:
    """Matrices from a row of the frames to its likeliest values beyond the field's sides.

    Each is for a scene that goes on for one of `MARGINS_PX`, and is dark after that.
    """
    size, count, _ = gain.shape
    beyond = np.arange(columns, size)
    distances = np.minimum(beyond - columns, size - 1 - beyond)
    order = np.argsort(np.tile(np.arange(size) < columns, count), kind="stable")
    # The rows of two circulant matrices, with the columns of the unknown values first.
    pulls, sharp = (
        fft.ifft(one, axis=0).real[beyond[:, None] - np.arange(size)].transpose(2, 0, 3, 1)
        for one in (inverse, gain)
    )
    pulls = pulls.reshape(-1, count * size)[:, order]
    for margin_px in MARGINS_PX:
        dark = sharp[:, distances >= margin_px].reshape(-1, count * size)[:, order] / DARK_ERROR
        own, given = np.split(pulls + dark[:, : len(pulls)].T @ dark, [len(pulls)], axis=1)
        yield (-np.linalg.inv(own) @ given).T.astype(np.float32)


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
