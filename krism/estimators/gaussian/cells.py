"""The plane of cosine frequencies, cut into cells within which blur and prior are constant."""

from itertools import pairwise

import numpy as np
from scipy import fft

from krism.model.blur import PsfModes
from krism.threads import WORKERS, in_parallel

CELLS_ACROSS = 32
GROWTH = 0.3
EDGE_SHARE = 2.0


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
