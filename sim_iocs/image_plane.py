"""The image plane, where the scene is blurred by the coded aperture at each wavelength."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, linalg

from krism.convolution import Canvas
from krism.diffraction import separable_psfs, shaded_pupils
from krism.instrument.design import Design, OpticsDesign
from sim_iocs.hidden import HiddenErrors
from sim_iocs.scenes import Scene, centred

# The RMS error that any band may have, as a share of itself, on a scene of white noise.
# A photon-limited pixel of 10,000 electrons is thirty times noisier.
TOLERANCE = 3e-4


@dataclass(frozen=True, eq=False)
class Blur:
    """The aperture is a product of two profiles, so its PSF is one too. Each is (bands, taps)."""

    down: np.ndarray
    across: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        errors: HiddenErrors,
        wavelengths_nm: np.ndarray,
        code: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Self:
        """`code` shades the pupil: a transmission, and its wavelengths in the rainbow plane."""
        optics = errors.optics(design)
        passed, samples_nm = code or (np.ones(1), np.zeros(1))
        pupils = shaded_pupils(optics, passed, samples_nm, wavelengths_nm)
        pupils = pupils * _recentring(optics, errors.defocus_um, wavelengths_nm, pupils.shape[1])
        down, across = separable_psfs(
            optics,
            design.camera.pixel_um,
            wavelengths_nm,
            bits=pupils,
            defocus_um=errors.defocus_um,
        )
        return cls(down, across)

    @property
    def reach_px(self) -> tuple[int, int]:
        return (self.down.shape[1] // 2, self.across.shape[1] // 2)


def _recentring(
    optics: OpticsDesign, defocus_um: float, wavelengths_nm: np.ndarray, cells: int
) -> np.ndarray:
    """The tilt of the wavefront that keeps a defocused scene on the camera's grid.

    The code's open bits are not centred on the axis, so defocus alone would also shift the image.
    """
    bits = optics.code_bits
    centroid_um = (np.flatnonzero(bits).mean() - (len(bits) - 1) / 2) * optics.bit_width_um
    across_um = np.arange(cells) * len(bits) * optics.bit_width_um / cells
    waves = defocus_um * centroid_um * across_um / (1000 * optics.focal_length_mm**2)
    return np.exp(-2j * np.pi * waves / wavelengths_nm[:, None])


class _Field:
    """The field on an FFT's canvas, with as much of a target around it as can blur into it."""

    def __init__(self, scene: Scene, blur: Blur) -> None:
        overfills = np.any(np.greater(scene.images.shape[1:], scene.field_shape))
        (rows, columns), (top, left) = scene.field_shape, blur.reach_px if overfills else (0, 0)
        self._window = (slice(top, top + rows), slice(left, left + columns))
        psf_shape = (blur.down.shape[1], blur.across.shape[1])
        self._canvas = Canvas((rows + 2 * top, columns + 2 * left), psf_shape)

    def forward(self, image: np.ndarray) -> np.ndarray:
        return self._canvas.forward(centred(image, self._canvas.shape))

    def inverse(self, transform: np.ndarray) -> np.ndarray:
        """What the field stop lets through."""
        return self._canvas.inverse(transform)[self._window]

    def transfer(self, spreads: np.ndarray, axis: int) -> np.ndarray:
        """The transfer functions, along one axis, of centred line spreads (bands, taps)."""
        offsets = np.arange(spreads.shape[1]) - spreads.shape[1] // 2
        near = np.abs(offsets) < self._canvas.shape[axis]
        wrapped = np.zeros((len(spreads), self._canvas.padded[axis]), dtype=np.float32)
        wrapped[:, offsets[near]] = spreads[:, near]
        return (fft.rfft if axis else fft.fft)(wrapped)


class BlurredScene:
    """The blurred cube, held as a few of its bands and the mixtures that give all the others."""

    def __init__(self, scene: Scene, blur: Blur) -> None:
        bands, self._mixtures = _spanning_bands(scene.spectra, blur)
        field = _Field(scene, blur)
        down, across = field.transfer(blur.down, 0), field.transfer(blur.across, 1)
        self._shape = scene.field_shape
        self._layers = np.empty((len(bands), np.prod(self._shape)), dtype=np.float32)
        for layer, band in zip(self._layers, bands, strict=True):
            used = _support(scene.spectra[:, band])
            sharp = np.tensordot(scene.spectra[used, band].astype("f4"), scene.images[used], 1)
            layer[:] = field.inverse(field.forward(sharp) * down[band, :, None] * across[band]).flat

    def image(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the bands under their weights."""
        mixed = (self._mixtures @ weights).astype(np.float32)
        return (mixed @ self._layers).reshape(self._shape)

    def spectrum(self, mask: np.ndarray) -> np.ndarray:
        """The sum of the pixels under their weights."""
        return (self._layers @ mask.astype(np.float32).ravel()) @ self._mixtures


class SharpScene:
    """The scene before the aperture, for a blur that changes with every pattern."""

    def __init__(self, scene: Scene, blur: Blur) -> None:
        self._spectra = scene.spectra
        self._field = _Field(scene, blur)
        self._transforms = [self._field.forward(image) for image in scene.images]

    def image(self, weights: np.ndarray, blur: Blur) -> np.ndarray:
        """The sum of the bands under their weights, each with its own blur."""
        # The open slot is symmetric, so its transfer function is real, which halves the work.
        down = np.ascontiguousarray(self._field.transfer(blur.down, 0).real)
        across = self._field.transfer(blur.across, 1).view(np.float32)
        total = np.zeros_like(self._transforms[0])
        for transform, spectrum in zip(self._transforms, self._spectra, strict=True):
            used = _support(spectrum)
            weighted = down[used] * (spectrum * weights)[used, None].astype(np.float32)
            total += transform * (weighted.T @ across[used]).view(np.complex64)
        return self._field.inverse(total)


def _support(values: np.ndarray) -> slice:
    """From the first value that is not zero to the last."""
    nonzero = values != 0
    return slice(nonzero.argmax(), len(values) - nonzero[::-1].argmax())


def _spanning_bands(spectra: np.ndarray, blur: Blur) -> tuple[np.ndarray, np.ndarray]:
    """The bands (r,) that span the blurred cube, whatever its images, and mixtures (r, bands).

    A blurred band is a Kronecker product of its mixture of images and its two line spreads, so
    the bands' Gram matrix is a product of three, and a pivoted Cholesky factor picks from it.
    """
    gram = (spectra.T @ spectra) * (blur.down @ blur.down.T) * (blur.across @ blur.across.T)
    norms = np.sqrt(np.diag(gram))
    norms = np.where(norms > 0, norms, 1.0)
    gram = gram / np.outer(norms, norms)
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=TOLERANCE**2)
    bands = order[:rank] - 1
    mixtures = linalg.cho_solve((factor[:rank, :rank], False), gram[bands])
    return bands, mixtures * norms / norms[bands, None]
