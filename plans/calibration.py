"""Plans that calibrate the instrument. Each step is a run of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from bluesky.preprocessors import subs_wrapper
from bluesky.utils import plan

from krism.calibration.certificate import Lamp
from krism.calibration.names import CHECK, FITTED_STEPS, STEP_NAMES, WHITE
from krism.calibration.outcome import Outcome, StepFailed
from krism.calibration.polarisation import polarizer_meter
from krism.calibration.steps import STEPS, Step
from krism.cube.reflectance import standard_reflectance
from krism.errors import InputError, KrismError
from krism.instrument.calibration import Calibration
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism_devices.instrument import Instrument
from plans import calibration_records as records
from plans.calibration_records import StoredCalibration
from plans.records import record
from plans.stubs import (
    Plan,
    Recorder,
    adjust_by_hand,
    ask_operator,
    attach,
    instrument_run,
    take_unstored,
)


@dataclass(repr=False)
class Calibrated:
    """What a calibration plan returns.

    Attributes:
        stored: The calibration so far, and the steps that it still lacks.
        outcomes: Each step's verdict and findings, by its run's uid.
        pictures: Each step's picture as a PNG file, by its run's uid.
    """

    stored: StoredCalibration
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    pictures: dict[str, bytes | None] = field(default_factory=dict)

    def __repr__(self) -> str:
        missing, warnings = self.stored.missing_steps, len(self.stored.warnings)
        state = f"lacks {', '.join(missing)}" if missing else "in force"
        return f"<Calibration {str(self.stored.uid)[:8]}: {state}; warnings: {warnings}>"


class CalibrationFailed(KrismError):
    """A step did not pass. `progress` holds its outcome, and those of the steps before it."""

    def __init__(self, message: str, progress: Calibrated) -> None:
        super().__init__(message)
        self.progress = progress


@dataclass(frozen=True)
class _Options:
    certificate: str | None
    accept: bool
    quiet: bool
    verbose: bool
    md: dict | None
    standard: list[float] | float = 1.0


@plan
def calibrate(
    instrument: Instrument,
    *,
    start: str | None = None,
    certificate: str | None = None,
    accept: bool = False,
    quiet: bool = False,
    verbose: bool = False,
    md: dict | None = None,
) -> Plan[Calibrated]:
    """Run every step of calibration in order. The result is in force once the last has passed.

    Args:
        instrument: The instrument.
        start: The step to go on from, after one that failed.
        certificate: The lamp's certificate, if not the profile's. Its unit and column may follow
            the file's name, as in ``lamp.csv::unit=photons::column=3``.
        accept: Go on past any limit where there is a fit at all. Every cube then says so.
        quiet: Print nothing.
        verbose: Print every figure, and not only the verdict and what needs attention.
        md: Metadata for each step's run.

    Returns:
        The calibration, and each step's outcome.

    Raises:
        CalibrationFailed: A step was refused. The last whole calibration stays in force.
    """
    first = STEP_NAMES.index(_known(start or STEP_NAMES[0], STEP_NAMES))
    basis = StoredCalibration(Calibration.nominal(instrument.design))
    if first:
        basis = _basis(instrument, STEP_NAMES[first], STEP_NAMES[:first])
    options = _Options(certificate, accept, quiet, verbose, md)
    basis = replace(basis, unverified=True)
    return (yield from _run_steps(instrument, STEP_NAMES[first:], basis, options))


@plan
def calibrate_step(
    instrument: Instrument,
    step: str,
    *,
    certificate: str | None = None,
    accept: bool = False,
    quiet: bool = False,
    verbose: bool = False,
    md: dict | None = None,
) -> Plan[Calibrated]:
    """Run one step alone, to update the newest calibration that has the steps which it needs.

    Args:
        instrument: The instrument.
        step: sensor, polarisation, panel, alignment, rainbow, response, pinhole, resolution or
            verification.
        certificate: The lamp's certificate, if not the profile's.
        accept: Go on past any limit where there is a fit at all. Every cube then says so.
        quiet: Print nothing.
        verbose: Print every figure, and not only the verdict and what needs attention.
        md: Metadata for the step's run.

    Returns:
        The calibration, and the step's outcome.
    """
    if accept and step == CHECK:
        raise InputError("a check puts nothing in force, so it has nothing to accept")
    basis = _basis(instrument, _known(step, tuple(STEPS)))
    options = _Options(certificate, accept, quiet, verbose, md)
    return (yield from _run_steps(instrument, (step,), basis, options))


@plan
def white_reference(
    instrument: Instrument,
    *,
    standard: float | str | list[float] = 1.0,
    accept: bool = False,
    quiet: bool = False,
    verbose: bool = False,
    md: dict | None = None,
) -> Plan[Calibrated]:
    """Measure a white standard in the scene's light, so that results can be reflectance.

    Args:
        instrument: The instrument.
        standard: Its reflectance: a share such as 0.5, one for each band, or a certificate's file.
        accept: Keep the reference past any limit. Every cube then says so.
        quiet: Print nothing.
        verbose: Print every figure, and not only the verdict and what needs attention.
        md: Metadata for the run.

    Returns:
        The calibration in force, with the reference added.
    """
    shares = standard_reflectance(standard, instrument.design.optics.wavelengths_nm).tolist()
    options = _Options(None, accept, quiet, verbose, md, shares)
    return (yield from _run_steps(instrument, (WHITE,), _basis(instrument, WHITE), options))


@plan
def check_calibration(
    instrument: Instrument,
    *,
    certificate: str | None = None,
    quiet: bool = False,
    verbose: bool = False,
    md: dict | None = None,
) -> Plan[Calibrated]:
    """Test whether the calibration in force still holds, and fail if not. It is never replaced.

    Args:
        instrument: The instrument.
        certificate: The lamp's certificate, if not the profile's.
        quiet: Print nothing.
        verbose: Print every figure, and not only the verdict and what needs attention.
        md: Metadata for the run.

    Returns:
        The calibration in force, and the check's outcome.
    """
    options = _Options(certificate, False, quiet, verbose, md)
    return (yield from _run_steps(instrument, (CHECK,), _basis(instrument, CHECK), options))


def _known(step: str, names: Sequence[str]) -> str:
    if step not in names:
        raise InputError(f"calibration has no step {step!r}; use one of {', '.join(names)}")
    return step


def _basis(instrument: Instrument, step: str, needs: Sequence[str] = ()) -> StoredCalibration:
    needs = needs or STEPS[step].needs
    design, catalog, reason = instrument.design, instrument.catalog, ""
    found = records.stored_calibrations(catalog, instrument.label, needs, step in STEP_NAMES)
    for stored in () if catalog is None else found:
        conflicts = stored.calibration.conflicts(design)
        if stored.calibration.design.aux_camera.shape != design.aux_camera.shape:
            conflicts.append("aux_camera has another size")
        if not conflicts:
            return replace(stored, calibration=replace(stored.calibration, design=design))
        reason = reason or f" with these settings ({conflicts[0]})"
    if needs:
        earlier = "a whole calibration" if len(needs) == len(FITTED_STEPS) else ", ".join(needs)
        raise InputError(
            f"the {step} step needs {earlier} first, and the catalog has none for "
            f"{instrument.label!r}{reason}; run `krism calibrate`"
        )
    return StoredCalibration(Calibration.nominal(design), unverified=True)


def _run_steps(
    instrument: Instrument, names: Sequence[str], basis: StoredCalibration, options: _Options
) -> Plan[Calibrated]:
    steps, design = [STEPS[name] for name in names], instrument.design
    for step in steps:
        step.check_design(design)
        if step.uses_aux and "aux_camera" not in instrument.parts:
            raise InputError(
                f"the {step.name} step needs the auxiliary camera; add it to the profile"
            )
    certificate = options.certificate or design.calibration.lamp_certificate
    options, lamp = replace(options, certificate=certificate), None
    if "response" in names or (CHECK in names and certificate):
        lamp = Lamp.read(design, certificate)
        if not options.quiet:
            print(f"Certificate {certificate}: {lamp.description}", *lamp.warnings, sep="\n")

    # An earlier attempt, in another process, may have left any filter or target in the beam.
    for part in ("filter_wheel", "target_holder"):
        instrument.placed_by_hand[part] = "unknown"
    progress = Calibrated(basis)
    for step in steps:
        own_lamp = lamp if step.name in ("response", CHECK) else None
        yield from _run_step(instrument, step, progress, own_lamp, options)
        if not progress.stored.missing_steps:
            instrument.drive = progress.stored.calibration.drive
    # The next process takes it that the scene is in view.
    yield from ask_operator(instrument, OPEN_FILTER, SCENE_TARGET)
    return progress


def _run_step(
    instrument: Instrument, step: Step, progress: Calibrated, lamp: Lamp | None, options: _Options
) -> Plan[None]:
    from krism.calibration.pictures import picture_bytes

    basis = progress.stored.calibration
    metadata = {"plan_name": f"calibrate_{step.name}"} | record.start_metadata(
        records.KIND,
        instrument.label,
        step=step.name,
        calibration_uid=progress.stored.uid,
        history=dict(progress.stored.history),
        unverified=progress.stored.unverified,
        accept=bool(options.accept),
        standard=options.standard,
        certificate=None if lamp is None else str(options.certificate),
        **({"lamp": None} if lamp is None else lamp.to_header()),
    )
    starts: list[dict[str, Any]] = []

    def body() -> Plan[Outcome]:
        absent = {"shutter", "polarizer", "aux_camera"} - instrument.parts.keys()
        if step.name == "polarisation" and "polarizer" in absent:
            yield from _have_polarizer_set(instrument, basis)
        captures = yield from Recorder(instrument).run(step.measure(basis, absent))
        uid = starts[0]["uid"]
        outcome = step.fit(captures, basis, lamp, options.accept, np.array(options.standard))
        progress.outcomes[uid], progress.pictures[uid] = outcome, picture_bytes(outcome)
        stored = records.outcome_bytes(basis, outcome, progress.pictures[uid])
        yield from attach(records.OUTCOME_STREAM, stored)
        if not options.quiet:
            rows = outcome.table(whole=options.verbose)
            print(f"{outcome.summary()}  run {uid[:8]}", *rows, sep="\n", flush=True)
        if not outcome.passed:
            raise CalibrationFailed(_failure(outcome), progress)
        return outcome

    drive = step.drive(basis)
    run = instrument_run(instrument, body(), drive=drive, metadata=metadata, md=options.md)
    start, outcome = yield from subs_wrapper(run, {"start": lambda _, start: starts.append(start)})
    if step.name != CHECK:
        progress.stored = StoredCalibration.found_by(start, outcome.calibration)


def _have_polarizer_set(instrument: Instrument, basis: Calibration) -> Plan[None]:
    # These frames only find an exposure, and may be taken any number of times.
    metering = polarizer_meter(basis)
    try:
        shot = next(metering)
        while True:
            yield from ask_operator(instrument, shot.filter, shot.target)
            shot = metering.send((yield from take_unstored(instrument, shot)))
    except StopIteration as finished:
        shot, read = finished.value
    except StepFailed:
        # The step's own first frame fails in the same way, and its run then says why.
        return
    prompt = (
        "Please turn the polarizer until the light that leaks (in %) is least, then press Enter. "
    )
    yield from adjust_by_hand(instrument, "polarizer", shot, read, prompt)


def _failure(outcome: Outcome) -> str:
    if outcome.step == CHECK:
        return f"the calibration did not pass its check: {outcome.advice}"
    again = "--white" if outcome.step == WHITE else f"--from {outcome.step}"
    otherwise = ", with --accept if you would go on past this limit" if outcome.findings else ""
    return (
        f"the {outcome.step} step failed: {outcome.advice}; "
        f"then run `krism calibrate {again}`{otherwise}"
    )
