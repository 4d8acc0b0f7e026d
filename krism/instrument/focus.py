"""How sharp and how well exposed a raw frame is, for aligning the optics by hand."""

from dataclasses import dataclass

import numpy as np

from krism.instrument.calibration import Sensor
from krism.instrument.darks import DarkLevel

# Differences over two pixels see more of a blurred edge than those over one, in the same noise.
_SPAN_PX = 2


@dataclass(frozen=True)
class Sharpness:
    """How sharp and how well exposed a frame is.

    Attributes:
        focus: The RMS difference between nearby pixels, in percent of the RMS light.
        fill: The brightest pixel's light, as a share of the camera's range.
        saturated_pixels: The number of pixels at the camera's ceiling, without hot ones.
    """

    focus: float
    fill: float
    saturated_pixels: int


def sharpness(
    counts: np.ndarray,
    exposure_s: float,
    *,
    sensor: Sensor,
    dark: DarkLevel,
    max_counts: int,
    region: tuple[slice, slice] = (slice(None), slice(None)),
) -> Sharpness:
    """Noise and hot pixels are taken out, so the score does not follow the lamp or the exposure."""
    ceiling = min(sensor.ceiling_counts or max_counts, max_counts)
    light = dark.subtract(counts, exposure_s)[region].astype(float)
    sound = counts.copy()
    sound.flat[dark.hot_pixels] = 0
    collected = max(light.mean() + float(np.mean(dark.counts_per_s)) * exposure_s, 0)
    noise = sensor.read_noise_counts**2 + collected / sensor.electrons_per_count
    down, across = light[_SPAN_PX:] - light[:-_SPAN_PX], light[:, _SPAN_PX:] - light[:, :-_SPAN_PX]
    detail = (np.mean(down**2) + np.mean(across**2)) / 2 - 2 * noise
    power = np.mean(light**2) - noise
    return Sharpness(
        focus=float(100 * np.sqrt(max(detail, 0) / power)) if power > noise / 2 else 0.0,
        fill=float(np.clip(light.max() / (ceiling - sensor.black_counts), 0, 1)),
        saturated_pixels=int(np.count_nonzero(sound[region] >= ceiling)),
    )
