"""Recover images that are sparse in a wavelet basis, by iterative soft thresholding."""

from collections.abc import Callable

import numpy as np
import pywt

WAVELET = "sym4"
_SHIFTS = 8
_COARSEST_SIDE = 14
# Natural images have more of their energy at coarse scales, where the threshold falls by this.
_PER_LEVEL = 0.6
# The random shifts keep the iteration from settling, and more momentum would amplify that.
_MOST_MOMENTUM = 0.8


def recover(
    correction: Callable[[np.ndarray], np.ndarray],
    denoise: Callable[[np.ndarray, float, np.ndarray], np.ndarray],
    shape: tuple[int, ...],
    last_threshold: float,
    iterations: int,
) -> np.ndarray:
    """FISTA on a stack of images (k, rows, columns), under a threshold that falls as it goes.

    correction: the step towards the data from an estimate. It must not overshoot them.
    denoise: `shrink`, or a function like it.
    """
    image = ahead = correction(np.zeros(shape, np.float32))
    first = 0.5 * float(np.abs(image).max())
    if first == 0:
        return image
    fall = float(np.clip(last_threshold / first, 1e-4, 1))
    shifts = np.random.default_rng(0).integers(_SHIFTS, size=(iterations, 2))
    for index, shift in enumerate(shifts):
        threshold = first * fall ** min(1.5 * index / iterations, 1)
        previous, image = image, denoise(ahead + correction(ahead), threshold, shift)
        ahead = image + min(index / (index + 3), _MOST_MOMENTUM) * (image - previous)
    return image


def shrink(images: np.ndarray, threshold: float, shift: np.ndarray) -> np.ndarray:
    """Soft-threshold the wavelet details. A new shift each time keeps their grid from showing."""
    _, rows, columns = images.shape
    coarse = np.pad(images, [(0, 0), *((by, _SHIFTS - by) for by in shift)], "symmetric")
    levels = []
    while min(coarse.shape[1:]) >= _COARSEST_SIDE:
        shape = coarse.shape
        coarse, details = pywt.dwt2(coarse, WAVELET, "periodization")
        levels.append((shape, [band - np.clip(band, -threshold, threshold) for band in details]))
        threshold *= _PER_LEVEL
    for (_, height, width), details in reversed(levels):
        coarse = pywt.idwt2((coarse, details), WAVELET, "periodization")[:, :height, :width]
    return coarse[:, shift[0] : shift[0] + rows, shift[1] : shift[1] + columns]
