"""What an IOC asks of a driver.

A driver opens its part in ``__init__``, from the keys of its table in the profile. Every call
blocks until the part has acknowledged, has a deadline of its own, and raises `HardwareError` on
failure. The IOC makes one call at a time, from a worker thread, and waits out the settling itself.
After a failure it closes the driver and opens a new one.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from krism_devices.state import ANGLE_TOLERANCE_DEG


@dataclass(frozen=True)
class Region:
    """The part of a sensor that is read, in binned pixels."""

    left: int
    top: int
    width: int
    height: int
    binning: int = 1


@dataclass(frozen=True)
class CameraInfo:
    """The sensor's size is in unbinned pixels."""

    manufacturer: str
    model: str
    serial_number: str
    sensor_width: int
    sensor_height: int


@runtime_checkable
class Driver(Protocol):
    def close(self) -> None:
        """Let go of the part. Closing twice is harmless."""


@runtime_checkable
class CameraDriver(Driver, Protocol):
    def info(self) -> CameraInfo: ...

    def region(self) -> Region: ...

    def set_region(self, region: Region) -> Region:
        """Snap to the camera's steps, and return what it really took."""

    def set_exposure(self, seconds: float) -> float:
        """Snap to the camera's steps and limits, and return what it really took."""

    def grab(self) -> np.ndarray:
        """Expose once, starting now. Returns right-justified uint16 counts, (height, width)."""


@runtime_checkable
class PanelDriver(Driver, Protocol):
    def shape(self) -> tuple[int, int]:
        """(rows, columns)."""

    def show(self, levels: np.ndarray) -> None:
        """Hand uint8 levels to the panel, pixel for pixel."""


@runtime_checkable
class RotatorDriver(Driver, Protocol):
    def set_voltage(self, volts: float) -> None: ...

    def voltage(self) -> float: ...


@runtime_checkable
class PolarizerDriver(Driver, Protocol):
    def move_to(self, degrees: float) -> None:
        """Return on arrival."""

    def angle(self) -> float: ...


@runtime_checkable
class ShutterDriver(Driver, Protocol):
    def set_open(self, is_open: bool) -> None: ...

    def is_open(self) -> bool: ...


@runtime_checkable
class SelectorDriver(Driver, Protocol):
    """A filter wheel or a target holder. Slots count from 1."""

    def move_to(self, slot: int) -> None:
        """Return on arrival."""

    def slot(self) -> int: ...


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
