"""A prior that follows the scene: sharp at edges, smooth between them, in each place's colours.

The prior on rings is the same everywhere. Here each small block gets its own, from the first
estimate: its principal colours, and its power at each cosine frequency. The noise is the block's
own too, so dark parts keep their detail.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from krism.estimators.gaussian.prior import Cells, from_cosines, inverse, to_cosines
from krism.threads import in_parallel

# The side of a block and the step between blocks, in pixels, for each pass. The first pass is
# cheap, since it only makes a better guide for the last.
PASSES = ((8, 8), (10, 5))
MOST_CHANNELS = 7
# The guide is too smooth to show faint colours at edges, so this share of the data joins it.
DATA_SHARE = 0.45
# A coefficient's prior power: these shares of the guide's there and at the frequencies around.
OWN_POWER, NEARBY_POWER = 0.35, 0.35
# Coarser detail than this, in cycles a pixel, does not fit in a block and keeps its first estimate.
COARSE = 0.06
# The share of the first prior that is kept, for frequencies that the blur destroys.
FAINT_PRIOR = 0.1
PIXELS_AT_ONCE = 30_000
# Blocks that overlap count for less towards their rims, by a Kaiser window of this shape.
TAPER = 3.0


def refine(
    cells: Cells,
    information: np.ndarray,
    precision: np.ndarray,
    cosines: np.ndarray,
    levels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Better cosines than these, which `precision` gave. `levels` is each value's noise power.

    Also returns the variance that is left at each pixel of the first `MOST_CHANNELS` channels.
    """
    count = min(len(cosines), MOST_CHANNELS)
    strongest = inverse(precision).max(axis=(2, 3), keepdims=True)
    faint = FAINT_PRIOR / strongest * np.eye(len(cosines))
    spread = inverse(information + faint)
    unshrunk = cells.apply(spread @ (information + precision), cosines)[:count]
    covariances = (spread @ information @ spread)[..., :count, :count]

    down, across = (np.exp(-((np.arange(n) / (2 * n * COARSE)) ** 2)) for n in cells.shape)
    coarse = np.outer(down, across).astype(cosines.dtype)
    base = cosines[:count] * coarse
    noisy, guide = from_cosines(unshrunk - base), from_cosines(cosines[:count] - base)
    for side, stride in PASSES:
        blocks = _Blocks(side, stride, cells, covariances, cosines.dtype)
        guide, doubts = blocks.filter(noisy, guide, levels[:count])
    refined = cosines.copy()
    refined[:count] = base + (1 - coarse) * (to_cosines(guide) + base)
    return refined, doubts


class _Blocks:
    """Wiener's filter on the cosines of square blocks."""

    def __init__(
        self, side: int, stride: int, cells: Cells, covariances: np.ndarray, dtype: np.dtype
    ) -> None:
        self._side, self._stride = side, stride
        transform = fft.dct(np.eye(side), axis=0, norm="ortho")
        self._cosines = np.kron(transform, transform).astype(dtype)
        taper = np.kaiser(side, TAPER if stride < side else 0)
        self._taper = np.outer(taper, taper).astype(dtype)
        self._synthesis = self._cosines * self._taper.ravel()
        near = np.abs(np.subtract.outer(np.arange(side), np.arange(side))) <= 1
        nearby = np.kron(near, near).astype(dtype)
        nearby[0, 1:] = 0  # a block's mean says little of its detail
        self._to_prior = NEARBY_POWER * nearby / nearby.sum(axis=0)
        self._to_prior[np.diag_indices(side**2)] += OWN_POWER
        shares = []
        for frequencies, widths in zip(cells.frequencies, cells.widths, strict=True):
            waves = np.exp(2j * np.pi * np.outer(np.arange(side), frequencies))
            shares.append(np.abs(transform @ waves) ** 2 * widths / widths.sum())
        # The noise between channels, at each of a block's frequencies.
        noise = np.einsum("ay,bx,yxjk->jkab", *shares, covariances, optimize=True)
        self._noise = noise.reshape(-1, side**2).astype(dtype)

    def filter(
        self, noisy: np.ndarray, guide: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Filter the blocks and average them, the cleaner ones counting for more.

        Returns the (K, rows, columns) images, and the variance that is left in them.
        """
        count, rows, columns = noisy.shape
        side, stride = self._side, self._stride
        padding = [(0, 0), *((side - stride, side - 1 - (n - 1) % stride) for n in (rows, columns))]
        padded = [np.pad(images, padding, mode="symmetric") for images in (noisy, guide, levels)]
        windows = [
            np.moveaxis(sliding_window_view(images, (side, side), (1, 2)), 0, 2)[::stride, ::stride]
            for images in padded[:2]
        ]
        down, across = windows[0].shape[:2]
        parts = side // stride
        grid = (down + parts - 1, across + parts - 1)
        tiles = padded[2].reshape(count, grid[0], stride, -1).sum(axis=2)
        tiles = (tiles.reshape(count, *grid, stride) @ np.ones(stride, tiles.dtype)).transpose(
            1, 2, 0
        )
        within = [tiles[i : i + down, j : j + across] for i, j in np.ndindex(parts, parts)]
        levels = np.sum(within, axis=0) / side**2
        total = np.zeros((*grid, count, stride, stride), noisy.dtype)
        doubts, weight = np.zeros((*grid, count)), np.zeros((*grid, 1, stride, stride), noisy.dtype)
        taper = self._taper.reshape(parts, stride, parts, stride)
        step = max(1, PIXELS_AT_ONCE // (across * side**2))
        tops = range(0, down, step)

        def strip(top: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            blocks = [window[top : top + step].reshape(-1, count, side**2) for window in windows]
            return self._wiener(blocks[0], blocks[1], levels[top : top + step].reshape(-1, count))

        for top, (filtered, left, trust) in zip(tops, in_parallel(strip, tops), strict=True):
            tiles = filtered.reshape(-1, across, count, parts, stride, parts, stride)
            for i, j in np.ndindex(parts, parts):
                place = np.s_[top + i : top + i + len(tiles), j : j + across]
                total[place] += tiles[:, :, :, i, :, j]
                doubts[place] += left.reshape(-1, across, count) / parts**2
                weight[place] += trust.reshape(-1, across, 1, 1, 1) * taper[i, :, j]
        whole = (total / weight).transpose(2, 0, 3, 1, 4).reshape(padded[0].shape)
        spread = np.moveaxis(doubts, 2, 0).astype(np.float32).repeat(stride, 1).repeat(stride, 2)
        field = np.s_[
            :, side - stride : side - stride + rows, side - stride : side - stride + columns
        ]
        return whole[field], spread[field]

    def _wiener(
        self, noisy: np.ndarray, guide: np.ndarray, levels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Blocks (n, K, side²) times their weights; the (n, K) variances left; and the weights."""
        blocks, count, size = noisy.shape
        moments = guide @ (guide + DATA_SHARE * (noisy - guide)).mT
        colours = np.linalg.eigh(moments + moments.mT)[1].mT
        noisy, guide = ((colours @ x).reshape(-1, size) @ self._cosines.T for x in (noisy, guide))
        scaled = colours * np.sqrt(np.maximum(levels, 1e-4))[:, None]
        variances = (scaled[..., None] * scaled[..., None, :]).reshape(-1, count**2) @ self._noise
        np.maximum(variances, 1e-10, out=variances)
        gains = guide**2 @ self._to_prior
        gains /= gains + variances
        variances_left = np.vecdot(gains, variances).reshape(blocks, count, 1) / size
        kept = np.vecdot(gains**2 + 1 / (count * size), variances).reshape(blocks, -1).sum(axis=1)
        filtered = ((noisy * gains) @ self._synthesis).reshape(blocks, count, size)
        left = (colours.mT**2 @ variances_left)[..., 0]
        return (colours.mT / kept[:, None, None]) @ filtered, left, 1 / kept
