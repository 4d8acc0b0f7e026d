"""Masks from images: the patterns in which the scene varies, each shown in a single frame."""

from collections.abc import Sequence

import numpy as np
import scipy  # it loads ndimage on first use, so that a run need not wait for that to start

from krism.methods.belief import sample_step
from krism.model.frames import Frame
from krism.model.noise import unknown

# A smooth mask holds little of the images' noise, and one that is smooth across the columns
# scatters little of the rainbow. These are the Gaussian's widths down and across.
SMOOTHING_PX = (1.0, 1.8)
# A mask is black this many standard deviations below its component's mean. A higher pedestal
# would be more linear, and its light would drown the component in photon noise.
PEDESTAL = 1.0
# A component counts if it has this much power over that of the smoothed noise.
AUDIBLE = 2.0
# A small object gets a mask of its own if it is this much stranger than the rest of the scene.
STANDS_OUT = 10.0
# Images are binned to about this many pixels, or fewer, so that the panel is not kept waiting.
MOST_PIXELS = 100_000


def principal_masks(images: Sequence[Frame], most: int, offset: float = 0.0) -> list[np.ndarray]:
    """One mask for each of the images' strongest principal components, apart from their means.

    A small object of another material gets a mask of its own, which comes first.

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
    stack = np.stack([binned(frame, binning)[0] for frame in images])
    sigmas_px = np.divide(SMOOTHING_PX, binning).clip(0.6) * (min(shape) >= 16)
    stack = scipy.ndimage.gaussian_filter(stack, (0, *sigmas_px))
    flat = stack.reshape(len(stack), -1).astype(float)
    flat -= flat.mean(axis=1, keepdims=True)
    powers, axes = np.linalg.eigh(flat @ flat.T / flat.shape[1])
    noise = 1 / max(4 * np.pi * sigmas_px.prod(), 1)
    components = axes.T[::-1] @ flat
    count = min(np.count_nonzero(powers > AUDIBLE * noise), most)
    masks = []
    if most > 2 and (spot := _foreign_object(components.reshape(stack.shape), noise)) is not None:
        masks.append(_shown(spot, binning, shape, offset))
    for component in components[: min(count, most - len(masks))]:
        component /= component.std()
        # The longer tail is the bright side, so that a small object is not lost in the black.
        component *= 1 if component**2 @ component >= 0 else -1
        mask = np.maximum(component + PEDESTAL, 0).reshape(stack.shape[1:])
        masks.append(_shown(mask, binning, shape, offset))
    return masks


def _foreign_object(components: np.ndarray, noise: float) -> np.ndarray | None:
    """The small patch, if any, that lies far outside the spread of all the other pixels."""
    powers = components**2
    sample = powers.reshape(len(powers), -1)[:, :: sample_step(powers[0].size)]
    left = np.tensordot(1 / np.maximum(np.quantile(sample, 0.9, axis=1), 3 * noise), powers, 1)
    peak = left.max()
    if peak < STANDS_OUT * max(np.quantile(left, 0.98), len(powers) / 3):
        return None
    patches = scipy.ndimage.label(left > peak / 3)[0]
    return (patches == patches.flat[left.argmax()]).astype(float)


def binned(frame: Frame, binning: int) -> tuple[np.ndarray, float]:
    """An image's block means over their noise, and that noise. Unknown pixels are filled in."""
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
    sums = sum(padded[i::binning, j::binning] for i, j in np.ndindex(binning, binning))
    return np.asarray(sums / (binning * noise)), noise / binning


def _shown(mask: np.ndarray, binning: int, shape: tuple[int, ...], offset: float) -> np.ndarray:
    """At the images' size, from `offset` to 1."""
    levels = np.round(255 * (offset + (1 - offset) * mask / mask.max())) / 255
    return levels.repeat(binning, axis=0).repeat(binning, axis=1)[: shape[0], : shape[1]]
