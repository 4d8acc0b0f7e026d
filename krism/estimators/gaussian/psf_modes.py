"""Every band's PSF, under every code, as a weighted sum of a few kernels."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from krism.model.optics import Optics


@dataclass(frozen=True, eq=False)
class PsfModes:
    """Under a clear pupil, band b's PSF is ``gains[b] * sum(weights[b, l] * kernels[l])``.

    What a code adds to that is a sum of `lines`, each spread over the rows as `down` is. A
    "mixing" is an array whose last axis weighs first the kernels and then the lines.

    Attributes:
        kernels: (L, h, w), of odd sizes and centred.
        weights: (B, L).
        gains: (B,) the sum of each band's PSF.
        lines: (M, w) spreads across the columns. M is 0 without pattern diffraction.
    """

    kernels: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, optics: Optics) -> Self:
        """The modes of a clear pupil."""
        psfs = _trimmed(optics.psfs)
        flat = psfs.reshape(len(psfs), -1)
        weights = optics.psf_weights()
        gains = weights @ flat.sum(axis=1)
        power, axes = np.linalg.eigh(flat @ flat.T)
        axes = axes[:, power > 1e-10 * power[-1]]
        kernels = (axes.T @ flat).reshape(-1, *psfs.shape[1:])
        return cls(kernels, weights @ axes / gains[:, None], gains, np.zeros((0, psfs.shape[2])))

    @property
    def reach(self) -> tuple[int, int]:
        """How many rows and columns the kernels reach from their centre."""
        return self.kernels.shape[1] // 2, self.kernels.shape[2] // 2

    @property
    def mean(self) -> np.ndarray:
        """(h, w) the mean of the bands' PSFs."""
        return np.tensordot(self.weights.mean(axis=0), self.kernels, axes=1)

    @property
    def down(self) -> np.ndarray:
        """(h,) the mean spread over rows."""
        return self.mean.sum(axis=1)

    def with_rows_paired(self) -> Self:
        """The modes for images in which each pair of rows is made one."""
        reach = self.reach[0]
        apart = (
            np.arange(-reach, reach + 1) / 2 - np.arange(-reach // 2, (reach + 1) // 2 + 1)[:, None]
        )
        return replace(self, kernels=np.maximum(1 - np.abs(apart), 0) @ self.kernels)

    def spreads(self, axis: int) -> np.ndarray:
        """(L + M, h or w) each mode's spread over rows (axis 0) or over columns (axis 1)."""
        lines = self.lines if axis else np.outer(self.lines.sum(axis=1), self.down)
        return np.concatenate([self.kernels.sum(axis=2 - axis), lines])

    def transfers(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(L + M, len(rows), len(columns)), at frequencies in cycles a pixel."""
        down, across = (
            np.exp(-2j * np.pi * np.outer(frequencies, np.arange(-reach, reach + 1)))
            for frequencies, reach in zip((rows, columns), self.reach, strict=True)
        )
        lines = (down @ self.down)[:, None] * (self.lines @ across.T)[:, None]
        return np.concatenate([down @ (self.kernels @ across.T), lines])


def _trimmed(psfs: np.ndarray) -> np.ndarray:
    """Odd sizes, without the rims that hold no light."""
    psfs = np.pad(psfs, [(0, 0), *((0, 1 - size % 2) for size in psfs.shape[1:])])
    light = np.abs(psfs).sum(axis=0)
    window = []
    for profile in (light.sum(axis=1), light.sum(axis=0)):
        outside = np.cumsum(profile + profile[::-1])
        rim = min(int(np.sum(outside < 1e-9 * profile.sum())), len(profile) // 2)
        window.append(slice(rim, len(profile) - rim))
    return psfs[:, window[0], window[1]]
