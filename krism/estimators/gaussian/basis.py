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
# What an earlier cube lacks, as a multiple of its last component's power.
EARLIER_DOUBT = 1.0
# A fault of the model can put this much power in a channel, over that of its noise.
FAINT_FAULT = 0.1
# A spectrum's error may be this many times its expected power before a fault is suspected.
ROOM = 30.0
# This share of the first component's fault can pass for any other component.
SPILL = 0.03
# How much likelier a fault must make the images, in log likelihood, before it is believed.
FAULT_EVIDENCE = 10.0
# The most of the scene's power that the images' error under a mask is allowed. With more, the
# spectra could no longer refute images that moved.
MOST_MASK_FAULT = 3e-4


@dataclass(frozen=True, eq=False)
class Basis:
    """The scene is the sum over k of sharp channel k times ``spectra[k]``.

    exact: (K, B), the same, but made to obey the first K responses however wrong they may be.
    errors: (K,), the expected squared error that the spectra add to each component.
    unseen: the expected squared norm of the next component, which no channel holds.
    implausible: the power in the channels that no spectrum explains, over that of their noise.
    """

    spectra: np.ndarray
    exact: np.ndarray
    errors: np.ndarray
    unseen: float
    implausible: float


def first_guess(channels: Channels, weights: np.ndarray, spectra: Spectra) -> np.ndarray:
    """(K, B) the likeliest spectra of the channels, before their sums under the masks are used."""
    return to_bands(channels.axes[: channels.rank] @ weights, scene_covariance(spectra))


def fit_basis(
    channels: Channels,
    weights: np.ndarray,
    spectra: Spectra,
    sharp: np.ndarray,
    overlaps: np.ndarray,
    fault: float,
    guess: np.ndarray,
) -> Basis:
    """Regress the bands on an estimate of the sharp channels.

    Args:
        channels: The measured channels.
        weights: (frames, B) the weight of each band in each whitened image.
        spectra: The measured spectra.
        sharp: (K, rows, columns) the estimate.
        overlaps: (I, K, B) its sums under the spectra's masks, in each band.
        fault: The relative error of an image, beyond noise. The larger, the more the spectra count.
        guess: (K, B) earlier spectra, which tell how strong each component is.
    """
    count, kernel = channels.rank, _kernel(spectra)
    responses = channels.axes @ weights

    # In what follows the channels are `loadings` times orthonormal images of falling power.
    root = _root(sharp.reshape(count, -1).astype(float))
    turn, lengths, _ = np.linalg.svd(root.T @ guess, False)
    loadings = root @ turn
    unseen = NEXT_POWER * lengths[-1] ** 2
    if len(channels.silent) + len(responses) > count:
        unseen *= min(1, AUDIBLE / np.mean(channels.images[count - 1] ** 2, dtype=float))

    sums = np.linalg.solve(loadings, overlaps).transpose(2, 0, 1)
    fitted, doubts, noise = _from_spectra(spectra, sums, lengths**2 + unseen, unseen)
    if spectra.earlier is not None:
        # No spectrum can refute a faint channel here, so it counts as far as it was expected.
        share = FAINT_FAULT / np.mean(channels.images[0] ** 2, dtype=float) + (SPILL * fault) ** 2
        fitted = loadings.T @ to_bands(responses[:count], scene_covariance(spectra), share)
        doubts = noise = np.minimum(doubts, unseen)
    every = np.vstack([responses, channels.silent @ weights])
    fitted, doubts, faults = _from_images(every, loadings, fitted, doubts, kernel, fault)
    fitted = np.linalg.solve(loadings.T, fitted)
    misses = np.eye(count) - fitted @ responses[:count].T
    exact = fitted + misses @ to_bands(responses[:count], kernel)
    return Basis(fitted, exact, np.maximum(doubts, noise), unseen, faults / sharp[0].size)


def _kernel(spectra: Spectra) -> np.ndarray:
    """(B, B) the covariance of a spectrum of which only the lamp is known. Its trace is 1."""
    even = np.ones(spectra.values.shape[1])
    lamp = envelope(spectra.values[0]) if len(spectra.values) else even
    kernel = lamp[:, None] * rough_kernel(even, CORRELATION_LENGTH) * lamp
    return kernel / np.trace(kernel)


def scene_covariance(spectra: Spectra) -> np.ndarray:
    """(B, B) that of the scene's projection on the masks, and a little of any smooth spectrum."""
    if spectra.earlier is not None:
        powers = np.sum(spectra.earlier**2, axis=1)
        unexplored = max(EARLIER_DOUBT * powers.min(), 1e-7 * powers.max())
        return (spectra.earlier.T @ spectra.earlier + unexplored * _kernel(spectra)) / powers.max()
    if not spectra.values.any():
        return _kernel(spectra)
    values = spectra.values / spectra.colours[0]
    sizes, axes = np.linalg.eigh(spectra.gram)
    # A mixture of masks that nearly cancels has a spectrum of little but noise.
    floor = 1e-4 * np.abs(np.diag(spectra.gram)) @ axes**2
    factors = axes.T @ values / np.sqrt(np.maximum(sizes, 0) + floor + 1e-300)[:, None]
    powers = np.linalg.svd(factors, compute_uv=False) ** 2
    unexplored = max(powers[-1] * (0.1 if len(powers) == 1 else 1), 1e-4 * powers[0])
    return (factors.T @ factors + unexplored * _kernel(spectra)) / powers[0]


def to_bands(responses: np.ndarray, kernel: np.ndarray, error_share: float = 0.0) -> np.ndarray:
    """(J, B) the expected spectrum for a unit of each (J, B) response, under a (B, B) prior.

    Each response may be wrong by `error_share` of the first one's power.
    """
    seen = responses @ kernel @ responses.T
    return inverse(seen + error_share * seen[0, 0] * np.eye(len(seen))) @ responses @ kernel


def _from_spectra(
    spectra: Spectra, sums: np.ndarray, powers: np.ndarray, unseen: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each component's spectrum, its expected squared error, and the part of that from noise.

    Each band has its own regression, since masks and blur differ between bands: `sums` is
    (B, I, K).
    """
    mean = sums.mean(axis=0)
    sizes, axes = np.linalg.eigh(spectra.gram - mean @ mean.T)
    beside = (axes * np.maximum(sizes, 0)) @ axes.T
    covariance = (sums * powers) @ sums.mT + unseen * beside + np.diag(spectra.errors)
    covariance += _mask_fault(spectra, covariance, powers.sum()) * spectra.gram
    gains = inverse(covariance) @ (sums * powers)
    doubts = np.maximum(powers - np.sum(gains * sums * powers, axis=1).mean(axis=0), 0)
    noise = spectra.errors @ np.mean(gains**2, axis=0)
    return np.einsum("bik,ib->kb", gains, spectra.values), doubts, np.minimum(doubts, noise)


def _mask_fault(spectra: Spectra, covariance: np.ndarray, power: float) -> float:
    """The likeliest power of an error of the images that any mask picks up.

    Some mixtures of the masks nearly cancel, and their spectra hold little but that error.
    """
    bands = len(covariance)
    values = spectra.values.T[:: -(-bands // 32), :, None] * np.sqrt(bands)
    faults = power * np.r_[0, np.geomspace(1e-8, MOST_MASK_FAULT, 10)]
    trials = covariance[:: -(-bands // 32)] + faults[:, None, None, None] * spectra.gram
    precisions = inverse(trials)
    costs = np.sum(values * (precisions @ values), axis=(1, 2, 3))
    return float(faults[np.argmin(costs - np.linalg.slogdet(precisions)[1].sum(axis=1))])


def _from_images(
    responses: np.ndarray,
    loadings: np.ndarray,
    fitted: np.ndarray,
    doubts: np.ndarray,
    kernel: np.ndarray,
    fault: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Bend each spectrum towards how strongly its component shows in each channel.

    Returns the spectra, their expected squared errors, and the power that was taken for faults.
    """
    targets = np.pad(loadings.T, ((0, 0), (0, len(responses) - len(loadings))))
    smooth = responses @ kernel
    seen = smooth @ responses.T
    powers = np.sum(targets**2, axis=1)
    least = 1 + fault**2 * (powers + SPILL**2 * powers[0])
    misses = targets - fitted @ responses.T
    noise = _noise_of_misses(misses, seen, doubts, least)
    spread = doubts[:, None, None] * seen + noise[:, None, None] * np.eye(len(seen))
    gains = doubts[:, None, None] * inverse(spread) @ smooth
    bends = np.einsum("kj,kjb->kb", misses, gains)
    faults = float(np.sum(misses[noise > 1.01 * least] ** 2))
    return fitted + bends, doubts * (1 - np.sum(gains * smooth, axis=(1, 2))), faults


def _noise_of_misses(
    misses: np.ndarray, seen: np.ndarray, doubts: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """(K,) more than `least` for a component that shows in the images as no spectrum would.

    Such a component is a fault of the model, such as a wrong PSF or a shift between frames.
    """
    sizes, axes = np.linalg.eigh(seen)
    powers = (misses @ axes) ** 2
    trials = np.geomspace(least, np.maximum(powers.sum(axis=1), least), 24)
    variances = ROOM * doubts[:, None] * np.maximum(sizes, 0) + trials[..., None]
    costs = np.sum(powers / variances + np.log(variances), axis=2) / 2
    costs[0] -= FAULT_EVIDENCE
    return np.take_along_axis(trials, costs.argmin(axis=0)[None], axis=0)[0]


def _root(images: np.ndarray) -> np.ndarray:
    """A Cholesky factor of their Gram matrix, even where one was estimated as all zeros."""
    gram = images @ images.T
    return np.linalg.cholesky(gram + np.diag(1e-12 * np.diag(gram) + 1e-3))
