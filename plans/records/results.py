"""From an acquisition, live or stored, to its cube."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import krism
from krism.calibration.names import WHITE
from krism.cube import LowRankCube
from krism.errors import InputError, KrismWarning
from krism.instrument.calibration import Calibration
from krism.instrument.frame_log import STEADY_REMEDY, FrameLog
from krism.instrument.shots import Capture
from krism.methods.spec import METHODS
from krism.model.frames import Frame
from krism.model.optics import Optics
from krism.model.stray import corrected
from krism.questions import READERS, answer
from krism.reconstruction import default_estimator
from krism.threads import one_blas_thread
from krism_devices.threads import in_background
from plans import calibration_records
from plans.documents import DamageError, StoredRun, find_run, listed, runs_of, stored
from plans.records import record
from plans.records.stored_series import series_of, stacked

if TYPE_CHECKING:
    import xarray

KIND = "acquisition"
CALIBRATION_STREAM = "calibration"
# The runs of these methods hold the answers to a program, which a later session cannot ask.
NOT_RESUMABLE = ("bench", "product")
WHITE_WITHIN_HOURS = 24


@dataclass(frozen=True, repr=False)
class Acquisition:
    """All that a cube derives from.

    Attributes:
        start: The run's start document.
        calibration: The calibration that the run used.
        frames: The method's frames, reduced.
        warnings: What the cube must say.
        exposure_s: The sum of the lit exposures, with probes and checks.
        source: The stored run, if it was read from one.
        notes: Further entries for the cube's provenance.
        broken_groups: The signed products that have lost a frame to damage.
    """

    start: Mapping[str, Any]
    calibration: Calibration
    frames: Sequence[Frame]
    warnings: tuple[str, ...]
    exposure_s: float = 0.0
    source: StoredRun | None = None
    notes: Mapping[str, Any] = field(default_factory=dict)
    broken_groups: frozenset[int] = frozenset()

    def __post_init__(self) -> None:
        header = self.start["krism"]
        diffracts = bool(header.get("codes_diffract"))
        frames = [replace(frame, diffracts=diffracts, warnings=()) for frame in self.frames]
        # In a time series the estimator takes what the earlier cube handed on from the first frame.
        if frames and (earlier := header["arguments"].get("start")):
            frames[0] = replace(frames[0], start=earlier)
        if frames and header["method"] in METHODS:
            frames[0] = replace(frames[0], tolerance=header["arguments"].get("tolerance"))
        object.__setattr__(self, "frames", frames)
        if any("check its power and cable" in warning for warning in self.warnings):
            # A part that was out of place changes the light, and the lamp is not to blame.
            seen = tuple(warning.removesuffix(STEADY_REMEDY) for warning in self.warnings)
            object.__setattr__(self, "warnings", seen)

    @property
    def optics(self) -> Optics:
        """The model that the frames obey."""
        return optics_of(self.calibration, self.start["krism"])

    @classmethod
    @one_blas_thread()  # as in the run, since more threads round differently
    def stored_in(cls, run: Any, *, skip_damaged: bool = False) -> "Acquisition":
        """Read and check a stored run. `skip_damaged` leaves out what fails the check."""
        run = stored(run)
        header, calibration = record.header_of(run, KIND), calibration_of(run)
        survivors = _Survivors(run)
        try:
            log = FrameLog.of(survivors, calibration, header["method"], region_of(header))
        except Exception:
            if not survivors.faults:
                raise
            raise DamageError(run.uid, survivors.faults) from None
        if record.is_finished(run):
            log.finish()
        try:
            doubts = [*header["warnings"], *record.warnings_of(run), *log.warnings()]
        except DamageError as error:
            doubts = [*header["warnings"], *log.warnings()]
            survivors.faults += [fault for fault in error.faults if fault not in survivors.faults]
        if survivors.faults and not skip_damaged:
            remedy = "restore it from a copy, or use the rest with --skip-damaged"
            raise DamageError(run.uid, survivors.faults, remedy)
        doubts, notes = [*dict.fromkeys(doubts), *_unfinished(run)], {}
        if survivors.faults:
            notes["skipped_damage"] = survivors.faults
            doubts.append(
                f"{run.name} is damaged ({listed(survivors.faults)}); "
                "this cube is made from the rest, and is the worse for it"
            )
        broken = frozenset(survivors.broken_groups)
        found = (log.frames, tuple(doubts), log.exposure_s)
        return cls(run.start, calibration, *found, run, notes, broken)

    def reconstruct(self, **options: Any) -> LowRankCube:
        """The cube. It takes the options of `replay`, of which `skip_damaged` is already spent."""
        return self.labelled(self.estimate(**options))

    def estimate(
        self,
        *,
        reflectance: bool = False,
        white: Any = None,
        skip_damaged: bool = False,
        **options: Any,
    ) -> LowRankCube:
        """The part of `reconstruct` that needs only the frames."""
        reflectance, header = reflectance or white is not None, self.start["krism"]
        if header["method"] in READERS and (reflectance or options):
            raise InputError(f"a run of {header['method']} has no estimator; give it no options")
        known = self.with_white(white) if reflectance else self
        with one_blas_thread():
            frames, optics = self.frames, self.optics
        if not frames:
            raise InputError(f"run {self.start['uid'][:8]} holds no coded frame; acquire again")
        if header["method"] in READERS:
            return answer(header["method"], frames, optics, header["arguments"])
        estimator = options.get("estimator") or default_estimator(header["method"], options)
        if self.broken_groups and estimator != "gaussian":
            # The others sum a signed product's frames, and half a product would pass for whole.
            frames = [frame for frame in frames if frame.group not in self.broken_groups]
        if options.get("pattern_diffraction"):
            frames, optics = [replace(f, diffracts=True) for f in frames], self.calibration.optics()
        cube = krism.reconstruct(frames, optics, **options)
        if not reflectance:
            return cube
        from krism.calibration.reflectance import to_reflectance

        cube = to_reflectance(cube, known.calibration)
        doubts = (*known.warnings, *cube.warnings)
        return replace(cube, warnings=doubts, provenance={**known.notes, **cube.provenance})

    def labelled(self, cube: LowRankCube) -> LowRankCube:
        """An estimate with the run's provenance and warnings, which are also raised."""
        from krism.estimators.gaussian.diagnosis import NOT_LOW_RANK

        doubts = tuple(dict.fromkeys((*self.warnings, *cube.warnings)))
        for warning in doubts:
            if not warning.startswith(NOT_LOW_RANK):  # which the estimator has raised
                warnings.warn(warning, KrismWarning, stacklevel=4)
        return replace(cube, warnings=doubts, provenance=self.origin() | {**cube.provenance})

    def with_white(self, white: Any = None) -> "Acquisition":
        """With the white reference that `replay` describes under `white`."""
        if white is None and self.calibration.white is not None:
            return self
        run = self._white_run(white)
        name = f"the white reference {run.uid[:8]}"
        # Fitted with the run's own calibration, so that its errors cancel in the ratio.
        outcome = calibration_records.refit(run, basis=self.calibration)
        if not outcome.passed:
            raise InputError(f"{name} does not fit this run's calibration: {outcome.advice}")
        doubts = (*self.warnings, *outcome.warnings)
        if (hours := abs(run.start["time"] - self.start["time"]) / 3600) > WHITE_WITHIN_HOURS:
            late = f"{name} was taken {hours:.0f} hours from the run"
            doubts += (f"{late}, and the light may have changed",)
        calibration = replace(self.calibration, white=outcome.calibration.white)
        notes = {**self.notes, "white_reference": run.uid}
        return replace(self, calibration=calibration, warnings=doubts, notes=notes)

    def _white_run(self, white: Any) -> StoredRun:
        catalog = getattr(self.source, "catalog", None)
        instrument = self.start["krism"]["instrument"]

        def is_reference(run: StoredRun) -> bool:
            header = record.header_of(run, calibration_records.KIND)
            is_own = (header["step"], header["instrument"]) == (WHITE, instrument)
            return is_own and record.is_finished(run)

        if white is None or white == "last":
            steps = filter(is_reference, runs_of(catalog, calibration_records.KIND, instrument))
            if found := [run for run in steps if white or run.start["time"] > self.start["time"]]:
                return found[0 if white else -1]
            raise InputError(
                "reflectance needs a white reference, and none was taken for this run or after "
                "it; run `krism calibrate --white`, then replay"
            )
        if not is_reference(run := find_run(catalog, white)):
            raise InputError(
                f"{run.name} is not a finished white reference of {instrument!r}; "
                f"`krism runs --method {WHITE}` lists them"
            )
        return run

    def origin(self) -> dict[str, Any]:
        """What a result's provenance says of the run."""
        start, header = self.start, self.start["krism"]
        origin = {key: start[key] for key in ("uid", "time", "sample", "notes") if key in start}
        kept = ("instrument", "version", "exposure", "series", "scan")
        origin |= {key: header[key] for key in kept if key in header}
        # The spectra that a time series hands on are bulky, and so is what a question is about.
        bulky = ("start", *(("library", "response") if header["method"] in READERS else ()))
        origin["arguments"] = {k: v for k, v in header["arguments"].items() if k not in bulky}
        origin["exposure_seconds"] = round(self.exposure_s, 9)
        origin["calibration"] = header["calibration_uid"] or "nominal"
        return origin | {"metadata": record.user_metadata(start), **self.notes}


class HeadStart:
    """As a plan's `on_frames`, it reconstructs while the run checks the scene, is saved and parks.

    Args:
        **options: Those of `replay`.
    """

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._cube: Future[LowRankCube] | None = None

    def __call__(self, acquisition: Acquisition) -> None:
        # On a daemon thread, so that Ctrl-C need not wait for it.
        self._cube = in_background(lambda: acquisition.estimate(**self._options), "reconstruction")

    def cube_of(self, finished: Acquisition) -> LowRankCube:
        """The cube, with what the end of the run added to its warnings."""
        cube = self._cube.result() if self._cube else finished.estimate(**self._options)
        return finished.labelled(cube)


class _Survivors:
    """A run's whole captures. Once they are read, `faults` names the others."""

    def __init__(self, run: StoredRun) -> None:
        self._shots, self.faults = record.surviving_shots(run)
        self.broken_groups: set[int] = set()

    def __iter__(self) -> Iterator[Capture]:
        shots, is_replacing = self._shots, False
        for before, shot, after in zip([None, *shots], shots, [*shots[1:], None], strict=False):
            place, is_coded = shot.row["shot"], "tag_group" in shot.row
            # Nothing tells what a lost event was, so it may have been part of its neighbours.
            follows_gap = place != (before.row["shot"] + 1 if before else 0)
            precedes_gap = after.row["shot"] != place + 1 if after else bool(self.faults)
            if is_coded and (follows_gap or precedes_gap):
                self.broken_groups.add(shot.row["tag_group"])
            try:
                capture = record.capture_of(shot)
            except DamageError as error:
                self.faults += error.faults
                if is_coded:
                    self.broken_groups.add(shot.row["tag_group"])
                    is_replacing = is_replacing and bool(shot.row["tag_retake"])
                continue
            if is_coded and capture.shot.tags["retake"] and (follows_gap or not is_replacing):
                # The frame that it was to replace is gone, and it must not replace another.
                tags = {**capture.shot.tags, "retake": False}
                capture = replace(capture, shot=replace(capture.shot, tags=tags))
            is_replacing = is_replacing or is_coded
            yield capture


def replay(run: Any, *, skip_damaged: bool = False, **options: Any) -> LowRankCube:
    """Reconstruct a stored run from its raw frames. It needs no hardware.

    Args:
        run: An acquisition from a catalog, such as `catalog[-1]`.
        skip_damaged: Use the frames that are whole. The cube then carries a warning.
        **options: Those of `krism.reconstruct`, and two more. `reflectance=True` divides by the
            white reference that was in force, or if there was none by the first one taken after
            the run. `white` names another: its run, a uid, a scan number, or "last".

    Returns:
        The cube, as low-rank factors; or the answer, if the run was a question.

    Raises:
        DamageError: Something that the run stored is missing or altered.
    """
    return Acquisition.stored_in(run, skip_damaged=skip_damaged).reconstruct(**options)


def read_frames(run: Any, *, skip_damaged: bool = False) -> tuple[list[Frame], Optics]:
    """Read a stored run once, to reconstruct it in several ways.

    Args:
        run: An acquisition from a catalog.
        skip_damaged: Leave out, with a warning, each signed product that has a damaged frame.

    Returns:
        The frames and the optics, as `krism.reconstruct` takes them. The frames are corrected for
        the rotators' leak and the masks' scatter, and carry the run's warnings.
    """
    acquisition = Acquisition.stored_in(run, skip_damaged=skip_damaged)
    if acquisition.notes:
        warnings.warn(acquisition.warnings[-1], KrismWarning, stacklevel=2)
    frames = [frame for frame in acquisition.frames if frame.group not in acquisition.broken_groups]
    if frames:
        frames[-1] = replace(frames[-1], warnings=acquisition.warnings)
    return corrected(frames, acquisition.optics), acquisition.optics


def read_series(runs: Any, **options: Any) -> "xarray.DataArray":
    """Open a series or a scan as one array. Only the part that is asked for is ever made dense.

    Args:
        runs: Any one run of a series, which stands for all of it; a scan's outer run, which stands
            for the cubes taken inside it; or several runs, or cubes.
        **options: Those of `replay`, for each run.

    Returns:
        The cubes over (time, row, column, wavelength), backed by Dask. `time` is each run's start
        in UTC, and the coordinates `uid` and `warnings` run along it. A scan has a dimension for
        each motor, by its name, in place of `time`.
    """
    listed_runs = series_of(stored(runs)) if hasattr(runs, "metadata") else list(runs)
    cubes = [run if isinstance(run, LowRankCube) else replay(run, **options) for run in listed_runs]
    return stacked(cubes)


def calibration_of(run: Any) -> Calibration:
    """The copy that an acquisition keeps of its calibration."""
    archive = record.attachment_of(run, CALIBRATION_STREAM)
    if archive is None:
        raise InputError(f"{stored(run).name} ended before it stored anything; acquire again")
    return Calibration.from_bytes(archive)


def optics_of(calibration: Calibration, header: Mapping[str, Any]) -> Optics:
    """The calibration's, without the pupil if the run was told not to allow for diffraction."""
    optics = calibration.optics()
    return optics if header.get("codes_diffract") else replace(optics, pupil=None)


def region_of(header: Mapping[str, Any]) -> Any:
    """The box that a run was spent on, or None."""
    return tuple(header.get("exposure", {}).get("region", ())) or None


def _unfinished(run: StoredRun) -> tuple[str, ...]:
    if record.is_finished(run):
        return ()
    reason = f" ({run.stop['reason']})" if run.stop.get("reason") else ""
    return (
        f"the run is unfinished{reason}; this is the result so far, and `krism resume` goes on",
    )
