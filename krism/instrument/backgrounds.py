"""What lies under a frame's light besides the dark level: glare, and row and column offsets."""

import numpy as np

from krism.instrument.sensor import Glare

_FEWEST_UNLIT = 8
# Stray light is smooth over this many lines, and the lines' own offsets are not.
_SMOOTH_LINES = 15
_OUTLIER_SIGMAS = 4.0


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


def row_offsets(
    frame: np.ndarray, unlit: np.ndarray, sigma_counts: float, read_noise_counts: float
) -> tuple[np.ndarray, float]:
    """Each row's offset in one frame, as far as the pixels that see no scene can tell.

    Whatever stray light those pixels hold makes their means scatter more than offsets would, and
    they are then believed that much less. So a wrong guess of what is unlit does little harm.

    Args:
        frame: (rows, columns) in counts above the dark level.
        unlit: (rows, columns) 1 for each pixel to use, and 0 for the others.
        sigma_counts: The RMS of the offsets.
        read_noise_counts: The RMS noise of a pixel.

    Returns:
        The offsets (rows,), and the variance of what is left of them.
    """
    offsets, pixels = np.zeros(len(frame), dtype=np.float32), unlit.sum(axis=1)
    seen = np.flatnonzero(pixels >= _FEWEST_UNLIT)
    if sigma_counts == 0 or len(seen) < 2 * _SMOOTH_LINES:
        return offsets, sigma_counts**2
    means = np.einsum("ij,ij->i", frame, unlit)[seen] / pixels[seen]
    padded = np.pad(means, _SMOOTH_LINES // 2, "reflect")
    means -= np.median(np.lib.stride_tricks.sliding_window_view(padded, _SMOOTH_LINES), axis=1)
    expected = sigma_counts**2 + read_noise_counts**2 / pixels[seen]
    means[means**2 > _OUTLIER_SIGMAS**2 * expected] = 0
    local = np.convolve(np.pad(means**2, _SMOOTH_LINES, "reflect"), np.ones(2 * _SMOOTH_LINES + 1))
    scatter = local[2 * _SMOOTH_LINES : -2 * _SMOOTH_LINES] / (2 * _SMOOTH_LINES + 1)
    trust = sigma_counts**2 / np.maximum(expected, scatter)
    offsets[seen] = trust * means
    removed = np.sum(trust, where=means != 0) / len(frame) * (1 - 2 / _SMOOTH_LINES)
    return offsets, float(sigma_counts**2 * (1 - removed))
