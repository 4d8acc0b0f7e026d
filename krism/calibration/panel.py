"""Step 3: the panel's grey response, and the settling times of the panel and the rotators."""

import dataclasses

import numpy as np
from scipy.interpolate import CubicSpline

from krism.calibration.outcome import Finding, Fit
from krism.calibration.recording import Recording
from krism.calibration.settling import Settling
from krism.instrument.shots import Drive, Shots

# Closer together near black, where a small error is a large share of the light.
_LEVELS = (0, 4, 12, 28, 52, 80, 112, 144, 176, 206, 232, 255)
_TEST_LEVELS = (40, 160)


def measure(recording: Recording) -> Shots[None]:
    metered = yield from recording.expose(recording.shot("start"))
    # The brightest level need not be the one that the exposure was found at.
    shortest_s = recording.design.camera.min_exposure_s
    like = dataclasses.replace(metered, exposure_s=max(0.8 * metered.exposure_s, shortest_s))
    yield from recording.take_dark(like)
    for level in sorted(_LEVELS + _TEST_LEVELS):
        yield from recording.take(like, "grey", level, levels=recording.uniform(level))

    light = _light(recording, _LEVELS)
    black, white = (
        dataclasses.replace(like, levels=recording.uniform(_LEVELS[int(index)]))
        for index in (light.argmin(), light.argmax())
    )
    panel, rotators = _parts(recording)
    yield from panel.measure(white, black)
    rainbow = yield from recording.expose(white, "rainbow", path="spectrum")
    exposure_s = min(white.exposure_s, rainbow.exposure_s)
    states = [dataclasses.replace(shot, exposure_s=exposure_s) for shot in (white, rainbow)]
    drive = recording.calibration.drive
    # Liquid crystal relaxes more slowly than it is driven, so falling volts are timed first.
    falling = drive.spectrum.input_volts < drive.image.input_volts
    yield from rotators.measure(*(states if falling else states[::-1]))


def fit(recording: Recording) -> Fit:
    recording.lit("start")
    light, tests = _light(recording, _LEVELS), _light(recording, _TEST_LEVELS)
    recording.lit("grey", _LEVELS[int(light.argmax())])
    residual = np.abs(CubicSpline(_LEVELS, light)(_TEST_LEVELS) - tests).max() / light.max()
    levels = np.array(sorted(_LEVELS + _TEST_LEVELS))
    light = _light(recording, tuple(levels))
    curve = CubicSpline(levels, light)(np.arange(256))
    grey = np.maximum(curve, max(light.min(), 1e-5 * light.max())) / curve.max()

    (panel_s, panel, panel_curve), (rotator_s, rotators, rotator_curve) = (
        part.fit() for part in _parts(recording)
    )
    findings = [
        Finding(
            "panel contrast",
            1 / grey.min(),
            "to 1",
            least=recording.design.panel.contrast / 10,
            advice="check that the panel is powered and shows the patterns, on the right display",
        ),
        Finding("brightest level", int(grey.argmax())),
        Finding(
            "grey response residual",
            100 * residual,
            "%",
            most=1.0,
            advice="let the lamp warm up, and turn off the display's dithering and colour profile",
        ),
        *panel,
        *rotators,
    ]
    known = recording.calibration
    drive = dataclasses.replace(known.drive, panel_settle_s=panel_s, rotator_settle_s=rotator_s)
    curves = {
        "measured": (levels, light / curve.max()),
        "grey": grey,
        "settling": {"panel": panel_curve, "rotators": rotator_curve},
    }
    return Fit(dataclasses.replace(known, grey=grey, drive=drive), findings, curves)


def _light(recording: Recording, levels: tuple[int, ...]) -> np.ndarray:
    return np.array([recording.binned(recording.find("grey", level)).mean() for level in levels])


def _parts(recording: Recording) -> tuple[Settling, Settling]:
    designed = Drive.nominal(recording.design)
    return (
        Settling(recording, "panel", designed.panel_settle_s),
        Settling(recording, "rotator", designed.rotator_settle_s),
    )
