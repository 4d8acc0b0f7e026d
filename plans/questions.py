"""Plans that put a question to the instrument. Each makes one run, which replays as its answer."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from bluesky.preprocessors import subs_wrapper
from bluesky.utils import plan

from krism.errors import InputError
from krism.instrument.calibration import Calibration
from krism.instrument.frame_log import FrameLog
from krism.methods.spec import RunSpec, check_series
from krism.model.frames import Frame
from krism.questions import filters, materials, regions
from krism.questions.answers import FilteredImage, MaterialMap, RegionSpectrum
from krism.threads import one_blas_thread
from krism_devices.instrument import Instrument
from plans.acquisition import Acquired, run_method
from plans.documents import stored
from plans.in_force import calibration_in_force
from plans.records import record, results
from plans.stubs import Plan

# The options of `acquire` that a question takes too.
OPTIONS = ("exposure_s", "total_exposure_s", "max_open_s", "time_budget_s", "average", "filter")
# The run waits rather than let more maps than this wait to be made.
_MOST_WAITING = 8


@plan
def classify(
    instrument: Instrument,
    library: Any,
    *,
    max_frames: int = materials.FRAMES,
    reflectance: bool | None = None,
    repeat: int = 1,
    each: Callable[[MaterialMap], object] | None = None,
    nominal: bool = False,
    md: dict | None = None,
    **options: Any,
) -> Plan[MaterialMap]:
    """Find which material of a library is at each pixel. The light path is never switched.

    Args:
        instrument: The instrument.
        library: As for `krism.classify`.
        max_frames: The images for each map.
        reflectance: As for `krism.classify`. The calibration's white reference gives the light.
        repeat: How many maps to make, at the panel's pace. They share one run, with its darks and
            exposures, and the scene may move. `read_maps` gives them all again.
        each: Is given each map as soon as it is made, on another thread.
        nominal: Trust the profile's design values, in place of the newest calibration.
        md: Metadata for the start document.
        **options: These of `acquire`: `exposure_s`, `total_exposure_s`, `max_open_s`,
            `time_budget_s`, `average`, `filter`, `detectors`, `sample` and `notes`.

    Returns:
        The last map. `session.run` hands it back.
    """
    check_series(repeat, 0.0)
    calibration = calibration_in_force(instrument, nominal).calibration
    white, optics = calibration.white and calibration.white.spectrum, calibration.optics()
    arguments = materials.library_arguments(optics, library, max_frames, reflectance, white)
    spec, md, detectors = spec_of("classify", arguments | {"repeat": repeat}, md, options)
    if repeat == 1:
        found = yield from _answered(instrument, spec, md, detectors, nominal)
        if each:
            each(found)
        return found
    frames: list[Frame] = []
    waiting: deque[Future[MaterialMap]] = deque()
    makers: list[_MapMaker] = []

    def make(taken: list[Frame], at_s: float) -> MaterialMap:
        found = makers[0](taken, at_s)
        if each:
            each(found)
        return found

    def add(frame: Frame) -> None:
        frames.append(frame)
        if len(frames) == max_frames:
            waiting.append(worker.submit(make, frames.copy(), time.time()))
            frames.clear()
        while len(waiting) > 1 and (len(waiting) > _MOST_WAITING or waiting[0].done()):
            waiting.popleft().result()

    with ThreadPoolExecutor(1, "maps") as worker:
        run = run_method(
            instrument, spec, nominal=nominal, detectors=detectors, md=md, on_frame=add
        )
        noting = {"start": lambda _, start: makers.append(_MapMaker(start, calibration))}
        acquired = yield from subs_wrapper(run, noting)
        made = [one.result() for one in waiting]
    acquisition = acquired.acquisition
    return _timed(acquisition.labelled(made[-1]) if made else acquisition.reconstruct(), acquired)


@plan
def measure_image(
    instrument: Instrument,
    response: Any,
    *,
    max_frames: int = filters.FRAMES,
    nominal: bool = False,
    md: dict | None = None,
    **options: Any,
) -> Plan[FilteredImage]:
    """Measure the sharp image that a filter would give.

    Args:
        instrument: The instrument.
        response: As for `krism.measure_image`.
        max_frames: How many images to take.
        nominal: Trust the profile's design values, in place of the newest calibration.
        md: Metadata for the start document.
        **options: As for `classify`.

    Returns:
        The image. `session.run` hands it back.
    """
    optics = calibration_in_force(instrument, nominal).calibration.optics()
    arguments = filters.filter_arguments(optics, response, max_frames)
    return (
        yield from _answered(instrument, *spec_of("measure_image", arguments, md, options), nominal)
    )


@plan
def measure_spectrum(
    instrument: Instrument,
    region: Any,
    *,
    max_frames: int = regions.FRAMES,
    nominal: bool = False,
    md: dict | None = None,
    **options: Any,
) -> Plan[RegionSpectrum]:
    """Measure a region's mean spectrum.

    Args:
        instrument: The instrument.
        region: As for `krism.measure_spectrum`.
        max_frames: How many frames to take.
        nominal: Trust the profile's design values, in place of the newest calibration.
        md: Metadata for the start document.
        **options: As for `classify`.

    Returns:
        The spectrum. `session.run` hands it back.
    """
    optics = calibration_in_force(instrument, nominal).calibration.optics()
    arguments = regions.region_arguments(optics, region, max_frames)
    return (
        yield from _answered(
            instrument, *spec_of("measure_spectrum", arguments, md, options), nominal
        )
    )


def read_maps(run: Any) -> Iterator[MaterialMap]:
    """Make every map of a stored run of `classify` again, one at a time. `replay` gives the last.

    Args:
        run: The run, from a catalog.

    Yields:
        The maps in order. Each has its "time", in seconds since 1970, in its `provenance`.
    """
    run = stored(run)
    header, calibration = record.header_of(run, results.KIND), results.calibration_of(run)
    if header["method"] != "classify":
        raise InputError(f"run {run.uid[:8]} did not classify, so it holds no maps; replay it")
    make, log = _MapMaker(run.metadata["start"], calibration), FrameLog(calibration, "classify")
    count, shots = header["arguments"]["frames"], record.stored_shots(run)
    coded = [shot for shot in shots if "tag_group" in shot.row]
    # A frame that is taken again counts at its last shot.
    ends = {shot.row["tag_group"]: shot for shot in coded}
    for shot in shots:
        log.add(record.capture_of(shot))
        group = shot.row.get("tag_group", 0)
        if ends.get(group) is shot and group % count == count - 1:
            yield make(log.frames[-count:], shot.document["time"])


def spec_of(
    method: Any, arguments: Mapping[str, Any], md: dict | None, options: Mapping[str, Any]
) -> tuple[RunSpec, dict[str, Any], Any]:
    """What is asked for, its metadata and its detectors, from a question's keywords."""
    if stray := sorted(options.keys() - {*OPTIONS, "detectors", "sample", "notes"}):
        raise InputError(f"a question takes no {stray[0]!r}; its options are {', '.join(OPTIONS)}")
    labels = {name: text for name in ("sample", "notes") if (text := options.get(name))}
    spec = RunSpec(method, arguments, **{name: options.get(name) for name in OPTIONS})
    return spec, labels | (md or {}), options.get("detectors", ())


def _answered(
    instrument: Instrument, spec: RunSpec, md: dict[str, Any], detectors: Any, nominal: bool
) -> Plan[Any]:
    acquired = yield from run_method(instrument, spec, nominal=nominal, detectors=detectors, md=md)
    return _timed(acquired.acquisition.reconstruct(), acquired)


class _MapMaker:
    def __init__(self, start: Mapping[str, Any], calibration: Calibration) -> None:
        self._run = results.Acquisition(start, calibration, [], (*start["krism"]["warnings"],))
        self._read = materials.MapReader(self._run.optics, start["krism"]["arguments"])

    @one_blas_thread()
    def __call__(self, frames: list[Frame], at_s: float) -> MaterialMap:
        found, made = (
            self._read(frames),
            {"method": "classify", "frames": len(frames), "time": at_s},
        )
        doubts = tuple(dict.fromkeys((*self._run.warnings, *found.warnings)))
        return replace(found, warnings=doubts, provenance=self._run.origin() | made)


def _timed(answer: Any, acquired: Acquired) -> Any:
    took = {name: round(getattr(acquired, name), 4) for name in ("floor_seconds", "seconds")}
    return replace(answer, provenance={**answer.provenance, **took})
