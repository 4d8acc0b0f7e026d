"""Maps between the instrument's planes, and the resampling that follows from them.

A point of a panel or a camera is (row, column), with whole numbers at the pixels' centres. A point
of the rainbow plane is (height, nm): the aperture spans heights -0.5 to 0.5, and a line's image of
the aperture is centred on its wavelength.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy  # it loads scipy.sparse on first use, so that a run need not wait for that to start
from numpy.typing import ArrayLike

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
        """The (2, 2) linear part."""
        return self.matrix[:, :2]

    @property
    def scale(self) -> float:
        """The factor by which lengths grow, as a geometric mean over directions."""
        return float(np.sqrt(abs(np.linalg.det(self.linear))))

    @property
    def tilt_deg(self) -> float:
        """How far the first axis is turned from the target's, whichever way it points."""
        down, right = self.linear[:, 0]
        return float((np.degrees(np.arctan2(right, down)) + 90) % 180 - 90)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Maps points of shape (..., 2)."""
        return np.asarray(points) @ self.linear.T + self.matrix[:, 2]

    def inverse(self) -> Affine:
        """The map back."""
        return Affine.through(np.linalg.inv(self.linear), self.matrix[:, 2], (0, 0))

    def then(self, second: Affine) -> Affine:
        """This map, followed by another."""
        return second._after(self)

    def _after(self, first: Affine) -> Affine:
        return Affine.through(self.linear @ first.linear, (0, 0), self(first.matrix[:, 2]))

    def grid(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Both coordinates of where each pixel of an array lands."""
        rows, columns = np.arange(shape[0], dtype=float), np.arange(shape[1], dtype=float)
        return self.coordinate(0, rows, columns), self.coordinate(1, rows, columns)

    def coordinate(self, axis: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """One coordinate of where each pair of a row and a column lands, in their precision."""
        a, b, c = self.matrix[axis]
        return (a * rows[:, None]).astype(rows.dtype) + (b * columns + c).astype(rows.dtype)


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

    def inverse(self) -> SmoothMap:
        """The map back, fitted over the same box."""
        sources = _lattice(self.box)
        return SmoothMap.fit(self(sources), sources, _COMPOSED_DEGREE)

    def then(self, second: Affine) -> SmoothMap:
        """This map, followed by another."""
        return SmoothMap.of(lambda points: second(self(points)), self.box, _COMPOSED_DEGREE)

    def _after(self, first: Affine) -> SmoothMap:
        targets = _lattice(self.box)
        return SmoothMap.fit(first.inverse()(targets), self(targets), _COMPOSED_DEGREE)

    def coordinate(self, axis: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """One coordinate of where each pair of a row and a column lands, in their precision."""
        down, across = self._powers(rows, 0) @ self.bends[axis], self._powers(columns, 1)
        bent = down.astype(rows.dtype) @ across.T.astype(rows.dtype)
        return np.add(super().coordinate(axis, rows, columns), bent, out=bent)

    def _powers(self, positions: np.ndarray, axis: int) -> np.ndarray:
        return _powers(positions, self.box[:, axis], self.bends.shape[1] - 1)


def _powers(positions: np.ndarray, ends: np.ndarray, degree: int) -> np.ndarray:
    scaled = (positions - ends.mean()) / (np.ptp(ends) / 2 or 1.0)
    return np.clip(scaled, -_REACH, _REACH)[..., None] ** np.arange(degree + 1)


def _lattice(box: np.ndarray) -> np.ndarray:
    down, across = np.linspace(box[0], box[1], 17).T
    return np.stack(np.meshgrid(down, across, indexing="ij"), axis=-1).reshape(-1, 2)


def centre(shape: tuple[int, ...]) -> np.ndarray:
    """The middle of an array of this shape, in pixels."""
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
    index = np.zeros(shape, dtype=np.int32)
    outside = np.zeros(shape, dtype=bool)
    for position, size in zip(_quick_grid(to_source, shape), source_shape, strict=True):
        outside |= (position <= -reach) | (position >= size - 1 + reach)
        index *= size
        index += np.rint(np.clip(position, 0, size - 1, out=position)).astype(np.int32)
    index[outside] = source_shape[0] * source_shape[1]
    return index.astype(np.intp)


def footprint_means(
    to_source: Affine, shape: tuple[int, int], source_shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """The matrix that averages a source over each pixel of an array. Beyond the source is zero."""
    (rows, row_shares), (columns, column_shares) = (
        _overlaps(position.ravel(), to_source.scale, size)
        for position, size in zip(to_source.grid(shape), source_shape, strict=True)
    )
    count = len(rows) * len(columns)
    shares = (row_shares[:, None] * column_shares).reshape(count, -1)
    indices = ((rows * source_shape[1])[:, None] + columns).reshape(count, -1)
    starts = np.arange(shares.shape[1] + 1, dtype=np.int32) * count
    size = (shares.shape[1], source_shape[0] * source_shape[1])
    return scipy.sparse.csr_array((shares.T.ravel(), indices.T.ravel(), starts), shape=size)


def strip_sums(
    rainbow_to_pixels: Affine, shape: tuple[int, int], samples_nm: np.ndarray, margin_px: float
) -> scipy.sparse.csr_array:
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
    counts = np.zeros(height.size + 1, dtype=np.int32)
    counts[lit + 1] = len(samples)
    columns = (shares.T.ravel(), samples.T.ravel(), np.cumsum(counts, dtype=np.int32))
    sums = scipy.sparse.csc_array(columns, shape=(len(samples_nm), height.size))
    sums.eliminate_zeros()
    return sums.tocsr()


def enlarge(
    coarse: np.ndarray, shape: tuple[int, int], rows: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Interpolates a coarse grid, whose corners lie on the corner pixels, to these whole rows."""
    down, across = (hat_weights(n, size) for n, size in zip(coarse.shape, shape, strict=True))
    return down[rows] @ coarse @ across.T


def sample(coarse: np.ndarray, shape: tuple[int, int], points: np.ndarray) -> np.ndarray:
    """What `enlarge` gives at the pixels nearest to some points (..., 2)."""
    down, across = (
        hat_weights(nodes, size)[np.clip(at + 0.5, 0, size - 1).astype(int)]
        for nodes, size, at in zip(coarse.shape, shape, np.moveaxis(points, -1, 0), strict=True)
    )
    return np.sum((down @ coarse) * across, axis=-1)


def block_means(images: np.ndarray, down: int, across: int | None = None) -> np.ndarray:
    """The mean of each whole block of (..., rows, columns). By default the blocks are square."""
    across = across or down
    *stack, rows, columns = images.shape
    strips = images[..., : rows - rows % down, : columns - columns % across]
    strips = strips.reshape(*stack, rows // down, down, -1).mean(axis=-2)
    return strips.reshape(*stack, rows // down, -1, across).mean(axis=-1, dtype=float)


def hat_weights(nodes: int, size: int) -> np.ndarray:
    """(size, nodes): linear interpolation from evenly spread nodes to pixels."""
    positions = np.linspace(0, nodes - 1, size)
    return np.maximum(1 - np.abs(positions[:, None] - np.arange(nodes)), 0)


def _quick_grid(to_target: Affine, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """`Affine.grid` in single precision, which is good to a thousandth of a pixel."""
    rows, columns = (np.arange(size, dtype=np.float32) for size in shape)
    return to_target.coordinate(0, rows, columns), to_target.coordinate(1, rows, columns)


def _overlaps(centres: np.ndarray, width: float, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells (k, n) that each of n intervals touches, and its share in each."""
    starts = centres + (0.5 - width / 2)
    first = np.floor(starts)
    steps = np.arange(int(np.ceil(width)) + 2, dtype=np.int32)[:, None]
    edges = (steps.astype(np.float32) - (starts - first).astype(np.float32)) / np.float32(width)
    shares = np.diff(np.clip(edges, 0, 1, out=edges), axis=0)
    cells = first.astype(np.int32) + steps[:-1]
    shares[(cells < 0) | (cells >= size)] = 0
    return np.clip(cells, 0, size - 1, out=cells), shares
