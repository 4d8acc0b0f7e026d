"""Maps between the instrument's planes, and the resampling that follows from them.

A point of a panel or a camera is (row, column), with whole numbers at the pixels' centres. A point
of the rainbow plane is (height, nm): the aperture spans heights -0.5 to 0.5, and a line's image of
the aperture is centred on its wavelength.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# How far beyond the box that it was fitted in, from its centre, a polynomial is still believed.
_REACH = 1.5
_COMPOSED_DEGREE = 5


@dataclass(frozen=True, eq=False)
class Affine:
    """The map ``matrix @ (first, second, 1)``, with a matrix of shape (2, 3)."""

    matrix: np.ndarray

    @classmethod
    def through(cls, linear: ArrayLike, source: ArrayLike, target: ArrayLike) -> Self:
        """The map with this (2, 2) linear part that takes one given point to another."""
        linear = np.asarray(linear, dtype=float)
        return cls(np.column_stack([linear, np.asarray(target) - linear @ np.asarray(source)]))

    @classmethod
    def fit(cls, sources: np.ndarray, targets: np.ndarray) -> Self:
        """The least-squares map between points of shape (n, 2)."""
        source, target = sources.mean(axis=0), targets.mean(axis=0)
        linear = np.linalg.lstsq(sources - source, targets - target, rcond=None)[0].T
        return cls.through(linear, source, target)

    @property
    def linear(self) -> np.ndarray:
        return self.matrix[:, :2]

    @property
    def scale(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.linear))))

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.linear) < 0)

    @property
    def tilt_deg(self) -> float:
        """How far the first axis is turned from the target's, whichever way it points."""
        down, right = self.linear[:, 0]
        return float((np.degrees(np.arctan2(right, down)) + 90) % 180 - 90)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Maps points of shape (..., 2)."""
        return np.asarray(points) @ self.linear.T + self.matrix[:, 2]

    def inverse(self) -> "Affine":
        return Affine.through(np.linalg.inv(self.linear), self.matrix[:, 2], (0, 0))

    def then(self, second: "Affine") -> "Affine":
        """This map, followed by another."""
        return second._after(self)

    def _after(self, first: "Affine") -> "Affine":
        return Affine.through(self.linear @ first.linear, (0, 0), self(first.matrix[:, 2]))

    def grid(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Both coordinates of where each pixel of an array lands."""
        rows, columns = np.arange(shape[0])[:, None], np.arange(shape[1])
        first, second = (a * rows + (b * columns + c) for a, b, c in self.matrix)
        return first, second


@dataclass(frozen=True, eq=False)
class SmoothMap(Affine):
    """An affine map plus a small polynomial: a lens's distortion, or a bowed and curved rainbow.

    It serves wherever an `Affine` does. `linear`, `scale` and `tilt_deg` are its affine part's.

    Attributes:
        box: (2, 2) the lowest and the highest corner of the sources that it was fitted to. A
            little beyond them the polynomial stops growing.
        bends: (2, d + 1, d + 1). Entry (k, i, j) adds u^i v^j to coordinate k, where u and v run
            from -1 to 1 over the box.
    """

    box: np.ndarray
    bends: np.ndarray

    @classmethod
    def fit(cls, sources: np.ndarray, targets: np.ndarray, degree: int = 3) -> Self:
        """The least-squares map of this total degree between points of shape (n, 2)."""
        affine = Affine.fit(sources, targets)
        box = np.array([sources.min(axis=0), sources.max(axis=0)], dtype=float)
        down, across = (_powers(sources[:, k], box[:, k], degree) for k in (0, 1))
        i, j = np.nonzero(np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree)
        bends = np.zeros((2, degree + 1, degree + 1))
        left = targets - affine(sources)
        bends[:, i, j] = np.linalg.lstsq(down[:, i] * across[:, j], left, rcond=1e-8)[0].T
        return cls(affine.matrix, box, bends)

    @classmethod
    def of(
        cls, function: Callable[[np.ndarray], np.ndarray], box: ArrayLike, degree: int = 5
    ) -> Self:
        """The map nearest to a function of points (n, 2), between a lowest and a highest corner."""
        sources = _lattice(np.asarray(box, dtype=float))
        return cls.fit(sources, function(sources), degree)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Maps points of shape (..., 2)."""
        points = np.asarray(points)
        down, across = (self._powers(points[..., k], k) for k in (0, 1))
        bent = [np.sum((down @ bends) * across, axis=-1) for bends in self.bends]
        return super().__call__(points) + np.stack(bent, axis=-1)

    def inverse(self) -> "SmoothMap":
        """The map back, fitted over the same box."""
        sources = _lattice(self.box)
        return SmoothMap.fit(self(sources), sources, _COMPOSED_DEGREE)

    def then(self, second: Affine) -> "SmoothMap":
        """This map, followed by another."""
        return SmoothMap.of(lambda points: second(self(points)), self.box, _COMPOSED_DEGREE)

    def _after(self, first: Affine) -> "SmoothMap":
        targets = _lattice(self.box)
        return SmoothMap.fit(first.inverse()(targets), self(targets), _COMPOSED_DEGREE)

    def grid(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Both coordinates of where each pixel of an array lands."""
        down, across = (self._powers(np.arange(shape[k]), k) for k in (0, 1))
        first, second = super().grid(shape)
        first += down @ self.bends[0] @ across.T
        second += down @ self.bends[1] @ across.T
        return first, second

    def _powers(self, positions: np.ndarray, axis: int) -> np.ndarray:
        return _powers(positions, self.box[:, axis], self.bends.shape[1] - 1)


def _powers(positions: np.ndarray, ends: np.ndarray, degree: int) -> np.ndarray:
    scaled = (positions - ends.mean()) / (np.ptp(ends) / 2 or 1.0)
    return np.clip(scaled, -_REACH, _REACH)[..., None] ** np.arange(degree + 1)


def _lattice(box: np.ndarray) -> np.ndarray:
    down, across = np.linspace(*box, 17).T
    return np.stack(np.meshgrid(down, across, indexing="ij"), axis=-1).reshape(-1, 2)


def centre(shape: tuple[int, ...]) -> np.ndarray:
    return (np.array(shape) - 1) / 2


def rms_distance(first: Affine, second: Affine, shape: tuple[int, ...]) -> float:
    """How far apart two maps put the pixels of an array, in the target's units."""
    # These points have the mean and the variance of the pixels', so affine maps come out exactly.
    even = np.linspace(-1, 1, 32)
    down, across = ((n - 1) / 2 + even / even.std() * np.sqrt((n**2 - 1) / 12) for n in shape)
    points = np.stack(np.meshgrid(down, across), axis=-1)
    return float(np.sqrt(np.mean(np.sum((first(points) - second(points)) ** 2, axis=-1))))


def nearest_pixels(
    to_source: Affine, shape: tuple[int, int], source_shape: tuple[int, int]
) -> np.ndarray:
    """For each pixel of an array, the flat index of the source pixel that it lies on.

    A pixel that does not touch the source gets the index just past the source's last.
    """
    reach = 0.5 + to_source.scale / 2
    index = np.zeros(shape, dtype=np.intp)
    outside = np.zeros(shape, dtype=bool)
    for position, size in zip(to_source.grid(shape), source_shape, strict=True):
        outside |= (position <= -reach) | (position >= size - 1 + reach)
        index = index * size + np.clip(np.rint(position), 0, size - 1).astype(np.intp)
    index[outside] = source_shape[0] * source_shape[1]
    return index


def footprint_means(
    to_source: Affine, shape: tuple[int, int], source_shape: tuple[int, int]
) -> sparse.csr_array:
    """The matrix that averages a source over each pixel of an array. Beyond the source is zero."""
    (rows, row_shares), (columns, column_shares) = (
        _overlaps(position.ravel(), to_source.scale, size)
        for position, size in zip(to_source.grid(shape), source_shape, strict=True)
    )
    shares = row_shares[:, :, None] * column_shares[:, None, :]
    indices = rows[:, :, None] * source_shape[1] + columns[:, None, :]
    starts = np.arange(len(shares) + 1, dtype=np.int32) * shares[0].size
    size = (len(shares), source_shape[0] * source_shape[1])
    return sparse.csr_array((shares.ravel(), indices.ravel(), starts), shape=size)


def strip_sums(
    rainbow_to_pixels: Affine, shape: tuple[int, int], samples_nm: np.ndarray, margin_px: float
) -> sparse.csr_array:
    """The matrix that sums a frame along the rainbow's tilt into evenly spaced samples.

    A pixel's light is shared between the samples that it overlaps, so that none is lost.
    """
    to_rainbow = rainbow_to_pixels.inverse()
    height, nm = (position.ravel() for position in to_rainbow.grid(shape))
    height_per_px, nm_per_px = np.linalg.norm(to_rainbow.linear, axis=1)
    lit = np.flatnonzero(np.abs(height) <= 0.5 + margin_px * height_per_px)
    step_nm = samples_nm[1] - samples_nm[0]
    samples, shares = _overlaps(
        (nm[lit] - samples_nm[0]) / step_nm, nm_per_px / step_nm, len(samples_nm)
    )
    used = shares > 0
    pixels = np.broadcast_to(lit[:, None].astype(np.int32), used.shape)
    size = (len(samples_nm), height.size)
    return sparse.csr_array((shares[used], (samples[used], pixels[used])), shape=size)


def enlarge(coarse: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Interpolates a coarse grid, whose corners lie on the corner pixels, to every pixel."""
    down, across = (hat_weights(n, size) for n, size in zip(coarse.shape, shape, strict=True))
    return down @ coarse @ across.T


def hat_weights(nodes: int, size: int) -> np.ndarray:
    """(size, nodes): linear interpolation from evenly spread nodes to pixels."""
    positions = np.linspace(0, nodes - 1, size)
    return np.maximum(1 - np.abs(positions[:, None] - np.arange(nodes)), 0)


def _overlaps(centres: np.ndarray, width: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells (n, k) that each interval touches, and its share in each."""
    starts = centres + (0.5 - width / 2)
    first = np.floor(starts)
    steps = np.arange(int(np.ceil(width)) + 2, dtype=np.int32)
    edges = steps.astype(np.float32) - (starts - first).astype(np.float32)[:, None]
    shares = np.diff(np.clip(edges / np.float32(width), 0, 1), axis=1)
    cells = first.astype(np.int32)[:, None] + steps[:-1]
    shares[(cells < 0) | (cells >= size)] = 0
    return np.clip(cells, 0, size - 1), shares
