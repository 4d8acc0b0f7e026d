"""What an IOC asks of a driver.

A driver opens its part in ``__init__``, from the keys of its table in the profile. Every call
blocks until the part has acknowledged, has a deadline of its own, and raises `HardwareError` on
failure. The IOC makes one call at a time, from a worker thread, and waits out the settling itself.
After a failure it closes the driver and opens a new one.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from krism_devices.messages import ANGLE_TOLERANCE_DEG


@dataclass(frozen=True)
class Region:
    """The part of a sensor that is read, in binned pixels.

    Attributes:
        left: Its first column.
        top: Its first row.
        width: The number of its columns.
        height: The number of its rows.
        binning: The sensor's pixels to one of its own, in each direction.
    """

    left: int
    top: int
    width: int
    height: int
    binning: int = 1


@dataclass(frozen=True)
class CameraInfo:
    """Which camera it is. The sensor's width and height are in unbinned pixels."""

    manufacturer: str
    model: str
    serial_number: str
    sensor_width: int
    sensor_height: int


@runtime_checkable
class Driver(Protocol):
    """What the driver of any part has."""

    def close(self) -> None:
        """Let go of the part. Closing twice is harmless."""


@runtime_checkable
class CameraDriver(Driver, Protocol):
    """A monochrome camera whose counts are proportional to the light.

    It may also have `read_gain()`, and `count_lost_frames()` for the grabs that it has repeated.
    """

    def info(self) -> CameraInfo:
        """Its identity, and its sensor's size."""

    def region(self) -> Region:
        """The part of the sensor that is read."""

    def set_region(self, region: Region) -> Region:
        """Snap `region` to the camera's steps, and return what it really took."""

    def set_exposure(self, seconds: float) -> float:
        """Snap `seconds` to the camera's steps and limits, and return what it really took."""

    def grab(self) -> np.ndarray:
        """Expose once, starting now. Returns right-justified uint16 counts, (height, width)."""


@runtime_checkable
class PanelDriver(Driver, Protocol):
    """An LCoS panel of 256 levels."""

    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""

    def show(self, levels: np.ndarray) -> None:
        """Hand read-only uint8 `levels`, of (rows, columns), to the panel, pixel for pixel."""


@runtime_checkable
class RotatorDriver(Driver, Protocol):
    """The controller of one liquid-crystal cell."""

    def set_voltage(self, volts: float) -> None:
        """Hold the cell at `volts`, with the output on."""

    def voltage(self) -> float:
        """The voltage that it holds, in volts."""


@runtime_checkable
class PolarizerDriver(Driver, Protocol):
    """A rotation mount. It may also have `landing_tolerance_deg()`, if 0.1 is too little."""

    def move_to(self, degrees: float) -> None:
        """Turn to `degrees`, and return on arrival."""

    def angle(self) -> float:
        """Its angle, in degrees."""


@runtime_checkable
class ShutterDriver(Driver, Protocol):
    """A shutter."""

    def set_open(self, is_open: bool) -> None:
        """Open if `is_open`, or else close, and return when that is done."""

    def is_open(self) -> bool:
        """Whether light passes."""


@runtime_checkable
class SelectorDriver(Driver, Protocol):
    """A filter wheel or a target holder. Slots count from 1."""

    def move_to(self, slot: int) -> None:
        """Go to `slot`, and return on arrival."""

    def slot(self) -> int:
        """The slot that is in the beam."""


def gain_of(driver: CameraDriver) -> float:
    """A camera's gain in its own units, from the optional method `read_gain`. Otherwise 0."""
    return float(_optional(driver, "read_gain", 0))


def lost_frames_of(driver: CameraDriver) -> int:
    """How many grabs a camera has retried, from the optional method `count_lost_frames`."""
    return int(_optional(driver, "count_lost_frames", 0))


def angle_tolerance_deg(driver: PolarizerDriver) -> float:
    """How far a mount may land from its target. The optional `landing_tolerance_deg` widens it."""
    return max(_optional(driver, "landing_tolerance_deg", 0), ANGLE_TOLERANCE_DEG)


def _optional(driver: Driver, method: str, default: float) -> float:
    call = getattr(driver, method, None)
    return call() if callable(call) else default
