"""Stored steps of calibration: finding the one in force, and fitting one again.

A step's run holds its frames, and a zip archive of the calibration that it started from, its
report, its picture and, if it passed, the calibration that it found. A step that failed ends its
run as failed.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from krism.calibration.names import CHECK, FITTED_STEPS, STEP_NAMES, VERIFICATION
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from plans.documents import DamageError, runs_of
from plans.records import record

if TYPE_CHECKING:
    from krism.calibration.outcome import Outcome
    from krism.report import Step

KIND = "calibration"
OUTCOME_STREAM = "outcome"
_BASIS, _REPORT, _PICTURE, _FOUND = "basis.npz", "report.json", "picture.png", "found.npz"


@dataclass(frozen=True)
class StoredCalibration:
    """A calibration, and the runs that it came from.

    Attributes:
        calibration: What was found.
        uid: The run of its latest step, or None for the design values.
        history: The `uid` and `time` of each step under it, by the step's name.
        unverified: Whether it has yet to pass the closing test before it comes into force.
    """

    calibration: Calibration
    uid: str | None = None
    history: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    unverified: bool = False

    @classmethod
    def found_by(cls, start: Mapping[str, Any], calibration: Calibration) -> "StoredCalibration":
        """The result of the run with this start document."""
        header = start["krism"]
        own = {"uid": start["uid"], "time": start["time"]}
        history = {**header["history"], header["step"]: own}
        return cls(calibration, start["uid"], history, _unverified(header))

    @property
    def time(self) -> float:
        """When its oldest step was measured, in seconds since 1970."""
        return min(self.history[step]["time"] for step in self.calibration.steps)

    @property
    def missing_steps(self) -> list[str]:
        """The steps that must still pass before it is in force."""
        missing = [step for step in FITTED_STEPS if step not in self.calibration.steps]
        return missing + [VERIFICATION] * self.unverified

    @property
    def warnings(self) -> tuple[str, ...]:
        """What its steps warned of, or were accepted past. Every cube made with it says so."""
        return tuple(text for _, text in self.calibration.warnings)


def outcome_bytes(basis: Calibration, outcome: "Outcome", picture: bytes | None = None) -> bytes:
    """What a run stores beside its frames. It is one archive, as each stream is slow to create."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_BASIS, basis.to_bytes())
        archive.writestr(_REPORT, json.dumps(outcome.to_json()))
        if picture:
            archive.writestr(_PICTURE, picture)
        if outcome.passed and outcome.step != CHECK:
            archive.writestr(_FOUND, outcome.calibration.to_bytes())
    return buffer.getvalue()


def newest_calibration(catalog: Any, instrument: str) -> StoredCalibration | None:
    """The calibration in force: the instrument's newest in which every step has passed.

    Args:
        catalog: Where the runs are stored.
        instrument: The instrument's label.

    Returns:
        The calibration, or None if there is none.

    Raises:
        DamageError: Its run is damaged. An older calibration never takes its place unasked.
    """
    return next(stored_calibrations(catalog, instrument, FITTED_STEPS), None)


def stored_calibrations(
    catalog: Any, instrument: str, steps: Collection[str], unverified: bool = False
) -> Iterator[StoredCalibration]:
    """An instrument's calibrations, newest first.

    Args:
        catalog: Where the runs are stored.
        instrument: The instrument's label.
        steps: The steps that each must rest on.
        unverified: Also give those that have yet to pass the closing test.
    """
    for run in runs_of(catalog, kind=KIND, instrument=instrument):
        start = run.metadata["start"]
        header = start["krism"]
        if header["step"] == CHECK or (_unverified(header) and not unverified):
            continue
        if record.is_finished(run) and {*steps} <= {header["step"], *header["history"]}:
            record.header_of(run, KIND)
            members = _members(run)
            if _FOUND not in members:
                raise _damaged(run)
            found = Calibration.from_bytes(members[_FOUND])
            if {*steps} & {*STEP_NAMES} <= {*found.steps}:
                yield StoredCalibration.found_by(start, found)


def refit(
    run: Any,
    *,
    certificate: str | None = None,
    accept: bool | None = None,
    basis: Calibration | None = None,
) -> "Outcome":
    """Fit a stored step of calibration again, with no instrument. Nothing is stored.

    Args:
        run: The step's run.
        certificate: A lamp certificate to use in place of the one that the run holds.
        accept: Whether to pass the step past its limits. By default, as when it ran.
        basis: The calibration to start from, in place of the one that the step had.

    Returns:
        The step's verdict, findings and calibration.
    """
    from krism.calibration.certificate import Lamp
    from krism.calibration.steps import STEPS

    header, members = record.header_of(run, KIND), _members(run)
    if _BASIS not in members:
        raise InputError("the step was cut short, and cannot be fitted; run it again")
    basis = basis or Calibration.from_bytes(members[_BASIS])
    lamp = Lamp.from_header(header) if certificate is None else Lamp.read(basis.design, certificate)
    accept = header.get("accept", False) if accept is None else accept
    captures, standard = list(record.captures_of(run)), np.array(header.get("standard", 1.0))
    return STEPS[header["step"]].fit(captures, basis, lamp, accept, standard)


def stored_report(run: Any) -> dict[str, Any] | None:
    """What the step reported when it ran, as `Outcome.to_json` gave it."""
    stored = _members(run).get(_REPORT)
    return None if stored is None else json.loads(stored)


def report_step(report: Mapping[str, Any], picture: bytes | None) -> "Step":
    """A step's part of the calibration's page, from `Outcome.to_json` and its PNG picture."""
    from krism.report import Step

    rows = [(one["label"], one["text"], one["limit"]) for one in report["findings"]]
    remarks = [report["advice"], *report.get("warnings", ()), *report.get("notices", ())]
    advice = " ".join(f"{text[0].upper()}{text[1:]}." for text in remarks if text)
    return Step(report["title"], report["passed"], rows, advice, picture)


def report_steps(run: Any, catalog: Any = None) -> "list[Step]":
    """The content of a step's page, as it was stored.

    Args:
        run: The step's run.
        catalog: If given, the steps under this one come first.

    Returns:
        A part of the page for each step.
    """
    header = record.header_of(run, KIND)
    earlier = [header["history"].get(step) for step in STEP_NAMES if step != header["step"]]
    uids = [entry["uid"] for entry in earlier if entry and catalog is not None]
    return [_page_of(one) for one in (*(catalog[uid] for uid in uids if uid in catalog), run)]


def _page_of(run: Any) -> "Step":
    members = _members(run)
    picture = members.get(_PICTURE)
    if picture is None:
        # Format 1 stored no picture.
        from krism.calibration.pictures import picture_bytes

        picture = picture_bytes(refit(run))
    return report_step(json.loads(members[_REPORT]), picture)


def _unverified(header: Mapping[str, Any]) -> bool:
    return bool(header.get("unverified")) and header["step"] != VERIFICATION


def _members(run: Any) -> dict[str, bytes]:
    stored = record.attachment_of(run, OUTCOME_STREAM)
    if stored is None:
        return {}
    try:
        with zipfile.ZipFile(io.BytesIO(stored)) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError):
        raise _damaged(run) from None


def _damaged(run: Any) -> DamageError:
    start = run.metadata["start"]
    fault = f"the result of the calibration's {start['krism']['step']} step cannot be read"
    return DamageError(start["uid"], [fault], "restore it from a copy, or run `krism calibrate`")
