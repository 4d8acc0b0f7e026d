"""A whole run as shots: its plan for the budget, its frames, and the checks on the scene."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from krism.errors import InputError, KrismError
from krism.instrument import steadiness
from krism.instrument.auto_exposure import GREY, AutoExposure, LightSpent
from krism.instrument.calibration import Calibration
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET, Design
from krism.instrument.frame_log import (
    CHECK,
    NEWER_TAGS,
    PRIMARY,
    RECHECK,
    FrameLog,
    Reading,
    frames_from,
    scene_warnings,
)
from krism.instrument.metering import Exposures
from krism.instrument.shots import Capture, Shot, Shots
from krism.methods.budget import EXPOSURE, OPEN, TIME, Budget
from krism.methods.running import LEAST_PRODUCTS, Running
from krism.methods.spec import RunSpec
from krism.model.frames import Frame, Requests

__all__ = ["confirm_scene", "frames_from", "resumable_count", "scene_warnings", "shots_for"]

# A check that finds a change is repeated, since their scatter may show it to be only flicker.
MOST_CHECKS = 6
# Beside a budget's frames: a probe for each light path.
_SPARE_EXPOSURES = 2


def shots_for(
    requests: Requests,
    calibration: Calibration,
    *,
    method: str,
    warn: Callable[[str], object] | None = None,
    exposure_s: float | None = None,
    total_exposure_s: float | None = None,
    max_open_s: float | None = None,
    open_overhead_s: float = 0.0,
    filter: str = OPEN_FILTER,
    target: str = SCENE_TARGET,
    stored_darks: bool = False,
    on_frames: Callable[[list[Frame]], object] | None = None,
) -> Shots[list[Frame]]:
    """The shots that answer a method's requests.

    Args:
        requests: The running method, as `krism.methods.start` gives it.
        calibration: The instrument.
        method: The name that the frames will carry.
        warn: Is given each of the run's warnings at the end.
        exposure_s: The exposure of every frame. By default each is metered.
        total_exposure_s: The most that all lit exposures may add up to, probes and checks included.
            It is spread over the frames.
        max_open_s: The same, with `open_overhead_s` added to each exposure.
        open_overhead_s: The time that the shutter is open beyond each exposure.
        filter: The filter in the beam, by its name in the profile.
        target: The target in the holder, by its name in the profile.
        stored_darks: Take no dark frame, and use the calibration's.
        on_frames: Is given the frames that will be returned, before the closing check, so that
            a reconstruction can start early.

    Returns:
        A generator that yields each shot, is sent its capture, and returns the method's frames.

    Raises:
        InputError: At once, if the instrument cannot do what is asked.
    """
    spec = requests.spec if isinstance(requests, Running) else RunSpec(lambda _: requests)
    spec = replace(spec, exposure_s=exposure_s, max_open_s=max_open_s, filter=filter)
    spec = replace(spec, total_exposure_s=total_exposure_s)
    check_spec(spec, calibration.design, open_overhead_s, target)
    running = requests if isinstance(requests, Running) else Running(spec, calibration.optics())
    running.spec, running.budget = spec, Budget(spec, running.clock)
    log = FrameLog(calibration, method, spec.region)
    camera = AutoExposure(running, log, open_overhead_s, target, stored_darks)

    def shots() -> Shots[list[Frame]]:
        frames = yield from run_shots(camera, on_frames=on_frames)
        for warning in running.warnings:
            if warn:
                warn(warning)
        return frames

    return shots()


def check_spec(
    spec: RunSpec, design: Design, open_overhead_s: float = 0.0, target: str = SCENE_TARGET
) -> None:
    """Refuse what an instrument of this design cannot do."""
    spec.check_region((design.optics.rows, design.optics.columns))
    shortest_s, longest_s = design.camera.min_exposure_s, design.camera.max_exposure_s
    if spec.exposure_s is not None and not shortest_s <= spec.exposure_s <= longest_s:
        raise InputError(
            f"exposure_s is {spec.exposure_s:g} s, and the profile's camera takes "
            f"{shortest_s:g} to {longest_s:g} s"
        )
    for name, overhead_s in ((EXPOSURE, 0.0), (OPEN, open_overhead_s)):
        least_s = (spec.exposure_s or Exposures(design).shortest_s) + overhead_s
        if (limit_s := getattr(spec, name)) is not None and limit_s < least_s:
            raise InputError(f"{name} is {limit_s:g} s, and a frame takes {least_s:g} s")
    parts = design.calibration
    for kind, name, names in (
        ("filter", spec.filter or OPEN_FILTER, (OPEN_FILTER, *parts.filter_names)),
        ("target", target, (SCENE_TARGET, *parts.targets)),
    ):
        if name not in names:
            raise InputError(
                f"the profile has no {kind} {name!r}: use {', '.join(dict.fromkeys(names))}"
            )


def run_shots(
    camera: AutoExposure,
    earlier: Iterable[Capture] = (),
    on_frame: Callable[[Frame], object] | None = None,
    on_frames: Callable[[list[Frame]], object] | None = None,
) -> Shots[list[Frame]]:
    """The whole run. Its warnings join those of the running method.

    Args:
        camera: Takes the frames, for its running method and into its log.
        earlier: The captures of an unfinished run, up to its last sound frame, to go on from.
        on_frame: Is given each new frame as the method is.
        on_frames: Is given the frames that will be returned, before the closing check.
    """
    running, log = camera.running, camera.log
    with closing(running):
        log.reducer.prepare(patterns=True)
        begun = _recall(camera, earlier)
        running.budget.start_clock()
        try:
            yield from _confirm_scene(camera) if begun else _plan(camera)
            while (request := running.request) is not None:
                yield from camera.answer(request, begun)
                begun = None
                if on_frame:
                    on_frame(log.newest)
                running.answer(log.newest)
        except LightSpent as spent:
            if not (running.taken or begun):
                raise _no_room(running.budget, *spent.args) from None
            running.end(*spent.args)
        shortfall = running.warn_if_short()
    log.finish()
    if frames := log.frames:
        frames[0] = replace(frames[0], tolerance=running.spec.tolerance)
        frames[-1] = replace(frames[-1], warnings=shortfall)
    if on_frames:
        on_frames(frames)
    for count in range(MOST_CHECKS if log.reference else 0):
        try:
            yield from camera.repeat_reference(CHECK)
        except LightSpent as spent:
            if not count:
                limit = running.budget.in_words(*spent.args)
                running.warnings.append(f"{limit} left no light to check that the scene held still")
            break
        if not log.warnings():
            break
    running.warnings += log.warnings()
    return frames


def _plan(camera: AutoExposure) -> Shots[None]:
    """Settle how many frames the budget has room for, and how long each may be."""
    running, average, frames = camera.running, camera.running.spec.average or 1, 0
    assert running.request is not None
    yield from camera.begin(running.request)
    if running.budget.limits:
        room, limit = running.budget.room()
        if limit != TIME and room // average < min(LEAST_PRODUCTS, running.wanted):
            raise _no_room(running.budget, limit)
        frames = max(int(room - _SPARE_EXPOSURES) // average, LEAST_PRODUCTS)
        running.plan(frames)
    running.plan(frames, camera.most_s(running.request) * average)


def _no_room(budget: Budget, limit: str) -> KrismError:
    return KrismError(
        f"{budget.in_words(limit)} leaves no room for the first frames: raise {limit}, "
        "or check the lamp"
    )


def _recall(camera: AutoExposure, captures: Iterable[Capture]) -> Reading | None:
    """Bring the method up to the last stored frame, whose reading this returns."""
    running, begun = camera.running, None
    for capture in captures:
        shot, tags = capture.shot, {**NEWER_TAGS, **capture.shot.tags}
        if shot.stream == PRIMARY and not (tags["retake"] or tags["repeat"]):
            if begun is None:
                running.plan(int(tags["planned_frames"]), float(tags["planned_exposure_s"]))
            else:
                running.answer(camera.log.newest, timed=False)
            if not _is_asked_for(shot, camera):
                raise KrismError(
                    "the method no longer asks for the patterns that the run holds, as it has "
                    "changed since; replay the run, resume it with the release that took it, "
                    "or acquire afresh"
                )
        reading = camera.recall(capture)
        begun = reading if shot.stream == PRIMARY else begun
    return begun


def _is_asked_for(stored: Shot, camera: AutoExposure) -> bool:
    request = camera.running.request
    if request is None or request.product != stored.path:
        return False
    for share in (1.0, GREY):
        levels = camera.log.reducer.levels(request.product, share * request.pattern)
        # Another machine's arithmetic may round a few levels the other way.
        apart = np.abs(stored.levels.astype(np.int16) - levels).sum()
        if apart <= 0.5 * max(float(np.sum(levels > levels.min())), levels.size / 100):
            return True
    return False


def resumable_count(captures: Iterable[Capture], calibration: Calibration, **log: Any) -> int:
    """How many of an unfinished run's captures to carry on from: those to its last sound frame.

    What follows it may be the darkness or the glare that stopped the run, and would stop it again.
    """
    return FrameLog.of(captures, calibration, **log).sound_count


def confirm_scene(captures: Iterable[Capture], calibration: Calibration) -> Shots[None]:
    """Repeat a frame of a stored run, in the stream "recheck". Raises if the scene has changed."""
    log = FrameLog.of(captures, calibration)
    return _confirm_scene(AutoExposure(Running(RunSpec(), calibration.optics()), log))


def _confirm_scene(camera: AutoExposure) -> Shots[None]:
    reference, repeats = camera.log.reference, list[Frame]()
    if reference is None:
        return
    for _ in range(MOST_CHECKS):
        repeats.append((yield from camera.repeat_reference(RECHECK)).frame)
        flicker = camera.log.calibration.flicker
        if not (changes := steadiness.changes(reference.frame, repeats, flicker)):
            return
    raise KrismError(
        f"{' and '.join(changes)} since the run stopped: put the scene and the lamp back as "
        "they were, or acquire afresh"
    )
