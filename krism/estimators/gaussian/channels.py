"""The raw images, mixed into a few channels of unit noise that hold all their signal."""

from dataclasses import dataclass

import numpy as np

from krism.estimators.gaussian.whitening import Whitened

MOST_CHANNELS = 24
# Above this signal-to-noise ratio, single precision would show.
SINGLE_PRECISION_SNR = 1e4
SAMPLE_PIXELS = 40_000
DETECTION_MARGIN = 1.3


@dataclass(frozen=True, eq=False)
class Channels:
    """Channel k is the image that a response of ``responses[k]`` to the bands would give.

    images: (K, rows, columns), by falling power, with noise of unit mean variance.
    responses: (K, B).
    silent: (J - K, B), the responses of the other mixtures, which showed only noise.
    axes: (K, J), each channel's share of each whitened frame.
    variances: (J, rows, columns), of the whitened frames.
    known: (rows, columns), False where the images hold a guess.
    """

    images: np.ndarray
    responses: np.ndarray
    silent: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    known: np.ndarray


def principal_channels(
    images: Whitened, spectral_blur: np.ndarray, most: int = MOST_CHANNELS
) -> Channels:
    """Turn the images to their principal axes, and drop those of mere noise."""
    # Noise averages out of block means and scenes do not, so these show the faint channels best.
    coarse = _halved(images.values)
    sample = coarse.reshape(len(coarse), -1)[:, :: 2 * (coarse[0].size // (2 * SAMPLE_PIXELS)) + 1]
    axes = np.linalg.svd(np.linalg.qr(sample.T, mode="r"))[2]
    responses = images.mixed_patterns(axes) @ spectral_blur
    heard = _has_signal(np.tensordot(axes, coarse, axes=1))
    keep = heard & _independent(responses)
    keep[0] = True
    keep &= np.cumsum(keep) <= most
    mixed = np.tensordot(axes[keep], images.values, axes=1)
    dtype = np.float32 if np.abs(mixed[0]).max() < SINGLE_PRECISION_SNR else np.float64
    return Channels(
        mixed.astype(dtype),
        responses[keep],
        responses[~keep & ~heard],
        axes[keep],
        images.variances,
        images.known,
    )


def _halved(images: np.ndarray) -> np.ndarray:
    """Sums over blocks of 2 × 2, scaled so that white noise keeps its variance."""
    if images.shape[1] >= 16:
        images = (images[:, :-1:2] + images[:, 1::2]) / np.sqrt(2)
    if images.shape[2] >= 16:
        images = (images[:, :, :-1:2] + images[:, :, 1::2]) / np.sqrt(2)
    return images


def _has_signal(images: np.ndarray) -> np.ndarray:
    """Whether each image's power passes the Marchenko–Pastur edge of noise, at any of 3 scales."""
    found = np.zeros(len(images), dtype=bool)
    for _ in range(3):
        chance = (1 + np.sqrt(len(images) / images[0].size)) ** 2
        found |= np.mean(images**2, axis=(1, 2)) > DETECTION_MARGIN * chance
        images = _halved(images)
    return found


def _independent(responses: np.ndarray) -> np.ndarray:
    """False for a response that the earlier ones span: its signal is drift or stray light."""
    fresh = np.zeros(len(responses))
    diagonal = np.abs(np.diag(np.linalg.qr(responses.T, mode="r")))
    fresh[: len(diagonal)] = diagonal
    return fresh > 1e-7 * fresh[0]
