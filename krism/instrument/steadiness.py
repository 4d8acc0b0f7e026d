"""Whether the scene and its light held still, judged from the frames alone."""

from collections.abc import Sequence

import numpy as np

from krism.frames import PRODUCTS, Frame
from krism.noise import unknown

LAMP_TOLERANCE = 0.01
MOTION_TOLERANCE = 0.01
# A calibration's own errors stay well below this.
DISAGREEMENT_TOLERANCE = 0.03
_SIGMAS = 6.0
_BLOCK_PX = 4
# As a share of a pixel's noise.
_BLACK_LEVEL_ERROR = 0.1
# The camera's gain may be known only roughly, so noise is given this much room.
_NOISE_ALLOWANCE = 2.0


def changes(before: Frame, after: Frame) -> list[str]:
    """How the scene differs between two frames of one pattern, as phrases."""
    known = ~(unknown(before.values, before.variance) | unknown(after.values, after.variance))
    if np.sum(before.values, where=known) < before.values.sum() / 2:
        return ["the light changed by enough to saturate the camera"]
    first, second, first_variance, second_variance = (
        _block_sums(np.where(known, array, 0))
        for array in (before.values, after.values, before.variance, after.variance)
    )
    total_noise = np.sqrt(first_variance.sum() + second_variance.sum())
    if first.sum() <= _SIGMAS * total_noise:
        return []

    # Weighted by the light itself, so that an error in the black level counts for little.
    both = first + second
    gain = np.vdot(both, second) / np.vdot(both, first)
    gain_noise = np.sqrt(np.vdot(both**2, first_variance + second_variance)) / np.vdot(both, first)
    found = []
    if abs(gain - 1) > LAMP_TOLERANCE + _SIGMAS * abs(gain_noise):
        found.append(f"the light changed by {gain - 1:+.1%}")

    noise_power = np.sum(gain**2 * first_variance + second_variance)
    excess = np.sum((second - gain * first) ** 2) - _NOISE_ALLOWANCE * noise_power
    moved = np.sqrt(max(excess, 0) / np.sum(np.maximum(first, second) ** 2))
    if moved > MOTION_TOLERANCE:
        found.append(f"the scene moved or changed by {moved:.1%} RMS")
    return found


def disagreement(frames: Sequence[Frame], leakage: float) -> float:
    """The worst relative mismatch between the two products that noise and leakage do not explain.

    A mask's sum over an image must equal that image's code summed over the mask's spectrum. Both
    are the light that passes the mask and the code, measured at different times.

    leakage: the share of the other path's light that is in each frame.
    """
    images, spectra = (
        [index for index, frame in enumerate(frames) if frame.product == product]
        for product in PRODUCTS
    )
    if not images or not spectra:
        return 0.0
    by_image, image_doubt = _overlaps(frames, images, spectra)
    by_spectrum, spectrum_doubt = (array.T for array in _overlaps(frames, spectra, images))
    light = np.maximum(np.abs(by_image), np.abs(by_spectrum))
    excess = np.abs(by_image - by_spectrum) - image_doubt - spectrum_doubt - leakage * light.max()
    return float(np.max(np.maximum(excess, 0) / np.where(light > 0, light, 1)))


def _overlaps(
    frames: Sequence[Frame], measured: list[int], others: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """(measured, others): a frame's sum under another's pattern, and how wrong that may be."""
    sums, doubts = np.zeros((2, len(measured), len(others)))
    for row, index in enumerate(measured):
        frame = frames[index]
        variance = np.where(unknown(frame.values, frame.variance), 0, frame.variance)
        deviation = np.sqrt(variance)
        for column, other in enumerate(others):
            pattern = frames[other].pattern
            sums[row, column] = np.vdot(pattern, frame.values)
            # A later pattern may have been computed from this frame, and so pick out its noise.
            bias = np.vdot(pattern, deviation) * (1.0 if other > index else _BLACK_LEVEL_ERROR)
            doubts[row, column] = bias + _SIGMAS * np.sqrt(np.vdot(pattern, variance))
    return sums, doubts


def _block_sums(array: np.ndarray) -> np.ndarray:
    array = array.astype(float)
    for axis in range(2 if array.ndim == 2 else 0):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], _BLOCK_PX), axis=axis)
    return array
