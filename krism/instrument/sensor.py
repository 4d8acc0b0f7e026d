"""A camera as calibration finds it: its noise, its faults, and the glare in front of it."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from krism.instrument.design import CameraDesign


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
