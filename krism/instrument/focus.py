"""The patterns and the numbers for aligning the optics by hand, from raw frames."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from krism.instrument.calibration import Sensor
from krism.instrument.darks import DarkLevel

# Each pattern, and the number that it is there to make large.
NUMBERS = {
    "white": "focus",
    "black": "contrast",
    "grid": "focus",
    "crosshair": "focus",
    "extinction": "extinction",
}
# What each key of the alignment view sets.
KEYS = {name[0]: ("pattern", name) for name in NUMBERS} | {
    "i": ("path", "image"),
    "s": ("path", "spectrum"),
    "m": ("camera", "camera"),
    "a": ("camera", "aux_camera"),
}

_GRID_CELLS = 6
_LINE_SHARE = 1 / 90
# Wide enough that the pixels' own grid does not pull the edges' direction towards itself.
_EDGE_SIGMA_PX = 1.0
# Edges that agree less than this, as a star's or a face's, have no one tilt.
_LEAST_AGREEMENT = 0.7
# Differences over two pixels see more of a blurred edge than those over one, in the same noise.
_SPAN_PX = 2


@dataclass(frozen=True)
class Sharpness:
    """How sharp and how well exposed a frame is.

    Attributes:
        focus: The RMS difference between nearby pixels, in percent of the RMS light.
        fill: The brightest pixel's light, as a share of the camera's range.
        saturated_pixels: The number of pixels at the camera's ceiling, without hot ones.
        clipped_share: Those pixels' share of all.
        ceiling_counts: The reading at which the camera clips.
        tilt_deg: How far straight edges, such as the aperture's bars, are turned anticlockwise
            from the rows and columns. NaN if the frame has none.
        light_counts_per_s: The mean light.
    """

    focus: float
    fill: float
    saturated_pixels: int
    clipped_share: float
    ceiling_counts: float
    tilt_deg: float
    light_counts_per_s: float

    def histogram(self, counts: np.ndarray, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """The share of `counts` in each of `bins` up to the ceiling, and the bins' edges."""
        ceiling = self.ceiling_counts
        found, edges = np.histogram(np.minimum(counts, ceiling), bins, (0, ceiling))
        return found / counts.size, edges


@dataclass(frozen=True)
class Scores(Sharpness):
    """What one frame of an alignment says. A ratio that was not measured with it is NaN.

    Attributes:
        pattern: The pattern's name.
        path: The light path.
        camera: The camera.
        settled: Whether the exposure suits the light, or can change no further.
        contrast: The light through a white panel, over that through a black one.
        extinction: The same light, over that which leaks when the rotators choose opposite paths.
    """

    pattern: str
    path: str
    camera: str
    settled: bool
    contrast: float = math.nan
    extinction: float = math.nan

    @property
    def setting(self) -> str:
        """The pattern, the path and the camera, in words."""
        return f"{self.pattern}, {self.path} path, {self.camera.replace('_', ' ')}"

    @property
    def number(self) -> float:
        """The pattern's own number, or NaN: clipping and noise make edges of their own."""
        is_sound = self.settled and not self.saturated_pixels
        return getattr(self, NUMBERS[self.pattern]) if is_sound else math.nan


def pattern_of(name: str, shape: tuple[int, int]) -> np.ndarray:
    """Where the panel is white. Lines are black, and one pair crosses at the panel's centre."""
    if name not in ("grid", "crosshair"):
        return np.full(shape, name != "black")
    y, x = (np.abs(np.arange(size) - (size - 1) / 2) for size in shape)
    if name == "grid":
        pitch = shape[0] // _GRID_CELLS
        y, x = (np.minimum(offset % pitch, -offset % pitch) for offset in (y, x))
    return np.minimum.outer(y, x) > max(shape[0] * _LINE_SHARE / 2, 0.5)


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
    is_lit, is_clipped = power > noise / 2, sound[region] >= ceiling
    return Sharpness(
        focus=float(100 * np.sqrt(max(detail, 0) / power)) if is_lit else 0.0,
        fill=float(np.clip(light.max() / (ceiling - sensor.black_counts), 0, 1)),
        saturated_pixels=int(np.count_nonzero(is_clipped)),
        clipped_share=float(is_clipped.mean()),
        ceiling_counts=float(ceiling),
        tilt_deg=_tilt_deg(light) if is_lit else math.nan,
        light_counts_per_s=float(light.mean() / exposure_s),
    )


def _tilt_deg(light: np.ndarray) -> float:
    """The fourth power of a complex gradient is the same for edges at right angles."""
    down, across = (gaussian_filter(light, _EDGE_SIGMA_PX, order) for order in ((1, 0), (0, 1)))
    # At the frame's own border, the filter's mirror would make every edge look square.
    inner = np.s_[math.ceil(3 * _EDGE_SIGMA_PX) : -math.ceil(3 * _EDGE_SIGMA_PX)]
    turns = np.square(np.square(across - 1j * down))[inner, inner]
    if not abs(turns.sum()) > _LEAST_AGREEMENT * np.abs(turns).sum():
        return math.nan
    return float(np.degrees(np.angle(turns.sum())) / 4)
