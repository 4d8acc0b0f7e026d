"""From raw counts to the two products of `Bench`."""

from __future__ import annotations

import copy
import importlib
import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import scipy  # it loads scipy.sparse on first use, so that a run need not wait for that to start

from krism.errors import InputError
from krism.instrument import geometry
from krism.instrument.calibration import RAINBOW_MARGIN_PX, Calibration
from krism.instrument.clipping import pile_up
from krism.instrument.darks import DarkFrames, DarkLevel, HotCurrents, stored_darks
from krism.instrument.panel_levels import Display
from krism.instrument.sensor import GlareFilter, RowOffsets, Sensor
from krism.model.frames import PRODUCTS, Frame, Product

# The field stop may be wider than the result by this share of its size, on each side.
_FIELD_MARGIN = 0.08

_UNKNOWN = 1e30
# A few clipped pixels among a sample's hundreds are defects or cosmic rays, and spoil little.
_CLIPPED_SHARE = 0.01
# A hot pixel is read while its dark current adds less variance than this, over its neighbours'.
_HOT_VARIANCE_RATIO = 8.0
# A black panel's noise is in every frame, so it is taken again for a frame that is longer than all
# of them so far. It then gets this many times that exposure, up to this share of the range.
_BLACK_LENGTHENING, _BLACK_FILL = 3.0, 0.7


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
            known.rainbow_to_camera, known.design.camera.shape, known.samples_nm, RAINBOW_MARGIN_PX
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


class _Black:
    """The light of a black panel, from sums over its frames.

    Its noise would be in every frame, so it is smoothed wherever it has no detail.

    Attributes:
        rate: (rows, columns) in counts a second.
        variance: That of the rate before smoothing, which is what a sum over pixels keeps.
        noise_left: The share of that variance that one pixel keeps.
    """

    def __init__(self, light: np.ndarray, seconds: np.ndarray, frames: int, sensor: Sensor) -> None:
        self.light, self.seconds, self.frames = light, seconds, frames
        mean = scipy.ndimage.uniform_filter(rate := light / seconds, 3)
        self.variance = np.maximum(mean, 0) / seconds / np.float32(sensor.electrons_per_count)
        self.variance += frames * (np.float32(sensor.read_noise_counts) / seconds) ** 2
        detail = scipy.ndimage.uniform_filter((rate - mean) ** 2, 5)
        kept = 1 - self.variance / np.maximum(detail, self.variance)
        self.rate, self.noise_left = mean + kept * (rate - mean), (1 + 8 * kept) / 9


@lru_cache(maxsize=1)
def _tables_of(calibration: Calibration) -> tuple[Display, CameraTables]:
    return Display(calibration), CameraTables(calibration)


class Reducer:
    """Applies a calibration, so that values obey ``calibration.optics()``, in counts a second.

    Args:
        calibration: The instrument. Its stored darks serve until `with_darks` gives others.

    Attributes:
        display: The panel's side of the calibration.
        dark: What the camera reads without light.
    """

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.display, self._camera = _tables_of(calibration)
        self._foreseen: deque[tuple[Product, np.ndarray, Future[np.ndarray]]] = deque(maxlen=2)
        self._blacks: dict[Product, _Black] = {}
        self._black_patterns: dict[Product, np.ndarray] = {}
        self._adopt_darks(())

    def with_darks(self, darks: DarkFrames) -> Self:
        """A reducer that uses a run's own dark frames, given as (counts, exposure_s) pairs."""
        updated = copy.copy(self)
        updated._adopt_darks(darks)
        return updated

    @property
    def black_levels(self) -> np.ndarray:
        """The panel's levels for a frame that `with_black` takes."""
        known = self.calibration
        return np.full(known.design.panel.shape, known.level_range[0], dtype=np.uint8)

    def black_wanted_s(self, product: Product, exposure_s: float, always: bool = False) -> float:
        """The exposure of a black panel that should come before a frame, or 0 if none need.

        Args:
            product: The frame's light path.
            exposure_s: The frame's exposure.
            always: Ask for one on a bench that has no infrared, too.
        """
        if not (always or self.calibration.infrared):
            return 0.0
        if (black := self._blacks.get(product)) is None:
            return exposure_s  # which cannot clip, if the frame does not
        if exposure_s <= black.seconds.max():
            return 0.0
        full_s = _BLACK_FILL * self.calibration.ceiling_counts / max(black.rate.max(), 1)
        return float(np.clip(full_s, exposure_s, _BLACK_LENGTHENING * exposure_s))

    def with_black(self, product: Product, counts: np.ndarray, exposure_s: float) -> Self:
        """A reducer that takes the light of a black panel out of every frame of a product.

        That light is the panel's own leak, and infrared, whose picture of a scene no visible band
        foretells. A frame's pattern is then what was shown above black.

        Args:
            product: The light path that was selected.
            counts: The camera's raw frame under `black_levels`. Several are averaged.
            exposure_s: Its exposure.
        """
        usable = counts < self.calibration.ceiling_counts
        usable.flat[self.dark.hot_pixels] = True
        light = self._light(counts, exposure_s, product)[0] * usable
        seconds, frames = np.float32(exposure_s) * usable + np.float32(1e-12), 1
        if before := self._blacks.get(product):
            light, seconds = light + before.light, seconds + before.seconds
            frames += before.frames
        updated, black = copy.copy(self), _Black(light, seconds, frames, self.calibration.sensor)
        updated._blacks = self._blacks | {product: black}
        if not before:
            shown = self.display.shown(product, self.black_levels)
            updated._black_patterns = self._black_patterns | {product: shown}
        return updated

    def black(self, product: Product, exposure_s: float) -> np.ndarray | float:
        """The counts that a black panel gives in an exposure, as far as `with_black` has shown.

        Args:
            product: The light path.
            exposure_s: The exposure.
        """
        black = self._blacks.get(product)
        return black.rate * np.float32(exposure_s) if black else 0.0

    def _adopt_darks(self, darks: DarkFrames) -> None:
        self._darks = list(darks) or stored_darks(self.calibration.sensor)
        self._lit: dict[Product, np.ndarray] = {}
        for name in ("dark", "_hot"):
            self.__dict__.pop(name, None)

    @cached_property
    def dark(self) -> DarkLevel:
        """What the camera reads without light."""
        return DarkLevel.of(self.calibration.sensor, self._darks)

    @cached_property
    def _hot(self) -> HotCurrents:
        known = self.calibration
        return HotCurrents.of(known.sensor, self._darks, self.dark, known.ceiling_counts)

    def prepare(self, patterns: bool = False) -> None:
        """Build the tables in a thread of their own, while the caller waits for parts or files.

        Args:
            patterns: Also those that turn a pattern into levels.
        """
        # Two threads that import parts of SciPy at once can each find the other's half made.
        importlib.import_module("scipy.sparse")
        threading.Thread(target=self._build_tables, args=(patterns,), name="tables").start()

    def _build_tables(self, patterns: bool) -> None:
        # Whatever fails here fails again where the table is used, and is reported there.
        with suppress(Exception):
            for product in reversed(PRODUCTS):
                self._camera.covered(product)
                self.display.prepare(product, patterns)

    def levels(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        """The panel's uint8 levels for an image's code (S,) or a spectrum's mask, in 0..1."""
        return self.display.levels(product, pattern)

    def shown(self, product: Product, levels: np.ndarray) -> np.ndarray:
        """The code or the mask that the panel's levels really apply on a product's path."""
        return self._shown_terms(product, levels)[0]

    def foresee(self, product: Product, levels: np.ndarray) -> None:
        """Work out in the background what these levels show, for the frame that they will give."""
        worker = ThreadPoolExecutor(1, "foresight")
        self._foreseen.append((product, levels, worker.submit(self.display.shown, product, levels)))
        worker.shutdown(wait=False)

    def _shown_terms(self, product: Product, levels: np.ndarray) -> np.ndarray:
        for foreseen, their_levels, terms in self._foreseen:
            if foreseen == product and np.array_equal(their_levels, levels):
                return terms.result()
        return self.display.shown(product, levels)

    def frame(
        self, product: Product, levels: np.ndarray, counts: np.ndarray, exposure_s: float
    ) -> Frame:
        """One exposure as methods and estimators take it.

        Args:
            product: The light path that was selected.
            levels: What the panel showed.
            counts: The camera's raw frame.
            exposure_s: Its exposure.

        Returns:
            The frame, with the pattern and the colour terms that were really shown.
        """
        shown = self._shown_terms(product, levels)
        if product in self._blacks:
            shown = shown - self._black_patterns[product]
            np.maximum(shown[0], 0, out=shown[0])
        if product == "spectrum" and self.calibration.dust is not None:
            shown = shown * self.calibration.dust
        # The terms are small corrections, and a long run holds hundreds of masks.
        terms = shown[1:] if product == "image" else shown[1:].astype(np.float16)
        return Frame(
            product,
            shown[0].copy(),
            *self.reduce(product, counts, exposure_s),
            exposure_s=exposure_s,
            colour_terms=terms if len(terms) else None,
        )

    def light(
        self, counts: np.ndarray, exposure_s: float, product: Product | None = None
    ) -> np.ndarray:
        """A whole raw frame as counts that are proportional to the light on each pixel.

        It removes the dark level, the response's bend, the pixels' gains and the glare. A black
        panel's light stays, and `black` gives it.

        Args:
            counts: The camera's raw frame.
            exposure_s: Its exposure.
            product: If given, the pixels that it leaves unlit remove rows' and columns' offsets.
        """
        return self._light(counts, exposure_s, product)[0]

    def _light(
        self, counts: np.ndarray, exposure_s: float, product: Product | None
    ) -> tuple[np.ndarray, float, float]:
        """The light, and the variance of what is left of the rows' and the columns' offsets."""
        camera, sensor = self.calibration.design.camera, self.calibration.sensor
        if counts.shape != camera.shape:
            raise InputError(f"a frame must be {camera.shape}, not {counts.shape}")
        light = self._camera.linear(self.dark.subtract(counts, exposure_s))
        if self._camera.glare is not None:
            light = self._camera.glare.remove(light)
        if product is None or not (sensor.row_noise_counts or sensor.column_noise_counts):
            return light, sensor.row_noise_counts**2, sensor.column_noise_counts**2
        rows, columns = self._camera.offsets(product)
        return light, rows.remove(light), columns.remove(light.T)

    def reduce(
        self, product: Product, counts: np.ndarray, exposure_s: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A raw frame's (values, variance): an image of the field, or a spectrum (S,)."""
        known, sensor = self.calibration, self.calibration.sensor
        light, row_variance, column_variance = self._light(counts, exposure_s, product)
        clipped = counts >= known.ceiling_counts
        dark_counts = max(self.dark.mean_counts_per_s, 0) * exposure_s
        floor = sensor.read_noise_counts**2 + dark_counts / sensor.electrons_per_count
        black = self._blacks.get(product)

        if product == "image":
            variance = np.maximum(light, 0)
            variance /= np.float32(sensor.electrons_per_count)
            variance += np.float32(floor + row_variance + column_variance)
            if black:
                light -= self.black(product, exposure_s)
                variance += black.variance * black.noise_left * np.float32(exposure_s**2)
            self._read_hot_pixels(counts, exposure_s, light, variance, clipped)
            field, scale = known.design.field, self.display.flat * np.float32(exposure_s)
            if known.dust is not None:
                scale *= known.dust
            variance = variance[field] / scale**2
            variance[clipped[field]] = _UNKNOWN
            return light[field] / scale, variance

        # A sample has hundreds of pixels, so a repaired one costs it nothing.
        clipped.flat[self.dark.hot_pixels] = False
        sums, pixels = self.sum_along_tilt(light), self._camera.pixels_per_sample
        variance = np.maximum(sums, 0) / sensor.electrons_per_count + floor * pixels
        if black:
            sums -= self.sum_along_tilt(black.rate) * exposure_s
            variance += self.sum_along_tilt(black.variance) * exposure_s**2
        if column_variance:
            variance += column_variance * self._camera.column_weights
        unknown = pixels < 0.9 * np.median(pixels)
        if clipped.any():
            unknown |= self.sum_along_tilt(clipped) > _CLIPPED_SHARE * pixels
        gain = exposure_s * self.spectrum_scale
        return sums / gain, np.where(unknown, _UNKNOWN, variance / gain**2)

    def _read_hot_pixels(
        self,
        counts: np.ndarray,
        exposure_s: float,
        light: np.ndarray,
        variance: np.ndarray,
        unknown: np.ndarray,
    ) -> None:
        """Puts the hot pixels that can still be read into the arrays, and marks the others."""
        hot, (own, added) = self._hot.pixels, self._hot.light(counts, exposure_s)
        usable = ~unknown.flat[hot] & (added < _HOT_VARIANCE_RATIO * variance.flat[hot])
        unknown.flat[self.dark.hot_pixels] = True
        hot = hot[usable]
        unknown.flat[hot] = False
        # The neighbours' median stood in for it, and has had every correction.
        light.flat[hot] += own[usable] - self.dark.stand_ins(counts, exposure_s, hot)
        variance.flat[hot] += added[usable]

    def peak_and_ceiling(self, product: Product, counts: np.ndarray) -> tuple[float, float]:
        """A raw frame's highest reading that counts towards a product, and the one that clips.

        The ceiling is the calibration's, unless a pile-up in the frame shows a lower one.
        """
        known, lit = self.calibration, counts * self.lit_pixels(product)
        piled = pile_up(lit, known.sensor, known.design.camera.max_counts)
        return float(lit.max()), min(piled, known.ceiling_counts)

    @cached_property
    def dark_variance(self) -> float:
        """How far the pixels of a short dark frame scatter about their mean, in counts squared."""
        sensor = self.calibration.sensor
        noises = (sensor.read_noise_counts, sensor.row_noise_counts, sensor.column_noise_counts)
        fixed = 0 if sensor.offset_counts is None else sensor.offset_counts[::4].astype(float).var()
        return float(np.sum(np.square(noises)) + fixed)

    @property
    def spectrum_scale(self) -> float:
        """The counts a second that a spectrum's value of 1 stands for."""
        return self.calibration.spectrum_gain * self.display.mask_scale

    def sum_along_tilt(self, frame: np.ndarray) -> np.ndarray:
        """(S,) the sum of a whole frame's pixels in each sample of the rainbow."""
        return (self._camera.strips @ frame.astype(np.float32, copy=False).ravel()).astype(float)

    def draw_rainbow(self, sums: np.ndarray) -> np.ndarray:
        """The whole frame of an even rainbow that has these sums (S,) in its samples."""
        shares, pixels = self._camera.rainbow_shares
        light = (sums / np.maximum(pixels, np.median(pixels))).astype(np.float32)
        return (light @ self._camera.strips).reshape(shares.shape) * shares

    def lit_pixels(self, product: Product) -> np.ndarray:
        """Which pixels of a raw frame count towards a product. Hot ones do not."""
        if product not in self._lit:
            self._lit[product] = self._camera.covered(product)
            self._lit[product].flat[self.dark.hot_pixels] = False
            self._lit[product].flags.writeable = False
        return self._lit[product]
