"""Masks: the patterns in which the scene varies, and random ones that test the cube."""

from collections.abc import Sequence

import numpy as np
import scipy  # it loads ndimage on first use, so that a run need not wait for that to start

from krism.model.frames import Frame
from krism.model.noise import unknown

# A smooth mask holds little of the images' noise, and one that is smooth across the columns
# scatters little of the rainbow. These are the Gaussian's widths down and across.
SMOOTHING_PX = (1.0, 1.8)
# A mask is black this many standard deviations below its component's mean. A higher pedestal
# would be more linear, and its light would drown the component in photon noise.
PEDESTAL = 1.0
# A component counts if it has this much power over that of the smoothed noise: one of the first
# few, and a later one. A mask that repeats the images' noise makes that noise look like the scene.
AUDIBLE, FIRST_MASKS = (2.0, 10.0), 7
# Images are binned to about this many pixels, or fewer, so that the panel is not kept waiting.
MOST_PIXELS = 100_000
# A spot covers no more than this share of the field.
LARGEST_SPOT = 0.05
# A mask fades over this distance beside an object, since a sharp side scatters the rainbow.
SIDE_PX = 5.0
# A random mask's grain, as a share of the field. A finer one drowns in noise, and scatters.
GRAIN = 1 / 32
# It is black and white this many standard deviations from its mean.
CLIPPED_AT = 1.75


def principal_masks(images: Sequence[Frame], most: int, offset: float = 0.0) -> list[np.ndarray]:
    """One mask for each of the images' strongest principal components, apart from their means.

    In a scene of a few bright spots, each gets a mask of its own, and those come first.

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
    least = np.where(np.arange(len(powers)) < FIRST_MASKS, *AUDIBLE) * noise
    count = min(np.count_nonzero(powers[::-1] > least), most)
    masks = _spot_masks(stack, most, binning)
    for component in components[: min(count, most - len(masks))]:
        component /= component.std()
        # The longer tail is the bright side, so that a small object is not lost in the black.
        component *= 1 if component**2 @ component >= 0 else -1
        masks.append(np.maximum(component + PEDESTAL, 0).reshape(stack.shape[1:]))
    enlarged = (on_levels(m, offset).repeat(binning, 0).repeat(binning, 1) for m in masks)
    return [mask[: shape[0], : shape[1]] for mask in enlarged]


def _spot_masks(stack: np.ndarray, most: int, binning: int) -> list[np.ndarray]:
    """A window on each spot, if a few bright ones are nearly all that varies in the images.

    Two spots of close lines look alike in every image, so no principal component would part them.
    """
    ground = np.median(stack[:, ::2, ::2], axis=(1, 2), keepdims=True)
    excess = np.linalg.norm(np.maximum(stack - ground, 0), axis=0)
    least = max(excess.max() / 6, 8 * np.median(excess))
    labels, count = scipy.ndimage.label(
        excess > np.maximum(0.75 * scipy.ndimage.maximum_filter(excess, 9), least)
    )
    if not 1 < count <= most or np.bincount(labels.ravel())[1:].max() > LARGEST_SPOT * labels.size:
        return []
    distances, nearest = scipy.ndimage.distance_transform_edt(
        labels == 0, (SIDE_PX, 1), return_indices=True
    )
    cells = np.where(distances <= 2.5 * SIDE_PX, labels[*nearest], 0)
    if np.sum(excess[cells > 0] ** 2) < 0.9 * np.sum(excess**2):
        return []
    sigmas_px = 0.5, 0.7 * SIDE_PX / binning
    return [scipy.ndimage.gaussian_filter(1.0 * (cells == n + 1), sigmas_px) for n in range(count)]


def random_masks(shape: tuple[int, int], count: int, offset: float = 0.0) -> list[np.ndarray]:
    """Smooth masks about mid grey, the same in every run.

    Less their mean, they pick up an error of any coarse shape alike. Their cosines have random
    signs, which vary less from mask to mask than Gaussian weights would.
    """
    down, across = (np.pi * np.arange(size) / size for size in shape)
    sizes = np.exp(-0.5 * GRAIN**2 * np.prod(shape) * (down[:, None] ** 2 + across**2))
    sizes[0, 0] = 0
    scale = np.sqrt(np.mean(sizes**2)) * 2 * CLIPPED_AT
    signs = np.random.default_rng(0).integers(2, size=(count, *shape), dtype=np.int8) * 2 - 1
    fields = scipy.fft.idctn((sizes / scale).astype(np.float32) * signs, axes=(1, 2), norm="ortho")
    return [on_levels(np.clip(0.5 + field, 0, 1), offset) for field in fields]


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


def on_levels(mask: np.ndarray, offset: float = 0.0) -> np.ndarray:
    """A mask of any scale on the panel's 8-bit levels, from `offset` to 1."""
    return np.round(255 * (offset + (1 - offset) * mask.astype(float) / (mask.max() or 1))) / 255
