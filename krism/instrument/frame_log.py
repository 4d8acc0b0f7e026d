"""From an acquisition's captures to its frames. A live run and a replay both go through here.

The streams, which are a stored format:

- "dark": the shutter is closed. Each applies to the frames after it.
- "metering": probes that only set exposures.
- "primary": the method's frames. Their tags are `group`, `weight` and `purpose`, as the method
  gave them, and `retake`, which is true if this frame replaces the one before it.
- "check": an earlier pattern again, to tell whether the scene held still.
- "recheck": the same, taken before resuming. Like "metering", it does not bear on the result.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self, cast

import numpy as np

from krism.instrument import leak, steadiness
from krism.instrument.calibration import Calibration
from krism.instrument.mask_scatter import without_scatter
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Capture, Shot
from krism.model.frames import FOR_CUBE, Frame, Product

DARK, METERING, PRIMARY, CHECK, RECHECK = "dark", "metering", "primary", "check", "recheck"

# A frame that fills less of the range than this is too noisy to be a good reference.
_REFERENCE_FILL = 0.2
# The brightest of a million dark pixels is five deviations up.
_DARK_SIGMAS = 8.0


@dataclass(frozen=True, eq=False)
class Reading:
    """A capture, reduced.

    Attributes:
        shot: What was asked for.
        frame: The reduced frame.
        exposure_s: The exposure, as the camera set it.
        fill: The brightest pixel's light, as a share of the camera's range.
        dark: Whether no pixel stands above the noise.
        peak_counts: The brightest pixel's raw reading.
        ceiling_counts: The reading from which this frame is clipped.
    """

    shot: Shot
    frame: Frame
    exposure_s: float
    fill: float
    dark: bool
    peak_counts: float
    ceiling_counts: float

    @property
    def clipped(self) -> bool:
        """Whether any pixel that counts has reached the ceiling."""
        return self.peak_counts >= self.ceiling_counts

    @property
    def is_sound(self) -> bool:
        """Whether the frame is neither clipped nor dark."""
        return not (self.clipped or self.dark)


class FrameLog:
    """Takes a run's captures in order, reduces them, and keeps no raw frame but the darks.

    Args:
        calibration: The one that the run was taken under.
        method: The name that the frames will carry.

    Attributes:
        reference: The frame that a check repeats. It is the first well-lit image, since a spectrum
            hardly shows motion.
        sound_count: How many of the captures given to `of` lead up to the last frame that is
            neither clipped nor dark.
    """

    def __init__(self, calibration: Calibration, method: str = "lanczos") -> None:
        self.calibration = calibration
        self.reducer = Reducer(calibration)
        self.reference: Reading | None = None
        self.sound_count = 0
        self._method = method
        self._darks: list[tuple[np.ndarray, float]] = []
        self._frames: list[Frame] = []
        self._leaking: list[np.ndarray | None] = []
        self._ends_clipped = self._ends_dark = False
        self._repeats: list[Frame] = []

    @classmethod
    def of(
        cls, captures: Iterable[Capture], calibration: Calibration, method: str = "lanczos"
    ) -> Self:
        """The log of a stored run, or of its first captures."""
        log = cls(calibration, method)
        log.reducer.prepare()
        for count, capture in enumerate(captures, start=1):
            if capture.shot.stream == DARK:
                log.add_dark(capture)
            elif capture.shot.stream in (PRIMARY, CHECK) and log.add(capture).is_sound:
                log.sound_count = count
        return log

    @property
    def frames(self) -> list[Frame]:
        """The method's frames, less the other path's leak and the masks' scatter.

        Each call works those out afresh. If the run broke off at a clipped or dark frame, that
        is left out.
        """
        kept = slice(-1 if self._ends_clipped or self._ends_dark else None)
        seen = self.reference.frame if self.reference else None
        spare = [seen] if seen and seen.product == "image" else []
        frames = leak.without_leak(self.reducer, self._frames[kept], self._leaking[kept], spare)
        images = [frame for frame in frames if frame.product == "image"] or spare
        if not images or all(frame.product == "image" for frame in frames):
            return frames
        return without_scatter(self.reducer, frames, reduce(np.add, (x.values for x in images)))

    @property
    def longest_dark_s(self) -> float:
        """The longest exposure among the darks so far, or 0."""
        return max((exposure_s for _, exposure_s in self._darks), default=0.0)

    def warnings(self) -> list[str]:
        """Reasons to doubt that the scene and its light stayed the same throughout."""
        if self.reference is None or not self._repeats:
            return []
        changes = steadiness.changes(self.reference.frame, self._repeats, self.calibration.flicker)
        return [
            f"{change} during the run, so the cube is not to be trusted: let the lamp warm up, "
            "hold the scene still, and acquire again"
            for change in changes
        ]

    def finish(self) -> None:
        """Note that the method has ended, so that a last frame that is rightly dark is kept."""
        self._ends_dark &= self.reference is None

    def add_dark(self, capture: Capture) -> None:
        """Record a dark frame, which applies to the frames after it."""
        self._darks.append((capture.counts, capture.exposure_s))
        self.reducer = self.reducer.with_darks(self._darks)

    def add(self, capture: Capture) -> Reading:
        """Reduce a lit capture, and record it as its stream calls for."""
        shot, reading = capture.shot, self.read(capture)
        if shot.stream == METERING:
            return reading
        if shot.stream == PRIMARY:
            # The clipped frame is missing if it was damaged on disk and skipped.
            if (
                shot.tags["retake"]
                and self._frames
                and _same_request(self._frames[-1], reading.frame)
            ):
                if self.reference and self.reference.frame is self._frames[-1]:
                    self.reference = None
                del self._frames[-1], self._leaking[-1]
            self._frames.append(reading.frame)
            product = reading.frame.product
            self._leaking.append(leak.leaking_pattern(self.reducer, product, shot.levels))
            self._ends_clipped = reading.clipped
        self._ends_dark = shot.stream == PRIMARY and reading.dark

        if shot.stream != PRIMARY and self._repeats_reference(shot):
            self._repeats.append(reading.frame)
        elif reading.is_sound and (not self.reference or _merit(reading) > _merit(self.reference)):
            self.reference, self._repeats = reading, []
        return reading

    def _repeats_reference(self, shot: Shot) -> bool:
        first = self.reference and self.reference.shot
        return bool(first and first.path == shot.path and np.array_equal(first.levels, shot.levels))

    def read(self, capture: Capture) -> Reading:
        """Reduce a capture without recording it."""
        shot, counts, exposure_s = capture.shot, capture.counts, capture.exposure_s
        product, reducer = cast(Product, shot.path), self.reducer
        frame = reducer.frame(product, shot.levels, counts, exposure_s)
        frame = replace(frame, method=self._method)
        if shot.stream == PRIMARY:
            frame = replace(frame, group=int(shot.tags["group"]), weight=float(shot.tags["weight"]))
            frame = replace(frame, purpose=str(shot.tags.get("purpose", FOR_CUBE)))

        (peak, ceiling), sensor = reducer.peak_and_ceiling(product, counts), self.calibration.sensor
        dark_counts = max(reducer.dark.mean_counts_per_s, 0) * exposure_s
        light = max(peak - reducer.dark.mean_black_counts - dark_counts, 0)
        noise = np.sqrt(reducer.dark_variance + dark_counts / sensor.electrons_per_count)
        fill = light / max(self.calibration.ceiling_counts - sensor.black_counts - dark_counts, 1)
        # Dark current differs between pixels by about as much as its mean.
        is_dark = light < _DARK_SIGMAS * noise + dark_counts
        return Reading(shot, frame, exposure_s, fill, is_dark, peak, ceiling)


def _same_request(first: Frame, second: Frame) -> bool:
    return first.product == second.product and np.array_equal(first.pattern, second.pattern)


def _merit(reading: Reading) -> tuple[bool, float]:
    return (reading.frame.product == "image", min(reading.fill, _REFERENCE_FILL))


def frames_from(captures: Iterable[Capture], calibration: Calibration, method: str) -> list[Frame]:
    """A method's frames, from all of a run's captures or from the first of them."""
    return FrameLog.of(captures, calibration, method).frames


def scene_warnings(captures: Iterable[Capture], calibration: Calibration) -> list[str]:
    """Whether the lamp drifted or the scene moved. `FrameLog.of` gives the frames as well."""
    return FrameLog.of(captures, calibration).warnings()
