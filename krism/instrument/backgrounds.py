"""What lies under a frame's light besides the dark level: glare, and row and column offsets."""

import numpy as np

from krism.instrument.sensor import Glare

_FEWEST_UNLIT = 8
# Stray light is smooth over this many lines, and the lines' own offsets are not.
_SMOOTH_LINES = 15


class GlareFilter:
    """Takes veiling glare out of frames of one shape."""

    def __init__(self, glare: Glare, shape: tuple[int, int]) -> None:
        self._direct = np.float32(1 - sum(glare.shares))
        self._halos = [
            (np.float32(share), *(_half_blur(size, sigma_px) for size in shape))
            for share, sigma_px in zip(glare.shares, glare.sigmas_px, strict=True)
        ]

    def remove(self, frame: np.ndarray) -> np.ndarray:
        """The light alone. What is left is under a quarter of the square of the glare's share."""
        light = frame.copy()
        for share, down, across in self._halos:
            light -= down.T @ ((share * (down @ frame @ across.T)) @ across)
        light /= self._direct
        return light


def _half_blur(size: int, sigma_px: float) -> np.ndarray:
    """A matrix A of few rows, such that AᵀA is a Gaussian blur: two narrower ones in a row."""
    half_px = max(sigma_px, 1.0) / np.sqrt(2)
    nodes = np.arange(-3 * half_px, size + 3 * half_px, half_px)[:, None]
    distances = (np.arange(size) - nodes) / half_px
    weights = np.where(np.abs(distances) < 6, np.exp(-0.5 * distances**2), 0)
    return (weights / np.sqrt(2 * np.pi * half_px)).astype(np.float32)


class RowOffsets:
    """Each row's offset in one frame, as far as the pixels that see no scene can tell.

    Whatever stray light those pixels hold makes their means scatter more than offsets would, and
    they are then believed that much less. So a wrong guess of what is unlit does little harm.

    Args:
        unlit: (rows, columns) True for each pixel to use.
        sigma_counts: The RMS of the offsets.
        read_noise_counts: The RMS noise of a pixel.
    """

    def __init__(self, unlit: np.ndarray, sigma_counts: float, read_noise_counts: float) -> None:
        pixels = unlit.sum(axis=1)
        self._rows = np.flatnonzero(pixels >= _FEWEST_UNLIT)
        self._columns = np.flatnonzero(unlit[self._rows].any(axis=0))
        self._weights = unlit[:, self._columns] / np.maximum(pixels, 1).astype(np.float32)[:, None]
        self._variance = sigma_counts**2
        self._expected = sigma_counts**2 + read_noise_counts**2 / pixels[self._rows]

    def remove(self, frame: np.ndarray) -> float:
        """Subtract the offsets from a frame in place. Returns the variance of what is left."""
        if self._variance == 0 or len(self._rows) < 2 * _SMOOTH_LINES:
            return self._variance
        means = np.einsum("ij,ij->i", frame[:, self._columns], self._weights)[self._rows]
        means -= np.median(_windows(means, _SMOOTH_LINES // 2), axis=1)
        scatter = _windows(means**2, _SMOOTH_LINES).mean(axis=1)
        trust = self._variance / np.maximum(self._expected, scatter)
        offsets = np.zeros(len(frame), dtype=np.float32)
        offsets[self._rows] = trust * means
        frame -= offsets[:, None]
        # The running median takes a little of the offsets for stray light.
        removed = trust.sum() / len(frame) * (1 - 2 / _SMOOTH_LINES)
        return float(self._variance * (1 - removed))


def _windows(values: np.ndarray, reach: int) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(np.pad(values, reach, "reflect"), 2 * reach + 1)
