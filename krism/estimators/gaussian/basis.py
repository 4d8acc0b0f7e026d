"""The spectrum that goes with each sharp channel: a regression of the bands on the channels.

Two things are known of it. Each measured spectrum is its mask's sum over the scene, and each
channel is what its response makes of the scene. Smoothness fills in the rest.
"""

from dataclasses import dataclass

import numpy as np

from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.prior import inverse
from krism.estimators.gaussian.spectra import Spectra, envelope, rough_kernel

CORRELATION_LENGTH = 0.3
NEXT_POWER = 0.5
AUDIBLE = 30.0
P = dict(img=0.0, soft=0.0)


@dataclass(frozen=True, eq=False)
class Basis:
    """The scene is the sum over k of sharp channel k times ``spectra[k]``.

    exact: (K, B), the same but made to obey the responses exactly, for the model of the blur.
    errors: (K,), the expected squared error that the spectra add to each component.
    unseen: the expected squared norm of the next component, which no channel holds.
    """

    spectra: np.ndarray
    exact: np.ndarray
    errors: np.ndarray
    unseen: float


def fit_basis(
    channels: Channels,
    spectra: Spectra,
    sharp: np.ndarray,
    overlaps: np.ndarray,
    mismatch: float,
    guess: np.ndarray | None = None,
) -> Basis:
    """Regress on an estimate `sharp` of the channels, whose sums under the masks are `overlaps`.

    mismatch: the relative error of a response, beyond noise.
    guess: earlier spectra, which tell how strong each component is.
    """
    responses = channels.responses
    count, bands = responses.shape
    lamp = envelope(spectra.values[0]) if len(spectra.values) else np.ones(bands)
    kernel = lamp[:, None] * rough_kernel(np.ones(bands), CORRELATION_LENGTH) * lamp
    kernel /= np.trace(kernel)
    to_bands = inverse(responses @ kernel @ responses.T) @ responses @ kernel

    # In what follows the channels are `loadings` times orthonormal images of falling power.
    flat = sharp.reshape(count, -1).astype(float)
    root = _root(flat @ flat.T)
    turn, lengths, _ = np.linalg.svd(root.T @ (to_bands if guess is None else guess), False)
    loadings, powers = root @ turn, lengths**2
    by_images = np.linalg.solve(loadings, overlaps.T).T
    by_spectra = np.linalg.solve(loadings, responses @ spectra.values.T).T
    sums = P["img"] * by_images + (1 - P["img"]) * by_spectra

    masks = spectra.masks.reshape(len(sums), flat.shape[1])
    beside = _clipped(masks @ masks.T - by_images @ by_images.T)
    # The next component is nearly as strong as the last, unless silent channels would show it.
    faintest = np.mean(channels.images[-1] ** 2, dtype=float)
    unseen = NEXT_POWER * powers[-1] * (min(1, AUDIBLE / faintest) if len(channels.silent) else 1)
    powers = powers + unseen
    covariance = (sums * powers) @ sums.T + unseen * beside + np.diag(spectra.errors)
    gains = inverse(covariance) @ (sums * powers)
    fitted = gains.T @ spectra.values
    doubts = np.maximum(powers - np.sum(gains * sums * powers, axis=0), 0)

    every = np.vstack([responses, channels.silent])
    targets = np.pad(loadings.T, ((0, 0), (0, len(channels.silent))))
    seen = every @ kernel @ every.T
    errors = np.empty(count)
    for k, (doubt, target) in enumerate(zip(doubts, targets, strict=True)):
        noise = 1 + P["soft"] * mismatch**2 * (target @ target)
        gain = doubt * inverse(doubt * seen + noise * np.eye(len(every))) @ every @ kernel
        fitted[k] += (target - every @ fitted[k]) @ gain
        errors[k] = doubt * (1 - np.sum(gain * (every @ kernel)))
    fitted = np.linalg.solve(loadings.T, fitted)
    exact = fitted + (np.eye(count) - fitted @ responses.T) @ to_bands
    errors = np.maximum(errors, np.minimum(doubts, gains.T**2 @ spectra.errors))
    return Basis(fitted, exact, errors, unseen)


def _root(gram: np.ndarray) -> np.ndarray:
    """A Cholesky factor, even where a channel was estimated as all zeros."""
    return np.linalg.cholesky(gram + np.diag(1e-12 * np.diag(gram) + 1e-3))


def _clipped(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, 0)) @ axes.T
