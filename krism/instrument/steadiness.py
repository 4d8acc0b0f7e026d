"""Whether the scene and its light held still, judged from the frames alone."""

from collections.abc import Sequence

import numpy as np

from krism.model.frames import Frame
from krism.model.noise import unknown

LAMP_TOLERANCE = 0.01
MOTION_TOLERANCE = 0.01
# No more flicker than this excuses a change of the light.
MOST_FLICKER = 0.015
_FLICKER_SIGMAS = 3.5
_SIGMAS = 6.0
_BLOCK_PX = 4
# The camera's gain may be known only roughly, so noise is given this much room.
_NOISE_ALLOWANCE = 2.0


def changes(before: Frame, repeats: Sequence[Frame], flicker: float = 0.0) -> list[str]:
    """How the scene has changed since a frame was taken, as phrases.

    Args:
        before: The earlier frame.
        repeats: One or more frames of the same pattern, taken in a row. Their scatter tells a
            lamp that flickers from one that has drifted.
        flicker: The RMS flicker that calibration found, as a share.
    """
    compared = [_compare(before, after) for after in repeats]
    if None in compared:
        return ["the light changed by enough to saturate the camera"]
    gains, gain_noises, motions = np.array(compared, dtype=float).T
    if len(gains) > 1:
        flicker = max(flicker, float(np.sqrt(np.mean(np.diff(gains) ** 2) / 2)))
    chance = _FLICKER_SIGMAS * min(flicker, MOST_FLICKER) * np.sqrt(1 + 1 / len(gains))
    found = []
    if abs(gains.mean() - 1) > LAMP_TOLERANCE + _SIGMAS * gain_noises.mean() + chance:
        found.append(f"the light changed by {gains.mean() - 1:+.1%}")
    if motions[0] > MOTION_TOLERANCE:
        found.append(f"the scene moved or changed by {motions[0]:.1%} RMS")
    return found


def _compare(before: Frame, after: Frame) -> tuple[float, float, float] | None:
    """The gain, its noise, and the RMS difference that is left. None if much of it is clipped."""
    # Glints are clipped in both frames, and may hold most of the light.
    was_known = ~unknown(before.values, before.variance)
    known = was_known & ~unknown(after.values, after.variance)
    if np.sum(before.values, where=known) < np.sum(before.values, where=was_known) / 2:
        return None
    first, second, first_variance, second_variance = (
        _block_sums(np.where(known, array, 0))
        for array in (before.values, after.values, before.variance, after.variance)
    )
    if first.sum() <= _SIGMAS * np.sqrt(first_variance.sum() + second_variance.sum()):
        return 1.0, 0.0, 0.0

    # Weighted by the light itself, so that an error in the black level counts for little.
    both = first + second
    gain = np.vdot(both, second) / np.vdot(both, first)
    gain_noise = np.sqrt(np.vdot(both**2, first_variance + second_variance)) / np.vdot(both, first)
    noise_power = np.sum(gain**2 * first_variance + second_variance)
    excess = np.sum((second - gain * first) ** 2) - _NOISE_ALLOWANCE * noise_power
    return gain, abs(gain_noise), np.sqrt(max(excess, 0) / np.sum(np.maximum(first, second) ** 2))


def _block_sums(array: np.ndarray) -> np.ndarray:
    array = array.astype(float)
    for axis in range(2 if array.ndim == 2 else 0):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], _BLOCK_PX), axis=axis)
    return array
