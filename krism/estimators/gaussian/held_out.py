"""The cube's error, as measured by spectra that it was not made from.

Under a random mask of zero mean, the expected squared misfit is the squared error of the cube at
the scales that the mask holds. So these frames measure the error that is coarse in space, at every
spectral scale that a spectrum resolves, whatever the estimator believes of the scene.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from krism.cube import HeldOut
from krism.estimators.gaussian.spectra import misfit_spectra
from krism.methods.masks import GRAIN
from krism.model.frames import Frame
from krism.model.noise import bridged
from krism.model.optics import Optics

# The widths over which a mask's scatter may smear the rainbow, beyond what the model knows.
SMEARS_SAMPLES = (0.7, 4.0)
# The error's images are picked up at least this well, as a share of what a coarse image is.
LEAST_PICKUP = 0.1
# Deconvolution finds about this share of a misfit's power, since the aperture hides the rest.
RESOLVED_SHARE = 0.85


def measure_error(
    frames: Sequence[Frame], sums: np.ndarray, spectra: np.ndarray, gram: np.ndarray, optics: Optics
) -> tuple[np.ndarray, HeldOut]:
    """The mean squared error (B,) in each band, and the comparison that it comes from.

    Args:
        frames: The held-out spectra, two or more.
        sums: (frames, K, B) each mask's sum over each of the cube's blurred images.
        spectra: (K, B) the spectrum of each of those.
        gram: The inner products of the first of those images, sharp: all but small objects'.
        optics: The instrument.
    """
    pixels, blur = np.prod(optics.shape), optics.spectral_blur
    sharp = np.einsum("ikb,kb->ib", sums, spectra)
    values, noise = np.stack([bridged(frame.values, frame.variance) for frame in frames], axis=1)
    # The lamp's brightness and colour flicker, and a mask's detail smears the whole rainbow.
    # None of that is the cube's error.
    lamps = np.stack([sharp, sharp * np.linspace(-1, 1, optics.bands)], axis=1) @ blur.T
    gains = np.vecdot(lamps[:, 0], values) / (np.vecdot(lamps[:, 0], lamps[:, 0]) + 1e-300)
    predicted = gains[:, None] * lamps[:, 0]
    smears = [ndimage.gaussian_filter1d(predicted, width) for width in SMEARS_SAMPLES]
    ignored = np.concatenate([lamps, np.stack(smears, axis=1)], axis=1).mT

    # What all the masks share is the error of the mean spectrum. Less that, each has zero mean.
    greys = np.array([frame.pattern.mean(dtype=float) for frame in frames])
    mixing = np.full((1, len(greys)), 1 / greys.sum())
    mixing = np.vstack([mixing, np.eye(len(greys)) - greys[:, None] * mixing])
    blur, ignored = blur * optics.mask_colours[0], np.concatenate([ignored[:1], ignored])
    wrong = misfit_spectra(mixing @ (values - predicted), mixing**2 @ noise, ignored, blur)

    # How much a mask picks up of an image of unit norm, through the blur. The error's images are
    # taken to be as fine as the fainter two thirds of the cube's own.
    picked = np.tensordot(mixing[1:], sums[:, : len(gram)], axes=1) / optics.mask_colours[0]
    root = np.linalg.cholesky(gram + np.diag(1e-9 * np.diag(gram) + 1e-300))
    order = np.linalg.svd(root.T @ spectra[: len(gram)], full_matrices=False)[0]
    picked = np.linalg.solve(root.T, order).T @ picked
    # Detail that is finer than the masks' is counted apart, with the noise.
    contrast = np.mean([frame.pattern.var(dtype=float) for frame in frames])
    of_coarse = contrast * max(4 * np.pi * GRAIN**2 * pixels, 1)
    pickup = np.mean(picked[:, picked.shape[1] // 3 :] ** 2)
    pickup = max(pickup, LEAST_PICKUP * of_coarse) + 1e-300
    powers = np.mean(wrong[1:] ** 2, axis=0) / pickup + wrong[0] ** 2 / pixels
    variances = powers / (RESOLVED_SHARE * pixels)
    spread = np.sqrt(pickup * pixels * variances @ blur.T**2)
    return variances, HeldOut(values, predicted, np.sqrt(noise), np.tile(spread, (len(greys), 1)))
