"""A cube from images alone, whose codes span the spectrum: a scan, or Hadamard multiplexing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from krism.cube import LowRankCube
from krism.deconvolution.components import Components, Recipe, mean_psf
from krism.deconvolution.spatial import fill_unknown, ring_powers
from krism.errors import InputError
from krism.estimators.sketch import above_noise
from krism.frames import Frame
from krism.noise import unknown
from krism.optics import Optics

MOST_COMPONENTS = 32
_BLOCK_VALUES = 2**22


def direct(
    frames: Sequence[Frame], optics: Optics, *, rank: int | None = None, **options: Any
) -> LowRankCube:
    """The frames' principal components that stand above the noise, each deconvolved.

    rank: by default all of those, up to 32.
    options: those of `ritz`.
    """
    recipe = Recipe.of(options)
    frames = [f for f in frames if f.product == "image" and not unknown(f.values, f.variance).all()]
    if not frames:
        raise InputError("the direct estimator needs images: use it on a scan or a Hadamard run")
    stack = _Stack(frames)
    blurred = _principal_components(stack, optics, max(rank or 0, MOST_COMPONENTS))
    codes = np.array([frame.pattern for frame in frames]) / stack.deviations[:, None]
    blur = codes @ optics.spectral_blur
    if recipe.spectral == "none":
        to_samples = np.linalg.pinv(codes, 1e-3)
        blur, blurred = to_samples @ blur, replace(blurred, spectra=blurred.spectra @ to_samples.T)
    spectra = recipe.spectra(blurred, blur)

    images, noise_powers = blurred.images, blurred.noise_powers.copy()
    for index, image in enumerate(images):
        images[index], noise_powers[index] = _denoise(image, noise_powers[index])
    axes = _narrow_axes(spectra, optics)
    mixing = axes @ spectra.T
    images = np.tensordot(mixing, images, axes=1)
    psfs = [mean_psf(optics, axis**2) for axis in axes]
    cube = recipe.result(recipe.images(images, mixing**2 @ noise_powers, psfs), axes, optics)
    return cube.truncated(rank or cube.rank)


class _Stack:
    """The frames as a matrix (frames, pixels) with noise of unit power, read a block at a time."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        self._rows = [np.ravel(frame.values) for frame in frames]
        self._repairs = []
        powers = np.zeros(len(frames))
        for index, frame in enumerate(frames):
            filled, powers[index] = fill_unknown(frame.values, frame.variance)
            pixels = np.flatnonzero(filled != frame.values)
            self._repairs.append((pixels, filled.ravel()[pixels]))
        self.noise_power = float(powers.any())
        self.deviations = np.sqrt(np.maximum(powers, 1e-6 * powers.max() or 1.0))

    def blocks(self) -> Iterator[np.ndarray]:
        step = max(1, _BLOCK_VALUES // len(self._rows))
        for start in range(0, len(self._rows[0]), step):
            block = np.array([row[start : start + step] for row in self._rows], dtype=float)
            for row, (pixels, values) in zip(block, self._repairs, strict=True):
                inside = (pixels >= start) & (pixels < start + step)
                row[pixels[inside] - start] = values[inside]
            block /= self.deviations[:, None]
            yield block


def _principal_components(stack: _Stack, optics: Optics, most: int) -> Components:
    """Here a spectrum is a component's weight in each frame."""
    gram = np.asarray(sum(block @ block.T for block in stack.blocks()))
    energies, spectra = above_noise(gram, int(np.prod(optics.shape)), stack.noise_power, most)
    images = np.concatenate([spectra @ block for block in stack.blocks()], axis=1)
    return Components(
        images=images.reshape(-1, *optics.shape),
        noise_powers=np.full(len(spectra), stack.noise_power),
        spectra=spectra,
        variances=np.outer(stack.noise_power / energies, np.ones(len(gram))),
    )


def _denoise(image: np.ndarray, noise_power: float) -> tuple[np.ndarray, float]:
    """Wiener's filter for each ring of frequencies, and the noise power that it leaves."""
    if noise_power == 0:
        return image, 0.0
    transform, powers = ring_powers(image)
    gain = 1 - noise_power / np.maximum(powers, noise_power)
    return fft.idctn(gain * transform, norm="ortho"), noise_power * float(np.mean(gain**2))


def _narrow_axes(spectra: np.ndarray, optics: Optics) -> np.ndarray:
    """An orthonormal basis of the spectra's span, each axis as narrow in wavelength as it can be.

    The image along such an axis has one PSF, nearly, where a principal component mixes them all.
    """
    basis = np.linalg.qr(spectra.T)[0]
    return (basis @ np.linalg.eigh(basis.T * optics.wavelengths_nm @ basis)[1]).T
