"""How long a part takes to settle: the wait after a move is bisected, with no model of the part."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krism.calibration.outcome import Finding
from krism.calibration.recording import CAMERAS, Recording
from krism.instrument.shots import Capture, Shot, Shots

LONGEST_S = 2.5
"""The wait that is taken to be enough for any part."""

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


class Move(NamedTuple):
    """A change of state to time. Moves that have the same goal have the same number."""

    start: Shot
    goal: Shot
    number: int


@dataclass(frozen=True)
class Settling:
    """The settling of one part.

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
                resolution_s = np.clip(
                    _RESOLUTION * max(self.designed_s, low_s), _FINEST_S, _COARSEST_S
                )
                if self._error(moving) > _TOLERANCE:
                    low_s = max(wait_s, age_s)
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

    def fit(self) -> tuple[float, list[Finding], tuple[np.ndarray, np.ndarray, float]]:
        """The settling time in seconds, its findings, and the curve (ages_s, errors, tolerance).

        It is the shortest wait that was seen to be enough, beyond every one that was not.
        """
        moves = [c for camera in CAMERAS for c in self.recording.series(self._moving, camera)]
        moves = moves or [self.recording.find(self._moving)]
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
        return float(settle_s), [finding], (ages_s, errors, _TOLERANCE)

    @property
    def _moving(self) -> str:
        return f"{self.part} moving"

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
