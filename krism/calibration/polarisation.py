"""The polarisation step: the polarizer's angle and the rotators' voltages.

With the two rotators set for different paths, the camera gets only what leaks. Each of the five
settings adds its own leak, so each can be tuned alone to the darkest frame.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from krism.calibration.outcome import Finding, Fit
from krism.calibration.recording import LONGEST_S, Recording
from krism.instrument.calibration import Calibration
from krism.instrument.shots import LightPath, Setpoints, Shot, Shots
from krism.model.frames import PRODUCTS, Product

Meter = Callable[[np.ndarray, float], float]

PATIENCE = 1.5
"""The first wait that is tried for the rotators, over the profile's settling time."""

_LEAST_WAIT_S = 0.01
# Of the old path's light and of the new one's, after a move. Flicker hides a smaller loss.
_MOST_LEFT, _MOST_LOST = 0.005, 0.15
# Of the light that leaks. The lamp alone may change it by this much.
_FLICKER = 0.005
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

    def value(self, drive: Setpoints) -> float:
        return getattr(drive.light_path(self.path), self.setting)

    def turned(self, drive: Setpoints, value: float) -> Setpoints:
        paths = PRODUCTS if self.setting == "polarizer_deg" else (self.path,)
        change = {self.setting: value}
        changed = {path: replace(drive.light_path(path), **change) for path in paths}
        return replace(drive, **changed)  # type: ignore[arg-type]


_KNOBS = (
    _Knob("polarizer", "image", "polarizer_deg", "image"),
    _Knob("output rotator, spectrum", "spectrum", "output_volts", "image"),
    _Knob("input rotator, image", "image", "input_volts", "image"),
    _Knob("input rotator, spectrum", "spectrum", "input_volts", "spectrum"),
    _Knob("output rotator, image", "image", "output_volts", "spectrum"),
)


def crossed(drive: Setpoints, input_path: Product) -> LightPath:
    """The input rotator on one path, and the output rotator on the other."""
    other = drive.spectrum if input_path == "image" else drive.image
    return replace(drive.light_path(input_path), output_volts=other.output_volts)


def polarizer_meter(calibration: Calibration) -> Shots[tuple[Shot, Meter]]:
    """For a polarizer that is turned by hand: a shot that is darkest when it is set rightly.

    Returns:
        The shot, and a function of its counts and its exposure in seconds that gives the light
        which leaks, in % of the open path's.
    """
    recording = Recording(calibration)
    start = yield from recording.expose(recording.shot("start", settle_s=LONGEST_S))
    black = calibration.sensor.black_counts
    bright = float(recording.lit("start").mean())
    # A polarizer that starts far from its best angle lets twice as much through here, or more.
    exposure_s = max(start.exposure_s / 4, calibration.design.camera.min_exposure_s)
    path = crossed(calibration.drive, "image")
    shot = replace(start, path=path, exposure_s=exposure_s)
    return shot, lambda counts, seconds: 100 * (float(counts.mean()) - black) / seconds / bright


def measure(recording: Recording) -> Shots[None]:
    drive = recording.calibration.drive
    start = yield from recording.expose(recording.shot("start", settle_s=LONGEST_S))
    yield from recording.take_dark(start)
    start = yield from _with_enough_wait(recording, start)
    gain = _WORTHWHILE_GAIN * float(recording.lit("start").mean())
    for knob in _KNOBS:
        if knob.setting != "polarizer_deg" or "polarizer" not in recording.absent:
            yield from _search(recording, start, knob, drive, gain)
            drive = knob.turned(drive, _darkest(recording, knob)[0])
    for path in reversed(PRODUCTS):
        yield from recording.expose(start, path, path=drive.light_path(path))
    if "aux_camera" not in recording.absent:
        like = yield from recording.expose(
            start, "ports", camera="aux_camera", path=drive.light_path("image")
        )
        for number, state in enumerate((crossed(drive, "image"), drive.spectrum), start=1):
            yield from recording.take(like, "ports", number, path=state)


def fit(recording: Recording) -> Fit:
    recording.lit("start")
    bright = float(np.mean([recording.lit(path).mean() for path in PRODUCTS]))
    drive, findings, curves, leaks = recording.calibration.drive, [], {}, {}
    for knob in _KNOBS:
        if not recording.series(knob.label):
            findings.append(Finding(knob.label, "set by hand"))
            continue
        value, leaks[knob.input_path] = _darkest(recording, knob)
        drive = knob.turned(drive, value)
        unit = "°" if knob.setting == "polarizer_deg" else "V"
        findings.append(Finding(knob.label, value, unit))
        values, light = _trials(recording, knob)
        curves[f"{knob.label} ({unit})"] = (values, light / bright)
    ports = _ports(recording)
    findings += [
        extinction(
            f"extinction, {path} in", bright, leak, "; ".join(f.message for f in ports if f.notice)
        )
        for path, leak in leaks.items()
    ]
    return Fit(replace(recording.calibration, drive=drive), findings + ports, curves)


def extinction(label: str, bright: float, leak: float, suspicion: str = "") -> Finding:
    """Healthy twisted cells give only 20 to 50 in white light. The ghost goes as its square."""
    return Finding(
        label,
        bright / max(leak, 1e-5 * bright),
        "to 1",
        least=4,
        warn_below=7,
        cost="wastes light, and leaves ghosts of a few percent",
        advice=suspicion
        or "check that both rotators are powered and the polarizer is set, and that the profile's "
        "voltages and voltage limits suit them; a lamp's infrared leaks too, unless a short-pass "
        "filter stops it",
    )


def _ports(recording: Recording) -> list[Finding]:
    """The auxiliary camera lies between the rotators, so only the input one changes its frame."""
    frames = {c.shot.tags["number"]: c for c in recording.series("ports", "aux_camera")}
    if len(frames) < 3:
        return []
    image, output_moved, spectrum = (recording.binned(frames[n]).ravel() for n in range(3))
    stayed, followed = np.linalg.lstsq(np.column_stack([image, spectrum]), output_moved)[0]
    if followed > 0.7 and stayed < 0.3:
        advice = (
            "the controller that the profile calls output_rotator drives the input rotator; "
            "exchange their ports in the profile and calibrate again, so that each cell has its "
            "own voltage limits"
        )
        return [Finding("the pair of rotator ports", "exchanged", advice=advice, notice=True)]
    told = stayed > 0.7 and followed < 0.3
    return [Finding("the pair of rotator ports", "as in the profile" if told else "not told")]


def _with_enough_wait(recording: Recording, start: Shot) -> Shots[Shot]:
    """Lengthens the profile's wait until both rotators have done nearly all of a move."""
    goal = replace(start, path="spectrum")
    states = [recording.find("start"), (yield from recording.take(goal, "at rest"))]
    rest = np.column_stack([recording.binned(state).ravel() for state in states])
    wait_s = max(PATIENCE * Setpoints.nominal(recording.design).rotator_settle_s, _LEAST_WAIT_S)
    while wait_s < LONGEST_S:
        errors = []
        for index, like in enumerate((start, goal)):
            capture = yield from recording.take(like, "moving", index, settle_s=wait_s)
            shares = np.linalg.lstsq(rest, recording.binned(capture).ravel())[0]
            errors += [abs(shares[1 - index]) / _MOST_LEFT, abs(shares[index] - 1) / _MOST_LOST]
        if max(errors) < 1:
            break
        wait_s *= 2
    return replace(start, settle_s=min(wait_s, LONGEST_S))


def _search(
    recording: Recording, like: Shot, knob: _Knob, drive: Setpoints, gain: float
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
            values, light = _trials(recording, knob)
            waiting = waiting or _next_trial(values, light, max(gain, _FLICKER * light.min()))


def _next_trial(values: np.ndarray, light: np.ndarray, gain: float) -> list[float]:
    """Walks downhill, then to the bottom of a parabola. Empty once no gain is left."""
    best = int(light.argmin())
    if len(values) < 3:
        return [float(values.mean())]
    middle = min(max(best, 1), len(values) - 2)
    near = slice(middle - 1, middle + 2)
    parabola = np.polyfit(values[near] - values[best], light[near], 2)
    bottom = -parabola[1] / (2 * parabola[0]) if parabola[0] > 0 else np.inf
    stride = 1.5 * (values[best] - values[middle])
    if stride and not abs(bottom) < abs(stride):
        return [values[best] + stride] if light[middle] - light[best] > gain else []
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
