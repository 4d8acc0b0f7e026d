"""Plans that calibrate the instrument. Each step is a run of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from bluesky.preprocessors import subs_wrapper
from bluesky.utils import plan

from krism.calibration.names import CHECK, STEP_NAMES, WHITE
from krism.calibration.outcome import Outcome
from krism.calibration.response import read_certificate
from krism.calibration.steps import STEPS, Step
from krism.errors import InputError, KrismError
from krism.instrument.calibration import Calibration
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism.instrument.shots import Capture, Shots
from krism_devices.instrument import Instrument
from plans import calibration_records as records
from plans import record
from plans.calibration_records import StoredCalibration
from plans.stubs import Plan, Recorder, ask_operator, attach, instrument_run


@dataclass
class Calibrated:
    """What a plan returns: each step's outcome by its run's uid, and the calibration so far."""

    stored: StoredCalibration
    outcomes: dict[str, Outcome] = field(default_factory=dict)


class CalibrationFailed(KrismError):
    """A step did not pass. `progress` holds its outcome, and those of the steps before it."""

    def __init__(self, message: str, progress: Calibrated) -> None:
        super().__init__(message)
        self.progress = progress


@plan
def calibrate(
    instrument: Instrument,
    *,
    start: str | None = None,
    certificate: str | None = None,
    md: dict | None = None,
) -> Plan[Calibrated]:
    """Run every step of calibration in order. The result is in force once the last has passed.

    start: the step to go on from, after one that failed.
    certificate: the lamp's certificate file, if not the profile's.
    """
    first = STEP_NAMES.index(_known(start or STEP_NAMES[0], STEP_NAMES))
    basis = StoredCalibration(Calibration.nominal(instrument.design))
    if first:
        basis = _basis(instrument, STEP_NAMES[first], STEP_NAMES[:first])
    return (yield from _run_steps(instrument, STEP_NAMES[first:], basis, certificate, md))


@plan
def calibrate_step(
    instrument: Instrument, step: str, *, certificate: str | None = None, md: dict | None = None
) -> Plan[Calibrated]:
    """Run one step alone, to update the newest calibration that has the steps which it needs.

    step: sensor, polarisation, panel, alignment, rainbow, response, pinhole or resolution.
    """
    basis = _basis(instrument, step, STEPS[_known(step, tuple(STEPS))].needs)
    return (yield from _run_steps(instrument, (step,), basis, certificate, md))


@plan
def white_reference(instrument: Instrument, *, md: dict | None = None) -> Plan[Calibrated]:
    """Measure a white standard in the scene's light, so that results can be reflectance."""
    return (yield from calibrate_step(instrument, WHITE, md=md))


@plan
def check_calibration(
    instrument: Instrument, *, certificate: str | None = None, md: dict | None = None
) -> Plan[Calibrated]:
    """Test whether the calibration in force still holds, and fail if not. It is never replaced."""
    return (yield from calibrate_step(instrument, CHECK, certificate=certificate, md=md))


def _known(step: str, names: Sequence[str]) -> str:
    if step not in names:
        raise InputError(f"calibration has no step {step!r}; use one of {', '.join(names)}")
    return step


def _basis(instrument: Instrument, step: str, needs: Sequence[str]) -> StoredCalibration:
    design, catalog, reason = instrument.design, instrument.catalog, ""
    found = () if catalog is None else records.stored_calibrations(catalog, instrument.label, needs)
    for stored in found:
        conflicts = stored.calibration.conflicts(design)
        if stored.calibration.design.aux_camera.shape != design.aux_camera.shape:
            conflicts.append("aux_camera has another size")
        if not conflicts:
            return replace(stored, calibration=replace(stored.calibration, design=design))
        reason = reason or f" with these settings ({conflicts[0]})"
    if needs:
        earlier = "a whole calibration" if len(needs) == len(STEP_NAMES) else ", ".join(needs)
        raise InputError(
            f"the {step} step needs {earlier} first, and the catalog has none for "
            f"{instrument.label!r}{reason}; run `krism calibrate`"
        )
    return StoredCalibration(Calibration.nominal(design))


def _run_steps(
    instrument: Instrument,
    names: Sequence[str],
    basis: StoredCalibration,
    certificate: str | None,
    md: dict | None,
) -> Plan[Calibrated]:
    steps, design = [STEPS[name] for name in names], instrument.design
    for step in steps:
        step.check_design(design)
        if step.uses_aux and "aux_camera" not in instrument.parts:
            raise InputError(
                f"the {step.name} step needs the auxiliary camera; add it to the profile"
            )
    certificate = certificate or design.calibration.lamp_certificate
    lamp = None
    if "response" in names or (CHECK in names and certificate):
        lamp = read_certificate(design, certificate)

    # An earlier attempt, in another process, may have left any filter or target in the beam.
    instrument.placed_by_hand.update(dict.fromkeys(instrument.placed_by_hand, "unknown"))
    progress = Calibrated(basis)
    for step in steps:
        own_lamp = lamp if step.name in ("response", CHECK) else None
        yield from _run_step(instrument, step, progress, own_lamp, certificate, md)
        if not progress.stored.missing_steps:
            instrument.drive = progress.stored.calibration.drive
    # The next process takes it that the scene is in view.
    yield from ask_operator(instrument, OPEN_FILTER, SCENE_TARGET)
    return progress


def _run_step(
    instrument: Instrument,
    step: Step,
    progress: Calibrated,
    lamp: np.ndarray | None,
    certificate: str | None,
    md: dict | None,
) -> Plan[None]:
    basis = progress.stored.calibration
    metadata = {"plan_name": f"calibrate_{step.name}"} | record.start_metadata(
        records.KIND,
        instrument.label,
        step=step.name,
        calibration_uid=progress.stored.uid,
        history=dict(progress.stored.history),
        certificate=None if lamp is None else str(certificate),
        lamp=None if lamp is None else lamp.tolist(),
    )
    starts: list[dict[str, Any]] = []

    def body() -> Plan[Outcome]:
        captures = yield from Recorder(instrument).run(_keeping(step.measure(basis)))
        outcome = progress.outcomes[starts[0]["uid"]] = step.fit(captures, basis, lamp)
        yield from attach(records.OUTCOME_STREAM, records.outcome_bytes(basis, outcome))
        if not outcome.passed:
            raise CalibrationFailed(_failure(outcome), progress)
        return outcome

    run = instrument_run(instrument, body(), drive=step.drive(basis), metadata=metadata, md=md)
    start, outcome = yield from subs_wrapper(run, {"start": lambda _, start: starts.append(start)})
    if step.name != CHECK:
        progress.stored = StoredCalibration.found_by(start, outcome.calibration)


def _keeping(procedure: Shots[None]) -> Shots[list[Capture]]:
    captures: list[Capture] = []
    try:
        shot = next(procedure)
        while True:
            captures.append((yield shot))
            shot = procedure.send(captures[-1])
    except StopIteration:
        return captures


def _failure(outcome: Outcome) -> str:
    if outcome.step == CHECK:
        return f"the calibration did not pass its check: {outcome.advice}"
    again = "--white" if outcome.step == WHITE else f"--from {outcome.step}"
    return f"the {outcome.step} step failed: {outcome.advice}; then run `krism calibrate {again}`"
