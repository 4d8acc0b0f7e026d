"""From an acquisition's captures to its frames. A live run and a replay both go through here.

The streams, which are a stored format:

- "dark": the shutter is closed. Each applies to the frames after it.
- "metering": probes that only set exposures.
- "primary": the method's frames. Their tags are `group` and `weight`, as the method gave them,
  and `retake`, which is true if this frame replaces the one before it.
- "check": an earlier pattern again, to tell whether the scene held still.
- "recheck": the same, taken before resuming. Like "metering", it does not bear on the result.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from krism.frames import Frame, Product
from krism.instrument import steadiness
from krism.instrument.calibration import Calibration
from krism.instrument.reduction import Reducer
from krism.instrument.shots import Capture, Shot

DARK, METERING, PRIMARY, CHECK, RECHECK = "dark", "metering", "primary", "check", "recheck"

# A frame that fills less of the range than this is too noisy to be a good witness.
_WITNESS_FILL = 0.2
# The brightest of a million dark pixels is five deviations up.
_DARK_SIGMAS = 8.0


@dataclass(frozen=True, eq=False)
class Reading:
    """A capture, reduced. `fill` is its brightest pixel's light, as a share of the range."""

    shot: Shot
    frame: Frame
    exposure_s: float
    fill: float
    clipped: bool
    dark: bool

    @property
    def is_sound(self) -> bool:
        return not (self.clipped or self.dark)


class Ledger:
    """Takes a run's captures in order, and keeps no raw frame but the darks.

    witness: the frame that a check repeats. It is the first well-lit image, since a spectrum
        hardly shows motion.
    sound_count: how many of the captures given to `of` lead up to the last frame that is neither
        clipped nor dark.
    """

    def __init__(self, calibration: Calibration, method: str = "lanczos") -> None:
        self.calibration = calibration
        self.reducer = Reducer(calibration)
        self.witness: Reading | None = None
        self.sound_count = 0
        self._method = method
        self._darks: list[tuple[np.ndarray, float]] = []
        self._lit_pixels: dict[Product, np.ndarray] = {}
        self._frames: list[Frame] = []
        self._ends_unsound = False
        self._first_seen: dict[tuple[Product, int], Frame] = {}
        self._changes: list[str] = []

    @classmethod
    def of(
        cls, captures: Iterable[Capture], calibration: Calibration, method: str = "lanczos"
    ) -> "Ledger":
        ledger = cls(calibration, method)
        for count, capture in enumerate(captures, start=1):
            if capture.shot.stream == DARK:
                ledger.add_dark(capture)
            elif capture.shot.stream in (PRIMARY, CHECK) and ledger.add(capture).is_sound:
                ledger.sound_count = count
        return ledger

    @property
    def frames(self) -> list[Frame]:
        """The method's frames. If the run broke off at a clipped or dark one, it is left out."""
        return self._frames[: -1 if self._ends_unsound else None]

    @property
    def longest_dark_s(self) -> float:
        return max((exposure_s for _, exposure_s in self._darks), default=0.0)

    def warnings(self) -> list[str]:
        """Reasons to doubt that the scene and its light stayed the same throughout."""
        if self._changes:
            return [
                f"{change} during the run, so the cube is not to be trusted: let the lamp warm up, "
                "hold the scene still, and acquire again"
                for change in self._changes
            ]
        design = self.calibration.design
        leakage = 1 / min(design.input_rotator.contrast, design.output_rotator.contrast)
        mismatch = steadiness.disagreement(self.frames, leakage)
        if mismatch <= steadiness.DISAGREEMENT_TOLERANCE:
            return []
        return [
            f"images and spectra disagree by up to {mismatch:.0%}, so the cube is not to be "
            "trusted: steady the lamp and the scene, or else run `krism calibrate`"
        ]

    def add_dark(self, capture: Capture) -> None:
        self._darks.append((capture.counts, capture.exposure_s))
        self.reducer = self.reducer.with_darks(self._darks)
        self._lit_pixels.clear()

    def add(self, capture: Capture) -> Reading:
        shot, reading = capture.shot, self.read(capture)
        if shot.stream == METERING:
            return reading
        if shot.stream == PRIMARY:
            if shot.tags["retake"]:
                self._frames.pop()
            self._frames.append(reading.frame)
        self._ends_unsound = shot.stream == PRIMARY and not reading.is_sound

        key = (reading.frame.product, zlib.crc32(np.ascontiguousarray(shot.levels).data))
        if shot.stream != PRIMARY and key in self._first_seen:
            self._changes += steadiness.changes(self._first_seen[key], reading.frame)
        elif reading.is_sound:
            self._first_seen.setdefault(key, reading.frame)
            if self.witness is None or _merit(reading) > _merit(self.witness):
                self.witness = reading
        return reading

    def read(self, capture: Capture) -> Reading:
        """Reduce a capture without recording it."""
        shot, exposure_s = capture.shot, capture.exposure_s
        product = cast(Product, shot.path)
        frame = Frame(
            product,
            self.reducer.shown(product, shot.levels),
            *self.reducer.reduce(product, capture.counts, exposure_s),
            method=self._method,
            exposure_s=exposure_s,
        )
        if shot.stream == PRIMARY:
            frame = replace(frame, group=int(shot.tags["group"]), weight=float(shot.tags["weight"]))

        if product not in self._lit_pixels:
            self._lit_pixels[product] = self.reducer.lit_pixels(product)
        peak = float(capture.counts.max(where=self._lit_pixels[product], initial=0))
        dark, sensor = self.reducer.dark, self.calibration.sensor
        dark_counts = max(float(np.mean(dark.counts_per_s)), 0) * exposure_s
        light = max(peak - float(np.mean(dark.black_counts)) - dark_counts, 0)
        noise = np.sqrt(sensor.read_noise_counts**2 + dark_counts / sensor.electrons_per_count)
        top = self.calibration.design.camera.max_counts
        fill = light / max(top - sensor.black_counts - dark_counts, 1)
        # Dark current differs between pixels by about as much as its mean.
        is_dark = light < _DARK_SIGMAS * noise + dark_counts
        return Reading(shot, frame, exposure_s, fill, peak >= top, is_dark)


def _merit(reading: Reading) -> tuple[bool, float]:
    return (reading.frame.product == "image", min(reading.fill, _WITNESS_FILL))


def frames_from(captures: Iterable[Capture], calibration: Calibration, method: str) -> list[Frame]:
    """The very frames that the method was sent, from any prefix of a run's captures."""
    return Ledger.of(captures, calibration, method).frames


def scene_warnings(captures: Iterable[Capture], calibration: Calibration) -> list[str]:
    """Whether the lamp drifted or the scene moved. `Ledger.of` gives the frames as well."""
    return Ledger.of(captures, calibration).warnings()
