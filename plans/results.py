"""From an acquisition, live or stored, to its cube."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import krism
from krism.cube import LowRankCube
from krism.errors import InputError, KrismWarning
from krism.frames import Frame
from krism.instrument.calibration import Calibration
from krism.instrument.ledger import Ledger
from krism.optics import Optics
from krism.reconstruction import default_estimator
from plans import record

KIND = "acquisition"
CALIBRATION_STREAM = "calibration"


@dataclass(frozen=True, repr=False)
class Acquisition:
    """All that a cube derives from. `start` is the run's start document."""

    start: Mapping[str, Any]
    calibration: Calibration
    frames: Sequence[Frame]
    warnings: tuple[str, ...]

    @classmethod
    def stored_in(cls, run: Any) -> "Acquisition":
        header, calibration = record.header_of(run, KIND), calibration_of(run)
        ledger = Ledger.of(record.captures_of(run), calibration, header["method"])
        doubts = (*header["warnings"], *ledger.warnings(), *_unfinished(run))
        return cls(run.metadata["start"], calibration, ledger.frames, doubts)

    def reconstruct(self, *, reflectance: bool = False, **options: Any) -> LowRankCube:
        start, header = self.start, self.start["krism"]
        if not self.frames:
            raise InputError(f"run {start['uid'][:8]} holds no coded frame; acquire again")
        optics = self.calibration.optics()
        options = self._diffraction_option(optics, options) | options
        with warnings.catch_warnings():
            # The cube carries them, and all are raised together below.
            warnings.simplefilter("ignore", KrismWarning)
            cube = krism.reconstruct(self.frames, optics, **options)
        if reflectance:
            from krism.calibration.reflectance import to_reflectance

            cube = to_reflectance(cube, self.calibration)
        origin = {key: start[key] for key in ("uid", "time", "sample", "notes") if key in start}
        origin |= {key: header[key] for key in ("instrument", "arguments", "version")}
        origin["calibration"] = header["calibration_uid"] or "nominal"
        cube = replace(
            cube, warnings=(*self.warnings, *cube.warnings), provenance=origin | {**cube.provenance}
        )
        for warning in cube.warnings:
            warnings.warn(warning, KrismWarning, stacklevel=3)
        return cube

    def _diffraction_option(self, optics: Optics, options: Mapping[str, Any]) -> dict[str, Any]:
        header, design = self.start["krism"], self.calibration.design
        estimator = options.get("estimator") or default_estimator(header["method"], options)
        if estimator != "gaussian" or not header.get("codes_diffract"):
            return {}
        from krism.estimators.gaussian.shading import can_model

        return {"pattern_diffraction": design} if can_model(design, optics) else {}


def replay(run: Any, **options: Any) -> LowRankCube:
    """A stored run's cube, from its raw frames. It needs no hardware.

    options: those of `krism.reconstruct`, and `reflectance=True` to divide by the white reference.
    """
    return Acquisition.stored_in(run).reconstruct(**options)


def read_frames(run: Any) -> tuple[list[Frame], Optics]:
    """A stored run's frames and optics, as `krism.reconstruct` takes them."""
    acquisition = Acquisition.stored_in(run)
    return list(acquisition.frames), acquisition.calibration.optics()


def calibration_of(run: Any) -> Calibration:
    """The copy that an acquisition keeps of its calibration."""
    stored = record.attachment_of(run, CALIBRATION_STREAM)
    if stored is None:
        uid = run.metadata["start"]["uid"]
        raise InputError(f"run {uid[:8]} ended before it stored anything; acquire again")
    return Calibration.from_bytes(stored)


def require_unfinished(run: Any) -> None:
    if record.is_finished(run):
        uid = run.metadata["start"]["uid"]
        raise InputError(f"run {uid[:8]} is already whole; `krism replay` gives its cube")


def _unfinished(run: Any) -> tuple[str, ...]:
    stop = run.metadata.get("stop") or {}
    if record.is_finished(run):
        return ()
    reason = f" ({stop['reason']})" if stop.get("reason") else ""
    return (f"the run is unfinished{reason}; this is the cube so far, and `krism resume` goes on",)
