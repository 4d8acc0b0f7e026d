"""Plans that put a question to the instrument. Each makes one run, which replays as its answer."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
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
    arguments["repeat"], show = repeat, each or (lambda _: None)
    run = partial(_run, instrument, "classify", arguments, nominal, md, options)
    if repeat == 1:
        show(found := _answer((yield from run())))
        return found
    maker, frames, waiting = _MapMaker(calibration), [], deque[Future[MaterialMap]]()

    def make(taken: list[Frame], at_s: float) -> MaterialMap:
        show(found := maker.make(taken, at_s))
        return found

    def add(frame: Frame) -> None:
        frames.append(frame)
        if len(frames) == max_frames:
            waiting.append(worker.submit(make, frames.copy(), time.time()))
            frames.clear()
        while len(waiting) > 1 and (len(waiting) > _MOST_WAITING or waiting[0].done()):
            waiting.popleft().result()

    with ThreadPoolExecutor(1, "maps") as worker:
        acquired = yield from subs_wrapper(run(on_frame=add), {"start": maker.begin})
        made = [one.result() for one in waiting]
    return _answer(acquired, *made[-1:])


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
    return _answer((yield from _run(instrument, "measure_image", arguments, nominal, md, options)))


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
    acquired = yield from _run(instrument, "measure_spectrum", arguments, nominal, md, options)
    return _answer(acquired)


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
    maker, log = _MapMaker(calibration), FrameLog(calibration, "classify")
    maker.begin("start", run.start)
    count, shots = header["arguments"]["frames"], record.stored_shots(run)
    coded = [shot for shot in shots if "tag_group" in shot.row]
    # A frame that is taken again counts at its last shot.
    ends = {shot.row["tag_group"]: shot for shot in coded}
    for shot in shots:
        log.add(record.capture_of(shot))
        group = shot.row.get("tag_group", 0)
        if ends.get(group) is shot and group % count == count - 1:
            yield maker.make(log.frames[-count:], shot.document["time"])


def spec_of(
    method: Any, arguments: Mapping[str, Any], md: dict | None, options: Mapping[str, Any]
) -> tuple[RunSpec, dict[str, Any], Any]:
    """What is asked for, its metadata and its detectors, from a question's keywords."""
    if stray := sorted(options.keys() - {*OPTIONS, "detectors", "sample", "notes"}):
        raise InputError(f"a question takes no {stray[0]!r}; its options are {', '.join(OPTIONS)}")
    labels = {name: text for name in ("sample", "notes") if (text := options.get(name))}
    spec = RunSpec(method, arguments, **{name: options.get(name) for name in OPTIONS})
    return spec, labels | (md or {}), options.get("detectors", ())


def _run(
    instrument: Instrument,
    method: str,
    arguments: Mapping[str, Any],
    nominal: bool,
    md: dict | None,
    options: Mapping[str, Any],
    **hooks: Any,
) -> Plan[Acquired]:
    spec, md, detectors = spec_of(method, arguments, md, options)
    return run_method(instrument, spec, nominal=nominal, detectors=detectors, md=md, **hooks)


def _answer(acquired: Acquired, made: Any = None) -> Any:
    """The run's answer, with its warnings and its times. It may be `made` already."""
    found = acquired.acquisition.labelled(made) if made else acquired.acquisition.reconstruct()
    took = {name: round(getattr(acquired, name), 4) for name in ("floor_seconds", "seconds")}
    return replace(found, provenance={**found.provenance, **took})


class _MapMaker:
    """Makes a map of each round of frames, in the run that it has seen `begin`."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration

    def begin(self, _: str, start: Mapping[str, Any]) -> None:
        self._run = results.Acquisition(start, self._calibration, [], start["krism"]["warnings"])
        self._read = materials.MapReader(self._run.optics, start["krism"]["arguments"])

    @one_blas_thread()
    def make(self, frames: list[Frame], at_s: float) -> MaterialMap:
        found = self._read(frames)
        made = {"method": "classify", "frames": len(frames), "time": at_s}
        doubts = tuple(dict.fromkeys((*self._run.warnings, *found.warnings)))
        return replace(found, warnings=doubts, provenance=self._run.origin() | made)
