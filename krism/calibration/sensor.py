"""Step 1: each camera's dark level, hot pixels, read noise and gain."""

import dataclasses

import numpy as np

from krism.calibration.outcome import Finding, Fit, StepFailed
from krism.calibration.recording import CAMERA_LABELS, CAMERAS, Recording
from krism.instrument.calibration import Sensor
from krism.instrument.darks import DarkLevel
from krism.instrument.shots import Shots

_LONGEST_DARK_S = 2.0
_DIM_SHARE = 0.3
_LEVEL_BINS = 12


def measure(recording: Recording) -> Shots[None]:
    for camera in CAMERAS:
        limits = recording.camera(camera)[0]
        long_s = max(min(limits.max_exposure_s, _LONGEST_DARK_S), limits.min_exposure_s)
        dark = recording.shot("dark", camera=camera, shutter_open=False)
        for number, exposure_s in enumerate((limits.min_exposure_s, limits.min_exposure_s, long_s)):
            yield from recording.take(dark, "dark", number, exposure_s=exposure_s)
    for camera in CAMERAS:
        bright = yield from recording.expose(recording.shot("bright", camera=camera))
        yield from recording.take(bright, "bright", 1)
        dim_s = max(bright.exposure_s * _DIM_SHARE, recording.camera(camera)[0].min_exposure_s)
        for number in range(2):
            yield from recording.take(bright, "dim", number, exposure_s=dim_s)


def fit(recording: Recording) -> Fit:
    sensors, findings, curves = [], [], {}
    for camera in CAMERAS:
        sensor = _in_the_dark(recording, camera)
        levels, variances = _photon_transfer(recording, camera, sensor)
        ratios = (variances - sensor.read_noise_counts**2) / levels
        if not np.median(ratios) > 0:
            raise StepFailed(
                f"the {CAMERA_LABELS[camera]} shows no photon noise: "
                "check that it sends live frames, with any noise reduction off"
            )
        sensor = dataclasses.replace(sensor, electrons_per_count=float(1 / np.median(ratios)))
        scatter = float(np.std(ratios) / np.median(ratios))
        sensors.append(sensor)
        findings += _findings(recording, camera, sensor, scatter)
        curves[camera] = (levels, variances, sensor)
    found = dataclasses.replace(recording.calibration, sensor=sensors[0], aux_sensor=sensors[1])
    return Fit(found, findings, curves)


def _in_the_dark(recording: Recording, camera: str) -> Sensor:
    recording.require_darkness(camera)
    first, second, long = (recording.find("dark", number, camera) for number in range(3))
    difference = first.counts.astype(np.float32) - second.counts
    typical = np.abs(difference) <= 2 * np.percentile(np.abs(difference), 99) + 1
    sensor = dataclasses.replace(
        Sensor.nominal(recording.camera(camera)[0]),
        read_noise_counts=float(difference[typical].std(dtype=float) / np.sqrt(2)),
        black_counts=float(np.median(first.counts)),
    )
    level = DarkLevel.of(sensor, [(c.counts, c.exposure_s) for c in (first, second, long)])
    good = np.ones(difference.shape, dtype=bool)
    good.flat[level.hot_pixels] = False
    black, rate = (
        float(np.broadcast_to(x, good.shape)[good].mean(dtype=float))
        for x in (level.black_counts, level.counts_per_s)
    )
    hot_pixels = level.hot_pixels.astype(np.int32)
    return dataclasses.replace(
        sensor, black_counts=black, dark_counts_per_s=rate, hot_pixels=hot_pixels
    )


def _photon_transfer(
    recording: Recording, camera: str, sensor: Sensor
) -> tuple[np.ndarray, np.ndarray]:
    """Variance against level, from pairs of frames. Their difference holds noise alone."""
    recording.lit("bright", 0, camera)
    top = 0.95 * recording.camera(camera)[0].max_counts
    means, squares = [], []
    for role in ("dim", "bright"):
        pair = [recording.find(role, number, camera) for number in range(2)]
        first, second = (c.counts - np.float32(sensor.black_counts) for c in pair)
        usable = (first + second > 0.3 * np.percentile(first + second, 99)) & (first < top)
        usable.flat[sensor.hot_pixels] = False
        first, second = first[usable], second[usable]
        flicker = first.mean(dtype=float) / second.mean(dtype=float)
        means.append((first + second) / 2)
        squares.append((first - flicker * second) ** 2 / 2)
    mean, square = np.concatenate(means), np.concatenate(squares)
    bins = np.array_split(np.argsort(mean), _LEVEL_BINS)
    return np.array([mean[b].mean() for b in bins]), np.array([square[b].mean() for b in bins])


def _findings(recording: Recording, camera: str, sensor: Sensor, scatter: float) -> list[Finding]:
    name, limits = CAMERA_LABELS[camera], recording.camera(camera)[0]
    gain = sensor.electrons_per_count
    leak = "check that the shutter closes, and that no room light reaches the camera"
    return [
        Finding(f"{name}: gain", gain, "e⁻/count"),
        Finding(f"{name}: read noise", sensor.read_noise_counts * gain, "e⁻"),
        Finding(
            f"{name}: black level",
            sensor.black_counts,
            "counts",
            least=2 * sensor.read_noise_counts,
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
        Finding(
            f"{name}: photon transfer residual",
            100 * scatter,
            "%",
            most=15,
            advice="turn the camera's gamma off, and keep the lamp and the target still",
        ),
    ]
