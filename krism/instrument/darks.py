"""What a camera reads without light, and the repair of its hot pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from krism.instrument.sensor import Sensor

DarkFrames = Sequence[tuple[np.ndarray, float]]
"""Raw counts with the shutter closed, each with its exposure in seconds."""

_HOT_SIGMAS = 6.0
# A real hot pixel's current jumps between levels, by about this share.
_FLICKER = 0.1


def stored_darks(sensor: Sensor) -> DarkFrames:
    """The dark frames that calibration kept, for a bench that has no shutter."""
    frames = () if sensor.darks is None else sensor.darks
    return list(zip(frames, sensor.dark_exposures_s, strict=True))


@dataclass(frozen=True, eq=False)
class DarkLevel:
    """A pixel reads ``black_counts + counts_per_s * exposure_s``. Hot pixels are flat indices."""

    black_counts: np.ndarray | float
    counts_per_s: np.ndarray | float
    hot_pixels: np.ndarray

    @classmethod
    def of(cls, sensor: Sensor, darks: DarkFrames = ()) -> Self:
        """The sensor's calibrated level, brought up to date by dark frames, or by its own."""
        darks = darks or stored_darks(sensor)
        fixed = 0.0 if sensor.offset_counts is None else sensor.offset_counts.astype(np.float32)
        if not darks:
            return cls(sensor.black_counts + fixed, sensor.dark_counts_per_s, sensor.hot_pixels)
        frames = np.array([counts for counts, _ in darks], dtype=np.float32)
        frames -= fixed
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
        return cls(black + fixed, rate, np.flatnonzero(hot))

    @cached_property
    def mean_black_counts(self) -> float:
        """The black level, averaged over the pixels."""
        return float(np.mean(self.black_counts))

    @cached_property
    def mean_counts_per_s(self) -> float:
        """The dark current, averaged over the pixels."""
        return float(np.mean(self.counts_per_s))

    def subtract(self, counts: np.ndarray, exposure_s: float) -> np.ndarray:
        """The light in a frame, in counts. A hot pixel takes the median of its neighbours."""
        light = counts.astype(np.float32)
        light -= self.black_counts
        light -= self.counts_per_s * np.float32(exposure_s)
        light.flat[self.hot_pixels] = self.stand_ins(counts, exposure_s, self.hot_pixels)
        return light

    def stand_ins(self, counts: np.ndarray, exposure_s: float, pixels: np.ndarray) -> np.ndarray:
        """The median light among the neighbours of each of some pixels, given as flat indices."""
        rows, columns = np.divmod(pixels, counts.shape[1])
        down, right = np.array([[-2, -1, 1, 2, 0, 0], [0, 0, 0, 0, -1, 1]])[..., None]
        around = _mirror(rows + down, counts.shape[0]), _mirror(columns + right, counts.shape[1])
        black, rate = (
            np.broadcast_to(level, counts.shape)[around]
            for level in (self.black_counts, self.counts_per_s)
        )
        return np.median(counts[around] - (black + rate * exposure_s), axis=0)


@dataclass(frozen=True, eq=False)
class HotCurrents:
    """The hot pixels whose own current the darks give, so that they still see in a short frame.

    seconds: the exposure over which each current was measured.
    """

    pixels: np.ndarray
    counts_per_s: np.ndarray
    seconds: np.ndarray
    black_counts: float
    sensor: Sensor

    @classmethod
    def of(cls, sensor: Sensor, darks: DarkFrames, level: DarkLevel, ceiling: float) -> Self:
        """The currents that darks give, from readings below the camera's ceiling in counts."""
        black = level.mean_black_counts
        if not darks:
            return cls(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0), black, sensor)
        counts = np.array([frame.flat[level.hot_pixels] for frame, _ in darks], dtype=float)
        times_s = np.array([exposure_s for _, exposure_s in darks])
        longest = np.where(counts < ceiling, times_s[:, None], 0).argmax(axis=0)
        seconds = times_s[longest]
        rates = (np.take_along_axis(counts, longest[None], 0)[0] - black) / seconds
        # A pixel that is stuck high reads the same in the shortest dark.
        expected = np.maximum(rates, 0) * times_s.min()
        noise = np.sqrt(sensor.read_noise_counts**2 + expected / sensor.electrons_per_count)
        grows = np.abs(counts[times_s.argmin()] - black - expected) < _HOT_SIGMAS * noise
        kept = grows & (rates > 0) & (seconds > 2 * times_s.min())
        return cls(level.hot_pixels[kept], rates[kept], seconds[kept], black, sensor)

    def light(self, counts: np.ndarray, exposure_s: float) -> tuple[np.ndarray, np.ndarray]:
        """These pixels' light in counts, and the variance that their dark current adds to it."""
        dark, share = self.counts_per_s * exposure_s, exposure_s / self.seconds
        shot = dark / self.sensor.electrons_per_count * (1 + share)
        added = shot + (share * self.sensor.read_noise_counts) ** 2 + (_FLICKER * dark) ** 2
        return counts.flat[self.pixels] - self.black_counts - dark, added


def _mirror(indices: np.ndarray, size: int) -> np.ndarray:
    return size - 1 - np.abs(size - 1 - np.abs(indices))


def _denoise(pattern: np.ndarray, good: np.ndarray, noise_variance: float) -> np.ndarray:
    """Keeps as much of a measured pattern as is not noise, so that darks add no noise to frames."""
    kept = pattern[good]
    mean, variance = float(kept.mean()), float(kept.var())
    real_share = max(1 - noise_variance / variance, 0) if variance > 0 else 0
    return (mean + real_share * (pattern - mean)).astype(np.float32)
