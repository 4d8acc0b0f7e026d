"""The camera's side of a calibration, as the tables that reducing a frame needs."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy  # it loads scipy.sparse on first use, so that a run need not wait for that to start

from krism.instrument import geometry
from krism.instrument.backgrounds import GlareFilter, RowOffsets
from krism.instrument.calibration import Calibration
from krism.model.frames import Product

_RAINBOW_MARGIN_PX = 4.0
# The field stop may be wider than the result by this share of its size, on each side.
_FIELD_MARGIN = 0.08


class CameraTables:
    """What depends on the calibration alone, and so outlives each change of darks."""

    def __init__(self, calibration: Calibration) -> None:
        self._known = calibration
        gain, glare = calibration.sensor.pixel_gain, calibration.glare
        self._per_gain = None if gain is None else 1 / np.maximum(gain.astype(np.float32), 0.1)
        self.glare = GlareFilter(glare, calibration.design.camera.shape) if glare else None
        self._offsets: dict[Product, tuple[RowOffsets, RowOffsets]] = {}

    def linear(self, light: np.ndarray) -> np.ndarray:
        """Counts above the dark level, straightened and evened out in place."""
        if bend := self._known.sensor.bend:
            share = light / np.float32(self._known.design.camera.max_counts)
            factor = np.zeros_like(share)
            for coefficient in reversed(bend):
                factor += coefficient
                factor *= share
            light += np.multiply(light, factor, out=factor)
        if self._per_gain is not None:
            light *= self._per_gain
        return light

    @cached_property
    def strips(self) -> scipy.sparse.csr_array:
        """(S, pixels) the matrix that sums a frame along the rainbow's bars into samples."""
        known = self._known
        return geometry.strip_sums(
            known.rainbow_to_camera, known.design.camera.shape, known.samples_nm, _RAINBOW_MARGIN_PX
        )

    @cached_property
    def pixels_per_sample(self) -> np.ndarray:
        """(S,) the number of pixels that each sample sums."""
        return self.strips.sum(axis=1).astype(float)

    @cached_property
    def column_weights(self) -> np.ndarray:
        """(S,) the variance that offsets of the columns, each of unit variance, give a sample."""
        strips, columns = self.strips, self._known.design.camera.columns
        by_column = (strips.data, strips.indices % columns, strips.indptr)
        sums = scipy.sparse.csr_array(by_column, shape=(strips.shape[0], columns)).toarray()
        return np.sum(sums.astype(float) ** 2, axis=1)

    @cached_property
    def rainbow_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of each pixel that lies within the rainbow's height, and each sample's sum."""
        to_rainbow = self._known.rainbow_to_camera.inverse()
        rows, columns = (np.arange(n, dtype=np.float32) for n in self._known.design.camera.shape)
        inside = 0.5 - np.abs(to_rainbow.coordinate(0, rows, columns))
        shares = np.clip(inside / float(np.linalg.norm(to_rainbow.linear[0])) + 0.5, 0, 1)
        return shares, self.strips @ shares.ravel()

    @cached_property
    def _rainbow(self) -> np.ndarray:
        covered = np.zeros(self.strips.shape[1], dtype=bool)
        covered[self.strips.indices] = True
        return covered.reshape(self._known.design.camera.shape)

    def covered(self, product: Product, margin: float = 0.0) -> np.ndarray:
        """The pixels that count towards a product, with a margin around the field as a share."""
        if product == "spectrum":
            return self._rainbow.copy()
        covered = np.zeros(self._known.design.camera.shape, dtype=bool)
        (top, bottom), (left, right) = (
            (max(part.start - extra, 0), part.stop + extra)
            for part in self._known.design.field
            for extra in [round(margin * (part.stop - part.start))]
        )
        covered[top:bottom, left:right] = True
        return covered

    def offsets(self, product: Product) -> tuple[RowOffsets, RowOffsets]:
        """For the rows of a product's frames, and for their columns once they are transposed."""
        if product not in self._offsets:
            unlit, sensor = ~self.covered(product, _FIELD_MARGIN), self._known.sensor
            self._offsets[product] = (
                RowOffsets(unlit, sensor.row_noise_counts, sensor.read_noise_counts),
                RowOffsets(unlit.T, sensor.column_noise_counts, sensor.read_noise_counts),
            )
        return self._offsets[product]
