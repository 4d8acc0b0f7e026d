"""A white reference that was taken apart from an acquisition, such as after it."""

from collections.abc import Mapping
from typing import Any

from krism.calibration.names import WHITE
from krism.errors import InputError
from krism.instrument.calibration import Calibration
from plans import calibration_records
from plans.documents import runs_of
from plans.records import record

WHITE_WITHIN_HOURS = 24


def white_run(start: Mapping[str, Any], catalog: Any, white: Any) -> Any:
    """The reference that `white` names, or with None the first after the acquisition's start."""
    instrument = start["krism"]["instrument"]
    if white is None or white == "last":
        steps = (
            runs_of(catalog, calibration_records.KIND, instrument) if catalog is not None else ()
        )
        found = [
            run
            for run in steps
            if run.metadata["start"]["krism"]["step"] == WHITE and record.is_finished(run)
            if white or run.metadata["start"]["time"] > start["time"]
        ]
        if not found:
            raise InputError(
                "reflectance needs a white reference, and none was taken for this run or after "
                "it; run `krism calibrate --white`, then replay"
            )
        return found[0 if white else -1]
    run = record.find_run(catalog, white)
    header = record.header_of(run, calibration_records.KIND)
    if (header["step"], header["instrument"]) != (WHITE, instrument) or not record.is_finished(run):
        raise InputError(
            f"run {run.metadata['start']['uid'][:8]} is not a finished white reference of "
            f"{instrument!r}; `krism runs --method {WHITE}` lists them"
        )
    return run


def white_reference(run: Any, own: Calibration, acquired_at: float) -> tuple[Any, tuple[str, ...]]:
    """Fitted with the acquisition's own calibration, so that its errors cancel in the ratio."""
    start = run.metadata["start"]
    name = f"the white reference {start['uid'][:8]}"
    outcome = calibration_records.refit(run, basis=own)
    if not outcome.passed:
        raise InputError(f"{name} does not fit this run's calibration: {outcome.advice}")
    hours = abs(start["time"] - acquired_at) / 3600
    late = f"{name} was taken {hours:.0f} hours from the run, and the light may have changed"
    return outcome.calibration.white, (*outcome.warnings, *[late] * (hours > WHITE_WITHIN_HOURS))
