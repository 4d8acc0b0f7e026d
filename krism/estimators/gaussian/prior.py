"""The covariance of the sharp channels on each ring of spatial frequencies, learnt by EM."""

import numpy as np

from krism.estimators.gaussian.cells import Cells

SLOPE = 2.5
RING_RATIO = 1.25
LEAST_IN_RING = 60
EM_STEPS = 10


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of positive definite matrices whose diagonals span many decades."""
    scale = np.diagonal(matrices, axis1=-2, axis2=-1) ** -0.5
    scales = scale[..., None] * scale[..., None, :]
    result = np.linalg.inv(matrices * scales + 1e-13 * np.eye(matrices.shape[-1])) * scales
    return (result + result.mT) / 2


def _falloff(cells: Cells) -> np.ndarray:
    """How a natural image's power falls with frequency."""
    return np.maximum(cells.radii, 0.25 / max(cells.shape)) ** -SLOPE


def first_precision(cells: Cells, images: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The inverse prior that spreads each blurred channel's variance as natural images do."""
    falloff = _falloff(cells)
    falloff *= cells.counts.sum() / np.sum(falloff * cells.counts * (cells.radii > 0) + 1e-12)
    power = 4 * variances
    precision = np.eye(len(power)) / power / falloff[..., None, None]
    precision[0, 0] = np.diag(
        1 / (cells.counts.sum() * np.mean(images**2, axis=(1, 2), dtype=float) + power)
    )
    return precision


def learn_precision(
    cells: Cells, information: np.ndarray, precision: np.ndarray, cosines: np.ndarray
) -> np.ndarray:
    """A better inverse prior, from the estimate `cosines` that `precision` gave."""
    size = information.shape[-1]
    total = information + precision
    evidence = (total @ cells.moments(cosines) @ total).reshape(-1, size, size)[1:]
    if not len(evidence):
        return precision
    data = information.reshape(-1, size, size)[1:]
    falloff = _falloff(cells).ravel()[1:, None, None]
    ring = _rings(cells)
    shares = (ring == np.arange(ring.max() + 1)[:, None]) * cells.counts.ravel()[1:]
    shares = shares / shares.sum(axis=1, keepdims=True)
    learnt = precision.reshape(-1, size, size).copy()
    covariance = None
    for _ in range(EM_STEPS):
        spread = inverse(data + learnt[1:])
        updated = np.tensordot(shares, (spread @ evidence @ spread + spread) / falloff, axes=1)
        covariance = updated if covariance is None else _overshoot(covariance, updated)
        learnt[1:] = inverse(covariance)[ring] / falloff
    return learnt.reshape(precision.shape)


def _overshoot(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """EM crawls where noise rules, so where it changes a variance little, go several steps."""
    scale = np.sqrt(np.diagonal(before, axis1=1, axis2=2))[..., None]
    powers, axes = np.linalg.eigh(before / scale / scale.mT)
    lengths = np.sqrt(np.maximum(powers, 1e-12))[:, None]
    root, unroot = scale * axes * lengths, (axes / scale / lengths).mT
    ratios, axes = np.linalg.eigh(unroot @ after @ unroot.mT)
    change = np.log(np.maximum(ratios, 1e-6))
    change += np.clip(2 * change, -0.3, 0.3)
    axes = root @ axes
    return (axes * np.exp(change)[:, None]) @ axes.mT


def _rings(cells: Cells) -> np.ndarray:
    """The ring of each cell but the first, which holds the mean."""
    radii, counts = cells.radii.ravel()[1:], cells.counts.ravel()[1:]
    ring = np.empty(len(radii), dtype=int)
    index, held, inner, left = 0, 0, radii.min(), counts.sum()
    for cell in np.argsort(radii):
        if min(held, left) >= LEAST_IN_RING and radii[cell] > RING_RATIO * inner:
            index, held, inner = index + 1, 0, radii[cell]
        ring[cell] = index
        held += counts[cell]
        left -= counts[cell]
    return ring
