"""The lenses' flaws that grow toward the field's corners: softness, and colour fringes.

They nearly commute with the aperture's blur, so the operator applies them to the scene first.
Estimators find the scene as the lenses show it, and `Lens.undone` gives the scene itself.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy  # it loads its parts on first use, so that a run need not wait for them to start

# Each term of the inverse's series gives back more detail, and more noise. Three gain nothing.
_SHARPENINGS = 2


@dataclass(frozen=True, eq=False)
class Lens:
    """A pixel at the share r of the way to a corner has r² of its light blurred.

    Attributes:
        rows_px: (rows,) each row's distance from the optical axis, with its sign.
        columns_px: (columns,) each column's.
        corner_px: The distance of the field's corners.
        blur_px: The standard deviation of that blur, which is Gaussian.
        lateral_colour: The share by which the last band's picture is larger than the first's.
    """

    rows_px: np.ndarray
    columns_px: np.ndarray
    corner_px: float
    blur_px: float = 0.0
    lateral_colour: float = 0.0

    @classmethod
    def centred(cls, shape: tuple[int, ...], blur_px: float, lateral_colour: float = 0.0) -> Self:
        """A lens whose axis meets the middle of a field of this `shape`."""
        rows_px, columns_px = (np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in shape)
        return cls(rows_px, columns_px, float(np.linalg.norm(shape) / 2), blur_px, lateral_colour)

    def cropped(self, rows: slice, columns: slice) -> Self:
        """The lens over the box that some `rows` and `columns` make."""
        return replace(self, rows_px=self.rows_px[rows], columns_px=self.columns_px[columns])

    def applied(self, images: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the lenses show of `images` (K, rows, columns) times `spectra` (K, B)."""
        return self._magnified(images - self.lost(images), spectra, self.lateral_colour)

    def adjoint(self, images: np.ndarray) -> np.ndarray:
        """The transpose of `applied`, from the images that it gives to those that it takes."""
        if self.lateral_colour:
            images, slopes = np.split(images, 2)
            for axis, place_px in ((1, self.rows_px[:, None]), (2, self.columns_px)):
                images = images - _slope(_inner(place_px * slopes, axis), axis)
        soft = self.share * images
        return images - soft + self._blurred(soft)

    def undone(self, images: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Nearly the inverse of `applied`, for the same arguments."""
        sharp = images
        for _ in range(_SHARPENINGS):
            sharp = images + self.lost(sharp)
        return self._magnified(sharp, spectra, -self.lateral_colour)

    def lost(self, images: np.ndarray) -> np.ndarray:
        """The detail that the blur takes from `images` (..., rows, columns)."""
        return self.share * (images - self._blurred(images))

    @property
    def share(self) -> np.ndarray:
        """(rows, columns) the share of each pixel's light that is blurred."""
        return (self.rows_px[:, None] ** 2 + self.columns_px**2) / np.float32(self.corner_px**2)

    def _blurred(self, images: np.ndarray) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(images, self.blur_px, axes=(-2, -1))

    def _magnified(
        self, images: np.ndarray, spectra: np.ndarray, growth: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """To first order, which takes a second image for each: its slope away from the axis."""
        if not growth:
            return images, spectra
        down, across = (_inner(_slope(images, axis), axis) for axis in (1, 2))
        slopes = self.rows_px[:, None] * down + self.columns_px * across
        tints = -growth * np.linspace(-0.5, 0.5, spectra.shape[1]) * spectra
        return np.concatenate([images, slopes]), np.concatenate([spectra, tints])


def _slope(images: np.ndarray, axis: int) -> np.ndarray:
    return scipy.ndimage.correlate1d(images, [-0.5, 0, 0.5], axis, mode="constant")


def _inner(images: np.ndarray, axis: int) -> np.ndarray:
    """Without the outermost pixels along an axis, where no slope is known."""
    np.moveaxis(images, axis, 0)[[0, -1]] = 0
    return images
