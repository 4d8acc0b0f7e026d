"""The image plane, where the scene is blurred by the coded aperture at each wavelength."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, linalg

from krism.diffraction import separable_psfs, shaded_pupils
from krism.instrument.design import Design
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
        pupils = None if code is None else shaded_pupils(optics, *code, wavelengths_nm)
        down, across = separable_psfs(
            optics,
            design.camera.pixel_um,
            wavelengths_nm,
            bits=pupils,
            defocus_um=errors.defocus_um,
        )
        return cls(down, across)

    @property
    def reach_px(self) -> int:
        return max(self.down.shape[1], self.across.shape[1]) // 2


class Canvas:
    """A scene's images with enough black around them that no blur wraps round into the field."""

    def __init__(self, scene: Scene, reach_px: int) -> None:
        self._field_shape = scene.field_shape
        overfills = np.any(np.greater(scene.images.shape[1:], scene.field_shape))
        self._margin = reach_px if overfills else 0
        self.shape = tuple(
            fft.next_fast_len(max(size + self._margin, reach_px + 1) + reach_px, real=True)
            for size in scene.field_shape
        )

    def transform(self, image: np.ndarray) -> np.ndarray:
        rows, columns = (size + 2 * self._margin for size in self._field_shape)
        return fft.rfft2(centred(image, (rows, columns)), self.shape)

    def transfer(self, spreads: np.ndarray, axis: int) -> np.ndarray:
        """The transfer functions, along one axis, of centred line spreads (bands, taps)."""
        size, reach = self.shape[axis], spreads.shape[1] // 2
        padded = np.pad(spreads.astype(np.float32), ((0, 0), (0, size - spreads.shape[1])))
        return (fft.rfft if axis else fft.fft)(np.roll(padded, -reach, axis=1))

    def field(self, transform: np.ndarray) -> np.ndarray:
        """What the field stop lets through."""
        rows, columns = (slice(self._margin, self._margin + size) for size in self._field_shape)
        return fft.irfft2(transform, self.shape)[rows, columns]


class BlurredScene:
    """The blurred cube, held as a few of its bands and the mixtures that give all the others."""

    def __init__(self, scene: Scene, blur: Blur) -> None:
        bands, self._mixtures = _spanning_bands(scene.spectra, blur)
        canvas = Canvas(scene, blur.reach_px)
        down, across = canvas.transfer(blur.down, 0), canvas.transfer(blur.across, 1)
        self._shape = scene.field_shape
        self._layers = np.empty((len(bands), np.prod(self._shape)), dtype=np.float32)
        for layer, band in zip(self._layers, bands, strict=True):
            used = _support(scene.spectra[:, band])
            sharp = np.tensordot(scene.spectra[used, band].astype("f4"), scene.images[used], 1)
            layer[:] = canvas.field(
                canvas.transform(sharp) * down[band, :, None] * across[band]
            ).flat

    def image(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the bands under their weights."""
        mixed = (self._mixtures @ weights).astype(np.float32)
        return (mixed @ self._layers).reshape(self._shape)

    def spectrum(self, mask: np.ndarray) -> np.ndarray:
        """The sum of the pixels under their weights."""
        return (self._layers @ mask.astype(np.float32).ravel()) @ self._mixtures


class SharpScene:
    """The scene before the aperture, for a blur that changes with every pattern."""

    def __init__(self, scene: Scene, reach_px: int) -> None:
        self._spectra = scene.spectra
        self._canvas = Canvas(scene, reach_px)
        self._transforms = [self._canvas.transform(image) for image in scene.images]

    def image(self, weights: np.ndarray, blur: Blur) -> np.ndarray:
        """The sum of the bands under their weights, each with its own blur."""
        # The open slot is symmetric, so its transfer function is real, which halves the work.
        down = np.ascontiguousarray(self._canvas.transfer(blur.down, 0).real)
        across = self._canvas.transfer(blur.across, 1).view(np.float32)
        total = np.zeros_like(self._transforms[0])
        for transform, spectrum in zip(self._transforms, self._spectra, strict=True):
            used = _support(spectrum)
            weighted = down[used] * (spectrum * weights)[used, None].astype(np.float32)
            total += transform * (weighted.T @ across[used]).view(np.complex64)
        return self._canvas.field(total)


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
