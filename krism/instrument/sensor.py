"""A camera as calibration finds it, and what lies under its light: glare, and lines' offsets."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy  # it loads scipy.ndimage on first use, so that a run need not wait for that to start

from krism.instrument.design import CameraDesign

_FEWEST_UNLIT = 8
# Stray light is smooth over this many lines, and the lines' own offsets are not.
_SMOOTH_LINES = 15


@dataclass(frozen=True, eq=False)
class Sensor:
    """A camera's noise, and how its counts depart from the light.

    With x the counts above the dark level and u = x / (2^bits - 1), the light in a pixel is
    ``x * (1 + bend[0] * u + bend[1] * u**2 + ...) / pixel_gain``. Every run stores these arrays,
    so offsets are rounded to a quarter of a count, and gains to a thousandth.

    Attributes:
        electrons_per_count: The conversion gain.
        read_noise_counts: The RMS noise of a pixel in the dark, without that of rows and columns.
        black_counts: The mean reading of the shortest dark frame.
        dark_counts_per_s: The mean dark current.
        hot_pixels: Flat indices of the pixels whose dark current is far above the others'.
        offset_counts: (rows, columns) each pixel's fixed offset from `black_counts`.
        pixel_gain: (rows, columns) each pixel's gain, with a mean of 1.
        bend: The coefficients that straighten the response. Empty if it is straight.
        ceiling_counts: The lowest reading of a saturated pixel, if that was measured.
        row_noise_counts: The RMS offset that a whole row shares, new in each frame.
        column_noise_counts: The same for a column.
        darks: (n, rows, columns) dark frames in counts, for runs that take none. A short and a
            long one are enough, and each may be the mean of several.
        dark_exposures_s: (n,) their exposures.
    """

    electrons_per_count: float
    read_noise_counts: float
    black_counts: float
    dark_counts_per_s: float = 0.0
    hot_pixels: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int32))
    offset_counts: np.ndarray | None = None
    pixel_gain: np.ndarray | None = None
    bend: tuple[float, ...] = ()
    ceiling_counts: float | None = None
    row_noise_counts: float = 0.0
    column_noise_counts: float = 0.0
    darks: np.ndarray | None = None
    dark_exposures_s: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        for name, step in (("offset_counts", 2**-2), ("pixel_gain", 2**-10)):
            if (values := getattr(self, name)) is not None:
                rounded = np.round(np.asarray(values, dtype=np.float32) / step) * step
                object.__setattr__(self, name, rounded.astype(np.float16))
        for name in ("bend", "dark_exposures_s"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))

    @classmethod
    def nominal(cls, camera: CameraDesign) -> Self:
        """The sensor exactly as the camera's design values say."""
        gain = camera.electrons_per_count
        rounding = np.sqrt(1 / 12)
        noise_counts = float(np.hypot(camera.read_noise_e / gain, rounding))
        return cls(gain, noise_counts, camera.black_level_counts)


@dataclass(frozen=True, eq=False)
class Glare:
    """Veiling glare: some of each pixel's light is spread over the camera in Gaussian halos.

    A frame is ``(1 - sum(shares)) * light + sum(share * halo(light))``. A halo has unit area, and
    what falls beyond the frame is lost.

    Attributes:
        shares: The share of the light in each halo.
        sigmas_px: The standard deviation of each halo, in the camera's pixels.
    """

    shares: tuple[float, ...]
    sigmas_px: tuple[float, ...]

    def __post_init__(self) -> None:
        for name in ("shares", "sigmas_px"):
            object.__setattr__(self, name, tuple(map(float, getattr(self, name))))


class GlareFilter:
    """Takes veiling glare out of frames of one shape."""

    def __init__(self, glare: Glare, shape: tuple[int, int]) -> None:
        self._direct = np.float32(1 - sum(glare.shares))
        self._halos = [
            (np.float32(share), *(_half_blur(size, sigma_px) for size in shape))
            for share, sigma_px in zip(glare.shares, glare.sigmas_px, strict=True)
        ]

    def remove(self, frame: np.ndarray) -> np.ndarray:
        """The light alone. What is left is under a quarter of the square of the glare's share."""
        light = frame.copy()
        for share, down, across in self._halos:
            light -= down.T @ ((share * (down @ frame @ across.T)) @ across)
        light /= self._direct
        return light


def _half_blur(size: int, sigma_px: float) -> np.ndarray:
    """A matrix A of few rows, such that AᵀA is a Gaussian blur: two narrower ones in a row."""
    half_px = max(sigma_px, 1.0) / np.sqrt(2)
    nodes = np.arange(-3 * half_px, size + 3 * half_px, half_px)[:, None]
    distances = (np.arange(size) - nodes) / half_px
    weights = np.where(np.abs(distances) < 6, np.exp(-0.5 * distances**2), 0)
    return (weights / np.sqrt(2 * np.pi * half_px)).astype(np.float32)


class RowOffsets:
    """Each row's offset in one frame, as far as the pixels that see no scene can tell.

    Whatever stray light those pixels hold makes their means scatter more than offsets would, and
    they are then believed that much less. So a wrong guess of what is unlit does little harm.

    Args:
        unlit: (rows, columns) True for each pixel to use.
        sigma_counts: The RMS of the offsets.
        read_noise_counts: The RMS noise of a pixel.
    """

    def __init__(self, unlit: np.ndarray, sigma_counts: float, read_noise_counts: float) -> None:
        pixels = unlit.sum(axis=1)
        self._rows = np.flatnonzero(pixels >= _FEWEST_UNLIT)
        self._columns = np.flatnonzero(unlit[self._rows].any(axis=0))
        self._weights = unlit[:, self._columns] / np.maximum(pixels, 1).astype(np.float32)[:, None]
        self._variance = sigma_counts**2
        self._expected = sigma_counts**2 + read_noise_counts**2 / pixels[self._rows]

    def remove(self, frame: np.ndarray) -> float:
        """Subtract the offsets from a frame in place. Returns the variance of what is left."""
        if self._variance == 0 or len(self._rows) < 2 * _SMOOTH_LINES:
            return self._variance
        means = np.einsum("ij,ij->i", frame[:, self._columns], self._weights)[self._rows]
        means -= scipy.ndimage.median_filter(means, _SMOOTH_LINES, mode="mirror")
        scatter = scipy.ndimage.uniform_filter1d(means**2, 2 * _SMOOTH_LINES + 1, mode="mirror")
        trust = self._variance / np.maximum(self._expected, scatter)
        offsets = np.zeros(len(frame), dtype=np.float32)
        offsets[self._rows] = trust * means
        frame -= offsets[:, None]
        # The running median takes a little of the offsets for stray light.
        removed = trust.sum() / len(frame) * (1 - 2 / _SMOOTH_LINES)
        return float(self._variance * (1 - removed))
