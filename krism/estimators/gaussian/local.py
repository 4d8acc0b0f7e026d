"""A prior that follows the scene: sharp at edges, smooth between them, in each place's colours.

The prior on rings is the same everywhere. Here each small block gets its own, from the first
estimate: its principal colours, and its power at each cosine frequency. The noise is the block's
own too, so dark parts keep their detail.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from krism.estimators.gaussian.cells import Cells, from_cosines, to_cosines
from krism.estimators.gaussian.prior import inverse
from krism.estimators.gaussian.threads import in_parallel

BLOCK = 8
STRIDE = 4
MOST_CHANNELS = 6
# Coarser detail than this, in cycles a pixel, does not fit in a block and keeps its first estimate.
COARSE = 0.06
# The share of the first prior that is kept, for frequencies that the blur destroys.
FAINT_PRIOR = 0.1
BLOCKS_AT_ONCE = 1000


def refine(
    cells: Cells,
    information: np.ndarray,
    precision: np.ndarray,
    cosines: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """Better cosines than these, which `precision` gave. `levels` is each value's noise power."""
    count = min(len(cosines), MOST_CHANNELS)
    strongest = inverse(precision).max(axis=(2, 3), keepdims=True)
    faint = FAINT_PRIOR / strongest * np.eye(len(cosines))
    spread = inverse(information + faint)
    unshrunk = cells.apply(spread @ (information + precision), cosines)[:count]
    noise = _block_noise(cells, (spread @ information @ spread)[..., :count, :count])

    down, across = (np.exp(-((np.arange(n) / (2 * n * COARSE)) ** 2)) for n in cells.shape)
    coarse = np.outer(down, across).astype(cosines.dtype)
    base = cosines[:count] * coarse
    noisy, pilot = from_cosines(unshrunk - base), from_cosines(cosines[:count] - base)
    filtered = _filter(noisy, pilot, levels[:count], noise.astype(cosines.dtype))
    refined = cosines.copy()
    refined[:count] = base + (1 - coarse) * (to_cosines(filtered) + base)
    return refined


def _transform() -> np.ndarray:
    return fft.dct(np.eye(BLOCK), axis=0, norm="ortho")


def _block_noise(cells: Cells, covariances: np.ndarray) -> np.ndarray:
    """(K × K, BLOCK × BLOCK): the noise between channels, at each of a block's frequencies."""
    shares = []
    for frequencies, widths in zip(cells.frequencies, cells.widths, strict=True):
        waves = np.exp(2j * np.pi * np.outer(np.arange(BLOCK), frequencies))
        shares.append(np.abs(_transform() @ waves) ** 2 * widths / widths.sum())
    noise = np.einsum("ay,bx,yxjk->jkab", *shares, covariances, optimize=True)
    return noise.reshape(-1, BLOCK**2)


def _filter(
    noisy: np.ndarray, pilot: np.ndarray, levels: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Filter overlapping blocks, and average them, the cleaner ones counting for more."""
    count, rows, columns = noisy.shape
    padding = [(0, 0), *((BLOCK - STRIDE, BLOCK - 1 - (n - 1) % STRIDE) for n in (rows, columns))]
    padded = [np.pad(images, padding, mode="symmetric") for images in (noisy, pilot, levels)]
    windows = [
        np.moveaxis(sliding_window_view(images, (BLOCK, BLOCK), (1, 2)), 0, 2)[::STRIDE, ::STRIDE]
        for images in padded
    ]
    down, across = windows[0].shape[:2]
    parts = BLOCK // STRIDE
    total = np.zeros((down + parts - 1, across + parts - 1, count, STRIDE, STRIDE), noisy.dtype)
    weight = np.zeros((*total.shape[:2], 1, 1, 1), noisy.dtype)
    step = max(1, BLOCKS_AT_ONCE // across)
    tops = range(0, down, step)

    def strip(top: int) -> tuple[np.ndarray, np.ndarray]:
        blocks = [window[top : top + step].reshape(-1, count, BLOCK**2) for window in windows]
        return _wiener(blocks[0], blocks[1], blocks[2].mean(axis=2), noise)

    for top, (filtered, trust) in zip(tops, in_parallel(strip, tops), strict=True):
        tiles = filtered.reshape(-1, across, count, parts, STRIDE, parts, STRIDE)
        for i, j in np.ndindex(parts, parts):
            place = np.s_[top + i : top + i + len(tiles), j : j + across]
            total[place] += tiles[:, :, :, i, :, j]
            weight[place] += trust.reshape(-1, across, 1, 1, 1)
    whole = (total / weight).transpose(2, 0, 3, 1, 4).reshape(padded[0].shape)
    return whole[:, BLOCK - STRIDE :, BLOCK - STRIDE :][:, :rows, :columns]


def _wiener(
    noisy: np.ndarray, pilot: np.ndarray, levels: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Blocks (n, K, BLOCK²), filtered and times their weights; and those weights."""
    blocks, count, size = noisy.shape
    cosines = np.kron(_transform(), _transform()).astype(noisy.dtype)
    colours = np.linalg.eigh(pilot @ pilot.mT)[1].mT
    noisy, pilot = ((colours @ x).reshape(-1, size) @ cosines.T for x in (noisy, pilot))
    scaled = colours * np.sqrt(np.maximum(levels, 1e-4))[:, None]
    variances = (scaled[..., None] * scaled[..., None, :]).reshape(-1, count**2) @ noise
    variances = np.maximum(variances, 1e-10)
    gains = pilot**2
    gains /= gains + variances
    left = ((gains**2 + 1 / (count * size)) * variances).reshape(blocks, -1).sum(axis=1)
    filtered = ((noisy * gains) @ cosines).reshape(blocks, count, size)
    return (colours.mT / left[:, None, None]) @ filtered, 1 / left
