"""What a step of calibration reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from krism.errors import KrismError
from krism.instrument.calibration import Calibration


class StepFailed(KrismError):
    """A step's frames cannot be fitted. The message says what to check."""


@dataclass(frozen=True)
class Finding:
    """One result of a step. With a limit it is a check, and `advice` is for when it fails."""

    label: str
    value: float | str
    unit: str = ""
    least: float | None = None
    most: float | None = None
    advice: str = ""

    @property
    def passed(self) -> bool:
        if isinstance(self.value, str):
            return True
        above = self.least is None or self.value >= self.least
        return bool(above and (self.most is None or self.value <= self.most))

    @property
    def text(self) -> str:
        value = self.value if isinstance(self.value, str) else _number(self.value)
        return f"{value} {self.unit}".strip()

    @property
    def limit_text(self) -> str:
        bounds = {"at least": self.least, "at most": self.most}
        return ", ".join(f"{word} {_number(x)}" for word, x in bounds.items() if x is not None)

    def to_json(self) -> dict[str, Any]:
        value: float | str | None = self.value
        if not isinstance(self.value, str):
            value = float(self.value) if np.isfinite(self.value) else None
        limits = {name: getattr(self, name) for name in ("least", "most")}
        return {
            "label": self.label,
            "value": value,
            "unit": self.unit,
            **{name: None if limit is None else float(limit) for name, limit in limits.items()},
            "text": self.text,
            "limit": self.limit_text,
            "passed": self.passed,
        }


@dataclass(frozen=True, eq=False)
class Fit:
    """What a step's frames gave. `curves` are the arrays that its picture is drawn from."""

    calibration: Calibration
    findings: list[Finding]
    curves: Mapping[str, Any] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A step's verdict. Unless it passed, `calibration` is the one that the step was given."""

    step: str
    title: str
    calibration: Calibration
    findings: list[Finding]
    advice: str
    curves: Mapping[str, Any] = field(repr=False)

    @property
    def passed(self) -> bool:
        return not self.advice

    def summary(self) -> str:
        return f"{self.step}: {self.title}: {'passed' if self.passed else 'FAILED'}"

    def table(self) -> list[str]:
        """A line for each finding, with its limit."""
        width = max((len(finding.label) for finding in self.findings), default=0)
        return [
            f"{' ' if f.passed else '!'} {f.label:{width}}  {f.text}"
            + (f"  ({f.limit_text})" if f.limit_text else "")
            for f in self.findings
        ]

    def to_json(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "title": self.title,
            "passed": self.passed,
            "advice": self.advice,
            "findings": [finding.to_json() for finding in self.findings],
        }


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
