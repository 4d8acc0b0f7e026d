"""The sensor step: each camera's dark level, hot pixels, noise, gain, ceiling and linearity.

The lit frames are taken on the spectrum's path, where the main camera sees the rainbow and so
every level of light at once. Frames are compared pixel against pixel, never by their exposures,
so flicker does not matter.
"""

from dataclasses import replace

import numpy as np

from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import CAMERA_LABELS, CAMERAS, Recording
from krism.instrument.calibration import Sensor
from krism.instrument.darks import DarkLevel
from krism.instrument.shots import Shots

_LONGEST_DARK_S = 2.0
# Hot pixels may saturate in the longest dark, so a bench with no shutter stores a third.
_MIDDLE_DARK_S = 0.15
_DIM_SHARE = 0.3
_LEVEL_BINS = 12

_OVEREXPOSURE = 5.0
_RAMP_FILL = 1.12
_BLOCK_ROWS = 8
_STRAIGHT_FILL = 0.9
_LEAST_BEND = 0.0015
_SOFT = 0.0007
_FEWEST_PIXELS = 100


def measure(recording: Recording) -> Shots[None]:
    # All the darks come together, so that a lens cap goes on only once.
    for camera in CAMERAS:
        times_s = [0.0, 0.0, _LONGEST_DARK_S]
        if "shutter" in recording.absent and camera == "camera":
            times_s.append(_MIDDLE_DARK_S)
        dark = recording.shot("dark", camera=camera, shutter_open=False, path="spectrum")
        for number, time_s in enumerate(times_s):
            yield from recording.take(dark, "dark", number, exposure_s=time_s)
    for camera in CAMERAS:
        recording = recording.with_sensor(camera, ceiling_counts=None)
        like = yield from recording.expose(
            recording.shot("metered", camera=camera, path="spectrum")
        )
        yield from recording.take(like, "over", exposure_s=_OVEREXPOSURE * like.exposure_s)
        recording = recording.with_sensor(camera, ceiling_counts=_plateau_counts(recording, camera))
        bright = yield from recording.expose(like, "bright")
        yield from recording.repeat(bright, 2)
        for number in range(2):
            yield from recording.take(
                bright, "dim", number, exposure_s=_DIM_SHARE * bright.exposure_s
            )
        if camera == "camera":
            # Only the brightest part of this one saturates.
            first = recording.find("bright")
            exposure_s = first.exposure_s * _RAMP_FILL / recording.fill(first)
            yield from recording.take(bright, "ramp", exposure_s=exposure_s)


def fit(recording: Recording) -> Fit:
    findings, curves = [], {}
    for camera in CAMERAS:
        plateau = _plateau_counts(recording, camera)
        sensor = replace(_in_the_dark(recording, camera), ceiling_counts=plateau)
        recording = recording.with_sensor(camera, sensor)
        levels, variances = _photon_transfer(recording, camera, sensor)
        ratios = (variances - sensor.read_noise_counts**2) / levels
        if not np.median(ratios) > 0:
            raise StepFailed(
                f"the {CAMERA_LABELS[camera]} shows no photon noise: "
                "check that it sends live frames, with any noise reduction off"
            )
        sensor = replace(sensor, electrons_per_count=float(1 / np.median(ratios)))
        if camera == "camera":
            sensor = _with_bend_and_knee(recording, sensor)
        recording = recording.with_sensor(camera, sensor)
        findings += _findings(recording, camera, float(np.std(ratios) / np.median(ratios)), plateau)
        curves[camera] = (levels, variances, sensor)
    return Fit(recording.calibration, findings, curves)


def _in_the_dark(recording: Recording, camera: str) -> Sensor:
    recording.require_darkness(camera)
    first, second, long = (recording.find("dark", number, camera) for number in range(3))
    difference = (first.counts.astype(np.float32) - second.counts) / np.float32(np.sqrt(2))
    reach = 2 * np.percentile(np.abs(difference), 99) + 1
    difference[np.abs(difference) > reach] = 0
    rows, columns = difference.mean(axis=1, dtype=float), difference.mean(axis=0, dtype=float)
    variance = np.var(difference - rows[:, None] - columns)
    limits, known = recording.camera(camera)
    sensor = replace(
        Sensor.nominal(limits),
        read_noise_counts=float(np.sqrt(variance)),
        row_noise_counts=_shared_noise(rows, variance / len(columns)),
        column_noise_counts=_shared_noise(columns, variance / len(rows)),
        black_counts=float(np.median(first.counts)),
        pixel_gain=known.pixel_gain,
    )
    level = DarkLevel.of(sensor, [(c.counts, c.exposure_s) for c in (first, second, long)])
    good = np.ones(difference.shape, dtype=bool)
    good.flat[level.hot_pixels] = False
    black, rate = (
        float(np.broadcast_to(x, good.shape)[good].mean(dtype=float))
        for x in (level.black_counts, level.counts_per_s)
    )
    kept = [first, *middle, long] if (middle := recording.series("dark", camera)[3:]) else []
    return replace(
        sensor,
        black_counts=black,
        dark_counts_per_s=rate,
        hot_pixels=level.hot_pixels.astype(np.int32),
        darks=np.array([dark.counts for dark in kept]) if kept else None,
        dark_exposures_s=tuple(dark.exposure_s for dark in kept),
    )


def _shared_noise(means: np.ndarray, expected_variance: float) -> float:
    """The RMS offset that lines of pixels share, if their own noise cannot explain their means."""
    excess = means.var() - expected_variance
    doubt = expected_variance * np.sqrt(2 / len(means))
    return float(np.sqrt(excess)) if excess > 4 * doubt else 0.0


def _photon_transfer(
    recording: Recording, camera: str, sensor: Sensor
) -> tuple[np.ndarray, np.ndarray]:
    """Variance against level, from pairs of frames. Their difference holds noise alone."""
    recording.lit("bright", 0, camera)
    top = 0.95 * (recording.ceiling_counts(camera) - sensor.black_counts)
    means, squares = [], []
    for role in ("dim", "bright"):
        pair = [recording.find(role, number, camera) for number in range(2)]
        first, second = (c.counts - np.float32(sensor.black_counts) for c in pair)
        usable = (first + second > 0.3 * np.percentile(first + second, 99)) & (first < top)
        usable.flat[sensor.hot_pixels] = False
        # The lamp's colour wanders with its brightness, so each column has a ratio of its own.
        count = usable.sum(axis=0)
        before, after = (np.sum(x, axis=0, where=usable) + 1e-6 for x in (first, second))
        square = (first - before / after * second) ** 2 / 2 * count / np.maximum(count - 1, 1)
        usable &= count > 1
        means.append((first + second)[usable] / 2)
        squares.append(square[usable])
    mean, square = np.concatenate(means), np.concatenate(squares)
    bins = np.array_split(np.argsort(mean), _LEVEL_BINS)
    return np.array([mean[b].mean() for b in bins]), np.array([square[b].mean() for b in bins])


def _findings(
    recording: Recording, camera: str, scatter: float, plateau: float | None
) -> list[Finding]:
    name, (limits, sensor) = CAMERA_LABELS[camera], recording.camera(camera)
    gain = sensor.electrons_per_count
    leak = "check that the shutter closes, and that no room light reaches the camera"
    gamma = "turn the camera's gamma off, and keep the lamp and the target still"
    lines_e = gain * max(sensor.row_noise_counts, sensor.column_noise_counts)
    findings = [
        Finding(f"{name}: gain", gain, "e⁻/count"),
        Finding(f"{name}: read noise", sensor.read_noise_counts * gain, "e⁻"),
        Finding(f"{name}: row and column noise", lines_e, "e⁻"),
        Finding(
            f"{name}: black level",
            sensor.black_counts,
            "counts",
            least=1.5 * sensor.read_noise_counts,
            most=limits.max_counts / 4,
            advice=f"set the camera's black level a little above its noise; {leak}",
        ),
        Finding(
            f"{name}: dark current",
            sensor.dark_counts_per_s * gain,
            "e⁻/s",
            most=0.1 * limits.max_counts * gain,
            advice=leak,
        ),
        Finding(
            f"{name}: hot pixels",
            len(sensor.hot_pixels),
            most=int(0.01 * limits.rows * limits.columns),
            advice=leak,
        ),
        Finding(f"{name}: photon transfer residual", 100 * scatter, "%", most=15, advice=gamma),
        Finding(f"{name}: ceiling", plateau or "not reached", "counts" if plateau else ""),
    ]
    if sensor.ceiling_counts != plateau:
        knee = sensor.ceiling_counts or 0
        findings.append(Finding(f"{name}: saturation starts at", knee, "counts"))
    if camera == "camera":
        findings.append(
            Finding(
                f"{name}: bend of the response",
                100 * abs(sum(sensor.bend)),
                "%",
                most=20,
                warn_above=6,
                cost="may leave errors of 1% in bright parts",
                advice=gamma,
            )
        )
    return findings


def _plateau_counts(recording: Recording, camera: str) -> float | None:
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


def _with_bend_and_knee(recording: Recording, sensor: Sensor) -> Sensor:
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
        sensor = replace(sensor, bend=(bend,))

    at_top = readings.transpose(0, 2, 1)[even & (np.abs(terms @ fitted / top - 0.995) < 0.01)]
    # Where a camera clips sharply, noise takes a third of these pixels to the plateau.
    shortfall = top - np.percentile(at_top, 80) if at_top.size > _FEWEST_PIXELS else 0.0
    if shortfall > _SOFT * top:
        knee = max(0.985 * top - 3 * shortfall, _STRAIGHT_FILL * top) + sensor.black_counts
        sensor = replace(sensor, ceiling_counts=float(np.floor(knee)))
    return sensor


def _blocks(frame: np.ndarray) -> np.ndarray:
    """(blocks, rows in a block, columns). The rainbow hardly changes along a column."""
    rows = len(frame) // _BLOCK_ROWS * _BLOCK_ROWS
    return frame[:rows].reshape(-1, _BLOCK_ROWS, frame.shape[1]).astype(float)
