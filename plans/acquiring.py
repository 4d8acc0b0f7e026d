"""The run behind every plan that acquires a cube."""

import json
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from bluesky.preprocessors import subs_wrapper
from bluesky.protocols import Readable

from krism import methods
from krism.errors import InputError, KrismError, KrismWarning
from krism.instrument.design import OPEN_FILTER
from krism.instrument.exposure import confirm_scene, shots_for
from krism.instrument.shots import Shot, Shots
from krism.model.frames import Frame
from krism_devices.instrument import Instrument
from plans.documents import StoredEvent
from plans.in_force import ActiveCalibration
from plans.pace import floor_seconds
from plans.records import record, results
from plans.shutter_limit import LimitedRecorder
from plans.stubs import Plan, Recorder, attach, instrument_run

WARNINGS_STREAM = "warnings"


@dataclass(frozen=True)
class Acquired:
    """What a plan that acquires returns.

    Attributes:
        uid: The run's uid.
        acquisition: The frames and their calibration. Its `reconstruct()` gives the cube.
        coded_frames: How many frames the method took, with any retakes.
        floor_seconds: The time that the hardware forced: exposures, readouts and settling.
        seconds: The time that the run took.
        open_seconds: The time for which the shutter was open, if the run had a limit on that.
    """

    uid: str
    acquisition: results.Acquisition
    coded_frames: int
    floor_seconds: float
    seconds: float
    open_seconds: float | None = None


@dataclass(frozen=True)
class Exposure:
    """The user's choices about the light. A run records them, and resuming it keeps them."""

    exposure_s: float | None = None
    max_open_s: float | None = None
    filter: str = OPEN_FILTER


def filter_in_beam(instrument: Instrument) -> str | None:
    """The name of the motorised wheel's slot, or None if there is no such wheel or slot."""
    wheel = instrument.parts.get("filter_wheel")
    if wheel is None:
        return None
    with instrument.naming_failures():
        instrument.await_connection(wheel.readback)
        return dict(enumerate(wheel.slots, start=1)).get(wheel.position)


def run_acquisition(
    instrument: Instrument,
    method: Any,
    arguments: Mapping[str, Any],
    active: ActiveCalibration,
    exposure: Exposure,
    *,
    detectors: Sequence[Any],
    md: Mapping[str, Any],
    earlier: Sequence[StoredEvent] = (),
    details: Mapping[str, Any] | None = None,
    on_frames: Callable[[results.Acquisition], object] | None = None,
) -> Plan[Acquired]:
    """Run a method on the instrument, in a run of its own.

    Args:
        instrument: The instrument.
        method: The method, or its name.
        arguments: The method's arguments.
        active: The calibration.
        exposure: The user's choices about the light.
        detectors: More devices to read with each coded frame.
        md: The user's metadata.
        earlier: The shots of an unfinished run, which are stored again and not retaken.
        details: More entries for the run's record.
        on_frames: Is given the acquisition before the closing check, which may yet add warnings.
    """
    if exposure.max_open_s is not None and "shutter" not in instrument.parts:
        raise InputError("max_open_s needs a shutter, and this profile has none")
    detectors = _checked_detectors(instrument, detectors)
    calibration, name = active.calibration, methods.method_name(method)
    requests = methods.start(method, calibration.optics(), **arguments)
    recorder = Recorder(instrument, detectors)
    if exposure.max_open_s:
        recorder = LimitedRecorder(instrument, detectors, exposure.max_open_s)
        requests = recorder.limited(requests)
    for warning in active.warnings:
        warnings.warn(warning, KrismWarning, stacklevel=2)
    doubts: list[str] = []
    starts: list[dict[str, Any]] = []

    def acquisition_of(frames: list[Frame]) -> results.Acquisition:
        return results.Acquisition(starts[0], calibration, frames, (*active.warnings, *doubts))

    procedure = shots_for(
        requests,
        calibration,
        method=name,
        warn=doubts.append,
        on_frames=on_frames and (lambda frames: on_frames(acquisition_of(frames))),
        open_overhead_s=calibration.design.camera.readout_s,
        stored_darks="shutter" not in instrument.parts,
        **asdict(exposure),
    )
    metadata = {"plan_name": name} | record.start_metadata(
        results.KIND,
        instrument.label,
        method=name,
        arguments=dict(arguments),
        exposure=asdict(exposure),
        calibration_uid=active.uid,
        codes_diffract=instrument.allow_for_diffraction,
        warnings=list(active.warnings),
        labels=list(md),
        **details or {},
    )
    if detectors:
        metadata["detectors"] = [detector.name for detector in detectors]
    stored_calibration = calibration.to_bytes()
    # No light is needed to ask for the first shot, and it may refuse before anything moves.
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

    run = instrument_run(
        instrument,
        body(),
        drive=calibration.drive,
        metadata=metadata,
        md=md,
        detectors=detectors,
        leave_filter=filter_in_beam(instrument) or OPEN_FILTER,
    )
    noting_start = {"start": lambda _, start: starts.append(start)}
    start, (initial_mode, frames, ended_at) = yield from subs_wrapper(run, noting_start)
    return Acquired(
        start["uid"],
        acquisition_of(frames),
        coded_frames=sum(shot["stream"].endswith("primary") for shot in recorder.log),
        floor_seconds=floor_seconds(recorder.log, calibration, initial_mode),
        seconds=ended_at - start["time"],
        open_seconds=getattr(recorder, "open_s", None),
    )


def _checked_detectors(instrument: Instrument, detectors: Any) -> list[Any]:
    if not isinstance(detectors, list | tuple):
        raise InputError(f"detectors must be a list of devices, not a {type(detectors).__name__}")
    for detector in detectors:
        if not isinstance(detector, Readable):
            raise InputError(f"the detector {detector!r} cannot be read; give a device or a signal")
        if getattr(detector, "root", None) is instrument:
            raise InputError(
                f"{detector.name} is part of the instrument, whose state every frame records; "
                "leave it out of detectors"
            )
    return list(dict.fromkeys(detectors))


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
