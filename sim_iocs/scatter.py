"""Light that lands away from where it was aimed: veiling glare, and diffraction by a mask."""

import numpy as np
from scipy import fft

# The halo's standard deviation, as a share of the frame's shorter side.
HALO_WIDTH = 0.15
MASK_ROWS = 48
MASK_COLOURS = 4


class Halo:
    """Moves a share of the light on a sensor into a wide Gaussian halo."""

    def __init__(self, shape: tuple[int, int], share: float) -> None:
        self._share = np.float32(share)
        # Two Gaussians in turn, into a coarse grid and out of it, make one that is √2 wider.
        sigma = HALO_WIDTH * min(shape) / np.sqrt(2)
        self._down, self._across = (_gaussian_nodes(size, sigma) for size in shape)

    def __call__(self, light: np.ndarray) -> np.ndarray:
        """The frame (rows, columns) with its glare."""
        coarse = self._share * (self._down @ light @ self._across.T)
        return (1 - self._share) * light + self._down.T @ coarse @ self._across


class MaskScatter:
    """A mask in the image plane is a grating, which spreads the rainbow along its length.

    The spread's transfer function at the frequency d/(λf) is the autocorrelation of the mask's
    amplitude at the distance d, weighted by the light that falls there. It is found from a sample
    of the panel's rows at a few wavelengths, and holds for the bands between them.

    Attributes:
        colours_nm: The wavelengths at which the mask's amplitude is needed.
    """

    def __init__(self, fine_nm: np.ndarray, nm_per_cycle: float) -> None:
        """`nm_per_cycle`: the shift by a grating of one cycle a pixel, over its wavelength."""
        self.colours_nm = np.linspace(fine_nm[0], fine_nm[-1], MASK_COLOURS)
        self._shares = np.array(
            [np.interp(fine_nm, self.colours_nm, one) for one in np.eye(MASK_COLOURS)]
        )
        self._shift_steps = nm_per_cycle * self.colours_nm / (fine_nm[1] - fine_nm[0])

    @staticmethod
    def sample_rows(light_by_row: np.ndarray) -> np.ndarray:
        """Rows that each stand for an equal share of the light, at uneven steps."""
        gathered = np.cumsum(light_by_row, dtype=float)
        shares = (np.arange(MASK_ROWS) + np.random.default_rng(0).random(MASK_ROWS)) / MASK_ROWS
        return np.searchsorted(gathered, shares * gathered[-1])

    @staticmethod
    def coherence(amplitude: np.ndarray, light: np.ndarray) -> np.ndarray:
        """(colours, distances), of a mask (colours, rows, columns) under light (rows, columns)."""
        reach = amplitude.shape[-1] // 4
        size = fft.next_fast_len(amplitude.shape[-1] + 2 * reach)
        after = size - amplitude.shape[-1] - reach
        mask = np.pad(amplitude, ((0, 0), (0, 0), (reach, after)), "edge")
        lit = mask * np.pad(light, ((0, 0), (reach, after)))
        power = (fft.fft(mask) * fft.fft(lit).conj()).real.sum(axis=1)
        correlation = fft.ifft(power)[:, : reach + 1]
        total = correlation[:, :1].real
        return np.divide(correlation, total, out=np.ones_like(correlation), where=total > 0)

    def spread(self, spectrum: np.ndarray, coherence: np.ndarray, size: int) -> np.ndarray:
        """The transform, over `size` steps, of a fine spectrum once it is scattered."""
        transfers = [
            np.interp(fft.rfftfreq(size) * steps, np.arange(len(one)), one.conj())
            for steps, one in zip(self._shift_steps, coherence, strict=True)
        ]
        return np.sum(fft.rfft(self._shares * spectrum, size) * transfers, axis=0)


def _gaussian_nodes(size: int, sigma: float) -> np.ndarray:
    """(nodes, size), whose product with its own transpose blurs, and keeps the light."""
    nodes = np.arange(-3 * sigma, size + 3 * sigma, sigma)
    weights = np.exp(-0.5 * ((np.arange(size) - nodes[:, None]) / sigma) ** 2)
    return (weights / np.sqrt(2 * np.pi * sigma)).astype(np.float32)
