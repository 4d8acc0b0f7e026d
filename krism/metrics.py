"""The paper's measures of accuracy.

Each takes two arrays of one shape with the bands last, or a `LowRankCube` for either. They work
through a few rows at a time, so a cube is never made dense.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from krism.errors import InputError

if TYPE_CHECKING:
    from krism.cube import LowRankCube

    Cube = ArrayLike | LowRankCube

_BLOCK_VALUES = 2**19


def psnr(reference: Cube, estimate: Cube, *, gain: float = 1.0) -> float:
    """20 log₁₀ of the reference's peak over the RMS error of `gain` × estimate, in dB.

    Args:
        reference: The truth: an array with the bands last, or a `LowRankCube`.
        estimate: What is judged, of the same shape.
        gain: What to multiply the estimate by first, such as `fit_gain` gives.

    Example:
        >>> round(psnr([0.0, 1.0], [0.01, 0.99]))
        40
    """
    peak = squared_error = count = 0.0
    for truth, guess in _blocks(reference, estimate):
        peak = max(peak, np.abs(truth).max())
        squared_error += np.sum((truth - gain * guess) ** 2)
        count += truth.size
    return decibels(peak**2, squared_error / count)


def reconstruction_snr(reference: Cube, estimate: Cube, *, gain: float = 1.0) -> float:
    """20 log₁₀ of the reference's norm over that of the error of `gain` × estimate, in dB.

    Args:
        reference: The truth: an array with the bands last, or a `LowRankCube`.
        estimate: What is judged, of the same shape.
        gain: What to multiply the estimate by first, such as `fit_gain` gives.
    """
    energy = squared_error = 0.0
    for truth, guess in _blocks(reference, estimate):
        energy += np.sum(truth**2)
        squared_error += np.sum((truth - gain * guess) ** 2)
    return decibels(energy, squared_error)


def sam(reference: Cube, estimate: Cube) -> float:
    """The angle between two spectra in degrees, or its mean over the pixels of a cube.

    A pixel that is black in the reference has no angle. One black in the estimate alone has 90°.

    Args:
        reference: The truth: an array with the bands last, or a `LowRankCube`.
        estimate: What is judged, of the same shape.

    Example:
        >>> round(sam([1, 0], [3, 3]))
        45
    """
    total_rad, count = 0.0, 0
    for truth, guess in _blocks(reference, estimate):
        lit = truth.any(axis=1)
        truth, guess = _unit_rows(truth[lit]), _unit_rows(guess[lit])
        # Unlike the arccosine, this keeps its precision at small angles.
        apart, together = (np.linalg.norm(truth + sign * guess, axis=1) for sign in (-1, 1))
        total_rad += 2 * np.arctan2(apart, together).sum()
        count += len(truth)
    if count == 0:
        raise InputError("the reference is all zeros, which makes no angle: give one with light")
    return float(np.degrees(total_rad / count))


def fit_gain(reference: Cube, estimate: Cube) -> float:
    """The one factor that brings the estimate closest to the reference, by least squares.

    Args:
        reference: The truth: an array with the bands last, or a `LowRankCube`.
        estimate: What is judged, of the same shape.
    """
    overlap = energy = 0.0
    for truth, guess in _blocks(reference, estimate):
        overlap += np.sum(truth * guess)
        energy += np.sum(guess**2)
    return float(overlap / energy) if energy else 1.0


def _blocks(reference: Cube, estimate: Cube) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Both cubes as matching (pixels, bands) blocks of floats."""
    cubes: list[Any] = [reference, estimate]
    first, second = (cube if hasattr(cube, "row_blocks") else np.asarray(cube) for cube in cubes)
    shape = first.shape
    if shape != second.shape or not shape or 0 in shape:
        raise InputError(
            f"the reference is {shape} and the estimate {second.shape}: "
            "give two of one shape, not empty"
        )
    step = shape[0] if len(shape) == 1 else max(1, _BLOCK_VALUES // int(np.prod(shape[1:])))
    for start in range(0, shape[0], step):
        rows = slice(start, start + step)
        yield _spectra(first, rows, "reference"), _spectra(second, rows, "estimate")


def _spectra(cube: np.ndarray | LowRankCube, rows: slice, name: str) -> np.ndarray:
    if not isinstance(cube, np.ndarray):
        block = np.tensordot(cube.images[:, rows], cube.weighted_spectra, axes=(0, 0))
    else:
        block = np.asarray(cube[rows], dtype=float)
    if not np.isfinite(block).all():
        raise InputError(f"the {name} holds NaN or infinity: leave those values out of both")
    return block.reshape(-1, cube.shape[-1])


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def decibels(signal_power: float, error_power: float) -> float:
    if error_power == 0:
        return np.inf
    return float(10 * np.log10(signal_power / error_power)) if signal_power else -np.inf
