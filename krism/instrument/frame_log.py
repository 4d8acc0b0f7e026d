"""From an acquisition's captures to its frames. A live run and a replay both go through here.

The streams, which are a stored format:

- "dark": the shutter is closed. Each applies to the frames after it.
- "black": the shutter is open and the panel is black. Likewise.
- "metering": probes that only set exposures.
- "primary": the method's frames. Their tags are `group`, `weight` and `purpose`, as the method
  gave them; `retake`, which is true if this frame replaces the one before it; `repeat`, which is
  above 0 if it is averaged into that one; and what was planned from the run's budget.
- "check": an earlier pattern again, to tell whether the scene held still.
- "recheck": the same, taken before resuming. Like "metering", it does not bear on the result.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from krism.instrument import steadiness
from krism.instrument.calibration import Calibration
from krism.instrument.clipping import GLINT_OVER_WHITE, has_glints, peak_beside_glints
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Capture, Shot
from krism.methods.region import slices_of
from krism.methods.running import averaged
from krism.methods.spec import Box
from krism.model.frames import AIMED, FOR_CUBE, SURVEY, Frame, Product
from krism.model.stray import corrected

DARK, BLACK, METERING, PRIMARY = "dark", "black", "metering", "primary"
CHECK, RECHECK = "check", "recheck"
# The tags that came with format 3, as earlier runs have them.
NEWER_TAGS: dict[str, Any] = {
    "purpose": FOR_CUBE,
    "repeat": 0,
    "planned_frames": 0,
    "planned_exposure_s": 0.0,
}
# The purpose of frames that watch a scene which may move. Only the newest are kept in memory.
LIVE = "live"
_LIVE_KEPT = 64
STEADY_REMEDY = ": let the lamp warm up, hold the scene still, and acquire again"

# A frame that fills less of the range than this is too noisy to be a good reference.
_REFERENCE_FILL = 0.2
# The brightest of a million dark pixels is five deviations up.
_DARK_SIGMAS = 8.0
# Light that no single pixel shows is looked for in blocks of these sizes. A block must stand above
# the darkest by so many deviations, and by what a dark frame may leave of the dark current.
_POOLED_PX, _POOLED_SIGMAS, _DARK_LEFT = (8, 32), 10.0, 0.02


@dataclass(frozen=True, eq=False)
class Reading:
    """A capture, reduced. If the run has a region, an image is zero outside it.

    Attributes:
        shot: What was asked for.
        frame: The reduced frame.
        exposure_s: The exposure, as the camera set it.
        fill: The brightest pixel's light, as a share of the camera's range.
        faint: Whether no pixel stands above the noise.
        dark: Whether no block of pixels does either.
        peak_counts: The brightest pixel's raw reading.
        ceiling_counts: The reading from which this frame is clipped.
        glints: Whether the scene has small bright spots, which are left to clip. They then count
            for neither `fill` nor `peak_counts`.
    """

    shot: Shot
    frame: Frame
    exposure_s: float
    fill: float
    faint: bool
    dark: bool
    peak_counts: float
    ceiling_counts: float
    glints: bool = False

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
        region: The box of the field to which metering and the checks keep, if any.

    Attributes:
        reference: The frame that a check repeats. It is the first well-lit image, since a spectrum
            hardly shows motion.
        repeats: How many exposures are averaged in the `newest` frame.
        sound_count: How many of the captures lead up to the last frame that is neither clipped nor
            dark.
        exposure_s: The sum of the lit exposures.
    """

    def __init__(
        self, calibration: Calibration, method: str = "lanczos", region: Box | None = None
    ) -> None:
        self.calibration = calibration
        self.reducer = Reducer(calibration)
        self.reference: Reading | None = None
        self.repeats = self.sound_count = self._count = 0
        self.exposure_s = 0.0
        self._method, self._region = method, region
        self._darks: list[tuple[np.ndarray, float]] = []
        self._frames: list[Frame] = []
        self._ends_clipped = self._ends_dark = self._is_live = self._is_lit = False
        self._glints = self._has_image = False
        self._checks: list[Frame] = []

    @classmethod
    def of(
        cls,
        captures: Iterable[Capture],
        calibration: Calibration,
        method: str = "lanczos",
        region: Box | None = None,
    ) -> Self:
        """The log of a stored run, or of its first captures."""
        log = cls(calibration, method, region)
        log.reducer.prepare()
        for capture in captures:
            log.add(capture)
        return log

    @property
    def newest(self) -> Frame:
        """The last of the method's frames, as it was measured."""
        return self._frames[-1]

    @property
    def frames(self) -> list[Frame]:
        """The method's frames, less the other path's leak and the masks' scatter.

        Each call works those out afresh. If the run broke off at a clipped or dark frame, that
        is left out.
        """
        kept = self._frames[: -1 if self._ends_clipped or self._ends_dark else None]
        others = [self.reference.frame] if self.reference else []
        return corrected(kept, self.calibration.optics(), others, spared=(SURVEY, AIMED, LIVE))

    @property
    def darks_s(self) -> list[float]:
        """The exposure of each dark so far."""
        return [exposure_s for _, exposure_s in self._darks]

    def warnings(self) -> list[str]:
        """Reasons to doubt the frames: a scene or a light that changed, or no light in any."""
        if self._frames and not (self._is_lit or self._ends_dark):
            return [
                "no frame holds light above the noise, so the result is noise: allow more light"
            ]
        if self.reference is None or not self._checks:
            return []
        changes = steadiness.changes(self.reference.frame, self._checks, self.calibration.flicker)
        doubt = "during the run, so the result is not to be trusted"
        return [f"{change} {doubt}{STEADY_REMEDY}" for change in changes]

    def finish(self) -> None:
        """Note that the method has ended, so that a last frame that is rightly dark is kept."""
        self._ends_dark = False

    def add(self, capture: Capture) -> Reading | None:
        """Record a capture as its stream calls for. A dark or a black one gives no reading."""
        shot, self._count = capture.shot, self._count + 1
        if shot.stream == DARK:
            self.add_dark(capture)
            return None
        self.exposure_s += capture.exposure_s
        if shot.stream == BLACK:
            product = cast(Product, shot.path)
            self.reducer = self.reducer.with_black(product, capture.counts, capture.exposure_s)
            return None
        frame, reading = self._read(capture)
        if shot.stream not in (PRIMARY, CHECK):
            return reading
        if shot.stream == PRIMARY:
            self._keep(frame, reading)
        self._ends_dark = shot.stream == PRIMARY and reading.dark
        if reading.is_sound:
            self.sound_count = self._count
            self._has_image |= shot.path == "image"

        if self._is_live:
            self.reference = None
        elif shot.stream == CHECK and self.reference and _same_shot(self.reference.shot, shot):
            self._checks.append(reading.frame)
        elif reading.is_sound and (not self.reference or _is_better(reading, self.reference)):
            self.reference, self._checks = reading, []
        return reading

    def add_dark(self, capture: Capture) -> None:
        """Record a dark frame, which applies to the frames after it."""
        self._darks.append((capture.counts, capture.exposure_s))
        self.reducer = self.reducer.with_darks(self._darks)

    def _keep(self, frame: Frame, reading: Reading) -> None:
        tags, frames = {**NEWER_TAGS, **reading.shot.tags}, self._frames
        frame = replace(frame, group=int(tags["group"]), weight=float(tags["weight"]))
        frame = replace(frame, purpose=str(tags["purpose"]), region=self._region)
        # The frame before is missing if it was damaged on disk and skipped.
        goes_on = bool(frames) and _same_request(frames[-1], frame)
        if goes_on and tags["repeat"]:
            frames[-1], self.repeats = averaged(frames[-1], self.repeats, frame), self.repeats + 1
        else:
            if goes_on and tags["retake"]:
                frames.pop()
                if self.reference and _same_shot(self.reference.shot, reading.shot):
                    self.reference = None
            frames.append(frame)
            self.repeats = 1
        self._ends_clipped = reading.clipped
        self._is_lit |= not reading.dark
        if frame.purpose == LIVE:
            self._is_live = True
            if len(live := [one for one in frames if one.purpose == LIVE]) > _LIVE_KEPT:
                frames.remove(live[0])

    def read(self, capture: Capture) -> Reading:
        """Reduce a capture without recording it."""
        return self._read(capture)[1]

    def _read(self, capture: Capture) -> tuple[Frame, Reading]:
        """The frame of the whole field, and the reading."""
        shot, counts, exposure_s = capture.shot, capture.counts, capture.exposure_s
        product, reducer, known = cast(Product, shot.path), self.reducer, self.calibration
        frame = reducer.frame(product, shot.levels, counts, exposure_s)
        frame = watched = replace(frame, method=self._method)
        if self._region and product == "image":
            inside = np.zeros(counts.shape, dtype=bool)
            box = inside[known.design.field]
            box[slices_of(self._region)] = True
            counts = counts * inside
            watched = replace(frame, values=frame.values * box, variance=frame.variance * box)

        (peak, ceiling), sensor = reducer.peak_and_ceiling(product, counts), known.sensor
        # Whether there are glints is settled by the probes of the first image.
        if product == "image" and (self._glints or not self._has_image):
            picture = counts[known.design.field][slices_of(self._region) if self._region else ...]
            picture = picture.astype(np.float32) - reducer.dark.mean_black_counts
            # What clips at the shortest exposure is brighter than any frame can show.
            is_beyond = peak >= ceiling and exposure_s <= 1.01 * known.design.camera.min_exposure_s
            over_white = 2.0 if is_beyond else GLINT_OVER_WHITE
            self._glints = self._glints or has_glints(picture, over_white)
            if self._glints:
                peak = reducer.dark.mean_black_counts + peak_beside_glints(picture)
                ceiling = known.ceiling_counts
        dark_counts = max(reducer.dark.mean_counts_per_s, 0) * exposure_s
        light = max(peak - reducer.dark.mean_black_counts - dark_counts, 0)
        noise = np.sqrt(reducer.dark_variance + dark_counts / sensor.electrons_per_count)
        fill = light / max(known.ceiling_counts - sensor.black_counts - dark_counts, 1)
        # Dark current differs between pixels by about as much as its mean.
        faint = light < _DARK_SIGMAS * noise + dark_counts
        dark = faint and not self._shows_when_pooled(capture, noise, dark_counts)
        glints = self._glints and product == "image"
        return frame, Reading(shot, watched, exposure_s, fill, faint, dark, peak, ceiling, glints)

    def _shows_when_pooled(self, capture: Capture, noise: float, dark_counts: float) -> bool:
        product, sensor = cast(Product, capture.shot.path), self.calibration.sensor
        light = self.reducer.dark.subtract(capture.counts, capture.exposure_s)
        lit = light * self.reducer.lit_pixels(product)
        bands = sensor.row_noise_counts**2 + sensor.column_noise_counts**2
        for size in _POOLED_PX:
            if size <= min(light.shape):
                # Against the darkest block, since the black level as a whole may drift.
                rise = _block_means(lit, size).max() - _block_means(light, size).min()
                deviation = np.sqrt((noise / size) ** 2 + bands / size)
                if rise > _POOLED_SIGMAS * deviation + _DARK_LEFT * dark_counts:
                    return True
        return False


def _block_means(picture: np.ndarray, size: int) -> np.ndarray:
    rows, columns = (length // size for length in picture.shape)
    return picture[: rows * size, : columns * size].reshape(rows, size, columns, size).mean((1, 3))


def _same_shot(first: Shot, second: Shot) -> bool:
    return first.path == second.path and np.array_equal(first.levels, second.levels)


def _same_request(first: Frame, second: Frame) -> bool:
    # A black panel's frame between the two shifts a pattern by that panel's leak.
    is_alike = (first.product, first.group) == (second.product, second.group)
    return is_alike and np.allclose(first.pattern, second.pattern, atol=0.02)


def _is_better(reading: Reading, reference: Reading) -> bool:
    """An early reference checks more of the run, so a later frame must be much better lit."""
    if reading.frame.product != reference.frame.product:
        return reading.frame.product == "image"
    return reference.fill < min(_REFERENCE_FILL, reading.fill / 3)


def frames_from(captures: Iterable[Capture], calibration: Calibration, method: str) -> list[Frame]:
    """A method's frames, from all of a run's captures or from the first of them."""
    return FrameLog.of(captures, calibration, method).frames


def scene_warnings(captures: Iterable[Capture], calibration: Calibration) -> list[str]:
    """Whether the lamp drifted or the scene moved. `FrameLog.of` gives the frames as well."""
    return FrameLog.of(captures, calibration).warnings()
