"""What a step of calibration reports, and how its findings are judged."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from krism.errors import KrismError
from krism.instrument.calibration import Calibration

Verdict = Literal["ok", "notice", "warning", "refused"]
_MARKS = {"ok": " ", "notice": "*", "warning": "?", "refused": "!"}
UNFIT = "the frames do not show what this step needs: check the lamp, the filter and the target"


class StepFailed(KrismError):
    """A step's frames cannot be fitted. The message says what to check."""


@dataclass(frozen=True)
class Finding:
    """One result of a step, and the limits that it is judged by.

    Attributes:
        label: What was measured.
        value: The result, in `unit`.
        unit: The unit of the value and of its limits.
        least: Below this the fit means nothing, and the step is refused.
        most: Above this the step is refused.
        advice: The likely part and its remedy, for when a limit is passed.
        warn_below: Below this the cube is worse, and carries a warning.
        warn_above: Above this the cube carries a warning.
        cost: What a warning is likely to cost the cube.
        notice: Whether the operator should read `advice` although the cube loses nothing.
        lower_bound: Whether the test ran out before it found the value, which is at least this.

    Example:
        >>> Finding("defocus", 3.0, "pixels", most=4, warn_above=2).verdict
        'warning'
    """

    label: str
    value: float | str
    unit: str = ""
    least: float | None = None
    most: float | None = None
    advice: str = ""
    warn_below: float | None = None
    warn_above: float | None = None
    cost: str = ""
    notice: bool = False
    lower_bound: bool = False

    @property
    def verdict(self) -> Verdict:
        """The worst that the value's limits say of it."""
        if not self._within(self.least, self.most):
            return "refused"
        if not self._within(self.warn_below, self.warn_above):
            return "warning"
        return "notice" if self.notice else "ok"

    @property
    def passed(self) -> bool:
        """Whether the value is not refused."""
        return self.verdict != "refused"

    @property
    def text(self) -> str:
        """The value with its unit."""
        value = self.value if isinstance(self.value, str) else _number(self.value)
        return f"{'at least ' * self.lower_bound}{value} {self.unit}".strip()

    @property
    def limit_text(self) -> str:
        """The limits in words, or nothing if there are none."""
        bounds = {
            "warns below": self.warn_below,
            "warns above": self.warn_above,
            "at least": self.least,
            "at most": self.most,
        }
        return ", ".join(f"{word} {_number(x)}" for word, x in bounds.items() if x is not None)

    @property
    def message(self) -> str:
        """One sentence on a value that needs attention: what it is, its cost, and its remedy."""
        limits = f" ({self.limit_text})" if self.limit_text else ""
        cost = f", which {self.cost}" if self.cost and self.verdict == "warning" else ""
        return f"{self.label} is {self.text}{limits}{cost}: {self.advice}"

    def to_json(self) -> dict[str, Any]:
        """The finding as `krism calibrate --json` prints it."""
        value: float | str | None = self.value
        if not isinstance(self.value, str):
            value = float(self.value) if np.isfinite(self.value) else None
        limits = {n: getattr(self, n) for n in ("least", "most", "warn_below", "warn_above")}
        return {
            "label": self.label,
            "value": value,
            "unit": self.unit,
            **{name: None if limit is None else float(limit) for name, limit in limits.items()},
            "text": self.text,
            "limit": self.limit_text,
            "passed": self.passed,
            "verdict": self.verdict,
        }

    def _within(self, low: float | None, high: float | None) -> bool:
        if isinstance(self.value, str):
            return True
        return bool((low is None or self.value >= low) and (high is None or self.value <= high))


@dataclass(frozen=True, eq=False)
class Fit:
    """What a step's frames gave, before it is judged.

    Attributes:
        calibration: The calibration with this step's results in it.
        findings: The figures to judge and to show.
        curves: The arrays that the step's picture is drawn from.
        warnings: Doubts that have no figure of their own.
    """

    calibration: Calibration
    findings: list[Finding]
    curves: Mapping[str, Any] = field(repr=False)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """A step's verdict.

    Attributes:
        step: The step's name.
        title: What the step measures.
        calibration: The calibration that it found, or the one that it was given if it was refused.
        findings: Its figures. There are none if the frames could not be fitted.
        advice: Why it was refused and what to check. It is empty if the step passed.
        curves: The arrays that its picture is drawn from.
        warnings: What every cube that is made with this calibration will say.
        accepted: Whether it passed only because the user accepted it past a limit.
    """

    step: str
    title: str
    calibration: Calibration
    findings: list[Finding]
    advice: str
    curves: Mapping[str, Any] = field(repr=False)
    warnings: tuple[str, ...] = ()
    accepted: bool = False

    @property
    def passed(self) -> bool:
        """Whether calibration may go on from this step."""
        return not self.advice

    @property
    def notices(self) -> list[str]:
        """What the operator should know, although it costs the cube nothing."""
        return [finding.message for finding in self.findings if finding.verdict == "notice"]

    def summary(self) -> str:
        """The step and its verdict, in one line."""
        verdict = "passed" if self.passed else "FAILED"
        if self.warnings:
            verdict = "ACCEPTED past a limit" if self.accepted else "passed, with a warning"
        return f"{self.step}: {self.title}: {verdict}"

    def table(self, whole: bool = True) -> list[str]:
        """A line for each finding with its limits, and then one for each warning and notice.

        Args:
            whole: With False, of the findings only those that were refused.
        """
        findings = [finding for finding in self.findings if whole or not finding.passed]
        width = max((len(finding.label) for finding in findings), default=0)
        rows = [
            f"{_MARKS[f.verdict]} {f.label:{width}}  {f.text}"
            + (f"  ({f.limit_text})" if f.limit_text else "")
            for f in findings
        ]
        notes = {"Warning": self.warnings, "Note": self.notices}
        return rows + [f"  {kind}: {text}" for kind, texts in notes.items() for text in texts]

    def to_json(self) -> dict[str, Any]:
        """The outcome as its run stores it, and as `krism calibrate --json` prints it."""
        return {
            "step": self.step,
            "title": self.title,
            "passed": self.passed,
            "accepted": self.accepted,
            "advice": self.advice,
            "warnings": list(self.warnings),
            "notices": self.notices,
            "findings": [finding.to_json() for finding in self.findings],
        }


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
