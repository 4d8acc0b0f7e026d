"""The affine map between two pictures of any textured target, mirror images included."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from krism.instrument.geometry import Affine, SmoothMap, centre

_COARSE_PX = 100
_ANGLES_DEG = (-4.0, -2.0, 0.0, 2.0, 4.0)
_SCALES = (0.93, 0.965, 1.0, 1.035, 1.07)
_MOST_POINTS = 40_000
_ITERATIONS = 12
_LEAST_DISTORTION_PX = 0.3


@dataclass(frozen=True, eq=False)
class Picture:
    values: np.ndarray
    valid: np.ndarray

    def smoothed(self, sigma_px: float) -> "Picture":
        """Valid only where nothing invalid was mixed in."""
        filled = np.where(self.valid, self.values, self.values[self.valid].mean())
        reach = 2 * int(2 * sigma_px + 2) + 1
        valid = ndimage.minimum_filter(self.valid, reach, mode="constant")
        return Picture(ndimage.gaussian_filter(filled.astype(np.float32), sigma_px), valid)

    def at(self, points: np.ndarray) -> "Picture":
        """Sampled at points of shape (2, ...)."""
        values = ndimage.map_coordinates(self.values, points, order=1)
        return Picture(values, ndimage.map_coordinates(self.valid, points, order=0))


def search(fixed: Picture, moving: Picture, guess: Affine) -> tuple[Affine, float]:
    """A rough map from `fixed` to `moving`, among flips, turns, scales and shifts of a guess.

    Also returns how well the best other mirror image matches, as a share of the best match.
    """
    shape = fixed.values.shape
    step = max(max(shape) / _COARSE_PX, 1.0)
    coarse_shape = (int(shape[0] / step), int(shape[1] / step))
    to_fixed = Affine.through(step * np.eye(2), centre(coarse_shape), centre(shape))
    padded = [fft.next_fast_len(int(1.4 * size), real=True) for size in coarse_shape]

    def detail(picture: Picture, to_picture: Affine) -> np.ndarray:
        coarse = picture.at(np.array(to_picture.grid(coarse_shape)))
        values = (coarse.values - ndimage.uniform_filter(coarse.values, 9)) * coarse.valid
        return fft.rfft2(values / max(float(np.linalg.norm(values)), 1e-12), padded)

    target = detail(fixed.smoothed(step / 2), to_fixed).conj()
    moving = moving.smoothed(step / 2 * guess.scale)
    best: dict[tuple[int, ...], tuple[float, Affine]] = {}
    for flips in itertools.product((1, -1), repeat=2):
        for angle, scale in itertools.product(np.radians(_ANGLES_DEG), _SCALES):
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            trial = Affine.through(scale * turn * flips, centre(shape), centre(shape)).then(guess)
            match = fft.irfft2(detail(moving, to_fixed.then(trial)) * target, padded)
            if match.max() > best.get(flips, (-1.0,))[0]:
                peak = np.array(np.unravel_index(match.argmax(), match.shape))
                shift = step * ((peak + np.floor_divide(padded, 2)) % padded)
                shift -= step * np.floor_divide(padded, 2)
                best[flips] = (match.max(), Affine.through(np.eye(2), (0, 0), shift).then(trial))
    first, second, *_ = sorted(best.values(), key=lambda found: -found[0])
    rough = refine(fixed, moving, first[1], sigma_px=1.5 * step)[0]
    return rough, float(second[0] / max(first[0], 1e-12))


def refine(
    fixed: Picture, moving: Picture, guess: Affine, sigma_px: float = 1.0
) -> tuple[Affine, float]:
    """The affine map near a guess that best matches two pictures, and their correlation then."""
    sizes, correlation = _match(fixed, moving, guess, sigma_px, terms=6)
    corners = np.array([(0, 0), (0, 1), (1, 0)]) * fixed.values.shape
    moved = corners + _motions(corners, fixed.values.shape) @ sizes
    return Affine.fit(corners, moved).then(guess), correlation


def with_distortion(fixed: Picture, moving: Picture, guess: Affine) -> tuple[Affine, float]:
    """Adds a lens's radial distortion to a map that `refine` found, if there is enough to matter.

    Returns the map, and how far the distortion moves a corner of `fixed` outwards, in its pixels.
    """
    shape, sizes = fixed.values.shape, _match(fixed, moving, guess, 1.5, terms=7)[0]
    if abs(sizes[6]) >= _LEAST_DISTORTION_PX:
        box, straight = np.array([(0, 0), np.subtract(shape, 1)]), guess
        guess = SmoothMap.of(lambda at: straight(at + _motions(at, shape) @ sizes), box, degree=3)
    return guess, float(sizes[6])


def _motions(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(n, 2, 7): how each point moves with six affine terms and a radial one."""
    place = (points - centre(shape)) / np.hypot(*centre(shape))
    affine = np.einsum("ij,nk->nijk", np.eye(2), np.column_stack([place, np.ones(len(place))]))
    radial = place * np.sum(place**2, axis=1, keepdims=True)
    return np.dstack([affine.reshape(-1, 2, 6), radial])


def _match(
    fixed: Picture, moving: Picture, guess: Affine, sigma_px: float, terms: int
) -> tuple[np.ndarray, float]:
    """Gauss–Newton on the grey values, which may differ by a gain and an offset.

    Returns the sizes (7,) of the `_motions` that come before the guess, of which the first `terms`
    are free, and the pictures' correlation. Both are zero if the pictures cannot be matched.
    """
    shape, sizes, correlation = fixed.values.shape, np.zeros(7), 0.0
    fixed, moving = fixed.smoothed(sigma_px), moving.smoothed(sigma_px * guess.scale)
    points = np.argwhere(fixed.valid)
    points = points[:: max(len(points) // _MOST_POINTS, 1) | 1]
    wanted, moves = fixed.values[tuple(points.T)], _motions(points, shape)
    slopes = np.column_stack([slope[tuple(points.T)] for slope in np.gradient(fixed.values)])
    changes = np.einsum("ni,nik->nk", slopes, moves[..., :terms])
    columns = np.column_stack([changes, wanted, np.ones(len(wanted))])
    for _ in range(_ITERATIONS):
        seen = moving.at(guess(points + moves @ sizes).T)
        used, values = columns[seen.valid], seen.values[seen.valid]
        if len(used) < max(len(points) / 4, 50) or not (np.ptp(values) and np.ptp(wanted)):
            return np.zeros(7), 0.0
        correlation = abs(float(np.corrcoef(values, wanted[seen.valid])[0, 1]))
        solution = np.linalg.lstsq(used.T @ used, used.T @ values)[0]
        sizes[:terms] -= (step := solution[:terms] / solution[terms])
        if not np.abs(step).max() < min(shape) / 8:
            return np.zeros(7), 0.0
        if np.abs(step).max() < 0.003 * sigma_px:
            break
    return sizes, correlation
