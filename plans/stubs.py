"""Stubs that take shots through the RunEngine, safely across a pause at any message."""

import json
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.protocols import Triggerable
from bluesky.utils import FailedStatus, IllegalMessageSequence, RequestAbort, RequestStop, plan
from ophyd.device import Staged

from krism.errors import HardwareError, InputError, KrismError, KrismWarning
from krism.instrument.calibration import Calibration
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism.instrument.frame_log import NEWER_TAGS, PRIMARY
from krism.instrument.shots import Capture, Setpoints, Shot, Shots
from krism.threads import one_blas_thread
from krism_devices.instrument import Instrument, Values
from plans.documents import StoredEvent
from plans.records import record

__all__ = ["Plan", "Recorder", "adjust_by_hand", "ask_operator", "attach", "instrument_run"]

T = TypeVar("T")
Plan = Generator[Msg, Any, T]

TARGET_WORDS = {
    SCENE_TARGET: "the scene",
    "white": "the white standard under the certified lamp",
    "reference": "the white standard in the scene's place, under the scene's own light",
    "pattern": "the pattern target",
    "pinhole": "the pinhole",
    "star": "the Siemens star",
}
_LONGEST_TRAVEL_S = 0.5


class _StreamValues(Values):
    """Equal by name, since the RunEngine wants the same objects in every event of a stream."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StreamValues) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)


class Recorder:
    """Takes and stores the shots of one run, numbering them across its streams.

    Args:
        instrument: The staged instrument.
        detectors: More devices to trigger and read with each shot of the stream "primary".
        flashes: Protect the sample: open the shutter for each shot alone, and time it.
        doubts: The run's list of warnings. The parts' doubts join it, and it is stored as it grows.
    """

    def __init__(
        self,
        instrument: Instrument,
        detectors: Sequence[Any] = (),
        flashes: bool = False,
        doubts: list[str] | None = None,
    ) -> None:
        self._instrument, self._detectors, self._flashes = instrument, detectors, flashes
        self._doubts, self._doubts_stored = doubts, 0
        self.log: list[dict[str, Any]] = []
        """The scalars of each shot so far, with its stream."""

    def take(self, shot: Shot) -> Plan[Capture]:
        """Take a shot, and store it as an event of its stream."""
        detectors, open_s = self._detectors if shot.stream == PRIMARY else (), None
        flashes = self._flashes and shot.shutter_open
        if flashes:
            # The other parts settle in the dark.
            yield Msg("checkpoint")
            yield from move(self._instrument, replace(shot, shutter_open=False))
        snapshot = yield from self.expose(shot, detectors)
        if flashes:
            open_s = yield from self._close_shutter(shot)
        notes = _StreamValues(shot.stream, record.shot_values(shot, len(self.log), open_s))
        values = yield from _emit(shot.stream, snapshot, notes, *detectors)
        yield from self._store_doubts()
        return self._logged(shot.stream, values)

    def expose(self, shot: Shot, detectors: Sequence[Any]) -> Plan[Any]:
        """Move to the shot and trigger. Returns the readable that holds the frame."""
        return _expose(self._instrument, shot, detectors)

    def carry(self, stored: StoredEvent) -> Plan[Capture]:
        """Store an earlier run's shot again, so that this run is whole by itself."""
        stream = record.CARRIED_PREFIX + stored.stream.removeprefix(record.CARRIED_PREFIX)
        # A stream's events have the same keys, and those of earlier formats lack some.
        values = {"shot_open_s": -1.0, **stored.values(), "shot": len(self.log)}
        if stream.endswith(PRIMARY):
            values = {record.TAG_PREFIX + tag: value for tag, value in NEWER_TAGS.items()} | values
        return self._logged(stream, (yield from _emit(stream, _StreamValues(stream, values))))

    def run(self, procedure: Shots[T], first: Shot | None = None) -> Plan[T]:
        """Take each shot of a procedure. `first` is the one that it has already yielded, if any."""
        try:
            shot = first or next(procedure)
            while True:
                shot = procedure.send((yield from self.take(shot)))
        except StopIteration as finished:
            outcome: T = finished.value
        if self._doubts is not None:
            yield from move(self._instrument.confirmed, True)
            yield from self._store_doubts()
        return outcome

    def floor_seconds(self, calibration: Calibration, initial_mode: str) -> float:
        """The exposures, readouts and settling that the hardware forced on the shots so far.

        Waits that can overlap count once: the panel settles while the rotators do, and so do darks.
        """
        drive, readout_s = calibration.drive, calibration.design.camera.readout_s
        now_s = steady_s = 0.0
        path, checksum = initial_mode, None
        for shot in self.log:
            if shot["stream"].startswith(record.CARRIED_PREFIX):
                continue
            if shot["shot_path"] != path:
                steady_s = max(steady_s, now_s + drive.rotator_settle_s)
            if shot["lcos_checksum"] != checksum:
                steady_s = max(steady_s, now_s + drive.panel_settle_s)
            path, checksum = shot["shot_path"], shot["lcos_checksum"]
            if shot["shutter"]:
                now_s = max(now_s, steady_s)
            now_s += shot["camera_exposure_s"] + readout_s
        return now_s

    def _close_shutter(self, shot: Shot) -> Plan[float]:
        """Returns how long it was open, by the IOC's clock, so that a pause does not count."""
        instrument = self._instrument
        with instrument.naming_failures():
            opened = instrument.read_states()["shutter"]
            yield from move(instrument.parts["shutter"], "closed")
            closed = instrument.read_states()["shutter"]
        travel_s = closed.changed_at - opened.changed_at - opened.age_s
        # It took about as long to open as to close.
        return max(opened.age_s, shot.exposure_s) + 2 * min(max(travel_s, 0), _LONGEST_TRAVEL_S)

    def _store_doubts(self) -> Plan[None]:
        """At once, since a run that fails later may still be replayed and resumed."""
        while self._doubts is not None and self._instrument.doubts:
            self._doubts.append(self._instrument.doubts.pop(0))
        if news := (self._doubts or [])[self._doubts_stored :]:
            # Arrays in one stream must be of one length, so each lot has a stream of its own.
            name = record.WARNINGS_STREAM + (f"_{self._doubts_stored}" * (self._doubts_stored > 0))
            self._doubts_stored += len(news)
            yield from attach(name, json.dumps(news).encode())

    def _logged(self, stream: str, values: Mapping[str, Any]) -> Capture:
        scalars = {key: value for key, value in values.items() if np.ndim(value) == 0}
        self.log.append(scalars | {"stream": stream})
        return record.capture_from(stream, values)


@plan
def attach(name: str, data: bytes) -> Plan[None]:
    """Store bytes in the open run, as the one event of the stream `name`."""
    readable = Values(name, {name + record.ATTACHMENT_SUFFIX: np.frombuffer(data, np.uint8)})
    yield from _emit(name, readable)


def take_unstored(instrument: Instrument, shot: Shot) -> Plan[Capture]:
    """Take a shot that no event records. It needs no open run."""
    return record.unstored_capture(shot, (yield from _expose(instrument, shot)).read())


def adjust_by_hand(
    instrument: Instrument,
    part: str,
    shot: Shot,
    read: Callable[[np.ndarray, float], float],
    prompt: str,
) -> Plan[float]:
    """Show a live reading while the operator adjusts a part, until they say that it is done.

    Args:
        instrument: The staged instrument.
        part: The part that has no motor, such as "polarizer".
        shot: The frame to take again and again. None of them is stored.
        read: Gives the reading from a frame's counts and its exposure in seconds. The operator
            makes it as small as they can.
        prompt: What the operator is asked to do.

    Returns:
        The reading, with the part as the operator left it.
    """
    request, is_done = uuid4().hex, False
    while True:
        capture = yield from take_unstored(instrument, shot)
        reading = float(read(capture.counts, capture.exposure_s))
        if is_done:
            return reading
        # A session answers False until the operator does. A plain RunEngine waits for Enter.
        answer = yield Msg("input", prompt=prompt, part=part, reading=reading, request=request)
        is_done = answer is not False and answer is not None


def instrument_run(
    instrument: Instrument,
    body: Plan[T],
    *,
    drive: Setpoints,
    metadata: Mapping[str, Any],
    md: Mapping[str, Any] | None = None,
    detectors: Sequence[Any] = (),
    leave_filter: str = OPEN_FILTER,
) -> Plan[tuple[dict[str, Any], T]]:
    """Claim the instrument, run a plan in a run of its own, and park. It may be inside another run.

    Args:
        instrument: The instrument.
        body: The plan.
        drive: The light paths and settling times to use.
        metadata: The plan's own entries in the start document.
        md: Its caller's entries.
        detectors: More devices to stage.
        leave_filter: The slot at which a motorised filter wheel is left.

    Returns:
        The start document, and the body's value.
    """
    if "krism" in (md or {}):
        raise InputError("the metadata key 'krism' belongs to the run's record; choose another")
    yield from require_engine()
    starts: list[dict[str, Any]] = []
    outcome: list[T] = []

    def driven_body() -> Plan[None]:
        try:
            outcome.append((yield from driven(instrument, drive, body)))
        except RequestStop:
            # RE.stop() would record a success, and the run would pass for whole.
            raise RequestAbort from None

    def own_run() -> Plan[None]:
        entries = {"hints": instrument.run_hints, **metadata, **(md or {})}
        try:
            yield from bpp.run_wrapper(driven_body(), md=entries)
        except IllegalMessageSequence:
            if starts:
                raise
            # Another run is open. Only now does this one take a key, which baselines cannot follow.
            yield from bpp.set_run_key_wrapper(bpp.run_wrapper(driven_body(), md=entries), uuid4())

    def clean_up() -> Plan[None]:
        # A run that was refused has moved nothing, and should not start now.
        if starts:
            yield from park(instrument, leave_filter)

    run = bpp.subs_wrapper(own_run(), {"start": lambda _, document: starts.append(document)})
    # Exact replay rests on this limit, and BLAS's idle threads would spin on the IOC's core.
    with one_blas_thread():
        yield from holding(instrument, bpp.finalize_wrapper(run, clean_up), detectors)
    return starts[0], outcome[0]


def holding(instrument: Instrument, body: Plan[T], detectors: Sequence[Any] = ()) -> Plan[T]:
    """Stage the instrument, which claims it, and any detectors, for as long as a plan lasts."""
    # A scan or a series around this plan may have staged some of them.
    roots = dict.fromkeys([instrument, *(getattr(device, "root", device) for device in detectors)])
    unstaged = [device for device in roots if getattr(device, "_staged", None) is not Staged.yes]
    return bpp.stage_wrapper(body, unstaged)


def parked(instrument: Instrument) -> Callable[[Callable[..., Plan[T]]], Callable[..., Plan[T]]]:
    """A decorator for a plan of your own: however it ends, the shutter closes and the panel blanks.

    Args:
        instrument: The instrument.
    """
    return bpp.finalize_decorator(lambda: park(instrument))


def filter_in_beam(instrument: Instrument) -> str | None:
    """The name of the motorised wheel's slot, or None if there is no such wheel or slot."""
    wheel = instrument.parts.get("filter_wheel")
    if wheel is None:
        return None
    with instrument.naming_failures():
        instrument.await_connection(wheel.readback)
        return dict(enumerate(wheel.slots, start=1)).get(wheel.position)


def ask_operator(instrument: Instrument, filter_name: str, target_name: str) -> Plan[None]:
    """Have the operator let the light in, through this filter and from this target.

    It makes one request, for whatever has no motor and is not yet in place.
    """
    wanted = {"target_holder": target_name, "filter_wheel": filter_name, "shutter": "open"}
    return _ask_for(instrument, wanted)


def _ask_for(instrument: Instrument, wanted: dict[str, str]) -> Plan[None]:
    changes = {
        part: state
        for part, state in wanted.items()
        if part not in instrument.parts and instrument.placed_by_hand[part] != state
    }
    if not changes:
        return
    steps = " and ".join(_in_words(part, state) for part, state in changes.items())
    yield from bps.checkpoint()
    yield Msg("input", prompt=f"Please {steps}, then press Enter. ", changes=changes)
    instrument.placed_by_hand.update(changes)


def _in_words(part: str, state: str) -> str:
    if part == "shutter":
        return "uncap the lens" if state == "open" else "cap the lens"
    if part == "target_holder":
        return f"put {TARGET_WORDS.get(state, state)} in view"
    return "take the filter out" if state == OPEN_FILTER else f"put in filter {state}"


def require_engine() -> Plan[None]:
    """Refuse a dry run, in which nothing answers the plan's messages."""
    if (yield Msg("RE_class")) is None:
        raise InputError(
            "an adaptive plan has no dry run, since it computes each pattern and exposure from the "
            "frames before it; try it on the simulated bench, with `--profile sim-small`"
        )


def driven(instrument: Instrument, drive: Setpoints, body: Plan[T]) -> Plan[T]:
    """Run `body` with these light paths and settling times."""
    resting, instrument.drive = instrument.drive, drive
    try:
        return (yield from body)
    finally:
        instrument.drive = resting


def move(device: Any, value: Any, **options: Any) -> Plan[None]:
    """Set a device and wait. A failure is raised as one line that names the part."""
    group = uuid4().hex
    return _carry_out(group, Msg("set", device, value, group=group, **options))


def _expose(instrument: Instrument, shot: Shot, detectors: Sequence[Any] = ()) -> Plan[Any]:
    """Returns the readable that holds the frame."""
    if shot.shutter_open:
        yield from ask_operator(instrument, shot.filter, shot.target)
    else:
        yield from _ask_for(instrument, {"shutter": "closed"})
    # These are plain messages, since each of Bluesky's stubs takes 2 ms to record its call stack.
    # After a pause the RunEngine goes back to here, so it checks the parts and exposes again.
    yield Msg("checkpoint")
    # The IOC waits for the parts by itself, but other detectors must not be triggered early.
    yield from move(instrument, shot, settle=bool(detectors))
    snapshot, group = instrument.snapshots[shot.camera], uuid4().hex
    devices = (snapshot, *(one for one in detectors if isinstance(one, Triggerable)))
    yield from _carry_out(group, *(Msg("trigger", device, group=group) for device in devices))
    return snapshot


def park(instrument: Instrument, filter_name: str | None = None) -> Plan[None]:
    """Close the shutter and blank the panel, and put back a filter if one is named."""
    doubt = "the shutter may still be open"
    try:
        yield from move(instrument.parked, True)
        if filter_name is None:
            return
        doubt = "the filter or the exposure was not put back"
        wheel, exposure = instrument.parts.get("filter_wheel"), instrument.camera.exposure_s
        with instrument.naming_failures():
            has_moved = wheel is not None and not wheel.shows(wheel.position, filter_name)
        if has_moved:
            yield from move(wheel, filter_name)
        if chosen_s := exposure.chosen:
            yield from move(exposure, chosen_s)
    except KrismError as error:
        # Raising would hide the failure that ended the run, or spoil a run that is whole.
        warnings.warn(f"{doubt}: {error}", KrismWarning, stacklevel=2)


def _emit(stream: str, *readables: Any) -> Plan[dict[str, Any]]:
    def one_event() -> Plan[dict[str, Any]]:
        while True:
            yield Msg("create", name=stream)
            readings = []
            for readable in readables:
                readings.append((yield Msg("read", readable)))
            if None not in readings:
                yield Msg("save")
                return {key: entry["value"] for one in readings for key, entry in one.items()}
            # A pause cancelled a read, and here the RunEngine replays nothing.
            yield Msg("drop")
            yield from require_engine()

    return bpp.rewindable_wrapper(one_event(), False)


def _carry_out(group: str, *messages: Msg) -> Plan[None]:
    try:
        # Not `yield from`: a tuple's iterator cannot be sent the RunEngine's answers.
        for message in messages:  # noqa: UP028
            yield message
        yield Msg("wait", None, group=group)
    except FailedStatus as failed:
        cause = failed.__cause__
        if isinstance(cause, KrismError):
            raise cause from None
        status = failed.args[0]
        device = getattr(status, "device", None) or getattr(status, "obj", status)
        raise HardwareError(f"{getattr(device, 'name', device)}: {cause}") from cause
