"""Least squares under a total-variation penalty, by FISTA (Beck and Teboulle, 2009)."""

import numpy as np

from krism.deconvolution.blur import Convolution

# The dual variable carries over between iterations, so a few steps on it are enough.
_DUAL_STEPS = 3


def gradient(image: np.ndarray) -> np.ndarray:
    """(2, rows, columns): forward differences, which are zero across the last row and column."""
    slopes = np.zeros((2, *image.shape), image.dtype)
    np.subtract(image[1:], image[:-1], out=slopes[0, :-1])
    np.subtract(image[:, 1:], image[:, :-1], out=slopes[1, :, :-1])
    return slopes


def least_variation(
    measured: np.ndarray, blur: Convolution, weight: float, start: np.ndarray, iterations: int
) -> np.ndarray:
    """Minimise ½‖measured − blur(x)‖² + weight × Σ|∇x|."""
    if weight == 0:
        return start
    # Schur's bound on the blur's squared norm. Mirrored borders can lift it above 1.
    step = 1 / max(np.abs(blur.transfer).max() ** 2, blur.adjoint(np.ones_like(start)).max())
    image = ahead = start
    dual = np.zeros((2, *start.shape))
    for index in range(iterations):
        descended = ahead - step * blur.adjoint(blur(ahead) - measured)
        for _ in range(_DUAL_STEPS):
            dual += gradient(descended + _divergence(dual)) / 8
            dual /= np.maximum(np.sqrt(dual[0] ** 2 + dual[1] ** 2) / (step * weight), 1)
        previous, image = image, descended + _divergence(dual)
        ahead = image + index / (index + 3) * (image - previous)
    return image


def _divergence(field: np.ndarray) -> np.ndarray:
    total = field[0] + field[1]
    total[1:] -= field[0, :-1]
    total[:, 1:] -= field[1, :, :-1]
    return total
