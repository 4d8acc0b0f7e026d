"""Which runs may be deleted."""

import time
from collections.abc import Iterator, Mapping

from krism.errors import InputError
from plans.documents import DamageError, StoredRun
from profiles.catalog.collection import Runs
from profiles.catalog.folder import FolderRuns

# A server holds no lock, so a run that has stored an event this lately may be going on.
QUIET_S = 3600.0


def require_deletable(runs: Runs, run: StoredRun) -> None:
    name, header = f"run {run.uid[:8]}", run.metadata["start"].get("krism")
    if runs.is_packed:
        raise InputError("a packed run is one file; delete the file")
    if _may_be_going_on(runs, run):
        raise InputError(f"{name} is being written; wait until it ends")
    is_step = isinstance(header, Mapping) and header.get("kind") == "calibration"
    if is_step and run.uid in _in_force(runs, header["instrument"]):
        raise InputError(
            f"{name} is part of the calibration in force on {header['instrument']!r}; "
            "it can go once `krism calibrate` has replaced it"
        )


def _may_be_going_on(runs: Runs, run: StoredRun) -> bool:
    if isinstance(runs, FolderRuns):
        return runs.is_being_written(run.uid)
    if "stop" in run.metadata:
        return False
    times = [event.document["time"] for event in run.contents().events]
    return time.time() - max(times, default=run.metadata["start"]["time"]) < QUIET_S


def _in_force(runs: Runs, instrument: str) -> Iterator[str]:
    from plans.calibration_records import newest_calibration

    try:
        found = newest_calibration(runs, instrument)
    except DamageError:
        # A damaged one is in force nowhere, and deleting it is how an earlier one comes back.
        return
    if found:
        yield from (step["uid"] for step in found.history.values())
