"""Where a camera's response ends, and how it bends on the way there.

Frames are compared pixel against pixel, never by their exposures, so flicker does not matter.
"""

import dataclasses

import numpy as np

from krism.calibration.recording import Recording
from krism.instrument.calibration import Sensor
from krism.instrument.shots import Shot, Shots

_OVEREXPOSURE = 5.0
_RAMP_FILL = 1.12
_BLOCK_ROWS = 8
_STRAIGHT_FILL = 0.9
_LEAST_BEND = 0.0015
_SOFT = 0.0007
_FEWEST_PIXELS = 100


def overexpose(recording: Recording, like: Shot) -> Shots[Shot]:
    """Meters a shot and takes it again far too bright. Returns the metered one."""
    metered = yield from recording.expose(like)
    longest_s = recording.camera(like.camera)[0].max_exposure_s
    exposure_s = min(_OVEREXPOSURE * metered.exposure_s, longest_s)
    yield from recording.take(metered, "over", exposure_s=exposure_s)
    return metered


def expose_past_ceiling(recording: Recording) -> Shots[None]:
    """Takes the main camera's bright frame again, so that only its brightest part saturates."""
    bright = recording.find("bright")
    exposure_s = bright.exposure_s * _RAMP_FILL / recording.fill(bright)
    exposure_s = min(exposure_s, recording.design.camera.max_exposure_s)
    yield from recording.take(bright.shot, "ramp", exposure_s=exposure_s)


def plateau_counts(recording: Recording, camera: str) -> float | None:
    """The lowest reading of a saturated pixel. None if the light was too dim to saturate any."""
    if not recording.series("over", camera):
        return None
    metered, over = (recording.find(role, camera=camera) for role in ("metered", "over"))
    light = recording.rate(metered)
    brightest = light > 0.8 * np.percentile(light, 99.7)
    readings = over.counts[brightest]
    if np.median(readings) < 0.7 * np.median(light[brightest]) * over.exposure_s:
        # Sensors whose wells fill before their converters do saturate unevenly.
        return float(np.percentile(readings, 1, method="lower"))
    piled, top = np.percentile(readings, (75, 95), method="lower")
    is_high = top > recording.camera(camera)[0].max_counts / 5
    return float(top) if piled == top and is_high else None


def with_bend_and_knee(recording: Recording, sensor: Sensor) -> Sensor:
    """The main camera with the bend of its response, and a ceiling below any soft saturation.

    A camera that averages pixels reads below its plateau although some of them have saturated.
    """
    if not recording.series("ramp"):
        return sensor
    ramp, full = recording.find("ramp"), recording.design.camera.max_counts
    top = recording.ceiling_counts("camera") - sensor.black_counts
    dims = [recording.find("dim", number) for number in range(2)]
    pixels = _blocks(recording.rate(ramp) * ramp.exposure_s)
    readings = _blocks(ramp.counts) - sensor.black_counts
    bright = pixels.mean(axis=1)
    dim = np.mean([_blocks(recording.rate(c) * c.exposure_s).mean(axis=1) for c in dims], axis=0)
    # The lamp's colour may have changed between the frames, and the columns are wavelengths.
    column = np.linspace(-1, 1, dim.shape[1])
    terms = np.stack([dim, dim**2 / full, dim * column, np.ones(dim.shape)], axis=-1)
    even = np.ptp(pixels, axis=1) < 0.2 * top
    used = even & (bright > 0.03 * top) & (dim < _STRAIGHT_FILL * top * dim.sum() / bright.sum())
    used &= pixels.max(axis=1) < 0.99 * top
    if used.sum() < _FEWEST_PIXELS or ramp.exposure_s < 1.5 * dims[0].exposure_s:
        return sensor
    weights = bright[used] ** -0.5
    weighted, wanted = terms[used] * weights[:, None], bright[used] * weights
    fitted = np.linalg.lstsq(weighted, wanted)[0]
    doubt = np.std(weighted @ fitted - wanted) * np.linalg.pinv(weighted.T @ weighted)[1, 1] ** 0.5
    bend = float(-fitted[1] / (fitted[0] * (fitted[0] - 1)))
    if abs(bend) > _LEAST_BEND and abs(fitted[1]) > 2 * doubt:
        sensor = dataclasses.replace(sensor, bend=(bend,))

    at_top = readings.transpose(0, 2, 1)[even & (np.abs(terms @ fitted / top - 0.995) < 0.01)]
    # Where a camera clips sharply, noise takes a third of these pixels to the plateau.
    if (
        at_top.size > _FEWEST_PIXELS
        and (shortfall := top - np.percentile(at_top, 80)) > _SOFT * top
    ):
        knee = max(0.985 * top - 3 * shortfall, _STRAIGHT_FILL * top) + sensor.black_counts
        sensor = dataclasses.replace(sensor, ceiling_counts=float(np.floor(knee)))
    return sensor


def _blocks(frame: np.ndarray) -> np.ndarray:
    """(blocks, rows in a block, columns). The rainbow hardly changes along a column."""
    rows = len(frame) // _BLOCK_ROWS * _BLOCK_ROWS
    return frame[:rows].reshape(-1, _BLOCK_ROWS, frame.shape[1]).astype(float)
