"""How long a part takes to settle: the wait after a move is bisected, with no model of the part."""

from dataclasses import dataclass

import numpy as np

from krism.calibration.outcome import Finding
from krism.calibration.recording import Recording
from krism.instrument.shots import Capture, Shot, Shots

PATIENCE = 2.5
"""The wait that is taken to be enough, over the profile's settling time."""

_LONGEST = 2.0
_MOST_LATE_FRAMES = 2
_TOLERANCE = 0.002
_MOST_UNREST = 0.005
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
        low_s, resolution_s = 0.0, _RESOLUTION * self.designed_s
        for goal in (1, 0):
            high_s, wait_s, late = _LONGEST * self.designed_s, low_s or self.designed_s, 0
            while late < _MOST_LATE_FRAMES:
                yield from self.recording.take(states[1 - goal], rest, 1 - goal)
                moving = yield from self.recording.take(states[goal], move, goal, settle_s=wait_s)
                if self._errors([moving])[0] > self._tolerance():
                    low_s = max(wait_s, self._age_s(moving))
                elif self._age_s(moving) <= wait_s + 2 * resolution_s:
                    high_s = wait_s
                else:
                    # The frame came so late that it says nothing of this wait.
                    late += 1
                    continue
                if high_s - low_s <= resolution_s:
                    break
                wait_s = (low_s + high_s) / 2
            low_s = high_s

    def fit(self) -> tuple[float, list[Finding], tuple[np.ndarray, np.ndarray, float]]:
        """The settling time, its findings, and the curve (ages_s, errors, tolerance).

        It is the shortest wait that was seen to be enough in both directions.
        """
        self.recording.find(f"{self.part} moving", 0)
        moves = self.recording.series(f"{self.part} moving")
        errors, tolerance = self._errors(moves), self._tolerance()
        ages_s = np.array([self._age_s(move) for move in moves])
        goals = np.array([move.shot.tags["number"] for move in moves])
        enough_s = 0.0
        for goal in range(2):
            too_short_s = ages_s[(goals == goal) & (errors > tolerance)].max(initial=-1.0)
            later_s = ages_s[(goals == goal) & (ages_s > too_short_s)]
            enough_s = max(enough_s, later_s.min(initial=np.inf))
        longest_s = PATIENCE * self.designed_s
        # A busy computer may take no frame soon enough. Then the longest trusted wait stands.
        if np.isfinite(enough_s) and ages_s[errors > tolerance].max(initial=0) <= longest_s:
            enough_s = min(_MARGIN * enough_s, longest_s)
        advice = f"keep the lamp steady, or raise the {self.part}'s settle_s in the profile"
        findings = [
            Finding(
                f"{self.part} settling", 1000 * enough_s, "ms", most=1000 * longest_s, advice=advice
            ),
            Finding(
                f"{self.part} at rest: residual",
                100 * self._unrest(),
                "%",
                most=100 * _MOST_UNREST,
                advice=advice,
            ),
        ]
        return float(enough_s), findings, (ages_s, errors, tolerance)

    def _age_s(self, capture: Capture) -> float:
        return getattr(capture, f"{self.part}_age_s")

    def _errors(self, captures: list[Capture]) -> np.ndarray:
        """How far each frame is from its state at rest, as a share of the whole move."""
        rest = [self._frame(self.recording.find(f"{self.part} at rest", n)) for n in range(2)]
        # Only a mixture of the two states counts, which leaves nearly all of the noise out.
        basis = np.linalg.qr(np.column_stack(rest))[0]
        offsets = [self._frame(c) - rest[int(c.shot.tags["number"])] for c in captures]
        move = np.linalg.norm(rest[1] - rest[0])
        return np.linalg.norm(np.array(offsets) @ basis, axis=1) / max(move, 1e-9)

    def _tolerance(self) -> float:
        return float(np.clip(2 * self._unrest(), _TOLERANCE, 2 * _MOST_UNREST))

    def _unrest(self) -> float:
        """How much frames at rest differ: the lamp flickers, or the part was not at rest."""
        return float(self._errors(self.recording.series(f"{self.part} at rest")).max())

    def _frame(self, capture: Capture) -> np.ndarray:
        return self.recording.binned(capture).ravel()
