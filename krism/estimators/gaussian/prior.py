"""The prior on the sharp channels: their covariance on each ring of spatial frequencies.

It is learnt by EM, on a plane of cosines that is cut into cells of constant blur and prior.
"""

from itertools import pairwise

import numpy as np
from scipy import fft

from krism.model.blur import PsfModes
from krism.threads import WORKERS, in_parallel

CELLS_ACROSS = 32
GROWTH = 0.3
EDGE_SHARE = 2.0
SLOPE = 2.5
RING_RATIO = 1.25
LEAST_IN_RING = 60
EM_STEPS = 10


def to_cosines(images: np.ndarray) -> np.ndarray:
    return fft.dctn(images, axes=(1, 2), norm="ortho", workers=WORKERS)


def from_cosines(cosines: np.ndarray) -> np.ndarray:
    return fft.idctn(cosines, axes=(1, 2), norm="ortho", workers=WORKERS)


class Cells:
    """A matrix for each cell is an array (cells down, cells across, K, K)."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._edges = [_edges(size) for size in shape]
        self.widths = [np.diff(edges) for edges in self._edges]
        self.counts = np.outer(*self.widths)
        # In cycles a pixel, at the cells' centres.
        self.frequencies = [(e[:-1] + e[1:] - 1) / (4 * e[-1]) for e in self._edges]
        self.radii = np.hypot(self.frequencies[0][:, None], self.frequencies[1])

    def information(self, modes: PsfModes, mixing: np.ndarray) -> np.ndarray:
        """The data's precision: the mean of GᴴG, for the transfer matrix G."""
        rows, columns = self.frequencies
        total = np.zeros((*self.counts.shape, mixing.shape[1], mixing.shape[1]))
        for sign in (1, -1):
            transfers = modes.transfers(sign * rows, columns)
            for part in (transfers.real, transfers.imag):
                matrices = np.tensordot(part, mixing, axes=(0, 2))
                total += matrices.mT @ matrices / 2
        return total

    def with_edges(self, information: np.ndarray) -> np.ndarray:
        """A cosine that the blur destroys still shows where the field cuts it off.

        Were that left out, the solver and EM would amplify such cosines without bound.
        """
        total = information.copy()
        for axis, (size, widths) in enumerate(zip(self.shape, self.widths, strict=True)):
            mean = np.tensordot(widths / size, total, axes=(0, axis))
            total += EDGE_SHARE / size * np.expand_dims(mean, axis)
        return total

    def apply(self, matrices: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        """Multiply the channels at each frequency by their cell's matrix."""
        result, bands = np.empty_like(cosines), self._bands()
        by_band = np.moveaxis(matrices, 1, -1).astype(cosines.dtype)

        def over(index: int) -> None:
            by_column, rows = np.repeat(by_band[index], self.widths[1], axis=-1), bands[index]
            np.einsum("jkc,krc->jrc", by_column, cosines[:, rows], out=result[:, rows])

        in_parallel(over, range(len(bands)))
        return result

    def moments(self, cosines: np.ndarray) -> np.ndarray:
        """The mean outer product of the channels in each cell."""
        sums = []
        for rows in self._bands():
            band = np.ascontiguousarray(cosines[:, rows].transpose(2, 0, 1), dtype=float)
            sums.append(np.add.reduceat(band @ band.mT, self._edges[1][:-1]))
        return np.stack(sums) / self.counts[..., None, None]

    def mean(self, matrices: np.ndarray) -> np.ndarray:
        return np.tensordot(self.counts / self.counts.sum(), matrices, axes=2)

    def _bands(self) -> list[slice]:
        edges = self._edges[0]
        return [slice(start, stop) for start, stop in pairwise(edges)]


def _edges(size: int) -> np.ndarray:
    """Narrow near zero, where blur and prior change fastest."""
    widest = -(-size // CELLS_ACROSS)
    edges = [0]
    while edges[-1] < size:
        edges.append(min(size, edges[-1] + int(np.clip(GROWTH * edges[-1], 1, widest))))
    return np.array(edges)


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
