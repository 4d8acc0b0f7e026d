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
# The power of the next component over that of the last one seen.
NEXT_POWER = 0.5
# A channel with this much power over its noise would have been seen.
AUDIBLE = 30.0


@dataclass(frozen=True, eq=False)
class Basis:
    """The scene is the sum over k of sharp channel k times ``spectra[k]``.

    exact: (K, B), the same, but made to obey the responses however wrong they may be.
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
    fault: float,
    guess: np.ndarray | None = None,
) -> Basis:
    """Regress on an estimate `sharp` of the channels, whose sums under the masks are `overlaps`.

    fault: the relative error of an image, beyond noise. The larger, the more the spectra count.
    guess: earlier spectra, which tell how strong each component is.
    """
    responses = channels.responses
    count, bands = responses.shape
    lamp = envelope(spectra.values[0]) if len(spectra.values) else np.ones(bands)
    kernel = lamp[:, None] * rough_kernel(np.ones(bands), CORRELATION_LENGTH) * lamp
    kernel /= np.trace(kernel)
    to_bands = inverse(responses @ kernel @ responses.T) @ responses @ kernel

    # In what follows the channels are `loadings` times orthonormal images of falling power.
    root = _root(sharp.reshape(count, -1).astype(float))
    turn, lengths, _ = np.linalg.svd(root.T @ (to_bands if guess is None else guess), False)
    loadings = root @ turn
    unseen = NEXT_POWER * lengths[-1] ** 2
    if len(channels.silent):
        unseen *= min(1, AUDIBLE / np.mean(channels.images[-1] ** 2, dtype=float))

    sums = np.linalg.solve(loadings, overlaps.T).T
    fitted, doubts, noise = _from_spectra(spectra, sums, lengths**2 + unseen, unseen)
    fitted, doubts = _from_images(channels, loadings, fitted, doubts, kernel, fault)
    fitted = np.linalg.solve(loadings.T, fitted)
    exact = fitted + (np.eye(count) - fitted @ responses.T) @ to_bands
    return Basis(fitted, exact, np.maximum(doubts, noise), unseen)


def _from_spectra(
    spectra: Spectra, sums: np.ndarray, powers: np.ndarray, unseen: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's spectrum, its expected squared error, and the part of that from noise."""
    masks = spectra.masks.reshape(len(sums), np.prod(spectra.masks.shape[1:]))
    sizes, axes = np.linalg.eigh(masks @ masks.T - sums @ sums.T)
    beside = (axes * np.maximum(sizes, 0)) @ axes.T
    covariance = (sums * powers) @ sums.T + unseen * beside + np.diag(spectra.errors)
    gains = inverse(covariance) @ (sums * powers)
    doubts = np.maximum(powers - np.sum(gains * sums * powers, axis=0), 0)
    return gains.T @ spectra.values, doubts, np.minimum(doubts, gains.T**2 @ spectra.errors)


def _from_images(
    channels: Channels,
    loadings: np.ndarray,
    fitted: np.ndarray,
    doubts: np.ndarray,
    kernel: np.ndarray,
    fault: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Bend each spectrum towards how strongly its component shows in each channel."""
    responses = np.vstack([channels.responses, channels.silent])
    targets = np.pad(loadings.T, ((0, 0), (0, len(channels.silent))))
    smooth = responses @ kernel
    seen = smooth @ responses.T
    noise = 1 + fault**2 * np.sum(targets**2, axis=1)
    spread = doubts[:, None, None] * seen + noise[:, None, None] * np.eye(len(seen))
    gains = doubts[:, None, None] * inverse(spread) @ smooth
    bends = np.einsum("kj,kjb->kb", targets - fitted @ responses.T, gains)
    return fitted + bends, doubts * (1 - np.sum(gains * smooth, axis=(1, 2)))


def _root(images: np.ndarray) -> np.ndarray:
    """A Cholesky factor of their Gram matrix, even where one was estimated as all zeros."""
    gram = images @ images.T
    return np.linalg.cholesky(gram + np.diag(1e-12 * np.diag(gram) + 1e-3))
