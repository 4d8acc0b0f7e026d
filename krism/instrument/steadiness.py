"""Whether the scene and its light held still, judged from the frames alone."""

from collections.abc import Sequence

import numpy as np

from krism.frames import Frame
from krism.noise import unknown

REMEDY = ", so the cube is not to be trusted: let the lamp warm up, fix the scene, and repeat it"

LAMP_TOLERANCE = 0.01
MOTION_TOLERANCE = 0.01
# Leakage between the paths and the calibration's own errors stay well below this.
DISAGREEMENT_TOLERANCE = 0.04
_SIGMAS = 6.0
_BLOCK_PX = 4
# The camera's gain may be known only roughly, so noise is given this much room.
_NOISE_ALLOWANCE = 2.0


def changes(before: Frame, after: Frame) -> list[str]:
    """How the scene differs between two frames of one pattern, as phrases."""
    known = ~(unknown(before.values, before.variance) | unknown(after.values, after.variance))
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


def disagreements(frames: Sequence[Frame]) -> list[str]:
    """A mask's sum over an image must equal that image's code summed over the mask's spectrum.

    Both are the light that passes the mask and the code, measured at different times.
    """
    images = [frame for frame in frames if frame.product == "image"]
    spectra = [frame for frame in frames if frame.product == "spectrum"]
    if not images or not spectra:
        return []
    by_image, image_variance = _overlaps(images, spectra)
    by_spectrum, spectrum_variance = (array.T for array in _overlaps(spectra, images))
    excess = np.abs(by_image - by_spectrum) - _SIGMAS * np.sqrt(image_variance + spectrum_variance)
    # Each frame is judged on all its pairs together, as one pair may share almost no light.
    light = np.abs(by_image + by_spectrum) / 2
    worst = max(
        np.max(np.maximum(excess, 0).sum(axis) / np.maximum(light.sum(axis), 1e-30))
        for axis in (0, 1)
    )
    if worst <= DISAGREEMENT_TOLERANCE:
        return []
    return [
        f"images and spectra disagree by up to {worst:.0%}, so the cube is not to be trusted: the "
        "lamp or the scene changed during the run, or the bench needs `krism calibrate`"
    ]


def _overlaps(measured: Sequence[Frame], others: Sequence[Frame]) -> tuple[np.ndarray, np.ndarray]:
    """(measured, others): each frame's values summed under each other pattern, and the variance."""
    sums, variances = np.zeros((2, len(measured), len(others)))
    for row, frame in enumerate(measured):
        variance = np.where(unknown(frame.values, frame.variance), 0, frame.variance)
        for column, other in enumerate(others):
            sums[row, column] = np.vdot(other.pattern, frame.values)
            # A pattern's square is at most the pattern.
            variances[row, column] = np.vdot(other.pattern, variance)
    return sums, variances


def _block_sums(array: np.ndarray) -> np.ndarray:
    array = array.astype(float)
    for axis in range(2 if array.ndim == 2 else 0):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], _BLOCK_PX), axis=axis)
    return array
