"""The image plane, where the scene is blurred by the coded aperture at each wavelength."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft, linalg, ndimage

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
    def of(cls, design: Design, errors: HiddenErrors, wavelengths_nm: np.ndarray) -> Self:
        optics = design.optics
        across = _spread(errors.code_bits(design), optics.bit_width_um, wavelengths_nm, design)
        down = _spread(np.ones(1), 1000 * optics.aperture_height_mm, wavelengths_nm, design)
        return cls(_defocused(down, errors), _defocused(across, errors))

    @property
    def reach_px(self) -> int:
        return max(self.down.shape[1], self.across.shape[1]) // 2


def _spread(bits: np.ndarray, bit_um: float, nm: np.ndarray, design: Design) -> np.ndarray:
    pixels = (np.arange(-48 * 8 - 4, 48 * 8 + 4) + 0.5) / 8
    per_um = pixels * design.camera.pixel_um / (nm[:, None] * design.optics.focal_length_mm)
    comb = np.polyval(bits, np.exp(2j * np.pi * per_um * bit_um))
    spread = (np.abs(comb * np.sinc(per_um * bit_um)) ** 2).reshape(len(nm), -1, 8).sum(axis=2)
    return spread / spread.sum(axis=1, keepdims=True)


def _defocused(spreads: np.ndarray, errors: HiddenErrors) -> np.ndarray:
    """Three taps with the defocus's variance: a sampled Gaussian this narrow would lose it."""
    side = errors.image_defocus_px**2 / 2
    return ndimage.convolve1d(spreads, [side, 1 - 2 * side, side], mode="reflect")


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
            used = np.flatnonzero(scene.spectra[:, band])
            used = slice(used[0], used[-1] + 1)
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
