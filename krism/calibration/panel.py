"""The panel step: the settling times of the panel and the rotators, and a first grey curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from krism.calibration.names import STEP_NAMES
from krism.calibration.outcome import Finding, Fit
from krism.calibration.polarisation import crossed
from krism.calibration.recording import CAMERAS, LONGEST_S, Recording
from krism.instrument.shots import Capture, Setpoints, Shot, Shots
from krism.model.frames import PRODUCTS

_MOST_SETTLING_S = 2.3
_FIRST_TRIAL = 1.5
_MOST_LATE_FRAMES = 2
_TOLERANCE = 0.002
_SIGMAS = 4.0
_RESOLUTION = 0.1
_FINEST_S, _COARSEST_S = 0.0005, 0.1
_MARGIN = 1.03
# Two frames differ in their lamp by no more than this many times a rough measure of its flicker.
_FLICKER_REACH = 7.0
_DRIFT = 0.03

# Closer together near black, where a small error is a large share of the light.
_LEVELS = (0, 4, 12, 28, 52, 80, 112, 144, 176, 206, 232, 255)
_TEST_LEVELS = (40, 160)
_REPEATS = 5
_STRIPES = 8
_CAUTION = 1.2
# Shares of a white panel's light.
_LEAST_INFRARED, _MOST_INFRARED = 0.0025, 0.2
_SHORT_PASS = "a short-pass filter in front of the lamp, which cuts just past the waveband"


class Move(NamedTuple):
    """A change of state to time. Moves that have the same goal have the same number."""

    start: Shot
    goal: Shot
    number: int


@dataclass(frozen=True)
class Settling:
    """The settling of one part. The wait after a move is bisected, with no model of the part.

    Attributes:
        recording: The step's frames.
        part: "panel" or "rotator".
        designed_s: The profile's settling time, which is only where the search starts.
        flicker: The RMS share by which the lamp wanders between frames, or 0 if that is unknown.
    """

    recording: Recording
    part: str
    designed_s: float
    flicker: float

    def measure(self, moves: Sequence[Move]) -> Shots[None]:
        """Times the first move, and each of the others only if it is slower."""
        for move in {move.number: move for move in reversed(moves)}.values():
            yield from self._take(move.goal, "at rest", move.number, LONGEST_S)
        low_s, wait_s = 0.0, min(max(_FIRST_TRIAL * self.designed_s, 10 * _FINEST_S), LONGEST_S)
        for move in moves:
            high_s, late, back_s = LONGEST_S, 0, 2 * wait_s
            while late < _MOST_LATE_FRAMES:
                yield from self._take(move.start, "before", move.number, min(back_s, LONGEST_S))
                moving = yield from self._take(move.goal, "moving", move.number, wait_s)
                age_s = self._age_s(moving)
                scale_s = max(self.designed_s, low_s)
                resolution_s = np.clip(_RESOLUTION * scale_s, _FINEST_S, _COARSEST_S)
                if self._error(moving) > _TOLERANCE:
                    low_s = max(wait_s, age_s)
                    if low_s >= high_s:
                        # The clock jitters, so a wait that was once enough need not be again.
                        high_s, late = LONGEST_S, 0
                elif age_s <= wait_s + 2 * resolution_s:
                    high_s = wait_s
                else:
                    # The frame came so late that it says nothing of this wait.
                    high_s, late = min(high_s, age_s), late + 1
                if high_s - low_s <= resolution_s:
                    break
                # Until a wait has been enough, pictures may still be on their way to the panel.
                back_s = 2 * high_s
                if high_s == LONGEST_S:
                    wait_s = min(3 * low_s, float(np.sqrt(low_s * high_s)))
                else:
                    wait_s = min((low_s + high_s) / 2, wait_s if late else np.inf)
            if low_s >= _MOST_SETTLING_S:
                return
            low_s = wait_s = max(high_s, low_s)

    def fit(self) -> tuple[float, Finding, tuple[np.ndarray, np.ndarray, float]]:
        """The settling time in seconds, its finding, and the curve (ages_s, errors, tolerance).

        It is the shortest wait that was seen to be enough, beyond every one that was not.
        """
        role = f"{self.part} moving"
        moves = [c for camera in CAMERAS for c in self.recording.series(role, camera)]
        moves = moves or [self.recording.find(role)]
        errors = np.array([self._error(move) for move in moves])
        ages_s = np.array([self._age_s(move) for move in moves])
        too_short_s = ages_s[errors > _TOLERANCE].max(initial=-1.0)
        goals = np.array([move.shot.tags["number"] for move in moves])
        # A goal's own moves must have been seen to end. Another's may be quicker.
        enough_s = ages_s[ages_s > too_short_s].min(initial=np.inf)
        for goal in np.unique(goals):
            own_s = ages_s[goals == goal]
            failed_s = own_s[errors[goals == goal] > _TOLERANCE].max(initial=-1.0)
            enough_s = max(enough_s, own_s[own_s > failed_s].min(initial=np.inf))
        finding = Finding(
            f"{self.part} settling",
            1000 * _MARGIN * enough_s,
            "ms",
            most=1000 * _MOST_SETTLING_S,
            advice=f"check that the {self.part} follows its commands, and keep the lamp steady",
        )
        settle_s = min(_MARGIN * enough_s, LONGEST_S)
        return float(settle_s), finding, (ages_s, errors, _TOLERANCE)

    def _take(self, like: Shot, stage: str, number: int, wait_s: float) -> Shots[Capture]:
        return self.recording.take(like, f"{self.part} {stage}", number, settle_s=float(wait_s))

    def _age_s(self, capture: Capture) -> float:
        return getattr(capture, f"{self.part}_age_s")

    def _error(self, capture: Capture) -> float:
        """How far a frame is from its state at rest, as a share of the move that led to it."""
        recording, shot = self.recording, capture.shot
        before = recording.captures[recording.captures.index(capture) - 1]
        at_rest = recording.find(f"{self.part} at rest", float(shot.tags["number"]), shot.camera)
        start, goal, frame = (recording.binned(c).ravel() for c in (before, at_rest, capture))
        move = np.linalg.norm(start - goal)
        if not move > 0.3 * np.linalg.norm(goal):
            return 1.0
        reach = max(_FLICKER_REACH * self.flicker, _DRIFT) if self.flicker else 0.0
        lamp = np.clip(frame @ goal / max(goal @ goal, 1e-30), 1 - reach, 1 + reach)
        # Only a mixture of the two states counts, which leaves nearly all of the noise out.
        basis = np.linalg.qr(np.column_stack([start, goal]))[0]
        error = np.linalg.norm((frame - lamp * goal) @ basis) / move
        # In a dim frame, the camera's own noise may be more than the tolerance.
        doubt = _SIGMAS * np.sqrt(2) * recording.binned_noise(capture) / move
        return float(error * _TOLERANCE / max(doubt, _TOLERANCE))


def measure(recording: Recording) -> Shots[None]:
    metered = yield from recording.expose(recording.shot("start", settle_s=LONGEST_S))
    yield from recording.repeat(metered, _REPEATS)
    # The brightest level need not be the one that the exposure was found at.
    like = replace(metered, exposure_s=0.8 * metered.exposure_s)
    yield from recording.take_dark(like)
    panel, rotators = _parts(recording)
    yield from rotators.measure(_rotator_moves(recording, like))
    yield from panel.measure((yield from _panel_moves(recording, like)))

    # The rotators may have to come back too, but only for the first of these frames.
    waits_s = [min(_CAUTION * part.fit()[0], LONGEST_S) for part in (panel, rotators)]
    for index, level in enumerate(sorted(_LEVELS + _TEST_LEVELS)):
        state = {"levels": recording.uniform(level), "settle_s": max(waits_s[: 1 if index else 2])}
        like = (yield from recording.take_unclipped(like, "grey", level, **state)).shot
    yield from _measure_infrared(recording, replace(like, settle_s=waits_s[0]))


def _measure_infrared(recording: Recording, like: Shot) -> Shots[None]:
    """If black is not very dark, black and white again through filters, which stop infrared."""
    light, filters = _light(recording, _LEVELS), recording.design.calibration.filters
    if not (filters and _LEAST_INFRARED < light.min() / light.max() < 1 - _least_change(recording)):
        return
    chosen = [max(filters, key=lambda band_pass: (band_pass.fwhm_nm, band_pass.centre_nm))]
    if light.min() > _MOST_INFRARED / 2 * light.max():
        # A panel of several waves is dark in some one colour, but not in two.
        chosen.append(max(filters, key=lambda f: abs(f.centre_nm - chosen[0].centre_nm)))
    white, black = (recording.uniform(_LEVELS[at]) for at in (light.argmax(), light.argmin()))
    for number, band_pass in enumerate(chosen):
        state = {"filter": band_pass.name, "levels": white}
        shot = yield from recording.expose(like, "filtered white", number, **state)
        yield from recording.take_dark(shot)
        yield from recording.take_unclipped(shot, "filtered black", number, levels=black)


def _infrared(recording: Recording, black_share: float) -> float:
    """The share of a white panel's light that passes a black one too, but passes no filter."""
    field, shares = recording.design.field, []
    for black in recording.series("filtered black"):
        white = recording.find("filtered white", float(black.shot.tags["number"]))
        shares.append(recording.rate(black)[field].mean() / recording.rate(white)[field].mean())
    visible = max(*shares, 0) if shares else black_share
    # A panel's own contrast differs between colours, by up to a factor of two.
    is_seen = black_share - 2 * visible > _LEAST_INFRARED / 2 and visible < _MOST_INFRARED / 4
    return float((black_share - visible) / (1 - visible)) if is_seen else 0.0


def _least_change(recording: Recording) -> float:
    """The share by which the levels must change the light, for the panel to be responding."""
    return 0.1 + _FLICKER_REACH * recording.flicker("start")


def _rotator_moves(recording: Recording, like: Shot) -> list[Move]:
    """Each rotator alone, each way, from an open path to a dark one. Flicker hides little there."""
    drive = recording.calibration.drive
    moves = [
        Move(replace(like, path=path), replace(like, path=crossed(drive, input_path)), number)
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
    first, second = (replace(like, levels=x, exposure_s=like.exposure_s / 3) for x in patterns)
    return [Move(first, second, 1), Move(second, first, 0)]


def fit(recording: Recording) -> Fit:
    recording.lit("start")
    light, tests = _light(recording, _LEVELS), _light(recording, _TEST_LEVELS)
    recording.lit("grey", _LEVELS[int(light.argmax())])
    residual = np.abs(CubicSpline(_LEVELS, light)(_TEST_LEVELS) - tests).max() / light.max()
    levels = np.array(sorted(_LEVELS + _TEST_LEVELS))
    light = _light(recording, tuple(levels))
    responds = np.ptp(light) > _least_change(recording) * light.max()
    infrared = _infrared(recording, light.min() / light.max())
    light -= infrared * light.max()
    infrared /= 1 - infrared
    curve = CubicSpline(levels, light)(np.arange(256))
    grey = np.maximum(curve, max(light.min(), 1e-5 * light.max())) / curve.max()

    timed = [part.fit() for part in _parts(recording)]
    (panel_s, panel, panel_curve), (rotator_s, rotators, rotator_curve) = timed
    findings = [
        Finding(
            "infrared",
            100 * infrared,
            "% of an image's light",
            most=100 * _MOST_INFRARED,
            warn_above=4,
            cost="adds noise, and leaves little of the camera's range for narrow patterns",
            advice=f"fit {_SHORT_PASS}; without one, each run also takes frames of a black panel",
            notice=infrared > 0,
        ),
        Finding(
            "panel contrast",
            1 / grey.min(),
            "to 1",
            least=recording.design.panel.contrast / 10,
            advice="the panel responds, but none of its levels is dark in every colour; check that "
            "it lies between crossed polarizers, since a phase panel of several waves will not do"
            if responds
            else "the panel does not respond; check that the panel is powered and shows the "
            "patterns, on the right display",
        ),
        Finding("brightest level", int(grey.argmax())),
        Finding(
            "grey response residual",
            100 * residual,
            "%",
            most=10 + 400 * recording.flicker("start"),
            advice="let the lamp warm up, and turn off the display's dithering and colour profile",
        ),
        panel,
        rotators,
    ]
    known = recording.calibration
    drive = replace(known.drive, panel_settle_s=panel_s, rotator_settle_s=rotator_s)
    curves = {
        "measured": (levels, light / curve.max()),
        "grey": grey,
        "settling": {"panel": panel_curve, "rotators": rotator_curve},
    }
    found = replace(known, grey=grey, drive=drive, infrared=infrared)
    if bool(infrared) != bool(known.infrared) and "response" in known.steps:
        # The response step's tables are measured from black only where there is infrared.
        found = replace(found, steps=STEP_NAMES[: STEP_NAMES.index("response")])
    return Fit(found, findings, curves)


def _light(recording: Recording, levels: tuple[int, ...]) -> np.ndarray:
    return np.array([recording.binned(recording.find("grey", level)).mean() for level in levels])


def _parts(recording: Recording) -> tuple[Settling, Settling]:
    designed, flicker = Setpoints.nominal(recording.design), recording.flicker("start")
    return (
        Settling(recording, "panel", designed.panel_settle_s, flicker),
        Settling(recording, "rotator", designed.rotator_settle_s, flicker),
    )
