"""Tell from the images what lies outside the field: darkness, a copy of the field, or more.

The wrong border costs more than all the noise, as the PSF's skirts reach far. Each kind leaves
its own mark on the ends of the rows and columns, and colours them, since the PSF grows with
wavelength. The test is the likelihood of those ends under a broad mixture of Gaussian processes.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from krism.estimators.gaussian.blur import BORDERS, sources
from krism.estimators.gaussian.channels import Channels
from krism.estimators.gaussian.psf_modes import PsfModes
from krism.estimators.gaussian.threads import in_parallel

JUDGING_CHANNELS = 4
# Pixels from each end of a line: those that are modelled, and those that are judged.
MODELLED, JUDGED = 80, 28
# Rows are summed in bundles of 2 ** this or more, as noise hides the marks in finer ones.
FINEST_LEVEL = 3
MOST_LINES = 32
# (corner frequency in cycles a pixel, power of the fall beyond it, variance of the mean)
TEXTURES = ((0.005, 1, 1), (0.005, 1.5, 1), (0.005, 0.6, 1), (0.04, 1.6, 1), (0.005, 1, 100))
# In log likelihood. Lines that show little lean towards "open" and "edge", whatever the truth.
HEAD_START = {"dark": 10, "mirror": 9, "reflect": 8, "edge": -2, "wrap": 3}

Model = tuple[np.ndarray, np.ndarray]


def likeliest_border(channels: Channels, modes: PsfModes, mixing: np.ndarray) -> str:
    """The name of the border that explains the channels best, given their (J, K, modes) mixing."""
    count = min(mixing.shape[1], JUDGING_CHANNELS)
    images, mixing = channels.images[:count], mixing[:count, :count]
    evidence = _evidence(images, mixing @ modes.spreads(1))
    evidence += _evidence(images.mT, mixing @ modes.spreads(0))
    return list(BORDERS)[np.argmax(evidence + [HEAD_START.get(name, 0) for name in BORDERS])]


def _evidence(images: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """The log likelihood of each border, from the rows. `spreads` is (K, K, w), the rows' blur."""
    if spreads.shape[2] == 1 or images.shape[2] < 4:
        return np.zeros(len(BORDERS))
    lines = _haar_lines(images[:, :, _ends(images.shape[2], MODELLED)].astype(float))
    size = lines.shape[2]
    ends = _ends(size, JUDGED)
    busyness = _busyness(lines.reshape(-1, size))

    def under(border: str) -> float:
        left, evidence = lines.copy(), 0.0
        for k, own in enumerate(left):
            blurs = _blur_matrices(spreads[k:, k], size, border)
            # What a strong channel leaks into the faint ones depends on the border, too.
            left[k + 1 :] -= _deblurred(blurs[0], own) @ blurs[1:].mT
            outside = (blurs.shape[2] - size) // 2
            models = _models(blurs[0, ends], np.pad(busyness, outside, mode="symmetric"))
            evidence += _likelihood(models, own[:, ends])
        return evidence

    return np.array(in_parallel(under, BORDERS))


def _ends(size: int, width: int) -> np.ndarray:
    places = np.arange(size)
    return np.flatnonzero(np.minimum(places, places[::-1]) < width)


def _haar_lines(images: np.ndarray) -> np.ndarray:
    """Sums and differences of bundles of rows, which are nearly independent of each other."""
    lines: list[np.ndarray] = []
    level = 0
    while images.shape[1] > 1:
        even, odd = images[:, :-1:2], images[:, 1::2]
        if level >= FINEST_LEVEL and images.shape[1] <= MOST_LINES:
            lines.append((even - odd) / np.sqrt(2))
        images, level = (even + odd) / np.sqrt(2), level + 1
    return np.concatenate([*lines, images], axis=1)


def _blur_matrices(spreads: np.ndarray, size: int, border: str) -> np.ndarray:
    """For each spread, the matrix from a sharp line to a blurred one."""
    reach = spreads.shape[1] // 2
    margin = min(reach, JUDGED) if border == "open" else 0
    width = size + 2 * margin
    copied = sliding_window_view(sources(width, reach - margin, border), 2 * reach + 1)[:, ::-1]
    # Darkness, at -1, is summed into a column of its own.
    places = (np.arange(size)[:, None] * (width + 1) + copied + 1).ravel()
    sums = [np.bincount(places, np.tile(spread, size), size * (width + 1)) for spread in spreads]
    return np.reshape(sums, (-1, size, width + 1))[:, :, 1:]


def _deblurred(blur: np.ndarray, lines: np.ndarray) -> np.ndarray:
    steps = np.diff(np.eye(blur.shape[1]), axis=0)
    weight = 0.25 / (np.mean(np.diff(lines) ** 2) + 1) + 1e-10
    normal = blur.T @ blur + weight * (steps.T @ steps + 1e-6 * np.eye(blur.shape[1]))
    return np.linalg.solve(normal, blur.T @ lines.T).T


def _busyness(lines: np.ndarray) -> np.ndarray:
    """The relative size of the scene's steps along the lines. Quiet ends would pass for dark."""
    steps = np.pad(np.diff(lines) ** 2, ((0, 0), (1, 0)), mode="edge")
    above_noise = (steps - 2) / (steps.mean(axis=1, keepdims=True) + 1e-9)
    power = np.maximum(ndimage.gaussian_filter1d(above_noise.mean(axis=0), 2.5), 0)
    return np.sqrt(power / (power.mean() + 1e-9) + 0.02)


def _models(blur: np.ndarray, busyness: np.ndarray) -> list[Model]:
    """For each texture, the eigenvalues and eigenvectors of the blurred line's covariance."""
    size = blur.shape[1]
    length = 2 * fft.next_fast_len(size, real=True)
    frequencies = np.sin(np.pi * np.maximum(fft.rfftfreq(length), 0.5 / length)) / np.pi
    # A line is its mean and the running sum of its steps.
    by_step = np.cumsum(blur[:, ::-1], axis=1)[:, ::-1]
    by_mean = by_step[:, 0]
    by_step = by_step - np.outer(by_mean, 1 - (np.arange(size) + 0.5) / size)
    transform = fft.rfft(by_step * busyness, length).view(float)
    models: list[Model] = []
    for corner, fall, mean in TEXTURES:
        power = (corner**2 + frequencies**2) ** -fall
        power = np.repeat(frequencies**2 * power / power.sum(), 2)
        covariance = (transform * power) @ transform.T + mean * np.outer(by_mean, by_mean)
        models.append(np.linalg.eigh(covariance))
    return models


def _likelihood(models: list[Model], lines: np.ndarray) -> float:
    """Each line may have any of the textures, at any contrast."""
    scales = np.geomspace(1e-2, 1e3 * np.max(lines**2) + 1, 40)[:, None]
    costs = []
    for values, axes in models:
        variances = scales * np.maximum(values, 1e-14) + 1
        costs.append((lines @ axes) ** 2 @ (1 / variances).T + np.log(variances).sum(axis=1))
    cost = np.hstack(costs) / 2
    least = cost.min(axis=1)
    return float(np.sum(np.log(np.exp(least[:, None] - cost).mean(axis=1)) - least))
