"""What a camera reads without light, and the repair of its hot pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from krism.instrument.calibration import Sensor

DarkFrames = Sequence[tuple[np.ndarray, float]]
"""Raw counts with the shutter closed, each with its exposure in seconds."""

_HOT_SIGMAS = 6.0


@dataclass(frozen=True, eq=False)
class DarkLevel:
    """A pixel reads ``black_counts + counts_per_s * exposure_s``. Hot pixels are flat indices."""

    black_counts: np.ndarray | float
    counts_per_s: np.ndarray | float
    hot_pixels: np.ndarray

    @classmethod
    def of(cls, sensor: Sensor, darks: DarkFrames = ()) -> Self:
        """The sensor's calibrated level, brought up to date by any dark frames."""
        if not darks:
            return cls(sensor.black_counts, sensor.dark_counts_per_s, sensor.hot_pixels)
        frames = np.array([counts for counts, _ in darks], dtype=np.float32)
        times_s = np.array([exposure_s for _, exposure_s in darks], dtype=np.float32)
        hot = np.zeros(frames[0].shape, dtype=bool)
        hot.flat[sensor.hot_pixels] = True
        for frame in frames:
            level, sigma_above = np.percentile(frame[::3, ::3], (50, 84))
            hot |= frame > level + _HOT_SIGMAS * max(
                sigma_above - level, sensor.read_noise_counts, 1
            )

        rate: np.ndarray | float = sensor.dark_counts_per_s
        if times_s.max() > 2 * times_s.min():
            spread_s = times_s - times_s.mean()
            slopes = np.tensordot(spread_s / (spread_s @ spread_s), frames, axes=1)
            rate = _denoise(slopes, ~hot, sensor.read_noise_counts**2 / (spread_s @ spread_s))
        black = frames.mean(axis=0) - rate * times_s.mean()
        black = _denoise(black, ~hot, sensor.read_noise_counts**2 / len(frames))
        return cls(black, rate, np.flatnonzero(hot))

    def subtract(self, counts: np.ndarray, exposure_s: float) -> np.ndarray:
        """The light in a frame, in counts. A hot pixel takes the median of its neighbours."""
        light = counts.astype(np.float32)
        light -= self.black_counts + self.counts_per_s * np.float32(exposure_s)
        rows, columns = np.divmod(self.hot_pixels, light.shape[1])
        around = [
            light[_mirror(rows + down, light.shape[0]), _mirror(columns + right, light.shape[1])]
            for down, right in ((-2, 0), (-1, 0), (1, 0), (2, 0), (0, -1), (0, 1))
        ]
        light[rows, columns] = np.median(around, axis=0)
        return light


def _mirror(indices: np.ndarray, size: int) -> np.ndarray:
    return size - 1 - np.abs(size - 1 - np.abs(indices))


def _denoise(pattern: np.ndarray, good: np.ndarray, noise_variance: float) -> np.ndarray:
    """Keeps as much of a measured pattern as is not noise, so that darks add no noise to frames."""
    mean, variance = pattern[good].mean(dtype=float), pattern[good].var(dtype=float)
    real_share = max(1 - noise_variance / variance, 0) if variance > 0 else 0
    return (mean + real_share * (pattern - mean)).astype(np.float32)
