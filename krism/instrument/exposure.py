"""A running method as shots: darks, automatic exposure, retakes, and checks on the scene."""

from collections.abc import Callable, Iterable
from contextlib import closing

from krism.errors import KrismError
from krism.instrument import steadiness
from krism.instrument.auto_exposure import AutoExposure, ExposureRules, LightSpent, repeat_of
from krism.instrument.calibration import Calibration
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism.instrument.frame_log import RECHECK, FrameLog, frames_from, scene_warnings
from krism.instrument.shots import Capture, Shots
from krism.model.frames import Frame, Request, Requests

__all__ = ["confirm_scene", "frames_from", "resumable_count", "scene_warnings", "shots_for"]

# A check that finds a change is repeated, since their scatter may show it to be only flicker.
MOST_CHECKS = 6


def shots_for(
    requests: Requests,
    calibration: Calibration,
    *,
    method: str,
    warn: Callable[[str], object] | None = None,
    exposure_s: float | None = None,
    max_open_s: float | None = None,
    open_overhead_s: float = 0.0,
    filter: str = OPEN_FILTER,
    target: str = SCENE_TARGET,
    stored_darks: bool = False,
    on_frames: Callable[[list[Frame]], object] | None = None,
) -> Shots[list[Frame]]:
    """The shots that answer a method's requests. They depend on nothing but the captures sent.

    Args:
        requests: The running method.
        calibration: The instrument.
        method: The name that the frames will carry.
        warn: Is given each of `scene_warnings` at the end, and is told of a run cut short.
        exposure_s: The exposure of every frame. By default each is metered.
        max_open_s: The most that all lit exposures may add up to, probes and checks included. The
            run ends early, at a whole product, to stay within it.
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
    rules = ExposureRules(exposure_s, max_open_s, open_overhead_s, filter, target, stored_darks)
    rules.check(calibration.design)
    warn, on_frames = warn or (lambda _: None), on_frames or (lambda _: None)
    return _run(requests, FrameLog(calibration, method), rules, warn, on_frames)


def _run(
    requests: Requests,
    log: FrameLog,
    rules: ExposureRules,
    warn: Callable[[str], object],
    on_frames: Callable[[list[Frame]], object],
) -> Shots[list[Frame]]:
    camera, answered = AutoExposure(log, rules), 0
    with closing(requests):
        request: Request | None = next(requests, None)
        if request is not None:
            log.reducer.prepare(patterns=True)
            yield from camera.take_first_darks(request)
        while request is not None:
            try:
                frame = yield from camera.answer(request)
            except LightSpent:
                spent = f"the limit of {rules.max_open_s:g} s of open shutter ended the run"
                if not answered:
                    raise KrismError(
                        f"{spent} before its first frame: raise max_open_s, or check the lamp"
                    ) from None
                warn(f"{spent} after {answered} frames")
                break
            answered += 1
            try:
                request = requests.send(frame)
            except StopIteration:
                request = None
    log.finish()
    on_frames(frames := log.frames)
    warnings: list[str] = []
    for _ in range(MOST_CHECKS):
        if not (yield from camera.check()) or not (warnings := log.warnings()):
            break
    for warning in warnings:
        warn(warning)
    return frames


def resumable_count(captures: Iterable[Capture], calibration: Calibration) -> int:
    """How many of an unfinished run's captures to carry on from: those to its last sound frame.

    What follows it may be the darkness or the glare that stopped the run, and would stop it again.
    """
    return FrameLog.of(captures, calibration).sound_count


def confirm_scene(captures: Iterable[Capture], calibration: Calibration) -> Shots[None]:
    """Repeat a frame of a stored run, in the stream "recheck". Raises if the scene has changed."""
    log, repeats = FrameLog.of(captures, calibration), list[Frame]()
    if log.reference is None:
        return
    for _ in range(MOST_CHECKS):
        repeats.append(log.read((yield repeat_of(log.reference, RECHECK))).frame)
        if not (changes := steadiness.changes(log.reference.frame, repeats, calibration.flicker)):
            return
    raise KrismError(
        f"{' and '.join(changes)} since the run stopped: put the scene and the lamp back as "
        "they were, or acquire afresh"
    )
