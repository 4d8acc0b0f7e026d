"""Stubs that take shots through the RunEngine, safely across a pause at any message."""

import warnings
from collections.abc import Generator, Mapping
from typing import Any, TypeVar

import numpy as np
from bluesky import Msg
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp
from bluesky.utils import FailedStatus, RequestAbort, RequestStop, plan

from krism.errors import HardwareError, InputError, KrismError, KrismWarning
from krism.instrument.design import OPEN_FILTER, SCENE_TARGET
from krism.instrument.shots import Capture, Drive, Shot, Shots
from krism_devices.instrument import Instrument
from krism_devices.snapshot import Values
from plans import record
from plans.documents import StoredEvent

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


class _StreamValues(Values):
    """Equal by name, since the RunEngine wants the same objects in every event of a stream."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StreamValues) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)


class Recorder:
    """Takes and stores the shots of one run, numbering them across its streams."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument = instrument
        self.log: list[dict[str, Any]] = []
        """The scalars of each shot so far, with its stream."""

    def take(self, shot: Shot) -> Plan[Capture]:
        if shot.shutter_open:
            yield from ask_operator(self._instrument, shot.filter, shot.target)
        # After a pause the RunEngine goes back to here, so it checks the parts and exposes again.
        yield from bps.checkpoint()
        yield from _naming_the_cause(bps.abs_set(self._instrument, shot, wait=True))
        snapshot = self._instrument.snapshots[shot.camera]
        yield from _naming_the_cause(bps.trigger(snapshot, wait=True))
        notes = _StreamValues(shot.stream, record.shot_values(shot, len(self.log)))
        store = bpp.rewindable_wrapper(_emit(shot.stream, snapshot, notes), False)
        return self._logged(shot.stream, (yield from store))

    def carry(self, stored: StoredEvent) -> Plan[Capture]:
        """Store an earlier run's shot again, so that this run is whole by itself."""
        stream = record.CARRIED_PREFIX + stored.stream.removeprefix(record.CARRIED_PREFIX)
        copy = _StreamValues(stream, stored.values() | {"shot": len(self.log)})
        return self._logged(stream, (yield from bpp.rewindable_wrapper(_emit(stream, copy), False)))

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
    yield from bpp.rewindable_wrapper(_emit(name, readable), False)


def instrument_run(
    instrument: Instrument,
    body: Plan[T],
    *,
    drive: Drive,
    metadata: Mapping[str, Any],
    md: Mapping[str, Any] | None = None,
) -> Plan[tuple[dict[str, Any], T]]:
    """Claim the instrument, run `body` in a run, and park.

    Returns the start document and the body's value. `metadata` is the plan's, `md` its caller's.
    """
    if "krism" in (md or {}):
        raise InputError("the metadata key 'krism' belongs to the run's record; choose another")
    starts: list[dict[str, Any]] = []
    outcome: list[T] = []

    def driven_body() -> Plan[None]:
        try:
            outcome.append((yield from driven(instrument, drive, body)))
        except RequestStop:
            # RE.stop() would record a success, and the run would pass for whole.
            raise RequestAbort from None

    def clean_up() -> Plan[None]:
        # A run that was refused has moved nothing, and should not start now.
        if starts:
            yield from _park(instrument)

    run = bpp.run_wrapper(driven_body(), md={**metadata, **(md or {})})
    run = bpp.subs_wrapper(run, {"start": lambda _, document: starts.append(document)})
    yield from bpp.stage_wrapper(bpp.finalize_wrapper(run, clean_up), [instrument])
    return starts[0], outcome[0]


def driven(instrument: Instrument, drive: Drive, body: Plan[T]) -> Plan[T]:
    """Run `body` with these light paths and settling times."""
    resting, instrument.drive = instrument.drive, drive
    try:
        return (yield from body)
    finally:
        instrument.drive = resting


def _park(instrument: Instrument) -> Plan[None]:
    try:
        yield from _naming_the_cause(bps.abs_set(instrument.parked, True, wait=True))
    except KrismError as error:
        # Raising would hide the failure that ended the run, or spoil a run that is whole.
        warnings.warn(f"the shutter may still be open: {error}", KrismWarning, stacklevel=2)


def _emit(stream: str, *readables: Any) -> Plan[dict[str, Any]]:
    while True:
        yield from bps.create(stream)
        readings = []
        for readable in readables:
            readings.append((yield Msg("read", readable)))
        if None not in readings:
            yield from bps.save()
            return {key: entry["value"] for reading in readings for key, entry in reading.items()}
        # A pause cancelled a read, and here the RunEngine replays nothing.
        yield from bps.drop()


def _naming_the_cause(stub: Plan[T]) -> Plan[T]:
    try:
        return (yield from stub)
    except FailedStatus as failed:
        cause = failed.__cause__
        if isinstance(cause, KrismError):
            raise cause from None
        raise HardwareError(f"{failed.args[0].device.name}: {cause}") from cause


def ask_operator(instrument: Instrument, filter_name: str, target_name: str) -> Plan[None]:
    """Have the operator put in place whichever of the two has no motor and is not there."""
    wanted = {"filter_wheel": filter_name, "target_holder": target_name}
    changes = {
        part: name
        for part, name in wanted.items()
        if part not in instrument.parts and instrument.placed_by_hand[part] != name
    }
    if not changes:
        return
    steps = []
    if target := changes.get("target_holder"):
        steps.append(f"put {TARGET_WORDS.get(target, target)} in view")
    if name := changes.get("filter_wheel"):
        steps.append("take the filter out" if name == OPEN_FILTER else f"put in filter {name}")
    yield from bps.checkpoint()
    yield Msg("input", prompt=f"Please {' and '.join(steps)}, then press Enter. ", changes=changes)
    instrument.placed_by_hand.update(changes)
