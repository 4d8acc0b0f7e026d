"""The raw images, mixed into a few channels of unit noise that hold all their signal."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from krism.estimators.gaussian.whitening import Whitened

MOST_CHANNELS = 32
# Above this signal-to-noise ratio, single precision would show.
SINGLE_PRECISION_SNR = 1e4
SAMPLE_PIXELS = 40_000
DETECTION_MARGIN = 1.3
# Frames share their noise if a mixture of them has less than this share of what it should.
SHARED_BELOW = 0.4
# With this much diffracted light over its noise, a channel tells of the scene's detail.
FILLED_POWER = 0.3


@dataclass(frozen=True, eq=False)
class Channels:
    """Mixtures of the whitened images, with independent noise.

    The first `rank` show the scene's components. Any after them hold only what diffraction by
    the patterns moved there.

    Attributes:
        images: (J, rows, columns), with noise of unit mean variance.
        axes: (J, frames) each channel's share of each whitened frame.
        silent: (n, frames) the axes of the other mixtures, which showed only noise.
        rank: K, the number of sharp channels that are solved for.
        variances: (frames, rows, columns) of the whitened frames.
        known: (rows, columns), False where the images hold a guess.
        left: (rows, columns) the power around each pixel in the other mixtures, over their noise.
        gain_variance: That of the pixels' gains, if it is part of the noise.
    """

    images: np.ndarray
    axes: np.ndarray
    silent: np.ndarray
    rank: int
    variances: np.ndarray
    known: np.ndarray
    left: np.ndarray
    gain_variance: float = 0.0


def principal_channels(
    images: Whitened,
    weights: np.ndarray,
    most: int = MOST_CHANNELS,
    diffracted: np.ndarray | None = None,
) -> Channels:
    """Turn the images to their principal axes, and drop those of mere noise.

    Args:
        images: The whitened images.
        weights: (frames, B) the weight of each band in each of them.
        most: The most channels to solve for.
        diffracted: (frames, rows, columns) about what diffraction added to each.
    """
    # Noise averages out of block means and scenes do not, so these show the faint channels best.
    coarse = _halved(images.values)
    if diffracted is not None:
        diffracted = _halved(diffracted)
        coarse = coarse - diffracted
    sample = coarse.reshape(len(coarse), -1)[:, :: 2 * (coarse[0].size // (2 * SAMPLE_PIXELS)) + 1]
    whitening = _decorrelation(images.values)
    axes = np.linalg.svd(np.linalg.qr(sample.T, mode="r") @ whitening)[2] @ whitening
    turned = np.tensordot(axes, coarse, axes=1)
    heard = _has_signal(turned)
    independent = _independent(axes @ weights, np.sqrt(np.mean(turned[0] ** 2)))
    keep = heard & independent
    keep[0] = True
    keep &= np.cumsum(keep) <= most
    filled = np.zeros_like(keep)
    if diffracted is not None:
        filled = np.mean(np.tensordot(axes, diffracted, axes=1) ** 2, axis=(1, 2)) > FILLED_POWER
        filled &= independent & ~keep
        filled &= np.cumsum(filled) <= most - keep.sum()
    used = np.concatenate([axes[keep], axes[filled]])
    mixed = np.tensordot(used, images.values, axes=1)
    dtype = np.float32 if np.abs(mixed[0]).max() < SINGLE_PRECISION_SNR else np.float64
    silent = axes[~(keep | heard | filled)]
    left = _local_power(turned[~keep], images.variances)
    rank = int(keep.sum())
    return Channels(mixed.astype(dtype), used, silent, rank, images.variances, images.known, left)


def _local_power(coarse: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The mean power of halved images over the noise at each pixel, at full size again."""
    shape = variances.shape[1:]
    power = ndimage.uniform_filter(np.sum(coarse**2, axis=0) / max(len(coarse), 1), 2)
    down, across = (
        np.minimum(np.arange(n) // (n // m), m - 1) for n, m in zip(shape, power.shape, strict=True)
    )
    return power[np.ix_(down, across)] / np.maximum(variances.mean(axis=0), 1)


def _halved(images: np.ndarray) -> np.ndarray:
    """Sums over blocks of 2 × 2, scaled so that white noise keeps its variance."""
    if images.shape[1] >= 16:
        images = (images[:, :-1:2] + images[:, 1::2]) / np.sqrt(2)
    if images.shape[2] >= 16:
        images = (images[:, :, :-1:2] + images[:, :, 1::2]) / np.sqrt(2)
    return images


def _decorrelation(images: np.ndarray) -> np.ndarray:
    """(frames, frames) what makes the noise white, if frames share it. Otherwise the identity.

    The blur leaves little but noise in the finest detail. Shared noise adds up in some mixtures
    of that detail, where it would pass for a component, and cancels in others, which gives it away.
    """
    count = len(images)
    if min(images.shape[1:]) < 2 or images[0].size < 100 * count:
        return np.eye(count)
    step = 2 * max(images[0].size // SAMPLE_PIXELS, 1)
    down = images[:, :-1:step] - images[:, 1::step]
    finest = (down[:, :, :-1:2] - down[:, :, 1::2]).reshape(count, -1) / 2
    covariance = finest @ finest.T / finest.shape[1]
    powers, axes = np.linalg.eigh(covariance)
    if powers[0] > SHARED_BELOW * min(np.diag(covariance).min(), 1):
        return np.eye(count)
    return axes / np.sqrt(np.clip(powers, 1, count)) @ axes.T


def _has_signal(images: np.ndarray) -> np.ndarray:
    """Whether each image's power passes the Marchenko–Pastur edge of noise, at any of 3 scales."""
    found = np.zeros(len(images), dtype=bool)
    for _ in range(3):
        chance = (1 + np.sqrt(len(images) / images[0].size)) ** 2
        found |= np.mean(images**2, axis=(1, 2)) > max(DETECTION_MARGIN, chance)
        images = _halved(images)
    return found


def _independent(responses: np.ndarray, first_rms: float) -> np.ndarray:
    """False for a response that the earlier ones span: its signal is drift or stray light.

    They span it if what is left could hardly show even the whole scene above the noise.
    """
    fresh = np.zeros(len(responses))
    diagonal = np.abs(np.diag(np.linalg.qr(responses.T, mode="r")))
    fresh[: len(diagonal)] = diagonal
    return fresh > max(1e-7, 0.4 / (first_rms + 4)) * fresh[0]
