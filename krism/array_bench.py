"""A bench in memory: any cube, seen through any optics by a noisy camera."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from krism.diffraction import design_pupil, rainbow_samples_nm
from krism.errors import InputError
from krism.instrument.design import Design
from krism.model.convolution import Canvas
from krism.model.frames import Product
from krism.model.optics import Optics

PANEL_STEPS = 255
PEAK_FILL = 0.9
# The aperture's height in pixels on the paper's bench: 6.4 mm over 15 µm.
RAINBOW_ROWS = 427
# Beyond this many values the blurred scene is held in single precision.
_LARGE_CUBE = 2**25


@dataclass(frozen=True)
class Camera:
    """A camera's well and read noise in electrons, and the bits of its counts."""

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

    It renders whatever the optics hold: the panel's colour, the paths' colour, and flicker.

    Args:
        cube: The scene, on the optics' grid.
        optics: The instrument.
        camera: "10ke" or "60dB", which also round patterns to 8 bits; or None, for exact products.
        seed: The seed of the noise and the flicker.
        pattern_diffraction: True lets each code shade the optics' pupil, and so change the PSF.
            For optics with no pupil, give the design that they were made from.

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
        cube: np.ndarray,
        optics: Optics,
        camera: str | None = "10ke",
        seed: int = 0,
        *,
        pattern_diffraction: Design | bool | None = None,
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
        self.diffracts = bool(pattern_diffraction)
        self.frames = 0
        self.exposure = 0.0
        self._camera = CAMERAS[camera] if camera else None
        self._rng = np.random.default_rng(seed)
        self._canvas = Canvas(optics.shape, optics.psfs.shape)
        self._diffracting = (
            _with_pupil(optics, pattern_diffraction) if pattern_diffraction else None
        )

    def image(self, code: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A code (S,) in 0..1 gives (values, variance), each (rows, columns)."""
        code, optics = self._shown("image", code), self.optics
        passed = code if optics.panel is None else optics.panel.passed(code).T
        weights = np.sum(np.reshape(passed, (optics.samples, -1)) * optics.spectral_blur, axis=0)
        light = np.tensordot(weights.astype(self.blurred.dtype), self.blurred, axes=1)
        if self._diffracting is not None:
            light = light + self._diffracted(
                weights[:, None] * self._diffracting.spread_changes(code)
            )
        return self._read(light, rows=1)

    def spectrum(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask (rows, columns) in 0..1 gives (values, variance), each (S,)."""
        optics = self.optics
        terms = optics.mask_terms(self._shown("spectrum", mask)).astype(self.blurred.dtype)
        sums = terms.reshape(len(terms), -1) @ self.blurred.reshape(optics.bands, -1).T
        light = optics.spectral_blur @ np.sum(optics.mask_colours * sums, axis=0)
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

    @cached_property
    def _row_transforms(self) -> np.ndarray:
        """(bands, rows, frequencies): each band blurred over rows, and transformed along them."""
        optics, canvas = self.optics, self._canvas
        downs = optics.psf_weights() @ optics.psfs.sum(axis=2)
        transforms = []
        for index, down in enumerate(downs.astype(self.blurred.dtype)):
            band = canvas.filter(
                self._cube[..., index].astype(down.dtype), canvas.transfer(down[:, None])
            )
            transforms.append(fft.rfft(band, canvas.padded[1]))
        return np.array(transforms)

    def _diffracted(self, changes: np.ndarray) -> np.ndarray:
        """The light that these changes (B, w) of the bands' line spreads move."""
        columns, padded = self.optics.shape[1], self._canvas.padded[1]
        offsets = np.arange(changes.shape[1]) - changes.shape[1] // 2
        near = np.abs(offsets) < columns
        wrapped = np.zeros((len(changes), padded), dtype=self.blurred.dtype)
        wrapped[:, offsets[near]] = changes[:, near]
        moved = np.einsum("brf,bf->rf", self._row_transforms, fft.rfft(wrapped))
        return fft.irfft(moved, padded)[:, :columns]

    def _shown(self, product: Product, pattern: np.ndarray) -> np.ndarray:
        pattern, shape = np.asarray(pattern, dtype=float), self.optics.pattern_shape(product)
        if pattern.shape != shape or not 0 <= pattern.min() <= pattern.max() <= 1:
            raise InputError(f"the pattern for the {product} must be {shape}, with values in 0..1")
        return np.round(pattern * PANEL_STEPS) / PANEL_STEPS if self._camera else pattern

    def _read(self, light: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        self.frames += 1
        if self.optics.flicker:
            light = light * (1 + self.optics.flicker * self._rng.standard_normal())
        if self._camera is None:
            return light.astype(float), np.zeros(light.shape)
        values, variance, exposure = self._camera.expose(np.maximum(light, 0), self._rng, rows)
        self.exposure += exposure
        return values, variance


def _with_pupil(optics: Optics, design: Design | bool) -> Optics:
    if isinstance(design, Design):
        pixel_um = design.camera.pixel_um
        samples_nm = rainbow_samples_nm(design.optics, pixel_um, optics.wavelengths_nm)
        if len(samples_nm) == optics.samples:
            return replace(optics, pupil=design_pupil(design.optics, pixel_um, samples_nm))
    elif optics.pupil is not None:
        return optics
    raise InputError(
        "pattern_diffraction needs optics with a pupil, or the design that made these optics"
    )
