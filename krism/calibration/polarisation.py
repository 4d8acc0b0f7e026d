"""Step 2: the polarizer's angle and the rotators' voltages, for the best extinction.

With the two rotators set for different paths, the camera gets only what leaks. Each of the five
settings adds its own leak, so each can be tuned alone to the darkest frame.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from krism.calibration.outcome import Finding, Fit
from krism.calibration.recording import Recording
from krism.frames import PRODUCTS, Product
from krism.instrument.shots import Drive, LightPath, Shot, Shots

_ANGLE_STEP_DEG = 6.0
_VOLTS_STEP_SHARE = 0.12
_MOST_TRIALS = 12
# Of the open path's light. A smaller gain is not worth another wait for the rotators.
_WORTHWHILE_GAIN = 2e-5


@dataclass(frozen=True)
class _Knob:
    """A setting of one path, and the path that the input rotator is on while it is tuned."""

    label: str
    path: Product
    setting: str
    input_path: Product

    def value(self, drive: Drive) -> float:
        return getattr(drive.light_path(self.path), self.setting)

    def turned(self, drive: Drive, value: float) -> Drive:
        paths = PRODUCTS if self.setting == "polarizer_deg" else (self.path,)
        change = {self.setting: value}
        changed = {path: dataclasses.replace(drive.light_path(path), **change) for path in paths}
        return dataclasses.replace(drive, **changed)  # type: ignore[arg-type]


_KNOBS = (
    _Knob("polarizer", "image", "polarizer_deg", "image"),
    _Knob("output rotator, spectrum", "spectrum", "output_volts", "image"),
    _Knob("input rotator, image", "image", "input_volts", "image"),
    _Knob("input rotator, spectrum", "spectrum", "input_volts", "spectrum"),
    _Knob("output rotator, image", "image", "output_volts", "spectrum"),
)


def crossed(drive: Drive, input_path: Product) -> LightPath:
    """The input rotator on one path, and the output rotator on the other."""
    other = drive.spectrum if input_path == "image" else drive.image
    return dataclasses.replace(drive.light_path(input_path), output_volts=other.output_volts)


def measure(recording: Recording) -> Shots[None]:
    drive = recording.calibration.drive
    start = yield from recording.expose(recording.shot("start"))
    yield from recording.take_dark(start)
    gain = _WORTHWHILE_GAIN * float(recording.lit("start").mean())
    for knob in _KNOBS:
        yield from _search(recording, start, knob, drive, gain)
        drive = knob.turned(drive, _darkest(recording, knob)[0])
    for path in reversed(PRODUCTS):
        yield from recording.expose(start, path, path=drive.light_path(path))


def fit(recording: Recording) -> Fit:
    recording.lit("start")
    bright = float(np.mean([recording.lit(path).mean() for path in PRODUCTS]))
    drive, findings, curves, leaks = recording.calibration.drive, [], {}, {}
    for knob in _KNOBS:
        value, leaks[knob.input_path] = _darkest(recording, knob)
        drive = knob.turned(drive, value)
        unit = "°" if knob.setting == "polarizer_deg" else "V"
        findings.append(Finding(knob.label, value, unit))
        values, light = _trials(recording, knob)
        curves[f"{knob.label} ({unit})"] = (values, light / bright)
    findings += [
        extinction(recording, f"extinction, {path} in", bright, leak)
        for path, leak in leaks.items()
    ]
    return Fit(dataclasses.replace(recording.calibration, drive=drive), findings, curves)


def extinction(recording: Recording, label: str, bright: float, leak: float) -> Finding:
    design = recording.design
    designed = 1 / (1 / design.input_rotator.contrast + 1 / design.output_rotator.contrast)
    advice = (
        "check that both rotators are powered and the polarizer turns, and that the profile's "
        "voltages, voltage limits and contrasts suit them"
    )
    return Finding(label, bright / max(leak, 1e-5 * bright), "to 1", designed / 2, advice=advice)


def _search(
    recording: Recording, like: Shot, knob: _Knob, drive: Drive, gain: float
) -> Shots[None]:
    start = knob.value(drive)
    step, low, high = _ANGLE_STEP_DEG, start - 90, start + 90
    if knob.setting != "polarizer_deg":
        rotator = getattr(recording.design, knob.setting.replace("volts", "rotator"))
        low, high = rotator.min_volts, rotator.max_volts
        step = _VOLTS_STEP_SHARE * max(start, 0.1 * high)
    waiting = [start - step, start, start + step]
    tried: set[float] = set()
    while waiting and len(tried) < _MOST_TRIALS:
        value = round(float(np.clip(waiting.pop(0), low, high)), 3)
        if value not in tried:
            tried.add(value)
            path = crossed(knob.turned(drive, value), knob.input_path)
            yield from recording.take(like, knob.label, value, path=path)
            waiting = waiting or _next_trial(*_trials(recording, knob), gain)


def _next_trial(values: np.ndarray, light: np.ndarray, gain: float) -> list[float]:
    """Walks downhill, then to the bottom of a parabola. Empty once no gain is left."""
    best = int(light.argmin())
    if len(values) < 3:
        return [float(values.mean())]
    middle = min(max(best, 1), len(values) - 2)
    near = slice(middle - 1, middle + 2)
    parabola = np.polyfit(values[near] - values[best], light[near], 2)
    bottom = -parabola[1] / (2 * parabola[0]) if parabola[0] > 0 else np.inf
    if best != middle:
        stride = 1.5 * (values[best] - values[middle])
        if light[middle] - light[best] < gain:
            return []
        return [values[best] + (bottom if abs(bottom) < abs(stride) else stride)]
    promising = np.isfinite(bottom) and light[best] - np.polyval(parabola, bottom) > gain
    return [values[best] + bottom] if promising else []


def _trials(recording: Recording, knob: _Knob) -> tuple[np.ndarray, np.ndarray]:
    """The values tried, ascending, and the mean light at each."""
    trials = sorted(
        (float(capture.shot.tags["number"]), float(recording.binned(capture).mean()))
        for capture in recording.series(knob.label)
    )
    values, light = np.transpose(trials)
    return values, light


def _darkest(recording: Recording, knob: _Knob) -> tuple[float, float]:
    values, light = _trials(recording, knob)
    return float(values[light.argmin()]), float(light.min())
