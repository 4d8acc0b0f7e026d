"""Stubs that take shots through the RunEngine, safely across a pause at any message."""

import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
from bluesky import Msg
from bluesky import preprocessors as bpp
from bluesky.protocols import Triggerable
from bluesky.utils import FailedStatus, IllegalMessageSequence, RequestAbort, RequestStop, plan
from ophyd.device import Staged

from krism.errors import HardwareError, InputError, KrismError, KrismWarning
from krism.instrument.design import OPEN_FILTER
from krism.instrument.shots import Capture, Setpoints, Shot, Shots
from krism.model.frames import FOR_CUBE
from krism_devices.instrument import Instrument
from krism_devices.snapshot import Values
from plans.documents import StoredEvent
from plans.operator import ask_for_darkness, ask_operator
from plans.pace import promptly
from plans.records import record

__all__ = ["Plan", "Recorder", "adjust_by_hand", "ask_operator", "attach", "instrument_run"]

T = TypeVar("T")
Plan = Generator[Msg, Any, T]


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
    """

    def __init__(self, instrument: Instrument, detectors: Sequence[Any] = ()) -> None:
        self._instrument, self._detectors = instrument, detectors
        self.log: list[dict[str, Any]] = []
        """The scalars of each shot so far, with its stream."""

    def take(self, shot: Shot) -> Plan[Capture]:
        """Take a shot, and store it as an event of its stream."""
        detectors = self._detectors if shot.stream == "primary" else ()
        snapshot = yield from self.expose(shot, detectors)
        notes = _StreamValues(shot.stream, record.shot_values(shot, len(self.log)))
        return self._logged(
            shot.stream, (yield from _emit(shot.stream, snapshot, notes, *detectors))
        )

    def expose(self, shot: Shot, detectors: Sequence[Any]) -> Plan[Any]:
        """Move to the shot and trigger. Returns the readable that holds the frame."""
        return _expose(self._instrument, shot, detectors)

    def carry(self, stored: StoredEvent) -> Plan[Capture]:
        """Store an earlier run's shot again, so that this run is whole by itself."""
        stream = record.CARRIED_PREFIX + stored.stream.removeprefix(record.CARRIED_PREFIX)
        values = stored.values() | {"shot": len(self.log)}
        if "tag_group" in values:
            # A stream's events have the same keys, and those of formats 1 and 2 lack this one.
            values.setdefault("tag_purpose", FOR_CUBE)
        copy = _StreamValues(stream, values)
        return self._logged(stream, (yield from _emit(stream, copy)))

    def run(self, procedure: Shots[T], first: Shot | None = None) -> Plan[T]:
        """Take each shot of a procedure. `first` is the one that it has already yielded, if any."""
        try:
            shot = first or next(procedure)
            while True:
                shot = procedure.send((yield from self.take(shot)))
        except StopIteration as finished:
            return finished.value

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
    snapshot = yield from _expose(instrument, shot)
    values = {key: entry["value"] for key, entry in snapshot.read().items()}
    return record.capture_from(shot.stream, values | record.shot_values(shot, 0))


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
            yield from _park(instrument, leave_filter)

    run = bpp.subs_wrapper(own_run(), {"start": lambda _, document: starts.append(document)})
    # The scan around this run may have staged some of them.
    roots = dict.fromkeys([instrument, *(getattr(device, "root", device) for device in detectors)])
    unstaged = [device for device in roots if getattr(device, "_staged", None) is not Staged.yes]
    yield from promptly(bpp.stage_wrapper(bpp.finalize_wrapper(run, clean_up), unstaged))
    return starts[0], outcome[0]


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
        yield from ask_for_darkness(instrument)
    # These are plain messages, since each of Bluesky's stubs takes 2 ms to record its call stack.
    # After a pause the RunEngine goes back to here, so it checks the parts and exposes again.
    yield Msg("checkpoint")
    # The IOC waits for the parts by itself, but other detectors must not be triggered early.
    yield from move(instrument, shot, settle=bool(detectors))
    snapshot, group = instrument.snapshots[shot.camera], uuid4().hex
    devices = (snapshot, *(one for one in detectors if isinstance(one, Triggerable)))
    yield from _carry_out(group, *(Msg("trigger", device, group=group) for device in devices))
    return snapshot


def _park(instrument: Instrument, filter_name: str) -> Plan[None]:
    doubt = "the shutter may still be open"
    try:
        yield from move(instrument.parked, True)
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
