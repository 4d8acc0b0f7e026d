"""Where the images hint at a small object of another material, and masks that look there.

Such an object has almost none of the scene's power, so no principal mask asks about it. But its
light is in every image, in a mixture that the rest of the scene's detail seldom has.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from krism.methods.masks import SIDE_PX, binned, on_levels
from krism.model.frames import Frame
from krism.model.noise import bridged
from krism.model.optics import Optics
from krism.threads import in_parallel

SUSPECTS = 5
# Fewer images cannot tell a line from a colour, and a smaller field has no surround.
FEWEST_IMAGES, LEAST_SIDE_PX = 6, 32
# Images are binned to about this many pixels, or fewer.
MOST_PIXELS = 20_000
# The radii that are tried, in binned pixels. They cover 0.05 to 0.8% of the field.
RADII = (1.8, 2.7, 4.0, 6.0)
# The lines that are looked for are this wide, and this far apart.
LINE_NM = 12.0
STREAK_STEPS, STREAK_COLOURS = 10, 3
# A new material is looked for in patches of this side, and an image may be wrong by this share.
PATCH_PX, IMAGE_SHARE = 4, 0.004
# In a plain scene, chance seldom gives a place this score, or a look this evidence of any line.
PLAIN_SCORE, LINE_HINT = 4.6, 4.0


class Suspect(NamedTuple):
    """A place, its size, by how many deviations it stands out, and the (B,) line it looks like."""

    row: float
    column: float
    radius_px: float
    score: float
    line: np.ndarray


class Search:
    """A search of some images for what is odd in them.

    Attributes:
        suspects: The places that outshine their surround on all sides as some line would, the best
            first.
    """

    def __init__(self, images: Sequence[Frame], optics: Optics) -> None:
        self.suspects: list[Suspect] = []
        self._stack = np.zeros((0, 0, 0))
        if len(images) < FEWEST_IMAGES or min(optics.shape) < LEAST_SIDE_PX:
            return
        binning = int(np.ceil(np.sqrt(np.prod(optics.shape) / MOST_PIXELS)))
        values, noise = zip(*(binned(frame, binning) for frame in images), strict=True)
        reach = optics.psfs.shape[2] / 4 / binning
        self._stack = _without_streaks(np.array(values, np.float32), reach)
        self._weights = np.array([optics.band_weights(f) for f in images]) / np.c_[list(noise)]

        variances = np.array([frame.variance[::binning, ::binning] for frame in images])
        powers = np.minimum(variances / (binning * np.reshape(noise, (-1, 1, 1))) ** 2, 20)
        stack = np.concatenate([self._stack, [powers.mean(axis=0)]], dtype=np.float32)

        lines = _lines(optics.wavelengths_nm)
        by_line = in_parallel(partial(_scores, stack, self._weights @ lines), RADII)
        scores = np.array([one.max(axis=0) for one in by_line])
        down, across = np.indices(scores.shape[1:])
        while len(self.suspects) < SUSPECTS and (score := float(scores.max())) > 0:
            size, row, column = np.unravel_index(scores.argmax(), scores.shape)
            centre = np.minimum((np.array([row, column]) + 0.5) * binning, optics.shape) - 0.6
            line = lines[:, by_line[size][:, row, column].argmax()]
            self.suspects.append(Suspect(centre[0], centre[1], RADII[size] * binning, score, line))
            scores[:, np.hypot(down - row, across - column) < 2 * RADII[size] + 3] = 0

    def strangeness(self, spectra: np.ndarray) -> float:
        """How many times worse than most places one fits these weighted (F, B) spectra."""
        if not self._stack.size:
            return 0.0
        smooth = scipy.ndimage.uniform_filter(self._stack, PATCH_PX, axes=(1, 2))
        pixels = smooth[:, PATCH_PX:-PATCH_PX:2, PATCH_PX:-PATCH_PX:2].reshape(len(smooth), -1)
        responses = self._weights @ spectra.T
        power = np.mean(pixels**2, axis=1, dtype=float)
        foreseen = responses @ responses.T * power.sum() / (np.sum(responses**2) or 1.0)
        foreseen += np.diag(PATCH_PX**-2 + IMAGE_SHARE**2 * power)
        distances = np.sum(np.linalg.solve(foreseen, pixels) * pixels, axis=0)
        return float(distances.max() / max(np.quantile(distances, 0.8), len(smooth)))


def window_on(places: Sequence[Suspect], shape: tuple[int, int]) -> np.ndarray:
    """A mask that passes the light of these places."""
    down, across = np.ogrid[: shape[0], : shape[1]]

    def window(place: Suspect) -> np.ndarray:
        tall = np.clip(1.2 * place.radius_px + 1 - np.abs(down - place.row), 0, 1)
        beyond = np.maximum(np.abs(across - place.column) - place.radius_px, 0)
        return tall * np.exp(-0.5 * (beyond / SIDE_PX) ** 2)

    return on_levels(np.max([window(place) for place in places], axis=0))


def shows_line(look: Frame, place: Suspect, spectra: Sequence[Frame], optics: Optics) -> bool:
    """Whether a look at a place hints at a line, beyond a smooth change of the other `spectra`.

    It takes less evidence where the images expect the line, and if the place plainly stands out.
    """
    values, variance = bridged(look.values, look.variance)
    blur, nm = optics.spectral_blur * optics.mask_colours[0], optics.wavelengths_nm
    usual = np.array([bridged(frame.values, frame.variance)[0] for frame in spectra])
    usual *= 3 * np.abs(values).sum() / (np.abs(usual).sum(axis=1, keepdims=True) + 1e-300)
    # A narrow mask smears the rainbow more than the others do.
    usual = np.vstack([usual, scipy.ndimage.gaussian_filter1d(usual, 1.5)])
    level = np.abs(values).sum() / np.abs(blur).sum()
    smooth = (0.3 * level) ** 2 * np.exp(-0.5 * ((nm[:, None] - nm) / 25) ** 2)
    noise = variance + (0.003 * values.mean()) ** 2 + 1e-300
    lines = _lines(nm, 3)
    is_expected, lines = place.line @ lines > 0.15 * place.line @ place.line, blur @ lines
    filters = np.linalg.solve(usual.T @ usual + blur @ smooth @ blur.T + np.diag(noise), lines)
    evidence = values @ filters / np.sqrt(np.sum(filters * lines, axis=0) + 1e-300)
    return bool(np.max(evidence + is_expected * (2 + (place.score > PLAIN_SCORE))) > LINE_HINT)


def _lines(nm: np.ndarray, per_width: int = 1) -> np.ndarray:
    """(B, L) lines all along the waveband."""
    width_nm = max(LINE_NM, np.ptp(nm) / len(nm))
    apart_nm = nm[:, None] - np.arange(nm[0], nm[-1] + 1e-9, width_nm / per_width)
    return 0.5 ** (2 * apart_nm / width_nm) ** 2


def _scores(stack: np.ndarray, signatures: np.ndarray, radius: float) -> np.ndarray:
    """(lines, rows, columns) each matched filter, in the direction in which it shows least.

    The last of the `stack` is each place's noise power, without which bright places would win.
    """
    smooth = scipy.ndimage.gaussian_filter(stack, radius / 1.6, axes=(1, 2), truncate=3)
    turns = np.arange(4) * np.pi / 4
    steps = np.round((1.9 * radius + 1) * np.c_[np.sin(turns), np.cos(turns)]).astype(int)
    smooth, noise = smooth[:-1], np.sqrt(smooth[-1] + 0.1)
    excess = np.stack([smooth - _beside(smooth, *step) for step in steps], axis=1) / noise
    sample = excess[..., ::2, ::2].reshape(len(smooth), -1).astype(float)
    moments = sample @ sample.T / sample.shape[1]
    filters = np.linalg.solve(moments + 0.05 / radius**2 * np.eye(len(smooth)), signatures)
    filters /= np.sqrt(np.sum(filters * signatures, axis=0)) + 1e-300
    return np.tensordot(filters.T.astype(stack.dtype), excess, 1).min(axis=1)


def _beside(images: np.ndarray, down: int, across: int) -> np.ndarray:
    """The mean of the two values that lie this far to either side of each."""
    rows, columns = images.shape[1:]
    top, left = abs(down), abs(across)
    padded = np.pad(images, ((0, 0), (top, top), (left, left)), "edge")
    first, second = (
        padded[:, top + sign * down :, left + sign * across :][:, :rows, :columns]
        for sign in (1, -1)
    )
    return (first + second) / 2


def _without_streaks(stack: np.ndarray, reach: float) -> np.ndarray:
    """Each code blurs the rows in its own way. A regression on the leading images learns how."""
    flat = stack.reshape(len(stack), -1)
    leading = np.tensordot(np.linalg.eigh(flat @ flat.T)[1][:, -STREAK_COLOURS:].T, stack, 1)
    soft = scipy.ndimage.gaussian_filter1d(leading, 0.7, axis=2)
    steps = np.unique(np.geomspace(1, max(reach, 1), STREAK_STEPS).round().astype(int))
    streaks = np.concatenate([_beside(soft, 0, step) - soft for step in steps])
    every = np.concatenate([streaks, leading, stack])
    detail = scipy.ndimage.gaussian_filter(every, 1, axes=(1, 2), truncate=2)
    detail -= scipy.ndimage.uniform_filter(every, 13, axes=(1, 2))
    causes, effects = np.split(detail.reshape(len(every), -1).astype(float), [-len(stack)])
    amounts = np.linalg.lstsq(causes @ causes.T, causes @ effects.T)[0][: len(streaks)]
    return stack - np.tensordot(amounts.T.astype(stack.dtype), streaks, 1)
