"""Stored steps of calibration: finding the one in force, and fitting one again.

A step's run holds its frames, and a zip archive of the calibration that it started from, its report
and, if it passed, the calibration that it found. A step that failed ends its run as failed.
"""

import io
import json
import zipfile
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from krism.calibration.names import CHECK, STEP_NAMES
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from plans import record

if TYPE_CHECKING:
    from krism.calibration.outcome import Outcome
    from krism.report import Step

KIND = "calibration"
OUTCOME_STREAM = "outcome"
_BASIS, _REPORT, _FOUND = "basis.npz", "report.json", "found.npz"


@dataclass(frozen=True)
class StoredCalibration:
    """A calibration, the run that found it, and the `uid` and `time` of each step under it."""

    calibration: Calibration
    uid: str | None = None
    history: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def found_by(cls, start: Mapping[str, Any], calibration: Calibration) -> "StoredCalibration":
        header = start["krism"]
        own = {header["step"]: {"uid": start["uid"], "time": start["time"]}}
        return cls(calibration, start["uid"], {**header["history"], **own})

    @property
    def time(self) -> float:
        """A calibration is as old as its oldest step."""
        return min(self.history[step]["time"] for step in self.calibration.steps)

    @property
    def missing_steps(self) -> list[str]:
        return [step for step in STEP_NAMES if step not in self.calibration.steps]


def outcome_bytes(basis: Calibration, outcome: "Outcome") -> bytes:
    """What a run stores beside its frames. It is one archive, as each stream is slow to create."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(_BASIS, basis.to_bytes())
        archive.writestr(_REPORT, json.dumps(outcome.to_json()))
        if outcome.passed and outcome.step != CHECK:
            archive.writestr(_FOUND, outcome.calibration.to_bytes())
    return buffer.getvalue()


def _member(run: Any, name: str) -> bytes | None:
    stored = record.attachment_of(run, OUTCOME_STREAM)
    if stored is None:
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(stored)) as archive:
            return archive.read(name) if name in archive.namelist() else None
    except zipfile.BadZipFile:
        uid = run.metadata["start"]["uid"]
        raise InputError(f"calibration run {uid[:8]} is damaged; run `krism calibrate`") from None


def newest_calibration(catalog: Any, instrument: str) -> StoredCalibration | None:
    """The newest calibration of this instrument in which every step has passed."""
    return next(stored_calibrations(catalog, instrument, STEP_NAMES), None)


def stored_calibrations(
    catalog: Any, instrument: str, steps: Collection[str]
) -> Iterator[StoredCalibration]:
    """Those that rest on at least these steps, newest first."""
    from tiled.queries import Key

    runs = catalog.search(Key("start.krism.kind") == KIND)
    runs = runs.search(Key("start.krism.instrument") == instrument)
    for run in runs.sort(("start.time", -1)).values():
        header = run.metadata["start"]["krism"]
        if record.is_finished(run) and {*steps} <= {header["step"], *header["history"]}:
            record.header_of(run, KIND)
            stored = _member(run, _FOUND)
            found = None if stored is None else Calibration.from_bytes(stored)
            if found is not None and {*steps} <= {*found.steps}:
                yield StoredCalibration.found_by(run.metadata["start"], found)


def refit(run: Any, *, certificate: str | None = None) -> "Outcome":
    """Fit a stored step of calibration again, with no instrument. Nothing is stored.

    certificate: the file of a lamp certificate to use in place of the one that the run holds.
    """
    from krism.calibration.response import read_certificate
    from krism.calibration.steps import STEPS

    header = record.header_of(run, KIND)
    stored = _member(run, _BASIS)
    if stored is None:
        raise InputError("the step was cut short, and cannot be fitted; run it again")
    basis = Calibration.from_bytes(stored)
    lamp = None if header["lamp"] is None else np.array(header["lamp"])
    if certificate is not None:
        lamp = read_certificate(basis.design, certificate)
    return STEPS[header["step"]].fit(list(record.captures_of(run)), basis, lamp)


def stored_report(run: Any) -> dict[str, Any] | None:
    """What the step reported when it ran, as `Outcome.to_json` gave it."""
    stored = _member(run, _REPORT)
    return None if stored is None else json.loads(stored)


def report_steps(run: Any, catalog: Any = None) -> "list[Step]":
    """The content of a step's page. Given the catalog, the steps under it come first.

    The figures are those that were stored. The pictures are drawn from the frames.
    """
    from krism.calibration.pictures import report_step

    header = record.header_of(run, KIND)
    earlier = [header["history"].get(step) for step in STEP_NAMES if step != header["step"]]
    uids = [entry["uid"] for entry in earlier if entry and catalog is not None]
    runs = [*(catalog[uid] for uid in uids if uid in catalog), run]
    return [report_step(refit(one), stored_report(one)) for one in runs]
