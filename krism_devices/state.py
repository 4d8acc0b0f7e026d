"""The PV prefix of each part, and the one waveform that tells the state of all that move.

One read of that waveform before an exposure and one after prove that nothing moved during it.
"""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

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
