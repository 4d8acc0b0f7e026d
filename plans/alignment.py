"""A plan that takes frame after frame, while somebody focuses and aligns the optics by hand."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import count
from typing import Any, Self

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import plan

from krism.calibration.polarisation import crossed
from krism.errors import InputError, KrismWarning
from krism.instrument.calibration import Calibration
from krism.instrument.darks import DarkLevel
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism.instrument.focus import NUMBERS, Scores, Sharpness, pattern_of, sharpness
from krism.instrument.metering import Exposures
from krism.instrument.shots import Capture, Shot
from krism.model.frames import PRODUCTS, Product
from krism_devices.instrument import Instrument, Values
from plans.in_force import calibration_in_force
from plans.records import record
from plans.stubs import Plan, instrument_run, take_unstored

KIND = "alignment"

_FIRST_EXPOSURE_S = 0.002
# The exposure holds still inside this range, so that the picture does not flicker.
_LEAST_FILL, _AIMED_FILL = 0.3, 0.65
_LARGEST_CHANGE = 30.0
_MOST_TRIES = 6
# Longer exposures than this make the picture too slow to steer by.
_LONGEST_AUTOMATIC_S = 0.5
# A ratio needs only the mean of a dark frame, which is sure long before the frame is full.
_DARK_OVER_WHITE = 50
# A ratio follows the lamp, and a turning polarizer, after this long.
_WHITE_LASTS_S = 3.0
# Noise alone fills a quarter of this.
_LIT_FILL = 0.02
_LARGEST_RATIO = 1e5


@plan
def align(
    instrument: Instrument,
    *,
    pattern: str = "white",
    path: Product = "image",
    camera: str = "camera",
    target: str = SCENE_TARGET,
    filter: str = OPEN_FILTER,
    exposure_s: float | None = None,
    duration_s: float = 60.0,
    frames: int | None = None,
    view: Callable[[Capture, Scores], object] | None = None,
    md: dict | None = None,
) -> Plan[list[Scores]]:
    """Take frames through a pattern, and score each for focus, tilt and saturation.

    It needs no calibration. The run stores the scores, but not the frames. The first frame on a
    path or a camera also has the contrast and the extinction.

    Args:
        instrument: The instrument.
        pattern: "white", "grid" or "crosshair"; "black", which keeps measuring the contrast; or
            "extinction", which keeps measuring that, with the rotators on opposite paths.
        path: The light path, "image" or "spectrum".
        camera: "camera" or "aux_camera".
        target: The name of the target to put in view.
        filter: The name of the filter to put in the beam.
        exposure_s: The exposure in seconds. By default it follows the light.
        duration_s: The plan ends after this many seconds.
        frames: It ends sooner if it has scored this many frames.
        view: Is given each frame and its scores. The plan ends early if it returns False. A dict
            that it returns changes `pattern`, `path` or `camera`.
        md: Metadata for the start document.

    Returns:
        The scores of each frame.
    """
    first = _Setting(pattern, path, camera)
    first.check(instrument)
    if not duration_s > 0 or (frames is not None and frames < 1):
        raise InputError("duration_s and frames must be above 0")
    try:
        calibration = calibration_in_force(instrument, nominal=False).calibration
    except InputError:
        calibration = Calibration.nominal(instrument.design)
    scorer = _Scorer(instrument, calibration, exposure_s, filter=filter, target=target)
    instrument.check_value(scorer.shot(first))

    def body() -> Plan[list[Scores]]:
        setting, found, stored = first, [], Values("scores")
        ends_at = time.monotonic() + duration_s
        for _ in count() if frames is None else range(frames):
            capture, scores = yield from scorer.score(setting)
            found.append(scores)
            stored.put(asdict(scores) | {"exposure_s": float(capture.exposure_s)})
            yield from bpp.rewindable_wrapper(bps.trigger_and_read([stored]), False)
            answer = view(capture, scores) if view else None
            if answer is False or time.monotonic() >= ends_at:
                break
            if isinstance(answer, Mapping):
                try:
                    setting = replace(setting, **answer).check(instrument)
                except InputError as error:
                    warnings.warn(str(error), KrismWarning, stacklevel=2)
        if saturated := found[-1].saturated_pixels:
            message = f"{saturated} pixels are saturated: shorten the exposure, or dim the lamp"
            warnings.warn(message, KrismWarning, stacklevel=2)
        return found

    metadata = {"plan_name": "align", "hints": {}} | record.start_metadata(
        KIND, instrument.label, **asdict(first), target=target, filter=filter
    )
    _, found = yield from instrument_run(
        instrument, body(), drive=calibration.drive, metadata=metadata, md=md
    )
    return found


@dataclass(frozen=True)
class _Setting:
    pattern: str
    path: Product
    camera: str

    def check(self, instrument: Instrument) -> Self:
        choices = {"pattern": NUMBERS, "path": PRODUCTS, "camera": instrument.snapshots}
        for name, value in asdict(self).items():
            if value not in choices[name]:
                raise InputError(f"{name} is one of {', '.join(choices[name])}, not {value!r}")
        return self


class _Scorer:
    """Keeps an exposure for each setting, so that going back to one costs no search."""

    def __init__(
        self,
        instrument: Instrument,
        calibration: Calibration,
        fixed_s: float | None,
        **in_beam: Any,
    ) -> None:
        self._instrument, self._calibration = instrument, calibration
        self._fixed_s, self._in_beam = fixed_s, in_beam
        self._exposures_s: dict[_Setting, float] = {}
        self._darks: dict[tuple[str, int], DarkLevel] = {}
        self._white: Scores | None = None
        self._white_at, self._dark_s = 0.0, _LONGEST_AUTOMATIC_S

    def shot(self, setting: _Setting) -> Shot:
        grey, drive = self._calibration.grey, self._calibration.drive
        is_white = pattern_of(setting.pattern, self._instrument.design.panel.shape)
        exposure_s = self._allowed(setting, self._exposures_s.get(setting, _FIRST_EXPOSURE_S))
        return Shot(
            crossed(drive, setting.path) if setting.pattern == "extinction" else setting.path,
            np.where(is_white, np.uint8(grey.argmax()), np.uint8(grey.argmin())),
            exposure_s if self._fixed_s is None else self._fixed_s,
            camera="camera" if setting.camera == "camera" else "aux_camera",
            **self._in_beam,
        )

    def score(self, setting: _Setting) -> Plan[tuple[Capture, Scores]]:
        """The setting's frame, with its ratio to a recent white frame if it is a dark one."""
        white = self._white
        is_new = white is None or (white.path, white.camera) != (setting.path, setting.camera)
        # The auxiliary camera lies ahead of the output rotator, and so sees no extinction.
        dark = ["black", "extinction"] if setting.camera == "camera" else ["black"]
        wanted = [name for name in dark if is_new or name == setting.pattern]
        is_stale = wanted and time.monotonic() > self._white_at + _WHITE_LASTS_S
        if white is None or is_new or is_stale:
            lit, white = yield from self._settled(replace(setting, pattern="white"))
            self._white, self._white_at = white, time.monotonic()
            self._dark_s = min(_DARK_OVER_WHITE * lit.exposure_s, _LONGEST_AUTOMATIC_S)
        ratios: dict[str, Any] = {}
        # The setting's own frame comes last, so that the parts stay as it left them.
        for name in [*(name for name in wanted if name != setting.pattern), setting.pattern]:
            capture, scores = yield from self._settled(replace(setting, pattern=name))
            if name in wanted:
                ratios[NUMBERS[name]] = _ratio(white, scores)
        return capture, replace(scores, **ratios)

    def _settled(self, setting: _Setting) -> Plan[tuple[Capture, Scores]]:
        longest_s = _LONGEST_AUTOMATIC_S
        if NUMBERS[setting.pattern] != "focus":
            longest_s = self._dark_s
            self._exposures_s.setdefault(setting, longest_s)
        for _ in range(_MOST_TRIES):
            shot = self.shot(setting)
            capture, score = yield from self._take(shot, setting.path)
            next_s = self._allowed(setting, min(_next_s(shot.exposure_s, score), longest_s))
            if settled := self._fixed_s is not None or next_s == shot.exposure_s:
                break
            self._exposures_s[setting] = next_s
        return capture, Scores(**asdict(score), **asdict(setting), settled=settled)

    def _allowed(self, setting: _Setting, exposure_s: float) -> float:
        design = self._instrument.design
        its_own = design.model_copy(update={"camera": getattr(design, setting.camera)})
        return Exposures(its_own).at_most(exposure_s)

    def _take(self, shot: Shot, path: Product) -> Plan[tuple[Capture, Sharpness]]:
        design, is_main = self._instrument.design, shot.camera == "camera"
        sensor = self._calibration.sensor if is_main else self._calibration.aux_sensor
        # Hot pixels and the dark level both grow with the exposure, so each octave has its dark.
        octave = (shot.camera, math.frexp(shot.exposure_s)[1])
        if octave not in self._darks:
            darks = []
            if "shutter" in self._instrument.parts:
                shut = yield from take_unstored(self._instrument, replace(shot, shutter_open=False))
                darks.append((shut.counts, shut.exposure_s))
            self._darks[octave] = DarkLevel.of(sensor, darks)
        # Minutes of frames would fill the disk.
        capture = yield from take_unstored(self._instrument, shot)
        return capture, sharpness(
            capture.counts,
            capture.exposure_s,
            sensor=sensor,
            dark=self._darks[octave],
            max_counts=getattr(design, shot.camera).max_counts,
            # The field stop's edge is sharp wherever the lens is focused.
            region=design.field if is_main and path == "image" else np.s_[:, :],
        )


def _next_s(exposure_s: float, score: Sharpness) -> float:
    if score.saturated_pixels:
        return exposure_s / 3
    if score.fill >= _LEAST_FILL:
        return exposure_s
    return exposure_s * min(_AIMED_FILL / max(score.fill, 1e-6), _LARGEST_CHANGE)


def _ratio(white: Scores, dark: Scores) -> float:
    bright, is_clipped = white.light_counts_per_s, white.saturated_pixels or dark.saturated_pixels
    if white.fill < _LIT_FILL or is_clipped or not bright > 0:
        return math.nan
    return bright / max(dark.light_counts_per_s, bright / _LARGEST_RATIO)
