"""Plans that acquire: one run of any method, a series of them, and the rest of one that stopped."""

import inspect
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4
from weakref import WeakKeyDictionary

from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.protocols import Readable
from bluesky.utils import plan

from krism import plugins
from krism.cube import LowRankCube
from krism.errors import HardwareError, InputError, KrismWarning
from krism.instrument.auto_exposure import AutoExposure
from krism.instrument.design import OPEN_FILTER
from krism.instrument.exposure import check_spec, run_shots
from krism.instrument.frame_log import FrameLog
from krism.methods.handover import carried_over
from krism.methods.running import Running
from krism.methods.spec import (
    MOST_FRAMES,
    OPTIONS,
    RunSpec,
    check_series,
    default_method,
    find_method,
    method_name,
)
from krism.model.frames import Frame
from krism.reconstruction import check_options
from krism.threads import one_blas_thread
from krism_devices.instrument import Instrument
from plans.documents import find_run
from plans.in_force import (
    ActiveCalibration,
    calibration_in_force,
    require_same_settings,
)
from plans.records import record, results
from plans.records.unfinished import Unfinished, series_to_finish
from plans.stubs import (
    Plan,
    Recorder,
    attach,
    filter_in_beam,
    holding,
    instrument_run,
    require_engine,
)

FOLLOWING_FRAMES = 12
# A pause repeats the sleep that it interrupted, so a long wait is made of short ones.
_NAP_S = 1.0
# Until a run has timed it, a shutter is taken to need this long to open and to close.
_SHUTTER_TRAVEL_S = 0.02

_exposures_told_of: WeakKeyDictionary[Instrument, float] = WeakKeyDictionary()


@dataclass(frozen=True)
class Acquired:
    """What a plan that acquires returns.

    Attributes:
        uid: The run's uid.
        acquisition: The frames and their calibration. Its `reconstruct()` gives the cube.
        coded_frames: How many frames the method took, with any retakes, and without repeats.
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


Each = Callable[[Acquired, LowRankCube], object]


@plan
def acquire(
    instrument: Instrument,
    *,
    method: Any = None,
    steps: int | None = None,
    max_frames: int | None = None,
    tolerance: float | None = None,
    time_budget_s: float | None = None,
    seed: int = 0,
    nominal: bool = False,
    region: Sequence[int] | None = None,
    average: int | None = None,
    exposure_s: float | None = None,
    total_exposure_s: float | None = None,
    max_open_s: float | None = None,
    filter: str | None = None,
    detectors: Sequence[Any] = (),
    sample: str = "",
    notes: str = "",
    on_frames: Callable[[results.Acquisition], object] | None = None,
    md: dict | None = None,
    **arguments: Any,
) -> Plan[Acquired]:
    """Run a method on the instrument, with darks and automatic exposure, and store every frame.

    It makes one run, and may be the step of a scan. It ends with the shutter closed. A budget of
    light or time is spread over all the frames. If it leaves room for fewer, the cube says so.
    A method of your own that has an argument `tolerance`, `region`, `average` or `total_exposure_s`
    is given it, and the run does not apply it as well.

    Args:
        instrument: The instrument. As for `count`, it may be in a list, with more detectors.
        method: A method's name, "package.module:function", or a generator function. The default
            is that of `krism.acquire`.
        steps: How far the method goes. For Lanczos, the pairs of a spectrum and an image.
        max_frames: The most coded frames.
        tolerance: Go on until the cube's RMS error is this share of its RMS. The default method
            takes it.
        time_budget_s: The most seconds for the run's frames.
        seed: Seeds a method that draws random patterns.
        nominal: Trust the profile's design values, in place of the newest calibration.
        region: A box of the field, (R0, R1, C0, C1) without R1 and C1. The masks and the metering
            keep to it, and the cube is that box.
        average: Repeat each frame so many times. Repeats do not count against `max_frames`.
        exposure_s: The exposure of every frame, in seconds. By default each frame gets its own.
        total_exposure_s: The most that all lit exposures may add up to, probes and checks included.
        max_open_s: The most seconds for which the shutter may be open in all, with readouts and its
            own travel. It then opens only for each frame.
        filter: The name of the filter to acquire through, or "open". By default a motorised wheel
            stays where it is, and the cube warns if that is at a filter.
        detectors: More devices, to trigger and read with each coded frame.
        sample: The sample's name. By default, that in `RE.md`.
        notes: Free text to store with the run.
        on_frames: Is given the acquisition as soon as it has every frame, so that work on it can
            begin on another thread. The closing check of the scene may yet add warnings.
        md: More metadata for the start document.
        **arguments: The method's own. `start` takes an earlier cube to start from.

    Returns:
        The run's uid, its frames and its timing. `session.run` hands this back.
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    instrument, detectors = _instrument_among(instrument, detectors)
    if isinstance(arguments.get("start"), LowRankCube):
        # In the form that the run can record, so that it resumes on its own.
        arguments["start"] = carried_over(arguments["start"])
    spec = RunSpec.of(method, **options, **arguments)
    # An empty one would hide what `RE.md` holds.
    labels = {key: text for key, text in (("sample", sample), ("notes", notes)) if text}
    md = labels | (md or {})
    return (
        yield from run_method(
            instrument, spec, nominal=nominal, detectors=detectors, md=md, on_frames=on_frames
        )
    )


@plan
def lanczos(
    instrument: Instrument,
    *,
    steps: int | None = None,
    nominal: bool = False,
    md: dict | None = None,
    **arguments: Any,
) -> Plan[Acquired]:
    """Acquire a cube by the Lanczos method, in 22 frames by default.

    Args:
        instrument: The instrument.
        steps: The pairs of a spectrum and an image. 6 gives exactly the paper's 6 + 6 products.
        nominal: Trust the profile's design values, in place of the newest calibration.
        md: Metadata for the start document.
        **arguments: The rest of `acquire`'s, and the method's own, such as `offset`.

    Returns:
        As `acquire` does.
    """
    return (
        yield from acquire(
            instrument, method="lanczos", steps=steps, nominal=nominal, md=md, **arguments
        )
    )


def run_method(
    instrument: Instrument,
    spec: RunSpec,
    *,
    nominal: bool = False,
    detectors: Sequence[Any] = (),
    md: Mapping[str, Any] | None = None,
    on_frame: Callable[[Frame], object] | None = None,
    on_frames: Callable[[results.Acquisition], object] | None = None,
    earlier: Unfinished | None = None,
) -> Plan[Acquired]:
    """The run behind every plan that acquires a cube or answers a question.

    Args:
        instrument: The instrument.
        spec: What is asked for.
        nominal: Trust the profile's design values, in place of the newest calibration.
        detectors: More devices to read with each coded frame.
        md: The user's metadata.
        on_frame: Is given each new frame as the method is, with the leak still in it.
        on_frames: Is given the acquisition before the closing check, which may yet add warnings.
        earlier: An unfinished run, whose shots are stored again and not retaken.
    """
    yield from require_engine()
    if spec.max_open_s is not None and "shutter" not in instrument.parts:
        raise InputError("max_open_s needs a shutter, and this profile has none")
    detectors = _checked_detectors(instrument, detectors)
    open_overhead_s = instrument.design.camera.readout_s + _SHUTTER_TRAVEL_S
    check_spec(spec, instrument.design, open_overhead_s)
    if earlier:
        active, details = earlier.active, earlier.details
    else:
        spec, active = _as_the_bench_stands(instrument, spec, nominal)
        details = {"codes_diffract": instrument.allow_for_diffraction}
    calibration = active.calibration
    metadata: dict[str, Any] = {"plan_name": spec.name} | record.start_metadata(
        results.KIND,
        instrument.label,
        **spec.header(),
        calibration_uid=active.uid,
        warnings=list(active.warnings),
        labels=list(md or {}),
        **details,
    )
    if detectors:
        metadata["detectors"] = [detector.name for detector in detectors]
    log, starts = FrameLog(calibration, spec.name, spec.region), list[dict[str, Any]]()

    def acquisition_of(frames: list[Frame]) -> results.Acquisition:
        doubts = tuple(dict.fromkeys((*active.warnings, *running.warnings)))
        return results.Acquisition(starts[0], calibration, frames, doubts, log.exposure_s)

    with one_blas_thread():
        running = Running(spec, results.optics_of(calibration, metadata["krism"]))
        if earlier:
            running.budget.charge(*earlier.uncarried_s)
        has_shutter = "shutter" in instrument.parts
        shots = run_shots(
            AutoExposure(running, log, open_overhead_s, stored_darks=not has_shutter),
            map(record.capture_of, earlier.shots if earlier else ()),
            on_frame,
            on_frames and (lambda frames: on_frames(acquisition_of(frames))),
        )
        # No light is needed to ask for the first shot, and it may refuse before anything moves.
        first = next(shots)
    for warning in active.warnings:
        warnings.warn(warning, KrismWarning, stacklevel=2)
    recorder = Recorder(instrument, detectors, bool(spec.max_open_s), running.warnings)

    def body() -> Plan[tuple[str, list[Frame], float]]:
        running.budget.start_clock()
        with instrument.naming_failures():
            initial_mode = instrument.mode.get()
        yield from attach(results.CALIBRATION_STREAM, calibration.to_bytes())
        for stored in earlier.shots if earlier else ():
            yield from recorder.carry(stored)
        if earlier:
            running.budget.start_clock()
        return initial_mode, (yield from recorder.run(shots, first)), time.time()

    run = instrument_run(
        instrument,
        body(),
        drive=calibration.drive,
        metadata=metadata,
        md=md,
        detectors=detectors,
        leave_filter=filter_in_beam(instrument) or OPEN_FILTER,
    )
    try:
        noting_start = {"start": lambda _, start: starts.append(start)}
        start, (initial_mode, frames, ended_at) = yield from bpp.subs_wrapper(run, noting_start)
    except HardwareError as error:
        if recorder.log and spec.name not in results.NOT_RESUMABLE:
            uid = starts[0]["uid"][:8]
            error.args = (f"{error}; run {uid} is stored, and `krism resume {uid}` finishes it",)
        raise
    return Acquired(
        start["uid"],
        acquisition_of(frames),
        coded_frames=sum(row.get("tag_repeat") == 0 for row in recorder.log),
        floor_seconds=recorder.floor_seconds(calibration, initial_mode),
        seconds=ended_at - start["time"],
        open_seconds=record.light_of(recorder.log)[1] if spec.max_open_s else None,
    )


@plan
def acquire_series(
    instrument: Instrument,
    repeat: int,
    every_s: float = 0.0,
    *,
    following_frames: int | None = None,
    each: Each | None = None,
    md: dict | None = None,
    **arguments: Any,
) -> Plan[list[str]]:
    """Acquire a cube again and again, each time starting from the cube before.

    The first run is a full one. The others need fewer frames, unless they find a new material.
    A method that cannot start from a cube, or that is given `steps`, is repeated in full.
    Each run replays on its own, and `read_series` opens them all along a time axis. No other
    session can take the instrument between them.

    Args:
        instrument: The instrument.
        repeat: How many runs to make.
        every_s: The seconds from the start of one run to the start of the next. After a run that
            took longer, the next starts at once.
        following_frames: The coded frames of each run after the first. By default 12, and a few
            that check the cube.
        each: Is given each run's result and its cube, as soon as there is one.
        md: Metadata for every run's start document.
        **arguments: Those of `acquire`. Its `max_frames` is the size of a full run.

    Returns:
        The uids of the runs.
    """
    instrument, detectors = _instrument_among(instrument, arguments.get("detectors", ()))
    check_series(repeat, every_s)
    plugins.check_count("following_frames", following_frames, least=2)
    series = {"uid": str(uuid4()), "index": 0, "count": repeat, "every_s": every_s}
    series |= {"following_frames": following_frames, "max_frames": arguments.get("max_frames")}
    arguments |= {"md": md, "detectors": detectors}
    runs = yield from holding(instrument, _series(instrument, series, arguments, each))
    return runs[0]


def _series(
    instrument: Instrument,
    series: Mapping[str, Any],
    arguments: Mapping[str, Any],
    each: Each | None,
    cube: LowRankCube | None = None,
) -> Plan[tuple[list[str], Acquired | None]]:
    """The runs of a series from its `index` on, after `cube`. Returns their uids, and the last."""
    method, own = method_of(arguments)
    can_follow = "start" in own and arguments.get("steps") is None
    full, count = series["max_frames"], series["following_frames"]
    following = {"max_frames": min(count or FOLLOWING_FRAMES, full or MOST_FRAMES)}
    if method_name(method) == "block" and not (count or full):
        following = {}  # It knows best how many more frames check its cube.
    if full and "full_frames" in own:
        following["full_frames"] = full

    uids, acquired, due_s = [], None, time.monotonic()
    if cube is not None:
        due_s += series["every_s"] - max(time.time() - cube.provenance["time"], 0.0)
    for index in range(series["index"], series["count"]):
        while (left_s := due_s - time.monotonic()) > 0:
            yield from bps.checkpoint()
            yield from bps.sleep(min(left_s, _NAP_S))
        # After a late run, the next ones do not hurry to catch up.
        due_s = (due_s if left_s > -_NAP_S else time.monotonic()) + series["every_s"]
        changes = following | {"start": cube} if can_follow and cube is not None else {}
        one = acquire(instrument, **{**arguments, **changes})
        acquired = yield from record.with_details(one, series={**series, "index": index})
        uids.append(acquired.uid)
        if each or (can_follow and index + 1 < series["count"]):
            cube = acquired.acquisition.reconstruct()
            if each:
                each(acquired, cube)
    return uids, acquired


@plan
def resume(
    instrument: Instrument,
    run: Any = "last",
    *,
    method: Any = None,
    detectors: Sequence[Any] = (),
    skip_damaged: bool = False,
    each: Each | None = None,
    md: dict | None = None,
) -> Plan[Acquired]:
    """Finish an unfinished acquisition, in a new run that holds its frames too.

    It first repeats one frame, and refuses if the scene has changed. If the run is the newest of
    a series that was cut short, the rest of the series follows.

    Args:
        instrument: The instrument that took the run.
        run: The run, its uid or the start of that, its scan number, "last", or -1.
        method: Needed only for a function of your own that cannot be imported by its name.
        detectors: More devices to read with each of the new coded frames.
        skip_damaged: Keep only the frames before the first that is damaged, and take the rest
            again. By default, damage is refused.
        each: In a series, is given each new run's result and its cube.
        md: More metadata. That of the unfinished run is kept.

    Returns:
        As `acquire` does. For a series, that of its last run.
    """
    yield from require_engine()
    instrument, detectors = _instrument_among(instrument, detectors)
    run = find_run(instrument.catalog, run)
    series = series_to_finish(run)
    earlier = None if series and record.is_finished(run) else Unfinished.of(run, skip_damaged)
    start = earlier.start if earlier else run.start
    header = start["krism"]
    # Before format 3, the simulator's basic effects were all that it had, and needed no name.
    former = instrument.label.replace(" (basic)", "") if header["format"] < 3 else None
    if header["instrument"] not in (instrument.label, former):
        raise InputError(
            f"the run was taken on {header['instrument']!r}, not {instrument.label!r}; "
            "resume it with that profile"
        )
    spec = RunSpec.stored(header, method)
    kept = {key: value for key, value in record.user_metadata(start).items() if key != "detectors"}
    options: dict[str, Any] = {"detectors": detectors, "md": kept | (md or {})}

    def rest() -> Plan[Acquired]:
        acquired = None
        if earlier:
            remedy = "restore the profile, or acquire afresh"
            require_same_settings(earlier.active.calibration, instrument, remedy)
            acquired = yield from run_method(instrument, spec, earlier=earlier, **options)
        if acquired and not (series or (each and "series" in header)):
            return acquired
        cube = acquired.acquisition.reconstruct() if acquired else results.replay(run)
        if acquired and each:
            each(acquired, cube)
        if series:
            arguments = {**header["arguments"], **header["exposure"], **options}
            arguments |= {"method": spec.method, "max_frames": series["max_frames"]}
            arguments |= {"nominal": header["calibration_uid"] is None}
            _, acquired = yield from _series(instrument, series, arguments, each, cube)
        assert acquired is not None
        return acquired

    return (yield from holding(instrument, rest()) if series else rest())


def method_of(arguments: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
    """The method that `acquire` would run with these arguments, and its parameters."""
    method = arguments.get("method") or default_method(arguments.get("steps"))
    return method, inspect.signature(find_method(method)).parameters


def check_reconstruction(
    instrument: Instrument, method: Any, nominal: bool, options: Mapping[str, Any]
) -> None:
    """Refuse, before the run, options with which its reconstruction would fail."""
    options = dict(options)
    if options.pop("reflectance", False):
        from krism.calibration.reflectance import require_white

        require_white(calibration_in_force(instrument, nominal).calibration)
    if options:
        check_options(method_name(method), **options)


def _as_the_bench_stands(
    instrument: Instrument, spec: RunSpec, nominal: bool
) -> tuple[RunSpec, ActiveCalibration]:
    """The spec with its filter named, and the calibration in force."""
    active = calibration_in_force(instrument, nominal)
    name = spec.filter or filter_in_beam(instrument) or OPEN_FILTER
    if spec.filter is None and name != OPEN_FILTER:
        doubt = (
            f"filter {name} was in the beam, so the result holds only the light that it passes; "
            f"acquire with the filter {name!r} if that is meant, or else with {OPEN_FILTER!r}"
        )
        active = replace(active, warnings=(*active.warnings, doubt))
    chosen_s = instrument.camera.exposure_s.chosen
    if spec.exposure_s is None and chosen_s and _exposures_told_of.get(instrument) != chosen_s:
        _exposures_told_of[instrument] = chosen_s
        warnings.warn(
            "an acquisition gives each frame its own exposure, and then puts back the one that you "
            f"set; to take every frame with yours, pass exposure_s={chosen_s:g}",
            KrismWarning,
            stacklevel=2,
        )
    return replace(spec, filter=name), active


def _instrument_among(given: Any, detectors: Any) -> tuple[Instrument, list[Any]]:
    """The instrument, and the detectors: any that came in a list with it, and then the others."""
    devices = list(given) if isinstance(given, list | tuple) else [given]
    found = [device for device in devices if isinstance(device, Instrument)]
    if len(found) != 1:
        raise InputError("the plan's first argument must be the instrument: acquire(instrument)")
    others = [device for device in devices if device is not found[0]]
    return found[0], others + _checked_detectors(found[0], detectors)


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
