"""Checking stored runs against their checksums, mending what derives from them, and deleting."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from krism.errors import InputError
from plans.documents import DamageError, StoredEvent, StoredRun, UnreadableArray
from profiles.catalog import journal
from profiles.catalog.collection import Runs
from profiles.catalog.folder import FolderRuns, add_run, rebuild, served_checksum
from profiles.catalog.index import REVISION, UNREADABLE, Index, Listed, servable
from profiles.catalog.journal import FolderRun
from profiles.catalog.paths import ARRAYS, JOURNAL, SEAL, obstacle_to_writing
from profiles.catalog.values import Chunk

# A server holds no lock, so a run that has stored an event this lately may be going on.
QUIET_S = 3600.0


@dataclass
class Verdict:
    """`lost` cannot be mended, as it is of the record itself. `stale` can."""

    lost: list[str] = field(default_factory=list)
    stale: list[str] = field(default_factory=list)


def verify_run(run: StoredRun, row: Listed | None, check_index: bool) -> Verdict:
    """Read all that a run has stored. `row` is its row in a folder's index."""
    contents = run.contents()
    lost = contents.faults or list(filter(None, [run.damage]))
    # A journal's lines are numbered, but a table can lose a row without a trace.
    if not (lost or isinstance(run, FolderRun)) and run.kind != "other":
        from plans.records.record import surviving_shots

        lost += surviving_shots(run)[1]
    verdict = Verdict([*lost, *(fault for event in contents.events for fault in _faults(event))])
    if isinstance(run, FolderRun) and not lost and not run.is_being_written:
        if run.seal is None and run.stop:
            verdict.stale.append(f"its {SEAL} is missing or altered")
        if check_index and not _is_served_as_stored(run.catalog.index, run, row):
            verdict.stale.append("what databroker reads of it differs from its record")
    return verdict


def _is_served_as_stored(index: Index, run: FolderRun, row: Listed | None) -> bool:
    with suppress(*UNREADABLE):
        if row is None or row.crc32 != served_checksum(node := index.run(row.node), run.home):
            return False
        ends = [name for name in run.metadata if name != "start" or not row.is_amended]
        return all(node.metadata[name] == servable(run.metadata[name]) for name in ends)
    return False


def _faults(event: StoredEvent) -> list[str]:
    faults = []
    for key, chunk in event.arrays.items():
        try:
            # The file's own checksum settles it, with no need to decompress.
            if isinstance(chunk, Chunk):
                chunk.checked_bytes()
        except UnreadableArray as fault:
            faults.append(f"{key} of {event.name} {fault}")
    if not all(isinstance(chunk, Chunk) for chunk in event.arrays.values()):
        try:
            # An array that only Tiled can read has no checksum either.
            with suppress(InputError):
                event.values()
        except DamageError as error:
            faults += error.faults
    return faults


def index_fault(runs: Runs) -> str | None:
    """What is wrong with a folder's index as a whole."""
    if not isinstance(runs, FolderRuns):
        return None
    if fault := runs.index.fault(thorough=True):
        return fault
    listing = runs.listing()
    if any(row.journal_bytes is not None for row in listing.values()):
        if runs.index.revision() != REVISION:
            return "is of a revision that this release does not know"
        if any(_is_stray(runs, uid, row) for uid, row in listing.items()):
            return "has a row that belongs to no run"
    return None


def _is_stray(runs: FolderRuns, uid: str, row: Listed) -> bool:
    if row.journal_bytes is not None or (runs.folder / ARRAYS / uid).exists():
        return False
    return not runs.index.metadata(uid)


def repair_index(runs: Runs) -> str | None:
    """Make a damaged index anew, and point any at its folder. Says what it did."""
    if not isinstance(runs, FolderRuns):
        raise InputError("only a folder can be repaired; run this where the server keeps its files")
    if obstacle := obstacle_to_writing(runs.folder):
        raise InputError(f"cannot repair {runs.folder}: {obstacle}")
    if not (fault := index_fault(runs)):
        runs.prepare_for_writing()
        return None
    listing = runs.listing()
    order = [u for u in runs.uids() if u not in listing or not _is_stray(runs, u, listing[u])]
    if busy := next(filter(runs.is_being_written, order), None):
        raise InputError(f"run {busy[:8]} is being written; repair the catalog when it has ended")
    kept = rebuild(runs.index, order)
    return f"the index {fault}: made anew" + (f", and kept as {kept.name}" if kept else "")


def repair_run(run: FolderRun, row: Listed | None) -> None:
    """Derive a whole journal's seal, rows and tables again."""
    runs: FolderRuns = run.catalog
    if run.seal is None and run.stop:
        own, added_ns = FolderRun(run.home).metadata, journal.added_ns(run.home)
        assert added_ns, f"a whole {JOURNAL} has a header"
        journal.write_seal(run.home, run.uid, added_ns, own["start"], own["stop"])
    with suppress(*UNREADABLE):
        if row:
            runs.index.remove_streams(row.node)
        add_run(runs.index, run.uid)


def require_deletable(runs: Runs, run: StoredRun) -> None:
    name, header = run.name, run.header
    if runs.is_packed:
        raise InputError("a packed run is one file; delete the file")
    if _may_be_going_on(runs, run):
        raise InputError(f"{name} is being written; wait until it ends")
    if run.kind == "calibration" and run.uid in _in_force(runs, header["instrument"]):
        raise InputError(
            f"{name} is part of the calibration in force on {header['instrument']!r}; "
            "it can go once `krism calibrate` has replaced it"
        )


def _may_be_going_on(runs: Runs, run: StoredRun) -> bool:
    if isinstance(runs, FolderRuns):
        return run.is_being_written
    return not run.stop and time.time() - run.latest_time() < QUIET_S


def _in_force(runs: Runs, instrument: str) -> Iterator[str]:
    from plans.calibration_records import newest_calibration

    try:
        found = newest_calibration(runs, instrument)
    except DamageError:
        # A damaged one is in force nowhere, and deleting it is how an earlier one comes back.
        return
    if found:
        yield from (step["uid"] for step in found.history.values())
