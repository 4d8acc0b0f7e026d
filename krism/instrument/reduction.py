"""Patterns to panel levels, and raw counts to the two products of `Bench`."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from krism.errors import InputError
from krism.frames import Product
from krism.instrument import geometry
from krism.instrument.calibration import Calibration
from krism.instrument.darks import DarkFrames, DarkLevel, HotCurrents

_TABLE_SIZE = 4096
_UNKNOWN = 1e30
# A few clipped pixels among a sample's hundreds are defects or cosmic rays, and spoil little.
_CLIPPED_SHARE = 0.01
# A hot pixel is read while its dark current adds less variance than this, over its neighbours'.
_HOT_VARIANCE_RATIO = 8.0
_RAINBOW_MARGIN_PX = 4.0
_STEPS_PER_SAMPLE = 16
# Evening out deeper vignetting than this would cost the whole field too much light.
_DIMMEST_FLAT = 0.4


class Reducer:
    """Applies a calibration. Values are counts a second, and obey ``calibration.optics()``.

    Vignetting is divided out of images, and masks are dimmed where the field is bright, so that
    both products see the same even scene.
    """

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self._adopt_darks(())
        self._grey = calibration.grey.astype(np.float32)
        wanted = np.linspace(self._grey.min(), self._grey.max(), _TABLE_SIZE)
        self._table = np.abs(wanted[:, None] - self._grey).argmin(axis=1).astype(np.uint8)
        self._flat = geometry.enlarge(calibration.flat, calibration.shape).astype(np.float32)
        self._mask_scale = max(float(self._flat.min()), _DIMMEST_FLAT)

    def with_darks(self, darks: DarkFrames) -> Self:
        """A reducer that also uses a run's own dark frames: (counts, exposure_s) pairs."""
        updated = copy.copy(self)
        updated._adopt_darks(darks)
        return updated

    def _adopt_darks(self, darks: DarkFrames) -> None:
        sensor, top = self.calibration.sensor, self.calibration.design.camera.max_counts
        self.dark = DarkLevel.of(sensor, darks)
        self._hot = HotCurrents.of(sensor, darks, self.dark, top)

    def levels(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        """The panel's uint8 levels for a code or a mask in 0..1. The rest of it is black."""
        shape = self.calibration.samples_nm.shape if product == "image" else self.calibration.shape
        if np.shape(pattern) != shape:
            raise InputError(f"a pattern for the {product} must be {shape}, not {pattern.shape}")
        if not np.isfinite(pattern).all():
            raise InputError(f"the pattern for the {product} holds NaN or infinity")
        if product == "image":
            wanted, source = self._code.spread @ pattern, self._code.steps
        else:
            wanted, source = (pattern * (self._mask_scale / self._flat)).ravel(), self._mask_pixels
        entries = (np.clip(wanted, 0, 1) * (_TABLE_SIZE - 1) + 0.5).astype(np.intp)
        return np.append(self._table[entries], self._table[0]).take(source)

    def shown(self, product: Product, levels: np.ndarray) -> np.ndarray:
        """The code or the mask that these levels really apply."""
        if product == "image":
            return self._code.read(levels, self._grey)
        means = self._mask_means @ self._grey.take(levels.ravel())
        return means.reshape(self._flat.shape) * (self._flat / self._mask_scale)

    def reduce(
        self, product: Product, counts: np.ndarray, exposure_s: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A raw frame's (values, variance): an image of the field, or a spectrum (S,)."""
        design, sensor = self.calibration.design, self.calibration.sensor
        if counts.shape != design.camera.shape:
            raise InputError(f"a frame must be {design.camera.shape}, not {counts.shape}")
        light = self.dark.subtract(counts, exposure_s)
        clipped = counts >= design.camera.max_counts
        dark_counts = max(float(np.mean(self.dark.counts_per_s)), 0) * exposure_s
        floor = sensor.read_noise_counts**2 + dark_counts / sensor.electrons_per_count

        if product == "image":
            variance = np.maximum(light, 0) / sensor.electrons_per_count + floor
            hot, (hot_light, added) = self._hot.pixels, self._hot.light(counts, exposure_s)
            usable = ~clipped.flat[hot] & (added < _HOT_VARIANCE_RATIO * variance.flat[hot])
            clipped.flat[self.dark.hot_pixels] = True
            clipped.flat[hot[usable]] = False
            light.flat[hot[usable]] = hot_light[usable]
            variance.flat[hot[usable]] += added[usable]
            light, variance, clipped = (x[design.field] for x in (light, variance, clipped))
            scale = self._flat * np.float32(exposure_s)
            return light / scale, np.where(clipped, _UNKNOWN, variance / scale**2)

        # A sample has hundreds of pixels, so a repaired one costs it nothing.
        clipped.flat[self.dark.hot_pixels] = False
        sums, pixels = self.sum_along_tilt(light), self._strips[1]
        variance = np.maximum(sums, 0) / sensor.electrons_per_count + floor * pixels
        unknown = pixels < 0.9 * np.median(pixels)
        if clipped.any():
            unknown |= self.sum_along_tilt(clipped) > _CLIPPED_SHARE * pixels
        gain = exposure_s * self.calibration.spectrum_gain * self._mask_scale
        return sums / gain, np.where(unknown, _UNKNOWN, variance / gain**2)

    def sum_along_tilt(self, frame: np.ndarray) -> np.ndarray:
        """(S,) the sum of a frame's pixels in each sample of the rainbow."""
        return (self._strips[0] @ frame.astype(np.float32, copy=False).ravel()).astype(float)

    def lit_pixels(self, product: Product) -> np.ndarray:
        """Which pixels of a raw frame count towards a product. Hot ones do not."""
        lit = np.zeros(self.calibration.design.camera.shape, dtype=bool)
        if product == "image":
            lit[self.calibration.design.field] = True
        else:
            lit.flat[self._strips[0].indices] = True
        lit.flat[self.dark.hot_pixels] = False
        return lit

    @cached_property
    def _code(self) -> "_CodeOnPanel":
        return _CodeOnPanel(self.calibration)

    @cached_property
    def _mask_pixels(self) -> np.ndarray:
        known = self.calibration
        to_field = known.field_to_panel.inverse()
        return geometry.nearest_pixels(to_field, known.design.panel.shape, known.shape)

    @cached_property
    def _mask_means(self) -> sparse.csr_array:
        known = self.calibration
        return geometry.footprint_means(known.field_to_panel, known.shape, known.design.panel.shape)

    @cached_property
    def _strips(self) -> tuple[sparse.csr_array, np.ndarray]:
        known = self.calibration
        strips = geometry.strip_sums(
            known.rainbow_to_camera, known.design.camera.shape, known.samples_nm, _RAINBOW_MARGIN_PX
        )
        return strips, strips.sum(axis=1).astype(float)


class _CodeOnPanel:
    """A code is spread over fine steps of wavelength, and each panel pixel shows one step.

    Its edges are softened as much as the camera's pixels soften a spectrum's, which keeps the two
    products adjoint.
    """

    def __init__(self, calibration: Calibration) -> None:
        samples_nm, band_nm = calibration.samples_nm, calibration.band_nm
        to_rainbow = calibration.rainbow_to_panel.inverse()
        height, nm = to_rainbow.grid(calibration.design.panel.shape)
        count = len(samples_nm) * _STEPS_PER_SAMPLE
        steps = np.floor(((nm - samples_nm[0]) / band_nm + 0.5) * _STEPS_PER_SAMPLE)
        self.steps = np.where((steps < 0) | (steps >= count), count, steps).astype(np.intp)

        panel_pixel_nm = np.linalg.norm(to_rainbow.linear[1])
        soft = np.sqrt(max(2 * calibration.pixel_nm**2 - panel_pixel_nm**2, 1e-6)) / band_nm
        positions = (np.arange(count)[:, None] + 0.5) / _STEPS_PER_SAMPLE
        inner_edges = np.arange(1, len(samples_nm))
        beyond = np.clip((positions - inner_edges) / soft + 0.5, 0, 1)
        self.spread = sparse.csr_array(-np.diff(beyond, axis=1, prepend=1, append=0))

        # Levels hardly change along the aperture's bars, so a few of the rows tell the code.
        lit = (np.abs(height) <= 0.5) & (self.steps < count)
        lit[np.arange(len(lit)) % 8 > 0] = False
        self._probes = np.flatnonzero(lit)
        self._probed = self.spread[self.steps.ravel()[self._probes]].T.tocsr()
        gram = (self._probed @ self._probed.T).toarray()
        self._unmix = np.linalg.inv(gram + 1e-7 * max(gram.max(), 1) * np.eye(len(gram)))

    def read(self, levels: np.ndarray, grey: np.ndarray) -> np.ndarray:
        """The code that best explains the levels. A sample that misses the panel gets zero."""
        passed = grey.take(levels.ravel().take(self._probes))
        return np.clip(self._unmix @ (self._probed @ passed), 0, 1)
