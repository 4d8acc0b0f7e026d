"""What a run that stopped hands on to the run that finishes it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from krism.errors import InputError
from krism.instrument.exposure import resumable_count
from krism.instrument.frame_log import RECHECK
from krism.threads import one_blas_thread
from plans.documents import DamageError, StoredEvent, StoredRun, find_run
from plans.in_force import ActiveCalibration
from plans.records import record, results
from plans.records.stored_series import series_of


@dataclass(frozen=True)
class Unfinished:
    """A stored acquisition that can be resumed.

    Attributes:
        start: Its start document.
        active: Its calibration, with all that the run had warned of.
        shots: Those that are kept, up to its last sound frame.
        uncarried_s: The exposure and the open shutter that went to its other shots.
    """

    start: Mapping[str, Any]
    active: ActiveCalibration
    shots: list[StoredEvent]
    uncarried_s: tuple[float, float]

    @classmethod
    @one_blas_thread()
    def of(cls, run: StoredRun, skip_damaged: bool = False) -> Self:
        """Read and check a run. With `skip_damaged`, it is kept up to its first damaged shot."""
        shots = resumable_shots(run, skip_damaged)
        header, calibration = run.header, results.calibration_of(run)
        kept = [shot for shot in shots if not shot.stream.endswith(RECHECK)]
        if len(kept) < header.get("carried", 0) and run.catalog is not None:
            # This one ended before it had copied the run that it resumed.
            return cls.of(find_run(run.catalog, header["resumes"]), skip_damaged)
        captures = map(record.capture_of, kept)
        kept = kept[: resumable_count(captures, calibration, region=results.region_of(header))]
        spent, carried = (record.light_of(shot.row for shot in some) for some in (shots, kept))
        before = header.get("uncarried_s", (0.0, 0.0))
        exposure_s, open_s = (before[n] + spent[n] - carried[n] for n in range(2))
        doubts = (*header["warnings"], *record.warnings_of(run))
        active = ActiveCalibration(calibration, header["calibration_uid"], doubts)
        return cls(run.start, active, kept, (exposure_s, open_s))

    @property
    def details(self) -> dict[str, Any]:
        """Entries for the record of the run that finishes it."""
        header = self.start["krism"]
        return {
            "codes_diffract": header.get("codes_diffract", False),
            "resumes": self.start["uid"],
            "carried": len(self.shots),
            "uncarried_s": list(self.uncarried_s),
            **{key: header[key] for key in ("series", "scan") if key in header},
        }


def resumable_shots(run: StoredRun, skip_damaged: bool) -> list[StoredEvent]:
    """A run's shots, each checked, or else the reason why it cannot be resumed."""
    header, name = record.header_of(run), run.name
    if run.is_being_written:
        raise InputError(f"{name} is still being written; let it end, or stop its process first")
    if header["kind"] == "calibration" and not record.is_finished(run):
        raise InputError(
            f"{name} is a calibration that stopped in its step {header['step']}; "
            f"`krism calibrate --from {header['step']}` goes on from there"
        )
    if record.header_of(run, results.KIND)["method"] in results.NOT_RESUMABLE:
        raise InputError(f"{name} took the frames that a program asked for; run that again")
    is_finished = record.is_finished(run)
    try:
        shots = record.stored_shots(run, until_damage=skip_damaged and not is_finished)
        for shot in shots:
            shot.values()
    except DamageError as damage:
        remedy = "restore it from a copy, or take it and the later frames again with --skip-damaged"
        raise DamageError(damage.uid, damage.faults, "" if is_finished else remedy) from None
    if is_finished:
        raise InputError(f"{name} is already whole; `krism replay` gives its result")
    return shots


def series_to_finish(run: StoredRun) -> dict[str, Any] | None:
    """A series' record at the index of its next run, if this run is its newest and not its last."""
    series = record.header_of(run).get("series", {})
    # Formats 1 and 2 did not record how a series goes on.
    if "every_s" not in series or series["index"] + 1 >= series["count"] or run.is_being_written:
        return None
    members = series_of(run) if run.catalog is not None else [run]
    newest = max(member.header["series"]["index"] for member in members)
    return {**series, "index": newest + 1} if newest == series["index"] else None
