"""Frames of one product, scaled to unit noise, with their unknown values guessed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from krism.model.frames import Frame
from krism.model.noise import unknown

# Frames without noise are given this much, relative to their peak, to keep the algebra finite.
NOISE_FLOOR = 1e-8
SMOOTHING_PASSES = 4


@dataclass(frozen=True, eq=False)
class Whitened:
    """A spectrum is held as an image of one row.

    values, variances: (frames, rows, columns). Each frame's mean variance is 1.
    deviations: (frames,), what each was divided by.
    known: (rows, columns), False where most frames hold a guess.
    """

    frames: Sequence[Frame]
    values: np.ndarray
    variances: np.ndarray
    deviations: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, frames: Sequence[Frame]) -> Self | None:
        """None if no frame saw any light."""
        gaps = [unknown(frame.values, frame.variance) for frame in frames]
        usable = [i for i, frame in enumerate(frames) if frame.pattern.any() and not gaps[i].all()]
        peak = max((np.abs(_seen(frames[i].values, gaps[i])).max() for i in usable), default=0.0)
        if peak == 0:
            return None
        frames = [frames[i] for i in usable]
        missing = np.stack([np.atleast_2d(gaps[i]) for i in usable])
        values = np.zeros(missing.shape)
        variances = np.ones(missing.shape, dtype=np.float32)
        deviations = np.empty(len(frames))
        for index, frame in enumerate(frames):
            variance = _seen(frame.variance, missing[index])
            noise = np.sqrt(variance.sum(dtype=float) / np.count_nonzero(~missing[index]))
            deviation = deviations[index] = max(noise, NOISE_FLOOR * float(peak))
            np.divide(_seen(frame.values, missing[index]), deviation, out=values[index])
            if deviation == noise:
                np.divide(variance, noise**2, out=variances[index])
                variances[index, missing[index]] = 1
        known = 2 * missing.sum(axis=0) <= len(frames)
        if missing.any():
            _fill_from_other_frames(values, missing, known)
            _fill_from_neighbours(values, known)
        return cls(frames, values, variances, deviations, known)


def _seen(values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return np.where(gaps, 0, values) if gaps.any() else values


def _fill_from_other_frames(values: np.ndarray, missing: np.ndarray, known: np.ndarray) -> None:
    """The other frames at a clipped pixel say more about it than its neighbours do."""
    whole = ~missing.any(axis=0)
    partial = known & ~whole
    if not partial.any():
        return
    sample = values[:, whole if whole.any() else known]
    covariance = sample @ sample.T
    filled = values[:, partial]
    kinds, kind_of = np.unique(missing[:, partial], axis=1, return_inverse=True)
    for index, lost in enumerate(kinds.T):
        gain = np.linalg.lstsq(covariance[~lost][:, ~lost], covariance[~lost][:, lost])[0]
        pixels = kind_of.ravel() == index
        filled[np.ix_(lost, pixels)] = gain.T @ filled[np.ix_(~lost, pixels)]
    values[:, partial] = filled


def _fill_from_neighbours(values: np.ndarray, known: np.ndarray) -> None:
    if known.all() or not known.any():
        return
    rows, columns = np.nonzero(~known)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    values[:, rows, columns] = values[:, nearest[0][rows, columns], nearest[1][rows, columns]]
    around_rows = np.clip(rows + np.array([[-1], [1], [0], [0]]), 0, known.shape[0] - 1)
    around_columns = np.clip(columns + np.array([[0], [0], [-1], [1]]), 0, known.shape[1] - 1)
    for _ in range(SMOOTHING_PASSES):
        values[:, rows, columns] = values[:, around_rows, around_columns].mean(axis=1)
