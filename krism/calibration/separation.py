"""Frames of a white standard, parted into the image and the rainbow that each of them holds.

The rotators never block a path wholly, so every frame has a faint ghost of the other path. The
rainbow is less tall than the field, and the rows of the field beside it show the image alone.
"""

import dataclasses
from functools import cached_property

import numpy as np

from krism.calibration.recording import Recording
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Capture

_FEWEST_PIXELS = 100
# Pixels from the rainbow's edge, each with the share of the field that it must leave.
_MARGINS = ((12, 0.08), (6, 0.04), (3, 0.0))
_UNKNOWN = 1e20


class Separation:
    """Reads a step's frames in counts a second, with no flat field or gain divided out.

    Args:
        recording: The step's frames, and the calibration to read them by.
        role: The role of the frames that show the standard's image under a uniform panel.
    """

    def __init__(self, recording: Recording, role: str) -> None:
        self._recording, self._role = recording, role
        self.calibration = dataclasses.replace(
            recording.calibration, flat=np.ones((2, 2)), spectrum_gain=1.0
        )
        darks = [(dark.counts, dark.exposure_s) for dark in recording.series("dark")]
        self.reducer = Reducer(self.calibration).with_darks(darks)

    def rate(self, capture: Capture) -> np.ndarray:
        """A whole frame, with the camera's faults and the glare removed."""
        light = self.reducer.light(capture.counts, capture.exposure_s)
        return light / np.float32(capture.exposure_s)

    def mean_rate(self, captures: list[Capture]) -> np.ndarray:
        return np.mean([self.rate(capture) for capture in captures], axis=0)

    @cached_property
    def image(self) -> np.ndarray:
        """The whole frame of the standard's image."""
        self._recording.lit(self._role)
        return self.mean_rate(self._recording.repeats(self._role))

    def off_rainbow(self, margin_px: float) -> np.ndarray:
        """The pixels that are at least this far above, below or beyond the ends of the rainbow."""
        known = self.calibration
        height, nm = self._in_rainbow
        height_per_px, nm_per_px = np.linalg.norm(known.rainbow_to_camera.inverse().linear, axis=1)
        first_nm, last_nm = known.samples_nm[[0, -1]] + margin_px * nm_per_px * np.array([-1, 1])
        return (np.abs(height) > 0.5 + margin_px * height_per_px) | (nm < first_nm) | (nm > last_nm)

    @cached_property
    def beside(self) -> np.ndarray | None:
        """The pixels of the image on which no rainbow falls, or None if there are too few."""
        field = self.image[self._recording.design.field]
        lit = self.image > 0.5 * np.median(field)
        for margin_px, share in _MARGINS:
            beside = lit & self.off_rainbow(margin_px)
            if beside.sum() >= max(share * field.size, _FEWEST_PIXELS):
                return beside
        return None

    def image_share(self, rate: np.ndarray) -> float:
        """How much of `image` a frame holds."""
        pixels = self.reducer.lit_pixels("image") if self.beside is None else self.beside
        return float(rate[pixels].sum(dtype=float) / self.image[pixels].sum(dtype=float))

    def ghost_share(self, rate: np.ndarray) -> float:
        """As `image_share`, for a frame of the spectrum's path."""
        if self.beside is not None:
            return max(self.image_share(rate), 0.0)
        contrast = self._recording.design.output_rotator.contrast
        return float(rate.sum(dtype=float) / self.image.sum(dtype=float) / contrast)

    def rainbow(self, rate: np.ndarray) -> np.ndarray:
        """(S,) the rainbow in a frame, without the image."""
        return self.reducer.sum_along_tilt(rate) - self.ghost_share(rate) * self._image_sums

    def spectrum(self, captures: list[Capture]) -> tuple[np.ndarray, np.ndarray]:
        """The mean `rainbow` of repeats of one shot, and its variance."""
        first = captures[0]
        variance = self.reducer.reduce("spectrum", first.counts, first.exposure_s)[1]
        variance = np.where(variance > _UNKNOWN, np.inf, variance / len(captures))
        return self.rainbow(self.mean_rate(captures)), variance

    @cached_property
    def _image_sums(self) -> np.ndarray:
        return self.reducer.sum_along_tilt(self.image)

    @cached_property
    def _in_rainbow(self) -> tuple[np.ndarray, np.ndarray]:
        known = self.calibration
        return known.rainbow_to_camera.inverse().grid(known.design.camera.shape)
