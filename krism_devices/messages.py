"""What a session and its IOC say to each other: the parts' names and states, requests and replies.

A request and its reply take the place of many puts and reads. Each is a line of JSON and then
bytes: a compressed pattern in a request, a frame in a reply.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, NamedTuple, Self

import lz4.block
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from krism.errors import InputError
from krism.instrument.design import Design

CAMERA_SUFFIXES = {"camera": "Camera:", "aux_camera": "AuxCamera:"}
# The order is that of the waveform.
ACTUATOR_SUFFIXES = {
    "panel": "Panel:",
    "input_rotator": "InputRotator:",
    "output_rotator": "OutputRotator:",
    "polarizer": "Polarizer:",
    "shutter": "Shutter:",
    "filter_wheel": "FilterWheel:",
    "target_holder": "TargetHolder:",
}
PART_SUFFIXES = CAMERA_SUFFIXES | ACTUATOR_SUFFIXES

MAX_SETTLE_S = 10.0
VOLTAGE_TOLERANCE_V = 0.0015
ANGLE_TOLERANCE_DEG = 0.1
MOVED_DURING_EXPOSURE = "it moved during the exposure; see that nothing else is driving it"

HEADER_BYTES = 16384
SettlingTime = Annotated[float, Field(ge=0, le=MAX_SETTLE_S)]


class PartState(NamedTuple):
    """Where a part is, and since when.

    Attributes:
        value: The readback, or NaN while the part moves, has failed or is absent.
        changed_at: The Unix time at which the part acknowledged its last change.
        age_s: The time since then.
        settle_s: How long the IOC waits after a change.
    """

    value: float
    changed_at: float
    age_s: float
    settle_s: float


ABSENT = PartState(float("nan"), 0.0, 0.0, 0.0)
STATE_LENGTH = len(ACTUATOR_SUFFIXES) * len(PartState._fields)


def pack(states: Mapping[str, PartState]) -> list[float]:
    """The waveform for these parts' states."""
    return [number for part in ACTUATOR_SUFFIXES for number in states.get(part, ABSENT)]


def unpack(waveform: Sequence[float]) -> dict[str, PartState]:
    """Each part's state in a waveform."""
    rows: Iterable[list[float]] = np.reshape(waveform, (len(ACTUATOR_SUFFIXES), -1)).tolist()
    return {part: PartState(*row) for part, row in zip(ACTUATOR_SUFFIXES, rows, strict=True)}


def first_moved(before: Mapping[str, PartState], after: Mapping[str, PartState]) -> str | None:
    """A part that was commanded between two readings, even to where it already was."""
    return next((part for part in before if after[part][:2] != before[part][:2]), None)


def slot_names(design: Design) -> dict[str, tuple[str, ...]]:
    """The names of the slots of the filter wheel and of the target holder, in order."""
    parts = design.calibration
    return {"filter_wheel": parts.filter_names, "target_holder": parts.targets}


def checksum(levels: np.ndarray) -> int:
    """A pattern's CRC-32, less its top bit, as Channel Access integers are signed."""
    return zlib.crc32(np.ascontiguousarray(levels).data) & 0x7FFFFFFF


def angle_between_deg(first_deg: float, second_deg: float) -> float:
    """The smaller angle between two directions, from 0 to 180 degrees."""
    return abs((first_deg - second_deg + 180) % 360 - 180)


class Goal(NamedTuple):
    """Where a part should be.

    Attributes:
        value: What its readback should show. For the panel, that is a pattern's checksum.
        settle_s: The wait after it has moved, or None for the IOC's own.
    """

    value: float
    settle_s: SettlingTime | None = None


class _Message(BaseModel):
    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="constants")

    id: str = Field(max_length=64)
    payload: bytes = Field(default=b"", exclude=True)

    def encode(self, array: np.ndarray | None = None) -> np.ndarray:
        """The bytes of the message, as uint8. `array` is sent in place of the payload."""
        tail = self.payload if array is None else np.ascontiguousarray(array).data
        return np.frombuffer(b"".join([self.model_dump_json().encode(), b"\n", tail]), np.uint8)

    @classmethod
    def decode(cls, data: np.ndarray | bytes) -> Self:
        """The message that `encode` gave these bytes for."""
        view = np.frombuffer(data, np.uint8).data
        header = bytes(view[:HEADER_BYTES]).partition(b"\n")[0]
        try:
            message = cls.model_validate_json(header)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InputError(f"it is no {cls.__name__.lower()}: {place} {fault['msg']}") from None
        message.payload = bytes(view[len(header) + 1 :])
        return message


class Request(_Message):
    """What the IOC is to do, in the order of these attributes.

    Attributes:
        pattern: The checksum of the pattern in the payload. The IOC keeps the last few.
        goals: The parts to move, unless they are already there or on their way.
        force: Move them even so.
        settle_s: Replaces the settling time of each part that does move and has one in `goals`.
        camera: The camera that `exposure_s` and `expose` are for.
        exposure_s: The exposure to set.
        wait_for: The parts that must have arrived and settled.
        dark: Only the shutter need have settled.
        expose: Take a frame, and fail if any part of `wait_for` moves meanwhile.
        exposed_with: In place of all the above: another IOC's camera has just taken a frame, before
            which the parts of `wait_for` had these states.
        then: The moves to start as soon as the frame is read out.
        conclude: Wait until every part has been read back since the last frame.
    """

    pattern: int | None = None
    goals: dict[str, Goal] = {}
    force: bool = False
    settle_s: SettlingTime | None = None
    camera: str | None = None
    exposure_s: float | None = None
    wait_for: list[str] = []
    dark: bool = False
    expose: bool = False
    exposed_with: dict[str, PartState] | None = None
    then: dict[str, Goal] = {}
    conclude: bool = False

    @property
    def reports_doubts(self) -> bool:
        """Whether its client is sure to read the reply's `doubts`, which are given only once."""
        return self.expose or self.conclude or self.exposed_with is not None


class FrameFacts(BaseModel):
    """What the camera knows of a frame. `retries` counts the grabs that its driver lost first."""

    shape: tuple[int, int]
    frame_id: int
    exposure_s: float
    retries: int = 0


class Reply(_Message):
    """How a request ended. A frame is the payload, as little-endian uint16.

    Attributes:
        done: False while the IOC is still at work.
        error: Why it failed, or nothing.
        part: The part that failed, if one did.
        moved: The parts that had to move.
        after_failure: Whether the last command to one of those had failed.
        states: Those of the parts waited for, just before any exposure.
        frame: Present if the request exposed.
        doubts: Sentences on earlier frames that a part's readback has not borne out.
    """

    done: bool = True
    error: str = ""
    part: str | None = None
    moved: list[str] = []
    after_failure: bool = False
    states: dict[str, PartState] = {}
    frame: FrameFacts | None = None
    doubts: list[str] = []


def compress(levels: np.ndarray) -> bytes:
    """A pattern's uint8 levels, as one LZ4 block."""
    return lz4.block.compress(levels.data, mode="fast", acceleration=8, store_size=False)


def decompress(block: bytes, size: int) -> np.ndarray:
    """The flat levels in an LZ4 block, of which there may be `size` at most."""
    try:
        return np.frombuffer(lz4.block.decompress(block, uncompressed_size=size), np.uint8)
    except lz4.block.LZ4BlockError:
        raise InputError(f"the pattern is not an LZ4 block of {size} levels") from None


def request_bytes(pixels: int) -> int:
    """The longest request for a panel of this many pixels. LZ4 can lengthen noise a little."""
    return HEADER_BYTES + pixels + pixels // 200
