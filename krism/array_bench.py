"""A bench in memory: any cube, seen through any optics by a noisy camera."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from krism.diffraction import with_pupil
from krism.errors import InputError
from krism.instrument.design import Design
from krism.model.blur import Convolution
from krism.model.frames import Product
from krism.model.operator import Operator, factors
from krism.model.optics import Optics

PANEL_STEPS = 255
PEAK_FILL = 0.9
# The aperture's height in pixels on the paper's bench: 6.4 mm over 15 µm.
RAINBOW_ROWS = 427
# Beyond this many values even exact products are made in single precision.
_LARGE_CUBE = 2**25


@dataclass(frozen=True)
class Camera:
    """A camera's well and read noise in electrons, and the bits of its counts."""

    full_well_e: float
    read_noise_e: float
    bits: int = 12

    def expose(
        self,
        light: np.ndarray,
        rng: np.random.Generator,
        rows: int = 1,
        longest: float = np.inf,
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """(values, variance, exposure) of a frame whose peak nearly fills the well.

        Each value's light is shared by `rows` pixels, which are summed. A pixel collects
        light × exposure electrons. A black frame is exposed as if its peak were 1. No exposure
        is longer than `longest`.
        """
        exposure = PEAK_FILL * self.full_well_e * rows / (float(light.max()) or 1.0)
        exposure = min(exposure, longest)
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

    It is `Optics.render`, with the lamp's flicker and a camera's noise.

    Args:
        cube: The scene, on the optics' grid: an array, or a low-rank cube.
        optics: The instrument.
        camera: "10ke" or "60dB", which also round patterns to 8 bits; or None, for exact products.
        seed: The seed of the noise and the flicker.
        pattern_diffraction: True lets each code shade the optics' pupil, and so change the PSF.
            For optics with no pupil, give the design that they were made from.
        max_exposure: The longest exposure of one frame, in the units of `exposure`. By default
            every frame fills the camera, however dim it is.

    Attributes:
        diffracts: Whether codes change the PSF.
        frames: The number of exposures so far.
        exposure: Their sum, in electrons per unit of the cube.

    Example:
        >>> import numpy as np
        >>> optics = Optics((4, 6), [500.0, 600.0], np.eye(2), np.ones((1, 1, 1)), [550.0])
        >>> bench = ArrayBench(np.ones((4, 6, 2)), optics, camera=None)
        >>> bench.spectrum(np.ones((4, 6)))[0].round().tolist()
        [24.0, 24.0]
    """

    def __init__(
        self,
        cube: Any,
        optics: Optics,
        camera: str | None = "10ke",
        seed: int = 0,
        *,
        pattern_diffraction: Design | bool | None = None,
        max_exposure: float | None = None,
    ) -> None:
        if camera is not None and camera not in CAMERAS:
            raise InputError(f"unknown camera {camera!r}: use {', '.join(CAMERAS)} or None")
        if max_exposure is not None and not (isinstance(max_exposure, Real) and max_exposure > 0):
            raise InputError(f"max_exposure must be a positive number, not {max_exposure!r}")
        self.optics = optics
        self.diffracts = bool(pattern_diffraction)
        self.frames = 0
        self.exposure = 0.0
        self.max_exposure = max_exposure
        self._camera = CAMERAS[camera] if camera else None
        self._rng = np.random.default_rng(seed)
        if not pattern_diffraction:
            optics = replace(optics, pupil=None)
        elif optics.pupil is None or pattern_diffraction is not True:
            optics = with_pupil(optics, pattern_diffraction)
        self._images, self._spectra = factors(cube, optics)
        dtype = np.float32 if camera or self._images.size > _LARGE_CUBE else np.float64
        images, spectra = self._images, self._spectra
        if optics.lens:
            images, spectra = optics.lens.applied(images.astype(dtype), spectra)
        self._scene = Operator(optics, spectra, dtype=dtype).of(images)

    def image(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A code (S,) in 0..1 gives (values, variance), each (rows, columns)."""
        return self._expose("image", code, rows=1)

    def spectrum(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask (rows, columns) in 0..1 gives (values, variance), each (S,)."""
        return self._expose("spectrum", mask, rows=RAINBOW_ROWS)

    @cached_property
    def blurred(self) -> np.ndarray:
        """(bands, rows, columns): each band under its own PSF."""
        optics = self.optics
        psfs = np.tensordot(optics.psf_weights(), optics.psfs, axes=1)
        bands = np.tensordot(self._spectra.T, self._images, axes=1)
        pairs = zip(psfs, bands, strict=True)
        return np.array([Convolution(psf, optics.shape)(band) for psf, band in pairs])

    def _expose(
        self, product: Product, pattern: np.ndarray, rows: int
    ) -> tuple[np.ndarray, np.ndarray]:
        pattern = self.optics.check_pattern(product, pattern)
        if self._camera:
            pattern = np.round(pattern * PANEL_STEPS) / PANEL_STEPS
        light = self._scene.render(product, pattern)
        self.frames += 1
        if self.optics.flicker:
            light *= 1 + self.optics.flicker * self._rng.standard_normal()
        if self._camera is None:
            return light, np.zeros(light.shape)
        values, variance, exposure = self._camera.expose(
            np.maximum(light, 0), self._rng, rows, self.max_exposure or np.inf
        )
        self.exposure += exposure
        return values, variance
