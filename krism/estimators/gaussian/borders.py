"""Tell from the images what lies outside the field: darkness, a copy of the field, or more.

The wrong border costs more than all the noise, as the PSF's skirts reach far. Each kind leaves
its own mark on the ends of the rows and columns, and colours them, since the PSF grows with
wavelength. The test is the likelihood of those ends under a broad mixture of Gaussian processes.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from krism.estimators.gaussian.channels import Channels
from krism.model.blur import BORDERS, PsfModes, sources
from krism.threads import in_parallel

# How far each channel is trusted. The faintest shows errors of the model, which "open" absorbs.
TRUST = (1.0, 1.0, 1.0, 0.5)
# Pixels from each end of a line: those that are modelled, and those that are judged.
MODELLED, JUDGED = 80, 28
# Rows are summed in bundles of 2 ** this or more, as noise hides the marks in finer ones.
FINEST_LEVEL = 3
MOST_LINES = 32
# (corner frequency in cycles a pixel, power of the fall beyond it, variance of the mean)
TEXTURES = ((0.005, 1, 1), (0.005, 1.5, 1), (0.005, 0.6, 1), (0.04, 1.6, 1), (0.005, 1, 100))
# In log likelihood. Lines that show little lean towards "open" and "edge", whatever the truth.
HEAD_START = {"dark": 10, "mirror": 2, "reflect": 1, "edge": -2, "wrap": 1}
# A border that falls this far behind the best is judged no further.
HOPELESS = 60.0

Model = tuple[np.ndarray, np.ndarray]


class Border(NamedTuple):
    """What lies outside the field: a margin of unknown scene, and then one of `BORDERS`."""

    beyond: str
    margin_px: int = 0

    @property
    def name(self) -> str:
        """As the user gives it, and as the cube records it."""
        return "open" if self.margin_px else self.beyond


# An open border is scene without end, or scene up to a field stop that is wider than the result.
CANDIDATES = (
    Border("open", 32),
    *(Border("dark", margin_px) for margin_px in (3, 6, 12, 24)),
    *(Border(name) for name in BORDERS if name != "open"),
)


def possible_borders(name: str | None, field_stop_px: float | None = None) -> list[Border]:
    """Those of a kind that the user named; or that a calibrated field stop allows; or all."""
    if name is not None or field_stop_px is None:
        return [border for border in CANDIDATES if name in (None, border.name)]
    widest = CANDIDATES[0]
    stop = widest if field_stop_px > widest.margin_px else Border("dark", round(field_stop_px))
    return list(dict.fromkeys([stop, Border("dark")]))


def likeliest_border(
    channels: Channels, modes: PsfModes, mixing: np.ndarray, candidates: Sequence[Border]
) -> Border:
    """The border that explains the channels best.

    Args:
        channels: The measured channels.
        modes: The PSFs' modes.
        mixing: (J, K, modes) from sharp channels to measured ones.
        candidates: What `possible_borders` gives.
    """
    if len(candidates) > 1 and len(modes.lines):
        # Under diffraction "edge" takes ten times the iterations of "mirror", to gain 0.2 dB.
        candidates = [border for border in candidates if border.name != "edge"]
    if len(candidates) == 1:
        return candidates[0]
    count = min(mixing.shape[1], len(TRUST))
    images, mixing = channels.images[:count], mixing[:count, :count]
    scores = np.array([HEAD_START.get(border.name, 0.0) for border in candidates])
    sides = [
        _Lines(images, mixing @ modes.spreads(1)),
        _Lines(images.mT, mixing @ modes.spreads(0)),
    ]
    for channel, side in product(range(count), sides):
        alive = np.flatnonzero(scores > scores.max() - HOPELESS)
        if len(alive) == 1:
            break
        scores[np.setdiff1d(range(len(scores)), alive)] = -np.inf
        evidence = in_parallel(
            partial(side.evidence, channel), [candidates[i] for i in alive.tolist()]
        )
        scores[alive] += TRUST[channel] * np.array(evidence)
    return candidates[int(np.argmax(scores))]


class _Lines:
    """The ends of the rows of K channels, whose blur along the rows is (K, K, w) `spreads`."""

    def __init__(self, images: np.ndarray, spreads: np.ndarray) -> None:
        self._spreads = spreads
        self._lines = _haar_lines(images[:, :, _ends(images.shape[2], MODELLED)].astype(float))
        self._size = self._lines.shape[2]
        self._left: dict[Border, np.ndarray] = {}

    @cached_property
    def _busyness(self) -> np.ndarray:
        return _busyness(self._lines.reshape(-1, self._size))

    def evidence(self, channel: int, border: Border) -> float:
        """The log likelihood of one channel. Ask for the channels in order."""
        if self._spreads.shape[2] == 1 or self._size < 4:
            return 0.0
        left, ends = self._left.setdefault(border, self._lines.copy()), _ends(self._size, JUDGED)
        blurs = _blur_matrices(self._spreads[channel:, channel], self._size, border)
        if len(blurs) > 1:
            # What a strong channel leaks into the faint ones depends on the border, too.
            left[channel + 1 :] -= _deblurred(blurs[0], left[channel]) @ blurs[1:].mT
        outside = (blurs.shape[2] - self._size) // 2
        models = _models(blurs[0, ends], np.pad(self._busyness, outside, mode="symmetric"))
        return _likelihood(models, left[channel][:, ends])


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


def _blur_matrices(spreads: np.ndarray, size: int, border: Border) -> np.ndarray:
    """For each spread, the matrix from a sharp line to a blurred one."""
    reach = spreads.shape[1] // 2
    margin = min(reach, JUDGED, border.margin_px)
    beyond = "edge" if border.beyond == "open" else border.beyond
    width = size + 2 * margin
    copied = sliding_window_view(sources(width, reach - margin, beyond), 2 * reach + 1)[:, ::-1]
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
