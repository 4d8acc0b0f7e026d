"""Small objects whose spectra were measured through masks of their own."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from krism.estimators.gaussian.fit import Fit
from krism.model.frames import Frame

# A mask is an object's if it is bright on no more than this share of the pixels, and black or
# white on all the others.
LARGEST_SHARE = 0.02


def small_objects(fit: Fit, frames: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """Images (n, rows, columns) and spectra (n, B) that add what the channels miss of each."""
    spectra = fit.spectra
    shapes = {i: f.pattern > 0.5 for i, f in enumerate(frames) if _is_spot(f.pattern)}
    images, missed = np.zeros((0, *spectra.masks.shape[2:])), spectra.values[:0]
    if not shapes or len(frames) > len(spectra.values):
        return images, missed
    fit.solve_spectra()
    unmixing = np.linalg.pinv(spectra.mixtures, 1e-12)
    for index, shape in shapes.items():
        whole = unmixing[index] @ spectra.values
        left = whole - unmixing[index] @ fit.predicted_spectra()
        doubt = unmixing[index] ** 2 @ spectra.errors + fit.mismatch.fault**2 * (whole @ whole)
        share = max(1 - doubt / (left @ left + 1e-300), 0)
        # The mask passes only part of the object's light, since the blur spreads it.
        box = ndimage.find_objects(shape.astype(int))[0]
        blurred = ndimage.convolve(
            shape[box].astype(float), _core(fit, shape[box]), mode="constant"
        )
        passed = np.vdot(frames[index].pattern[box], blurred) * spectra.colours[0]
        images = np.concatenate([images, shape[None]])
        missed = np.vstack([missed, share * left / passed])
    return images, missed


def _is_spot(mask: np.ndarray) -> bool:
    bright = np.count_nonzero(mask > 0.5)
    is_flat = np.count_nonzero(mask > mask.min() + 0.05) <= 2 * bright
    return bool(0 < bright <= LARGEST_SHARE * mask.size and is_flat)


def _core(fit: Fit, shape: np.ndarray) -> np.ndarray:
    """As much of the mean PSF as joins two pixels of an object."""
    modes = fit.responses.modes
    near = [
        slice(max(r - n, 0), r + n + 1) if r > n else slice(None)
        for r, n in zip(modes.reach, np.minimum(shape.shape, 16), strict=True)
    ]
    return modes.mean[near[0], near[1]]
