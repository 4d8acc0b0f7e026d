"""Plans that acquire a cube: any method, each pattern computed from the frames before it."""

import json
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bluesky.utils import plan

from krism import methods
from krism.errors import InputError, KrismError, KrismWarning
from krism.frames import Frame
from krism.instrument.exposure import confirm_scene, resumable_count, shots_for
from krism.instrument.ledger import PRIMARY, RECHECK
from krism.instrument.shots import Shot, Shots
from krism_devices.instrument import Instrument
from plans import record, results
from plans.documents import StoredEvent
from plans.in_force import (
    ActiveCalibration,
    calibration_in_force,
    require_same_settings,
    require_white_reference,
)
from plans.pace import floor_seconds
from plans.stubs import Plan, Recorder, attach, instrument_run

WARNINGS_STREAM = "warnings"
METHODS_WITH_OFFSET = ("lanczos", "block")
# From the table in docs/estimator.md.
DIFFRACTION_OFFSET = 0.1


@dataclass(frozen=True)
class Acquired:
    """What an acquisition's plan returns. `coded_frames` counts retakes too."""

    uid: str
    acquisition: results.Acquisition
    coded_frames: int
    floor_seconds: float
    seconds: float


@plan
def lanczos(
    instrument: Instrument,
    *,
    steps: int | None = None,
    nominal: bool = False,
    md: dict | None = None,
    **arguments: Any,
) -> Plan[Acquired]:
    """Compute the scene's top singular vectors optically, in 22 frames by default.

    It takes what `acquire` takes, and `offset`, the least level of a signed pattern. `steps=6` is
    exactly the paper's 6 + 6 products.
    """
    return (
        yield from acquire(
            instrument, method="lanczos", steps=steps, nominal=nominal, md=md, **arguments
        )
    )


@plan
def acquire(
    instrument: Instrument,
    *,
    method: Any = methods.DEFAULT_METHOD,
    steps: int | None = None,
    max_frames: int | None = None,
    time_budget_s: float | None = None,
    seed: int = 0,
    nominal: bool = False,
    sample: str = "",
    notes: str = "",
    md: dict | None = None,
    **arguments: Any,
) -> Plan[Acquired]:
    """Run a method on the instrument, with darks and automatic exposure, and store every frame.

    method, steps, max_frames, time_budget_s, seed, arguments: as `krism.acquire` takes them.
    nominal: trust the profile's design values, in place of the catalog's newest calibration.
    sample, notes, md: stored in the start document.
    """
    given = {"steps": steps, "max_frames": max_frames, "time_budget_s": time_budget_s, "seed": seed}
    given = {name: value for name, value in given.items() if value is not None} | arguments
    if instrument.allow_for_diffraction and method in METHODS_WITH_OFFSET:
        given.setdefault("offset", DIFFRACTION_OFFSET)
    in_force = calibration_in_force(instrument, nominal)
    # An empty one would hide what `RE.md` holds.
    labels = {key: text for key, text in (("sample", sample), ("notes", notes)) if text}
    labels |= md or {}
    return (yield from _acquisition(instrument, method, given, in_force, labels))


@plan
def resume(
    instrument: Instrument, run: Any, *, method: Any = None, md: dict | None = None
) -> Plan[Acquired]:
    """Finish an unfinished acquisition, in a new run that holds its frames too.

    It first repeats one frame, and refuses if the scene has changed. `method` is needed only for a
    function of the user's that cannot be imported by the name that the run recorded.
    """
    header, start = record.header_of(run, results.KIND), run.metadata["start"]
    results.require_unfinished(run)
    stored = [shot for shot in record.stored_shots(run) if not shot.stream.endswith(RECHECK)]
    if len(stored) < header.get("carried", 0) and instrument.catalog is not None:
        # This one ended before it had copied the run that it resumed.
        earlier = instrument.catalog[header["resumes"]]
        return (yield from resume(instrument, earlier, method=method, md=md))
    if header["instrument"] != instrument.label:
        raise InputError(
            f"the run was taken on {header['instrument']!r}, not {instrument.label!r}; "
            "resume it with that profile"
        )
    calibration = results.calibration_of(run)
    require_same_settings(calibration, instrument, "restore the profile, or acquire afresh")
    stored = stored[: resumable_count(map(record.capture_of, stored), calibration)]
    in_force = ActiveCalibration(calibration, header["calibration_uid"], tuple(header["warnings"]))
    arguments = {key: value for key, value in header["arguments"].items() if key != "time_budget_s"}
    labels = {key: start[key] for key in header["labels"]} | (md or {})
    return (
        yield from _acquisition(
            instrument,
            method or header["method"],
            arguments,
            in_force,
            labels,
            earlier=stored,
            resumes=start["uid"],
            carried=len(stored),
        )
    )


def check_reconstruction(
    instrument: Instrument, method: Any, nominal: bool, options: Mapping[str, Any]
) -> None:
    """Refuse, before the run, options with which its reconstruction would fail."""
    options = dict(options)
    if options.pop("reflectance", False):
        require_white_reference(calibration_in_force(instrument, nominal).calibration)
    if options:
        from krism.preflight import check_options

        check_options(methods.method_name(method), **options)


def _acquisition(
    instrument: Instrument,
    method: Any,
    arguments: Mapping[str, Any],
    in_force: ActiveCalibration,
    labels: Mapping[str, Any],
    earlier: Sequence[StoredEvent] = (),
    **details: Any,
) -> Plan[Acquired]:
    calibration, name = in_force.calibration, methods.method_name(method)
    requests = methods.start(method, calibration.optics(), **arguments)
    for warning in in_force.warnings:
        warnings.warn(warning, KrismWarning, stacklevel=2)
    doubts: list[str] = []
    procedure = shots_for(requests, calibration, method=name, warn=doubts.append)
    recorder = Recorder(instrument)
    metadata = {"plan_name": name} | record.start_metadata(
        results.KIND,
        instrument.label,
        method=name,
        arguments=dict(arguments),
        calibration_uid=in_force.uid,
        codes_diffract=instrument.allow_for_diffraction,
        warnings=list(in_force.warnings),
        labels=list(labels),
        **details,
    )
    stored_calibration = calibration.to_bytes()
    # No light is needed to ask for the first shot, and it tells which path to start on.
    first = next(procedure)

    def body() -> Plan[tuple[str, list[Frame], float]]:
        with instrument.naming_failures():
            initial_mode = instrument.mode.get()
        yield from attach(results.CALIBRATION_STREAM, stored_calibration)
        if earlier:
            yield from recorder.run(confirm_scene(map(record.capture_of, earlier), calibration))
        frames = yield from _continue(procedure, first, earlier, recorder)
        if doubts:
            yield from attach(WARNINGS_STREAM, json.dumps(doubts).encode())
        return initial_mode, frames, time.time()

    start, (initial_mode, frames, ended_at) = yield from instrument_run(
        instrument, body(), drive=calibration.drive, metadata=metadata, md=labels
    )
    return Acquired(
        start["uid"],
        results.Acquisition(start, calibration, frames, (*in_force.warnings, *doubts)),
        coded_frames=sum(shot["stream"].endswith(PRIMARY) for shot in recorder.log),
        floor_seconds=floor_seconds(recorder.log, calibration, initial_mode),
        seconds=ended_at - start["time"],
    )


def _continue(
    procedure: Shots[list[Frame]],
    shot: Shot,
    earlier: Sequence[StoredEvent],
    recorder: Recorder,
) -> Plan[list[Frame]]:
    """Answer the procedure from the stored shots while they last, and then from the camera."""
    try:
        for stored in earlier:
            capture = yield from recorder.carry(stored)
            if not _same_request(capture.shot, shot):
                raise KrismError(
                    "the method no longer asks for the patterns that the run holds; resume it with "
                    "the release that took it, or acquire afresh"
                )
            shot = procedure.send(capture)
    except StopIteration as finished:
        return finished.value
    return (yield from recorder.run(procedure, shot))


def _same_request(stored: Shot, asked: Shot) -> bool:
    if (stored.stream, stored.path) != (asked.stream, asked.path):
        return False
    # Another machine's arithmetic may round a few levels the other way.
    return np.abs(stored.levels.astype(np.int16) - asked.levels).mean() < 0.5
