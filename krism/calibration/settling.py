"""How long a part takes to settle: the wait after a move is bisected, with no model of the part."""

from dataclasses import dataclass

import numpy as np

from krism.calibration.outcome import Finding
from krism.calibration.recording import Recording
from krism.instrument.shots import Capture, Shot, Shots

PATIENCE = 2.5
"""The wait that is taken to be enough, over the profile's settling time."""

_TOLERANCE = 0.002
_RESOLUTION = 0.1
_MARGIN = 1.03


@dataclass(frozen=True)
class Settling:
    """part: "panel" or "rotator". designed_s: the profile's settling time."""

    recording: Recording
    part: str
    designed_s: float

    def measure(self, first: Shot, second: Shot) -> Shots[None]:
        """Times the move from `first` to `second`, then the move back only if that is slower."""
        states, rest, move = (first, second), f"{self.part} at rest", f"{self.part} moving"
        yield from self.recording.take(second, rest, 1)
        low_s = 0.0
        for goal in (1, 0):
            high_s, wait_s = (PATIENCE - 0.5) * self.designed_s, low_s or self.designed_s
            while True:
                yield from self.recording.take(states[1 - goal], rest, 1 - goal)
                moving = yield from self.recording.take(states[goal], move, goal, settle_s=wait_s)
                if self._errors([moving])[0] <= self._tolerance():
                    high_s = wait_s
                else:
                    low_s = wait_s
                if high_s - low_s <= _RESOLUTION * self.designed_s:
                    break
                wait_s = (low_s + high_s) / 2
            low_s = high_s

    def fit(self) -> tuple[float, Finding, tuple[np.ndarray, np.ndarray, float]]:
        """The settling time, its finding, and the curve (ages_s, errors, tolerance)."""
        self.recording.find(f"{self.part} moving", 0)
        moves = self.recording.series(f"{self.part} moving")
        errors, tolerance = self._errors(moves), self._tolerance()
        ages_s = np.array([getattr(move, f"{self.part}_age_s") for move in moves])
        unsettled_s = ages_s[errors > tolerance]
        if len(unsettled_s):
            # A move that was seen to settle only in the faster direction proves nothing.
            slow = moves[int(np.argmax(np.where(errors > tolerance, ages_s, -1)))].shot.tags
            later = np.array([m.shot.tags == slow for m in moves]) & (ages_s > unsettled_s.max())
            settle_s = _MARGIN * float(ages_s[later].min(initial=np.inf))
        else:
            # The part is quicker than a frame can follow a command.
            settle_s = min(self.designed_s, _MARGIN * float(ages_s.min()))
        finding = Finding(
            f"{self.part} settling",
            1000 * settle_s,
            "ms",
            most=1000 * max(PATIENCE * self.designed_s, _MARGIN * float(ages_s.max())) + 1e-6,
            advice=f"raise the {self.part}'s settle_s in the profile, and keep the lamp steady",
        )
        return settle_s, finding, (ages_s, errors, tolerance)

    def _errors(self, captures: list[Capture]) -> np.ndarray:
        """How far each frame is from its state at rest, as a share of the whole move."""
        rest = [self._frame(self.recording.find(f"{self.part} at rest", n)) for n in range(2)]
        # Only a mixture of the two states counts, which leaves nearly all of the noise out.
        basis = np.linalg.qr(np.column_stack(rest))[0]
        offsets = [self._frame(c) - rest[int(c.shot.tags["number"])] for c in captures]
        move = np.linalg.norm(rest[1] - rest[0])
        return np.linalg.norm(np.array(offsets) @ basis, axis=1) / max(move, 1e-9)

    def _tolerance(self) -> float:
        """A flickering lamp makes even frames at rest differ."""
        flicker = self._errors(self.recording.series(f"{self.part} at rest")).max()
        return float(np.clip(2 * flicker, _TOLERANCE, 10 * _TOLERANCE))

    def _frame(self, capture: Capture) -> np.ndarray:
        return self.recording.binned(capture).ravel()
