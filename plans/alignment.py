"""A plan that takes frame after frame, while somebody focuses and aligns the optics by hand."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from itertools import count

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import plan

from krism.errors import InputError, KrismWarning
from krism.instrument.calibration import Calibration
from krism.instrument.darks import DarkLevel
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism.instrument.focus import Sharpness, sharpness
from krism.instrument.metering import Exposures
from krism.instrument.shots import Capture, Shot
from krism.model.frames import PRODUCTS, Product
from krism_devices.instrument import Instrument
from krism_devices.snapshot import Values
from plans.in_force import calibration_in_force
from plans.records import record
from plans.stubs import Plan, instrument_run, take_unstored

KIND = "alignment"

_FIRST_EXPOSURE_S = 0.002
# The exposure holds still inside this range, so that the picture does not flicker.
_LEAST_FILL, _AIMED_FILL = 0.3, 0.65
_LARGEST_CHANGE = 8.0
# Longer exposures than this make the picture too slow to steer by.
_LONGEST_AUTOMATIC_S = 0.5


@plan
def align(
    instrument: Instrument,
    *,
    path: Product = "image",
    camera: str = "camera",
    target: str = SCENE_TARGET,
    filter: str = OPEN_FILTER,
    exposure_s: float | None = None,
    duration_s: float = 60.0,
    frames: int | None = None,
    view: Callable[[Capture, Sharpness], object] | None = None,
    md: dict | None = None,
) -> Plan[list[Sharpness]]:
    """Take frames through a white panel, and score each for focus and saturation.

    It needs no calibration. The run stores the scores, but not the frames.

    Args:
        instrument: The instrument.
        path: The light path, "image" or "spectrum".
        camera: "camera" or "aux_camera".
        target: The name of the target to put in view.
        filter: The name of the filter to put in the beam.
        exposure_s: The exposure in seconds. By default it follows the light.
        duration_s: The plan ends after this many seconds.
        frames: It ends sooner if it has taken this many frames.
        view: Is given each frame and its scores. The plan ends early if it returns False.
        md: Metadata for the start document.

    Returns:
        The scores of each frame.
    """
    _check(instrument, path, camera, duration_s, frames)
    try:
        calibration = calibration_in_force(instrument, nominal=False).calibration
    except InputError:
        calibration = Calibration.nominal(instrument.design)
    white = np.full(instrument.design.panel.shape, calibration.grey.argmax(), np.uint8)
    design = instrument.design
    exposures = Exposures(design.model_copy(update={"camera": getattr(design, camera)}))
    first = Shot(
        path,
        white,
        exposures.at_most(_FIRST_EXPOSURE_S) if exposure_s is None else exposure_s,
        camera="camera" if camera == "camera" else "aux_camera",
        filter=filter,
        target=target,
    )
    instrument.check_value(first)

    def body() -> Plan[list[Sharpness]]:
        scorer, shot, scores = _Scorer(instrument, calibration), first, []
        ends_at = time.monotonic() + duration_s
        for _ in count() if frames is None else range(frames):
            capture, score = yield from scorer.take(shot)
            scores.append(score)
            if (view and view(capture, score) is False) or time.monotonic() >= ends_at:
                break
            if exposure_s is None:
                shot = replace(shot, exposure_s=exposures.at_most(_next_s(shot.exposure_s, score)))
        if saturated := scores[-1].saturated_pixels:
            message = f"{saturated} pixels are saturated: shorten the exposure, or dim the lamp"
            warnings.warn(message, KrismWarning, stacklevel=2)
        return scores

    metadata = {"plan_name": "align", "hints": {}} | record.start_metadata(
        KIND, instrument.label, path=path, camera=camera, target=target, filter=filter
    )
    _, scores = yield from instrument_run(
        instrument, body(), drive=calibration.drive, metadata=metadata, md=md
    )
    return scores


def _check(
    instrument: Instrument, path: str, camera: str, duration_s: float, frames: int | None
) -> None:
    if path not in PRODUCTS:
        raise InputError(f'path is "image" or "spectrum", not {path!r}')
    if camera not in instrument.snapshots:
        raise InputError(f"camera is one of {', '.join(instrument.snapshots)}, not {camera!r}")
    if not duration_s > 0 or (frames is not None and frames < 1):
        raise InputError("duration_s and frames must be above 0")


def _next_s(exposure_s: float, score: Sharpness) -> float:
    if score.saturated_pixels:
        return exposure_s / 3
    if score.fill >= _LEAST_FILL:
        return exposure_s
    change = min(_AIMED_FILL / max(score.fill, 1e-6), _LARGEST_CHANGE)
    return min(exposure_s * change, _LONGEST_AUTOMATIC_S)


class _Scorer:
    def __init__(self, instrument: Instrument, calibration: Calibration) -> None:
        self._instrument, self._calibration = instrument, calibration
        self._scores = Values("scores")
        self._dark: DarkLevel | None = None
        self._dark_s = math.inf

    def take(self, shot: Shot) -> Plan[tuple[Capture, Sharpness]]:
        design, is_main = self._instrument.design, shot.camera == "camera"
        sensor = self._calibration.sensor if is_main else self._calibration.aux_sensor
        # Hot pixels and the dark level both grow with the exposure.
        if "shutter" not in self._instrument.parts:
            self._dark = self._dark or DarkLevel.of(sensor)
        elif self._dark is None or not 0.5 < shot.exposure_s / self._dark_s < 2:
            closed = yield from take_unstored(self._instrument, replace(shot, shutter_open=False))
            self._dark = DarkLevel.of(sensor, [(closed.counts, closed.exposure_s)])
            self._dark_s = shot.exposure_s
        # Minutes of frames would fill the disk.
        capture = yield from take_unstored(self._instrument, shot)
        score = sharpness(
            capture.counts,
            capture.exposure_s,
            sensor=sensor,
            dark=self._dark,
            max_counts=getattr(design, shot.camera).max_counts,
            # The field stop's edge is sharp wherever the lens is focused.
            region=design.field if is_main and shot.path == "image" else np.s_[:, :],
        )
        self._scores.put(asdict(score) | {"exposure_s": float(capture.exposure_s)})
        yield from bpp.rewindable_wrapper(bps.trigger_and_read([self._scores]), False)
        return capture, score
