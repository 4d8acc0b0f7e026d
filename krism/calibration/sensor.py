"""The sensor step: each camera's dark level, hot pixels, noise, gain, ceiling and linearity.

The lit frames are taken on the spectrum's path, where the main camera sees the rainbow and so
every level of light at once.
"""

import dataclasses

import numpy as np

from krism.calibration import linearity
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


def measure(recording: Recording) -> Shots[None]:
    # All the darks come together, so that a lens cap goes on only once.
    for camera in CAMERAS:
        limits = recording.camera(camera)[0]
        times_s = [0.0, 0.0, _LONGEST_DARK_S]
        if "shutter" in recording.absent and camera == "camera":
            times_s.append(_MIDDLE_DARK_S)
        dark = recording.shot("dark", camera=camera, shutter_open=False, path="spectrum")
        for number, time_s in enumerate(
            np.clip(times_s, limits.min_exposure_s, limits.max_exposure_s)
        ):
            yield from recording.take(dark, "dark", number, exposure_s=float(time_s))
    for camera in CAMERAS:
        limits, sensor = recording.camera(camera)
        recording.learn_sensor(camera, dataclasses.replace(sensor, ceiling_counts=None))
        like = recording.shot("metered", camera=camera, path="spectrum")
        like = yield from linearity.overexpose(recording, like)
        plateau = linearity.plateau_counts(recording, camera)
        recording.learn_sensor(camera, dataclasses.replace(sensor, ceiling_counts=plateau))
        bright = yield from recording.expose(like, "bright")
        yield from recording.repeat(bright, 2)
        dim_s = max(bright.exposure_s * _DIM_SHARE, limits.min_exposure_s)
        for number in range(2):
            yield from recording.take(bright, "dim", number, exposure_s=dim_s)
        if camera == "camera":
            yield from linearity.expose_past_ceiling(recording)


def fit(recording: Recording) -> Fit:
    findings, curves = [], {}
    for camera in CAMERAS:
        plateau = linearity.plateau_counts(recording, camera)
        sensor = dataclasses.replace(_in_the_dark(recording, camera), ceiling_counts=plateau)
        recording.learn_sensor(camera, sensor)
        levels, variances = _photon_transfer(recording, camera, sensor)
        ratios = (variances - sensor.read_noise_counts**2) / levels
        if not np.median(ratios) > 0:
            raise StepFailed(
                f"the {CAMERA_LABELS[camera]} shows no photon noise: "
                "check that it sends live frames, with any noise reduction off"
            )
        sensor = dataclasses.replace(sensor, electrons_per_count=float(1 / np.median(ratios)))
        if camera == "camera":
            sensor = linearity.with_bend_and_knee(recording, sensor)
        recording.learn_sensor(camera, sensor)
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
    sensor = dataclasses.replace(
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
    return dataclasses.replace(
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
        findings.append(
            Finding(f"{name}: saturation starts at", sensor.ceiling_counts or 0, "counts")
        )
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
