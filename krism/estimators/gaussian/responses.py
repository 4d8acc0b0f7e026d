"""How each image responds to each band: with what weight, and through what PSF."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from krism.estimators.gaussian.whitening import Whitened
from krism.model.blur import PsfModes
from krism.model.optics import Optics
from krism.threads import in_parallel

# The share of the changes' power that their modes may leave out.
NEGLECTED = 1e-6
MOST_LINES = 64


@dataclass(frozen=True, eq=False)
class Responses:
    """The model of the whitened images.

    Attributes:
        modes: The kernels and lines that make up the PSFs.
        weights: (frames, B) the weight of each band in each image, with the panel's colour.
        changes: (frames, B, M) the amounts of `modes.lines` that each code adds to each PSF.
    """

    modes: PsfModes
    weights: np.ndarray
    changes: np.ndarray

    @classmethod
    def of(cls, images: Whitened, optics: Optics, modes: PsfModes) -> Self:
        """Under a clear pupil."""
        weights = np.stack([optics.band_weights(frame) for frame in images.frames])
        weights = weights * modes.gains / images.deviations[:, None]
        return cls(modes, weights, np.zeros((*weights.shape, 0)))

    def with_diffraction(self, images: Whitened, optics: Optics) -> Self:
        """The same, with each code shading the pupil, if the optics have one."""
        if optics.pupil is None or images.frames[0].diffracts is False:
            return self
        width = self.modes.kernels.shape[2]
        changes = np.stack(in_parallel(optics.spread_changes, images.frames), dtype=np.float32)
        excess = (changes.shape[2] - width) // 2
        changes = changes[..., excess : excess + width]
        shares = self.weights / np.abs(self.weights).sum(axis=1, keepdims=True).clip(1e-300)
        weighted = (changes * shares[..., None]).reshape(-1, width)
        powers, axes = np.linalg.eigh(weighted.T @ weighted)
        axes = axes[:, np.cumsum(powers) > NEGLECTED * powers.sum()][:, -MOST_LINES:]
        return replace(self, modes=replace(self.modes, lines=axes.T), changes=changes @ axes)

    def scaled(self, gains: np.ndarray) -> Self:
        """The same, under a lamp that was brighter by (frames,) gains."""
        return replace(self, weights=self.weights * gains[:, None])

    def mixing(self, axes: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """(J, K, modes) from sharp images with (K, B) spectra to (J, frames) mixtures of frames."""
        lit = self.weights[:, None] * spectra
        by_frame = np.concatenate([lit @ self.modes.weights, lit @ self.changes], axis=2)
        return np.tensordot(axes, by_frame, axes=1)
