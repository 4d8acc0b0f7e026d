"""Maps with a number for each pixel: spectral angles, band ratios and abundances."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from krism.cube.selection import bands_between
from krism.errors import InputError

if TYPE_CHECKING:
    from krism.cube import LowRankCube

Band = float | tuple[float, float]

# Pixels are solved in groups that use the same spectra, and there may be 2**n groups.
_MOST_NONNEGATIVE = 16
_WORST_CONDITION = 1e6
_BLOCK_ROUNDS = 8
_MOST_ROUNDS = 1000
_PIXELS_AT_ONCE = 2**15


def coordinates(cube: LowRankCube, basis: np.ndarray) -> np.ndarray:
    """(n, pixels): each pixel's spectrum along the columns of a basis, (bands, n)."""
    pixels = cube.images.reshape(cube.rank, cube.shape[0] * cube.shape[1])
    return (cube.weighted_spectra @ basis).T @ pixels


def squared_norms(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("kp,kp->p", vectors, vectors)


def pixel_power(images: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """(rows, columns): the sum of squares of each pixel's spectrum, from any factors."""
    parts = np.tensordot(np.linalg.qr(spectra.T, mode="r"), images, 1)
    return np.einsum("kyx,kyx->yx", parts, parts)


def spectral_angle(cube: LowRankCube, spectrum: np.ndarray) -> np.ndarray:
    if not spectrum.any():
        raise InputError("the spectrum is all zeros, which makes no angle; give one with light")
    # The basis starts with the spectrum, so small angles keep their precision.
    basis, triangle = np.linalg.qr(np.column_stack([spectrum, cube.spectra.T]))
    parts = coordinates(cube, basis)
    along, across = parts[0] * np.sign(triangle[0, 0]), np.sqrt(squared_norms(parts[1:]))
    angles = np.where((along == 0) & (across == 0), np.nan, np.arctan2(across, along))
    return np.degrees(angles).reshape(cube.shape[:2])


def image_in(cube: LowRankCube, band: Band) -> np.ndarray:
    """The image at a wavelength, or the mean of those in a range."""
    if not isinstance(band, tuple | list):
        return cube.band(band)
    weights = cube.weighted_spectra[:, bands_between(cube, *band)].mean(axis=1)
    return np.tensordot(weights, cube.images, 1)


@dataclass(frozen=True, eq=False)
class Unmixing:
    """How much of each spectrum every pixel holds. `unmixing[name]` is one spectrum's map.

    Attributes:
        abundances: The weights, (rows, columns, spectra).
        residual_rms: What they leave unexplained, (rows, columns), in the cube's units.
        names: The spectra's names, or their positions if they had none.
    """

    abundances: np.ndarray
    residual_rms: np.ndarray
    names: tuple[str | int, ...]

    def __getitem__(self, name: str | int) -> np.ndarray:
        if name not in self.names:
            raise KeyError(f"{name!r} is none of {self.names}")
        return self.abundances[:, :, self.names.index(name)]


def unmix(
    cube: LowRankCube, spectra: dict[str | int, np.ndarray], nonnegative: bool, sum_to_one: bool
) -> Unmixing:
    count, (rows, columns, bands) = len(spectra), cube.shape
    most = min(bands, _MOST_NONNEGATIVE) if nonnegative else bands
    if not 1 <= count <= most:
        raise InputError(f"give from 1 to {most} spectra to unmix, not {count}")
    members = np.array(list(spectra.values()))
    lengths = np.linalg.norm(members, axis=1)
    if not lengths.all() or np.linalg.cond(members / lengths[:, None]) > _WORST_CONDITION:
        raise InputError(
            "one spectrum is zero or a mixture of the others, so the abundances are not unique; "
            f"leave it out (spectra taken from this cube give at most {cube.rank})"
        )
    # In this basis the given spectra fill only the first `count` coordinates.
    basis, triangle = np.linalg.qr(
        np.column_stack([(members / lengths[:, None]).T, cube.spectra.T])
    )
    parts, design = coordinates(cube, basis), triangle[:count, :count]
    solver = _Solver(design, 1 / lengths if sum_to_one else None)
    solve = solver.nonnegative if nonnegative else solver.free
    starts = range(0, rows * columns, _PIXELS_AT_ONCE)
    targets = np.ones((rows * columns, count + 1))
    targets[:, :count] = parts[:count].T
    weights = np.concatenate([solve(targets[i : i + _PIXELS_AT_ONCE]) for i in starts])
    parts[:count] -= design @ weights.T
    residual_rms = np.sqrt(squared_norms(parts) / bands).reshape(rows, columns)
    return Unmixing((weights / lengths).reshape(rows, columns, count), residual_rms, tuple(spectra))


class _Solver:
    """Least squares for many pixels, by block principal pivoting (Kim and Park, 2011).

    A row of `targets` is a pixel's coordinates followed by 1. The spectra in use are the bits of
    a number. total: if given, a row of weights times it is 1.
    """

    def __init__(self, design: np.ndarray, total: np.ndarray | None) -> None:
        self.design, self.total, self.count = design, total, len(design)
        self.operators: dict[int, np.ndarray] = {}

    def free(self, targets: np.ndarray) -> np.ndarray:
        return targets @ self._operator(2**self.count - 1)

    def nonnegative(self, targets: np.ndarray) -> np.ndarray:
        bits = (2 ** np.arange(self.count)).astype(np.uint16)
        found, solved = self.free(targets), np.empty((len(targets), self.count))
        used = np.full(len(targets), bits.sum(), np.uint16)
        pixels = np.arange(len(targets))
        slack = -1e-10 * np.sqrt(squared_norms(targets[:, :-1].T))
        for number in range(_MOST_ROUNDS):
            solved[pixels] = found
            wrong = ((found < slack[pixels, None]) @ bits.astype(np.float32)).astype(np.uint16)
            pixels, wrong = pixels[wrong > 0], wrong[wrong > 0]
            if not pixels.size:
                break
            # Changing many at once is quick but may go round in circles. One at a time cannot.
            used[pixels] ^= wrong if number < _BLOCK_ROUNDS else wrong & (~wrong + 1)
            pixels = pixels[np.argsort(used[pixels], kind="stable")]
            sets, chosen = used[pixels], targets.take(pixels, axis=0)
            edges = [0, *(np.flatnonzero(np.diff(sets)) + 1).tolist(), len(sets)]
            found = np.concatenate(
                [chosen[a:b] @ self._operator(int(sets[a])) for a, b in pairwise(edges)]
            )
        return np.maximum(solved, 0) * ((used[:, None] & bits) > 0)

    def _operator(self, used: int) -> np.ndarray:
        """Gives the weight of each spectrum in use, and for each other the misfit's slope."""
        if used not in self.operators:
            n = self.count
            system, right = np.eye(n + 1), np.eye(n + 1)
            system[:n, :n], right[:n, :n] = self.design.T @ self.design, self.design.T
            if self.total is not None:
                scale = self.total.max()
                system[n], right[n, n] = np.append(self.total / scale, 0), 1 / scale
                system[:, n] = system[n]
            # Where a weight is held at zero, the slope takes its place among the unknowns.
            unused = [k for k in range(n) if not used >> k & 1]
            system[:, unused] = -np.eye(n + 1)[:, unused]
            self.operators[used] = np.linalg.solve(system, right)[:n].T.copy()
        return self.operators[used]
