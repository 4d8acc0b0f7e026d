"""A bench in memory: any cube, seen through any optics by a noisy camera."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from krism.convolution import Canvas
from krism.diffraction import rainbow_samples_nm, separable_psfs, shaded_pupils
from krism.errors import InputError
from krism.frames import Product
from krism.instrument.design import Design
from krism.optics import Optics

PANEL_STEPS = 255
PEAK_FILL = 0.9
# The aperture's height in pixels on the paper's bench: 6.4 mm over 15 µm.
RAINBOW_ROWS = 427
# Beyond this many values the blurred scene is held in single precision.
_LARGE_CUBE = 2**25


@dataclass(frozen=True)
class Camera:
    full_well_e: float
    read_noise_e: float
    bits: int = 12

    def expose(
        self, light: np.ndarray, rng: np.random.Generator, rows: int = 1
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """(values, variance, exposure) of a frame whose peak nearly fills the well.

        Each value's light is shared by `rows` pixels, which are summed. A pixel collects
        light × exposure electrons. A black frame is exposed as if its peak were 1.
        """
        exposure = PEAK_FILL * self.full_well_e * rows / (float(light.max()) or 1.0)
        step_e = self.full_well_e / (2**self.bits - 1)
        floor_e2 = self.read_noise_e**2 + step_e**2 / 12
        electrons = rng.poisson(light * exposure).astype(float)
        if rows == 1:
            electrons += rng.normal(0, self.read_noise_e, light.shape)
            electrons = np.round(electrons / step_e) * step_e
        else:  # noise dithers each pixel's rounding, so the sum's is Gaussian
            electrons += rng.normal(0, np.sqrt(rows * floor_e2), light.shape)
        variance = np.maximum(electrons, 0) + rows * floor_e2
        return electrons / exposure, variance / exposure**2, exposure


CAMERAS = {"10ke": Camera(1e4, 10.0), "60dB": Camera(1e6, 1e3)}


class ArrayBench:
    """A `Bench` on a cube (rows, columns, bands), with black all around it.

    camera: "10ke" or "60dB", which also round patterns to 8 bits; or None, for exact products.
    pattern_diffraction: the design that `design_optics` made the optics from, to let each code
        shade the pupil and so change the PSF.

    `frames` counts the exposures, and `exposure` sums them, in electrons per unit of the cube.
    """

    def __init__(
        self,
        cube: np.ndarray,
        optics: Optics,
        camera: str | None = "10ke",
        seed: int = 0,
        *,
        pattern_diffraction: Design | None = None,
    ) -> None:
        if camera is not None and camera not in CAMERAS:
            raise InputError(f"unknown camera {camera!r}: use {', '.join(CAMERAS)} or None")
        shape = (*optics.shape, optics.bands)
        if np.shape(cube) != shape:
            raise InputError(f"the cube is {np.shape(cube)}: the optics call for {shape}")
        self._cube = np.asarray(cube)
        if not np.isfinite(self._cube).all():
            raise InputError("the cube holds NaN or infinity: replace those values")
        self.optics = optics
        self.frames = 0
        self.exposure = 0.0
        self._camera = CAMERAS[camera] if camera else None
        self._rng = np.random.default_rng(seed)
        self._canvas = Canvas(optics.shape, optics.psfs.shape)
        self._design = pattern_diffraction
        if self._design is not None:
            self._samples_nm = rainbow_samples_nm(
                self._design.optics, self._design.camera.pixel_um, optics.wavelengths_nm
            )
            if len(self._samples_nm) != optics.samples:
                raise InputError("pattern_diffraction must be the design that made these optics")

    def image(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        code = self._shown("image", code)
        passed = code @ self.optics.spectral_blur
        if self._design is None:
            light = np.tensordot(passed.astype(self.blurred.dtype), self.blurred, axes=1)
        else:
            light = self._diffracted(self._design, code, passed)
        return self._read(light, rows=1)

    def spectrum(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mask = self._shown("spectrum", mask).astype(self.blurred.dtype)
        light = self.optics.spectral_blur @ np.tensordot(self.blurred, mask, axes=2)
        return self._read(light, rows=RAINBOW_ROWS)

    @cached_property
    def blurred(self) -> np.ndarray:
        """(bands, rows, columns): each band under its own PSF."""
        optics, canvas = self.optics, self._canvas
        dtype = np.float32 if self._cube.size > _LARGE_CUBE else np.float64
        blurred = np.moveaxis(self._cube, 2, 0).astype(dtype, order="C")
        for band, weights in zip(blurred, optics.psf_weights(), strict=True):
            psf = np.tensordot(weights, optics.psfs, axes=1).astype(dtype)
            band[:] = canvas.filter(band, canvas.transfer(psf))
        return blurred

    def _diffracted(self, design: Design, code: np.ndarray, passed: np.ndarray) -> np.ndarray:
        bands = np.flatnonzero(passed)
        if not len(bands):
            return np.zeros(self.optics.shape)
        bands_nm, canvas = self.optics.wavelengths_nm[bands], self._canvas
        pupils = shaded_pupils(design.optics, code, self._samples_nm, bands_nm)
        spreads = separable_psfs(design.optics, design.camera.pixel_um, bands_nm, bits=pupils)
        transform = sum(
            canvas.forward(passed[band] * self._cube[:, :, band])
            * canvas.transfer(np.outer(down, across))
            for band, down, across in zip(bands, *spreads, strict=True)
        )
        return canvas.inverse(np.asarray(transform))

    def _shown(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        pattern, shape = np.asarray(pattern, dtype=float), self.optics.pattern_shape(product)
        if pattern.shape != shape or not 0 <= pattern.min() <= pattern.max() <= 1:
            raise InputError(f"the pattern for the {product} must be {shape}, with values in 0..1")
        return np.round(pattern * PANEL_STEPS) / PANEL_STEPS if self._camera else pattern

    def _read(self, light: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        self.frames += 1
        if self._camera is None:
            return light.astype(float), np.zeros(light.shape)
        values, variance, exposure = self._camera.expose(np.maximum(light, 0), self._rng, rows)
        self.exposure += exposure
        return values, variance
