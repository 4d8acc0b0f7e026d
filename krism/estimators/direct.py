"""A cube from images alone, whose codes span the spectrum: a scan, or Hadamard multiplexing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from krism.cube import LowRankCube
from krism.deconvolution.components import Components, Recipe, mean_psf
from krism.deconvolution.spatial import fill_unknown, ring_powers
from krism.errors import InputError
from krism.estimators.sketch import above_noise
from krism.model.frames import Frame
from krism.model.noise import unknown
from krism.model.optics import Optics

MOST_COMPONENTS = 32
_WIDEST_BIN = 4
_BINS_PER_FRAME = 8


def direct(
    frames: Sequence[Frame], optics: Optics, *, rank: int | None = None, **options: Any
) -> LowRankCube:
    """The frames' principal components that stand above the noise, each deconvolved.

    Args:
        frames: Images whose codes span the spectrum. Any spectra among them are left out.
        optics: The instrument.
        rank: The components to keep. By default all that stand above the noise, up to 32.
        **options: Those of `ritz`.

    Returns:
        The cube.
    """
    recipe = Recipe.of(options)
    frames = [f for f in frames if f.product == "image" and not unknown(f.values, f.variance).all()]
    if not frames:
        raise InputError("the direct estimator needs images: use it on a scan or a Hadamard run")
    blurred, deviations = _principal_components(frames, optics, max(rank or 0, MOST_COMPONENTS))
    codes = np.array([frame.pattern for frame in frames]) / deviations[:, None]
    blur = np.array([optics.band_weights(frame) for frame in frames]) / deviations[:, None]
    # Flicker scales a whole frame, and so every component's weight in it.
    blurred = replace(
        blurred, variances=blurred.variances + (optics.flicker * blurred.spectra) ** 2
    )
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


def _principal_components(
    frames: Sequence[Frame], optics: Optics, most: int
) -> tuple[Components, np.ndarray]:
    """The components of the frames, each divided by its noise; and those divisors.

    Here a spectrum is a component's weight in each frame. The frames are never stacked whole.
    """
    # Binning lifts weak components, which are smooth in space, out of the noise.
    spare = np.sqrt(np.prod(optics.shape) / (_BINS_PER_FRAME * len(frames)))
    side = int(np.clip(spare, 1, min(_WIDEST_BIN, *optics.shape)))
    rows, columns = (size // side for size in optics.shape)
    binned, powers = np.empty((len(frames), rows * columns)), np.empty(len(frames))
    for index, frame in enumerate(frames):
        image, powers[index] = fill_unknown(frame.values, frame.variance)
        cells = image[: rows * side, : columns * side].reshape(rows, side, columns, side)
        binned[index] = cells.sum(axis=(1, 3), dtype=float).ravel() / side
    noise_power = float(powers.any())
    deviations = np.sqrt(np.maximum(powers, 1e-6 * powers.max() or 1.0))
    binned /= deviations[:, None]
    spectra, variances = above_noise(binned, noise_power, most, _unevenness(frames))

    images = np.zeros((len(spectra), *optics.shape))
    for frame, weights in zip(frames, (spectra / deviations).T, strict=True):
        filled = fill_unknown(frame.values, frame.variance)[0]
        for image, weight in zip(images, weights, strict=True):
            image += weight * filled
    return Components(images, np.full(len(spectra), noise_power), spectra, variances), deviations


def _unevenness(frames: Sequence[Frame]) -> float:
    """Photon noise follows the image, which lets it mimic stronger components."""
    frame = frames[len(frames) // 2]
    variance = frame.variance[~unknown(frame.values, frame.variance)].astype(float)
    return float(np.mean((variance / variance.mean()) ** 2)) if variance.any() else 1.0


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
