"""A cube from spectra alone, whose images are taken to be sparse in a wavelet basis."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pywt
from scipy import linalg

from krism.cube import LowRankCube
from krism.deconvolution.recipe import Components, Recipe, Weights, mean_psf
from krism.errors import InputError
from krism.estimators.achromatic import achromatic
from krism.estimators.sketch import above_noise
from krism.model.blur import Convolution
from krism.model.frames import Frame
from krism.model.noise import fill_unknown
from krism.model.optics import Optics

DEFAULT_RANK = 8
ITERATIONS = 100
# Images are found on a grid with this many points for each frame, and then enlarged.
_POINTS_PER_FRAME = 8
_THRESHOLD = 0.5
_DAMPING = 0.1
_LARGE_FLICKER = 0.2
WAVELET = "sym4"
_SHIFTS = 8
_COARSEST_SIDE = 14
# Natural images have more of their energy at coarse scales, where the threshold falls by this.
_PER_LEVEL = 0.6
# The random shifts keep the iteration from settling, and more momentum would amplify that.
_MOST_MOMENTUM = 0.8


def wavelet(
    frames: Sequence[Frame],
    optics: Optics,
    *,
    rank: int | None = None,
    spectral: str = "smooth",
    spectral_weight: Weights = None,
    eta: Weights = None,
) -> LowRankCube:
    """Recover the image of each principal component of the spectra. The PSF is part of the model.

    Args:
        frames: Spectra under random masks. Any images among them are left out.
        optics: The instrument.
        rank: The components to keep. By default those that stand above the noise, up to 8.
        spectral: The spectral deconvolution, as for `ritz`.
        spectral_weight: Its weight, as for `ritz`.
        eta: The paper's name for `spectral_weight`.

    Returns:
        The cube.
    """
    recipe = Recipe.of({"spectral": spectral, "spectral_weight": spectral_weight, "eta": eta})
    frames = achromatic([frame for frame in frames if frame.product == "spectrum"], optics)
    if not frames:
        raise InputError("the wavelet estimator needs spectra: use it on a multiplexed run")
    filled = [fill_unknown(frame.values, frame.variance) for frame in frames]
    values = np.array([spectrum for spectrum, _ in filled])
    noise_power = float(np.mean([power for _, power in filled]))
    axes = above_noise(values.T, noise_power, rank or DEFAULT_RANK)[0]
    amounts = values @ axes.T
    shares = amounts / np.maximum(np.sum(amounts**2, axis=0), 1e-100)
    variances = shares.T**2 @ np.minimum([f.variance for f in frames], 1e100)

    down, across = _enlargers(optics.shape, _POINTS_PER_FRAME * len(frames))
    light = np.abs(axes[0] @ optics.spectral_blur)
    sensing = _sensing_matrix(frames, mean_psf(optics, light), down, across)
    # Flicker adds noise to each component in proportion to its size.
    excess = np.sqrt(1 + optics.flicker**2 * np.mean(amounts**2, axis=0) / (noise_power or np.inf))
    coarse = _sparse_images(sensing, amounts / excess, noise_power) * excess[:, None, None]
    blurred = Components(down @ coarse @ across.T, np.zeros(len(axes)), axes, variances)
    cube = recipe.result(blurred.images, recipe.spectra(blurred, optics.spectral_blur), optics)
    # The picture lies in how the half-open masks differ, and so does the flicker.
    light = amounts[1:, 0] if len(frames) > 2 else np.zeros(1)
    if optics.flicker * abs(light.mean()) <= _LARGE_FLICKER * light.std():
        return cube
    warning = (
        f"the lamp's flicker of {optics.flicker:.1%} rivals the differences between these masks' "
        "spectra, so the images are noisy: use a steadier lamp, or another method"
    )
    return replace(cube, warnings=(warning,))


def _enlargers(shape: tuple[int, int], points: int) -> list[np.ndarray]:
    """For rows and for columns, the matrix that interpolates a grid of about so many points."""
    scale = min(np.sqrt(points / np.prod(shape)), 1)
    matrices = []
    for size in shape:
        count = int(np.ceil(size * scale))
        positions = np.clip((np.arange(size) + 0.5) * count / size - 0.5, 0, count - 1)
        matrices.append(np.maximum(1 - np.abs(positions[:, None] - np.arange(count)), 0))
    return matrices


def _sensing_matrix(
    frames: Sequence[Frame], psf: np.ndarray, down: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """(frames, grid rows, grid columns): each mask, carried back through the blur to the grid."""
    blur = Convolution(psf, (len(down), len(across)))
    return np.array([down.T @ blur.adjoint(frame.pattern) @ across for frame in frames])


def _sparse_images(sensing: np.ndarray, amounts: np.ndarray, noise_power: float) -> np.ndarray:
    shape = (amounts.shape[1], *sensing.shape[1:])
    matrix = sensing.reshape(len(sensing), -1)
    gram = matrix @ matrix.T
    typical = float(np.median(linalg.eigvalsh(gram)[-matrix.shape[1] :])) or 1.0
    # All masks share their mean, which would slow the solver. Whitened, they are near orthonormal.
    damping = _DAMPING * typical + 1e-12 * gram.trace()
    root = linalg.cholesky(gram + damping * np.eye(len(gram)), lower=True)
    whitened = linalg.solve_triangular(root, matrix, lower=True).astype(np.float32)
    targets = linalg.solve_triangular(root, amounts, lower=True).T
    scale = np.abs(targets).max() or 1.0

    def correction(images: np.ndarray) -> np.ndarray:
        misfit = targets / scale - images.reshape(len(images), -1).astype(np.float32) @ whitened.T
        return (misfit.astype(np.float32) @ whitened).reshape(shape)

    threshold = _THRESHOLD * np.sqrt(noise_power / typical) / scale
    images = recover(correction, shrink, shape, threshold, ITERATIONS)
    return scale * (images + correction(images))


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
