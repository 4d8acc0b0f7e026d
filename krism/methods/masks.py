"""Masks from images: the patterns in which the scene varies, each shown in a single frame."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from krism.frames import Frame
from krism.noise import unknown

# A smooth mask holds little of the images' noise, and scatters little of the rainbow.
SMOOTHING_PX = 1.2
# A mask is black this many standard deviations below its component's mean. A higher pedestal
# would be more linear, and its light would drown the component in photon noise.
PEDESTAL = 1.0
# A component counts if it has this much power over that of the smoothed noise.
AUDIBLE = 2.0
# Images are binned to about this many pixels, or fewer, so that the panel is not kept waiting.
MOST_PIXELS = 100_000


def principal_masks(images: Sequence[Frame], most: int, offset: float = 0.0) -> list[np.ndarray]:
    """One mask for each of the images' strongest principal components, apart from their means.

    Args:
        images: The images so far.
        most: The most masks. There are fewer if the later components are only noise.
        offset: The least level of a mask.

    Returns:
        Masks (rows, columns), on the panel's 8-bit levels.
    """
    if not images or most < 1:
        return []
    shape = images[0].values.shape
    binning = int(np.ceil(np.sqrt(np.prod(shape) / MOST_PIXELS)))
    stack = np.stack([_whitened(frame, binning) for frame in images])
    sigma_px = max(SMOOTHING_PX / binning, 0.6) if min(shape) >= 16 else 0.0
    stack = ndimage.gaussian_filter(stack, (0, sigma_px, sigma_px))
    flat = stack.reshape(len(stack), -1).astype(float)
    flat -= flat.mean(axis=1, keepdims=True)
    powers, axes = np.linalg.eigh(flat @ flat.T / flat.shape[1])
    noise = 1 / max(4 * np.pi * sigma_px**2, 1)
    axes = axes[:, powers > AUDIBLE * noise][:, ::-1][:, :most]
    masks = []
    for component in axes.T @ flat:
        component /= component.std()
        # The longer tail is the bright side, so that a small object is not lost in the black.
        component *= 1 if component**2 @ component >= 0 else -1
        mask = np.maximum(component + PEDESTAL, 0).reshape(stack.shape[1:])
        masks.append(_shown(mask, binning, shape, offset))
    return masks


def _whitened(frame: Frame, binning: int) -> np.ndarray:
    """Binned, with noise of unit variance. An unknown pixel takes its neighbours' mean."""
    values, variance = frame.values, frame.variance
    gaps = unknown(values, variance)
    if gaps.all():
        values, variance = np.zeros((2, *values.shape))
    elif gaps.any():
        values, variance = np.where(gaps, 0, values), variance[~gaps]
        rows, columns = np.nonzero(gaps)
        around = (
            np.clip(rows + np.array([[-1], [1], [0], [0]]), 0, gaps.shape[0] - 1),
            np.clip(columns + np.array([[0], [0], [-1], [1]]), 0, gaps.shape[1] - 1),
        )
        known = np.sum(~gaps[around], axis=0)
        filled = values[around].sum(axis=0) / np.maximum(known, 1)
        values[gaps] = np.where(known > 0, filled, values.sum() / variance.size)
    noise = max(np.sqrt(variance.mean(dtype=float)), 1e-6 * float(np.abs(values).max())) or 1.0
    padded = np.pad(values, [(0, -size % binning) for size in values.shape], mode="edge")
    binned = sum(padded[i::binning, j::binning] for i, j in np.ndindex(binning, binning))
    return np.asarray(binned / (binning * noise))


def _shown(mask: np.ndarray, binning: int, shape: tuple[int, ...], offset: float) -> np.ndarray:
    """At the images' size, from `offset` to 1."""
    levels = np.round(255 * (offset + (1 - offset) * mask / mask.max())) / 255
    return levels.repeat(binning, axis=0).repeat(binning, axis=1)[: shape[0], : shape[1]]
