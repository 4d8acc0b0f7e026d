"""Undo the aperture's blur of an image. Every method models the borders: nothing wraps."""

from functools import partial

import numpy as np
import scipy  # it loads its parts on first use, so that a wrong option is refused at once
from numpy.typing import ArrayLike

from krism.deconvolution.spectral import check_choice, check_weight
from krism.errors import InputError
from krism.model.blur import Convolution
from krism.model.noise import fill_unknown
from krism.plugins import check_count

SPATIAL = ("wiener", "richardson-lucy", "tv", "none")
# The names of a border, and the model's name for each.
BORDERS = {"black": "dark", "dark": "dark", "mirror": "mirror"}
WIENER_ITERATIONS = 60
LUCY_ITERATIONS = 150
TV_ITERATIONS = 50
_WIENER_RATIOS = np.logspace(-8, 2, 41)
_RINGS = 24
# Deconvolution deepens an image's troughs, so the pedestal lies this many times lower.
_PEDESTAL = 3.0
_LUCY_MISFIT = 0.8
_TV_SCALE = 1.5
# The dual variable carries over between iterations, so a few steps on it are enough.
_DUAL_STEPS = 3


def deconvolve_image(
    measured: ArrayLike,
    psf: np.ndarray,
    method: str = "wiener",
    *,
    variance: ArrayLike = 0.0,
    weight: float | None = None,
    iterations: int | None = None,
    border: str = "black",
    surround: str | None = None,
) -> np.ndarray:
    """Undo the blur of one image, which may have any sign.

    Args:
        measured: (rows, columns) the blurred image.
        psf: (h, w) the blur, centred at (h // 2, w // 2).
        method: "wiener", "richardson-lucy", "tv" or "none".
        variance: That of each pixel, or of all.
        weight: For "wiener", the ratio of noise to signal power. For "tv", that of the total
            variation against ½‖y − p ∗ x‖², for an image that peaks at 1. By default it follows
            from `variance`.
        iterations: Those of the solver. By default Richardson–Lucy stops when it starts to fit
            the noise.
        border: The scene beyond the image's edges: "dark" (or "black"), or "mirror".
        surround: An older name for `border`.

    Returns:
        (rows, columns) the sharp image.
    """
    border = surround or border
    check_choice("spatial deconvolution", method, SPATIAL)
    check_choice("border", border, BORDERS)
    check_weight("the spatial weight", weight)
    check_count("iterations", iterations)
    if method == "richardson-lucy" and weight is not None:
        raise InputError("richardson-lucy has no weight: set its iterations")
    measured, psf = np.asarray(measured, dtype=float), np.asarray(psf, dtype=float)
    if measured.ndim != 2 or psf.ndim != 2 or not (np.isfinite(measured).all() and psf.sum() > 0):
        raise InputError("give a finite 2-D image, and a 2-D PSF with a positive sum")

    measured, noise_power = fill_unknown(measured, np.broadcast_to(variance, measured.shape))
    peak = np.abs(measured).max()
    if method == "none" or peak == 0:
        return measured
    measured, noise_power = measured / peak, noise_power / peak**2
    blur = Convolution(psf / psf.sum(), measured.shape, BORDERS[border])
    if method == "richardson-lucy":
        image = _richardson_lucy(measured, blur, noise_power, iterations)
    elif method == "wiener":
        ratio = _best_ratio(measured, blur, noise_power) if weight is None else weight
        image = _wiener(measured, blur, ratio, iterations or WIENER_ITERATIONS)
    else:
        image = _total_variation(measured, blur, noise_power, weight, iterations or TV_ITERATIONS)
    return image * (peak / psf.sum())


def ring_powers(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The image's cosine transform, and the mean power in the ring of each of its frequencies."""
    transform = scipy.fft.dctn(image, norm="ortho")
    return transform, _ring_means(transform**2)


def _ring_means(power: np.ndarray) -> np.ndarray:
    down, across = (np.arange(size) / size for size in power.shape)
    rings = (_RINGS * np.sqrt(np.hypot(down[:, None], across))).astype(int)
    counts = np.maximum(np.bincount(rings.ravel()), 1)
    return (np.bincount(rings.ravel(), power.ravel()) / counts)[rings]


def _best_ratio(measured: np.ndarray, blur: Convolution, noise_power: float) -> float:
    """The Wiener constant with the least expected error, given the image's power in each ring."""
    if noise_power == 0:
        return 0.0
    transfer = blur.transfer[:, 0].T
    height, width = transfer.shape
    rows, columns = measured.shape
    same_frequencies = np.ix_(
        np.arange(rows) * height // (2 * rows), np.arange(columns) * width // columns
    )
    gain = np.abs(transfer[same_frequencies]) ** 2
    signal = np.maximum(ring_powers(measured)[1] - noise_power, 0) / (_ring_means(gain) + 1e-4)
    errors = [
        np.sum((ratio**2 * signal + gain * noise_power) / (gain + ratio) ** 2)
        for ratio in _WIENER_RATIOS
    ]
    return float(_WIENER_RATIOS[np.argmin(errors)])


def _wiener(measured: np.ndarray, blur: Convolution, ratio: float, iterations: int) -> np.ndarray:
    """Conjugate gradients fit the borders. The Wiener filter, exact elsewhere, speeds them."""
    shape = measured.shape
    operator = partial(scipy.sparse.linalg.LinearOperator, (measured.size,) * 2, dtype=float)
    inverse = 1 / (np.abs(blur.transfer) ** 2 + max(ratio, 1e-3))

    def normal(flat: np.ndarray) -> np.ndarray:
        return blur.adjoint(blur(flat.reshape(shape))).ravel() + ratio * flat

    def guess(flat: np.ndarray) -> np.ndarray:
        return blur.filter(flat.reshape(shape), inverse).ravel()

    image, _ = scipy.sparse.linalg.cg(
        operator(normal),
        blur.adjoint(measured).ravel(),
        M=operator(guess),
        rtol=float(np.clip(ratio / 100, 1e-8, 1e-4)),
        maxiter=iterations,
    )
    return image.reshape(shape)


def _richardson_lucy(
    measured: np.ndarray, blur: Convolution, noise_power: float, iterations: int | None
) -> np.ndarray:
    """The method needs light, so a signed image stands on a pedestal that is taken off again."""
    tiny = 1e-9
    pedestal = _PEDESTAL * max(-measured.min(), 0.0)
    lifted = np.maximum(measured + pedestal * blur(np.ones_like(measured)), tiny)
    seen = np.maximum(blur.adjoint(np.ones_like(measured)), tiny)
    image = np.maximum(scipy.ndimage.uniform_filter(measured, 3) + pedestal, tiny)
    for _ in range(iterations or LUCY_ITERATIONS):
        expected = np.maximum(blur(image), tiny)
        if not iterations and np.mean((lifted - expected) ** 2) < _LUCY_MISFIT * noise_power:
            break
        image *= np.maximum(blur.adjoint(lifted / expected), 0) / seen
    return image - pedestal


def _total_variation(
    measured: np.ndarray,
    blur: Convolution,
    noise_power: float,
    weight: float | None,
    iterations: int,
) -> np.ndarray:
    start = _wiener(measured, blur, _best_ratio(measured, blur, noise_power), WIENER_ITERATIONS)
    if weight is None:
        # A Laplace prior with the slopes that the image shows.
        slope = np.mean(np.hypot(*_gradient(start)))
        weight = _TV_SCALE * noise_power / slope if slope else 0.0
    return _least_variation(measured, blur, weight, start, iterations)


def _gradient(image: np.ndarray) -> np.ndarray:
    """(2, rows, columns): forward differences, which are zero across the last row and column."""
    slopes = np.zeros((2, *image.shape), image.dtype)
    np.subtract(image[1:], image[:-1], out=slopes[0, :-1])
    np.subtract(image[:, 1:], image[:, :-1], out=slopes[1, :, :-1])
    return slopes


def _least_variation(
    measured: np.ndarray, blur: Convolution, weight: float, start: np.ndarray, iterations: int
) -> np.ndarray:
    """Minimise ½‖measured − blur(x)‖² + weight × Σ|∇x|, by FISTA (Beck and Teboulle, 2009)."""
    if weight == 0:
        return start
    # Schur's bound on the blur's squared norm. Mirrored borders can lift it above 1.
    step = 1 / max(np.abs(blur.transfer).max() ** 2, blur.adjoint(np.ones_like(start)).max())
    image = ahead = start
    dual = np.zeros((2, *start.shape))
    for index in range(iterations):
        descended = ahead - step * blur.adjoint(blur(ahead) - measured)
        for _ in range(_DUAL_STEPS):
            dual += _gradient(descended + _divergence(dual)) / 8
            dual /= np.maximum(np.sqrt(dual[0] ** 2 + dual[1] ** 2) / (step * weight), 1)
        previous, image = image, descended + _divergence(dual)
        ahead = image + index / (index + 3) * (image - previous)
    return image


def _divergence(field: np.ndarray) -> np.ndarray:
    total = field[0] + field[1]
    total[1:] -= field[0, :-1]
    total[:, 1:] -= field[1, :, :-1]
    return total
