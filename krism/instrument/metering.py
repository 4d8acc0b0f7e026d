"""Choosing an exposure: what the camera can take, and how bright a pattern will be."""

import math
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context

import numpy as np

from krism.instrument.calibration import Calibration
from krism.instrument.clipping import peak_beside_glints
from krism.instrument.design import Design
from krism.instrument.frame_log import Reading
from krism.instrument.geometry import enlarge
from krism.model.frames import Product

# The first frames have the broadest patterns, and the last are the most like the next.
_KEPT_FIRST, _KEPT_LAST = 4, 12
# How far, and over what span, one pixel's spectrum is expected to stray from the scene's mean.
_COLOUR_SPREAD = 0.5
_COLOUR_SPAN_NM = 50.0
_FINE_COLOUR_SPREAD = 0.1
_FINE_COLOUR_SPAN_NM = 4.0
# Until a spectrum is measured, the lamp may have any lines.
_UNSEEN_LINES_SPREAD = 1.0
# How far one wavelength's picture is expected to stray from what the images so far explain.
_PICTURE_SPREAD = 0.125
# This many pixels are enough to tell how alike two masks are.
_PRIOR_PIXELS = 60_000
_NUGGET = 1e-5
# A spectrum sums hundreds of pixels, so a wider margin costs it less than it would an image.
_DEVIATIONS = {"image": 1.6, "spectrum": 3.0}
_LEAST_MARGIN = 1.07


class Exposures:
    """The exposures that the camera and the panel allow."""

    def __init__(self, design: Design) -> None:
        camera = design.camera
        self._period_s = 1 / design.panel.refresh_hz if design.panel.snap_exposure else None
        self.shortest_s, self.longest_s = camera.min_exposure_s, camera.max_exposure_s
        if self._period_s:
            self.shortest_s = self._period_s * math.ceil(self.shortest_s / self._period_s - 1e-9)
            self.longest_s = max(self._rounded_down(self.longest_s), self.shortest_s)

    def at_most(self, seconds: float) -> float:
        """The longest exposure that is no longer than this, or else the shortest."""
        if seconds >= self.longest_s:
            return self.longest_s
        return max(self._rounded_down(seconds), self.shortest_s)

    def _rounded_down(self, seconds: float) -> float:
        if self._period_s:
            return self._period_s * math.floor(seconds / self._period_s + 1e-9)
        return float(Context(prec=3, rounding=ROUND_DOWN).create_decimal(f"{seconds:.9g}"))


@dataclass(frozen=True)
class Forecast:
    """The share of the range that the brightest pixel will fill each second.

    margin: the factor by which the truth will seldom exceed it.
    """

    rate: float
    margin: float


class Meter:
    """Predicts a frame's brightest pixel from the frames so far.

    A frame is linear in its pattern. So the new pattern is regressed on the earlier ones, under a
    prior that says which differences between patterns matter, and the same weights are applied to
    their frames. What the regression leaves unexplained sets the margin.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._readings: dict[Product, list[Reading]] = {"image": [], "spectrum": []}
        # From each reading's values to shares of the range a second.
        self._scales: dict[Product, list[float]] = {"image": [], "spectrum": []}
        self._glints = False
        self._flat = enlarge(calibration.flat, calibration.shape).astype(np.float32)
        optics = calibration.optics()
        self._white_spectrum = optics.spectral_blur.sum(axis=1)
        # The colour of each of the panel's terms, in the light that falls on each sample.
        self._panel = optics.panel
        if optics.panel is not None:
            light = np.maximum(self._white_spectrum, 1e-30)
            self._tints = optics.panel.colours @ optics.spectral_blur.T / light
        apart_nm = calibration.samples_nm[:, None] - calibration.samples_nm
        broad, fine = (
            np.exp(-0.5 * (apart_nm / span_nm) ** 2)
            for span_nm in (_COLOUR_SPAN_NM, _FINE_COLOUR_SPAN_NM)
        )
        self._broad, self._fine = 1 + _COLOUR_SPREAD**2 * broad, fine
        self._stride = 1 + math.isqrt(self._flat.size // _PRIOR_PIXELS)
        # A sample of the pixels of each reading's image or mask.
        self._samples: dict[Product, list[np.ndarray]] = {"image": [], "spectrum": []}

    def add(self, reading: Reading) -> None:
        """Learn from a reading, unless it is clipped or dark."""
        if reading.is_sound:
            product = reading.frame.product
            self._glints |= getattr(reading, "glints", False)
            peak = self._peak(product, reading.frame.values)
            readings, scales = self._readings[product], self._scales[product]
            readings.append(reading)
            scales.append(reading.fill / reading.exposure_s / peak)
            frame, samples = reading.frame, self._samples[product]
            samples.append(self._sampled(frame.values if product == "image" else frame.pattern))
            for kept in (readings, scales, samples):
                del kept[_KEPT_FIRST:-_KEPT_LAST]

    def forecast(self, product: Product, pattern: np.ndarray) -> Forecast | None:
        """None if the frames so far tell nothing."""
        readings = self._readings[product]
        if not readings:
            return None
        patterns = [*(reading.frame.pattern for reading in readings), pattern]
        prior = self._code_prior(patterns) if product == "image" else self._mask_prior(pattern)
        known, across = prior[:-1, :-1], prior[:-1, -1]
        noise = [_NUGGET / reading.fill for reading in readings] * np.diag(known)
        weights = np.linalg.lstsq(known + np.diag(noise), across, rcond=None)[0]
        doubt = np.sqrt(max(prior[-1, -1] - weights @ across, 0) / (prior[-1, -1] or 1))

        rates = np.zeros(readings[0].frame.values.shape, np.float32)
        for weight, reading, scale in zip(weights, readings, self._scales[product], strict=True):
            rates += np.float32(weight * scale) * reading.frame.values
        rate = self._peak(product, rates)
        margin = _LEAST_MARGIN + _DEVIATIONS[product] * doubt
        return Forecast(rate, margin) if rate > 0 else None

    def _peak(self, product: Product, values: np.ndarray) -> float:
        """The brightest of these values on the sensor, passing over any glints."""
        if product == "spectrum":
            return float(values.max())
        light = values * self._flat
        return peak_beside_glints(light) if self._glints else float(light.max())

    def _code_prior(self, codes: list[np.ndarray]) -> np.ndarray:
        """The second moments of a pixel's response to each code."""
        spectra = [reading.frame.values for reading in self._readings["spectrum"]]
        mean = max(spectra, key=np.sum, default=self._white_spectrum)
        shown = np.array(codes)
        if self._panel is not None:
            shown = shown + np.einsum("kns,ks->ns", self._panel.terms(shown), self._tints)
        passed = shown * np.maximum(mean, 0) / np.abs(mean).sum()
        fine_spread = _FINE_COLOUR_SPREAD if spectra else _UNSEEN_LINES_SPREAD
        return (passed @ self._broad + fine_spread**2 * (passed @ self._fine)) @ passed.T

    def _sampled(self, picture: np.ndarray) -> np.ndarray:
        return picture[:: self._stride, :: self._stride].astype(np.float32).ravel()

    def _mask_prior(self, mask: np.ndarray) -> np.ndarray:
        """The second moments of a wavelength's response to each earlier mask, and to this one."""
        images = np.array(self._samples["image"] or [self._sampled(self._flat)])
        stack = np.array([*self._samples["spectrum"], self._sampled(mask)])
        totals = np.abs(images.sum(axis=1, dtype=float))
        sums = images @ stack.T / totals[:, None]
        light = np.maximum(images[totals.argmax()], 0)
        shared = (stack * (light / light.sum())) @ stack.T
        return sums.T @ sums / len(images) + (_PICTURE_SPREAD / len(images)) ** 2 * shared
