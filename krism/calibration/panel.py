"""The panel step: the settling times of the panel and the rotators, and a first grey curve."""

import dataclasses

import numpy as np
from scipy.interpolate import CubicSpline

from krism.calibration.outcome import Finding, Fit
from krism.calibration.polarisation import crossed
from krism.calibration.recording import Recording
from krism.calibration.settling import LONGEST_S, Move, Settling
from krism.instrument.shots import Setpoints, Shot, Shots
from krism.model.frames import PRODUCTS

# Closer together near black, where a small error is a large share of the light.
_LEVELS = (0, 4, 12, 28, 52, 80, 112, 144, 176, 206, 232, 255)
_TEST_LEVELS = (40, 160)
_REPEATS = 5
_STRIPES = 8
_CAUTION = 1.2


def measure(recording: Recording) -> Shots[None]:
    metered = yield from recording.expose(recording.shot("start", settle_s=LONGEST_S))
    yield from recording.repeat(metered, _REPEATS)
    # The brightest level need not be the one that the exposure was found at.
    limits = recording.design.camera
    like = dataclasses.replace(
        metered, exposure_s=max(0.8 * metered.exposure_s, limits.min_exposure_s)
    )
    yield from recording.take_dark(like)
    panel, rotators = _parts(recording)
    yield from rotators.measure(_rotator_moves(recording, like))
    yield from panel.measure((yield from _panel_moves(recording, like)))

    # The rotators may have to come back too, but only for the first of these frames.
    waits_s = [min(_CAUTION * part.fit()[0], LONGEST_S) for part in (panel, rotators)]
    for index, level in enumerate(sorted(_LEVELS + _TEST_LEVELS)):
        state = {"levels": recording.uniform(level), "settle_s": max(waits_s[: 1 if index else 2])}
        like = (yield from recording.take_unclipped(like, "grey", level, **state)).shot


def _rotator_moves(recording: Recording, like: Shot) -> list[Move]:
    """Each rotator alone, each way, from an open path to a dark one. Flicker hides little there."""
    drive = recording.calibration.drive
    moves = [
        Move(
            dataclasses.replace(like, path=path),
            dataclasses.replace(like, path=crossed(drive, input_path)),
            number,
        )
        for number, input_path in enumerate(PRODUCTS)
        for path in PRODUCTS
    ]

    def rise_volts(move: Move) -> float:
        start, goal = (drive.light_path(shot.path) for shot in (move.start, move.goal))
        return goal.input_volts + goal.output_volts - start.input_volts - start.output_volts

    # Liquid crystal relaxes more slowly than it is driven, so falling volts are timed first.
    return sorted(moves, key=rise_volts)


def _panel_moves(recording: Recording, like: Shot) -> Shots[list[Move]]:
    """Stripes that change places, which the auxiliary camera tells from a change of the lamp."""
    black, white = recording.calibration.level_range
    patterns = [recording.uniform(white), recording.uniform(black)]
    if "aux_camera" not in recording.absent:
        rows = np.arange(len(patterns[0]))[:, None]
        odd = rows * _STRIPES // len(rows) % 2 > 0
        patterns = [np.where(odd, *patterns), np.where(odd, *patterns[::-1])]
        like = yield from recording.expose(like, "stripes", camera="aux_camera", levels=patterns[0])
    # A long exposure would hide the end of a move.
    shortest_s = recording.camera(like.camera)[0].min_exposure_s
    like = dataclasses.replace(like, exposure_s=max(like.exposure_s / 3, shortest_s))
    first, second = (dataclasses.replace(like, levels=levels) for levels in patterns)
    return [Move(first, second, 1), Move(second, first, 0)]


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
            most=10 + 400 * recording.flicker("start"),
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
    designed, flicker = Setpoints.nominal(recording.design), recording.flicker("start")
    return (
        Settling(recording, "panel", designed.panel_settle_s, flicker),
        Settling(recording, "rotator", designed.rotator_settle_s, flicker),
    )
