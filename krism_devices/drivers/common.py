"""What the drivers share: the types of their keys, optional packages, pixels, and a watchdog."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field

from krism.errors import HardwareError, InputError
from krism_devices.drivers.protocols import CameraInfo, Region
from krism_devices.threads import Worker

# Types for a driver's arguments. The registry checks a profile's values against them.
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Degrees = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(gt=0)]
Index = Annotated[int, Field(ge=0)]
Text = Annotated[str, Field(min_length=1)]

T = TypeVar("T")
FIRST_EXPOSURE_S = 0.01


def install_command(extra: str) -> str:
    """The command that adds an extra to this Python. KRISM installs by path, not by name."""
    folder = Path(__file__).resolve().parents[2]
    source = folder if (folder / "pyproject.toml").is_file() else "PATH/TO/krism"
    return f'{sys.executable} -m pip install -e "{source}[{extra}]"'


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or fail with the command that installs the `extra` that has it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ImportError as error:
        missing = (error.name or "").partition(".")[0] == package
        state = "is not installed" if missing else f"does not load ({error})"
        raise HardwareError(f"{package} {state}: run {install_command(extra)}") from error


def right_justified(pixels: np.ndarray, bits: int, left_justified: bool) -> np.ndarray:
    """A frame as uint16 counts below 2 ** `bits`, from `pixels` that may hold them at the top."""
    counts = pixels.astype(np.uint16, copy=False)
    if left_justified:
        return counts >> (16 - bits)
    if int(counts.max()) >= 2**bits:
        raise HardwareError(
            f"it sent counts above {2**bits - 1}: correct bits, or set left_justified = true"
        )
    return counts


def require_levels(levels: np.ndarray, shape: tuple[int, int], panel: str) -> np.ndarray:
    """`levels` as an array, if they are uint8 of this `shape`. `panel` names it in the error."""
    levels = np.asarray(levels)
    if levels.shape != shape or levels.dtype != np.uint8:
        raise InputError(
            f"{panel}: cannot show {levels.dtype} levels of shape {levels.shape}: "
            f"give uint8 of shape {shape}"
        )
    return levels


class Hung(Exception):
    """A call outlived its deadline, and may still be running."""


class Watchdog:
    """Makes calls that may never return on a thread, so that the caller can give up."""

    def __init__(self) -> None:
        self._worker, self._hung = Worker("watchdog"), False

    def call(self, function: Callable[[], T], timeout_s: float) -> T:
        """After one call has hung, every later one is refused: its outcome is unknown."""
        if self._hung:
            raise Hung
        future = self._worker.submit(function)
        self._hung = True  # and stays so if the wait is interrupted
        if not wait([future], timeout_s).done:
            raise Hung
        self._hung = False
        return future.result()

    def finish(self, clean_up: Callable[[], object], timeout_s: float) -> None:
        """Run `clean_up` last. Behind a hung call it runs whenever that returns, unawaited."""
        wait([self._worker.finish(clean_up)], 0 if self._hung else timeout_s)


class WatchedDriver(ABC):
    """The base of a driver on a vendor's library, any call of which may hang.

    Args:
        name: Names the part in errors.
        timeout_s: For closing it.
        open_part: Opens and sets up the part. If it fails, the driver is closed.
        open_timeout_s: For that.
    """

    _remedy = "check its cable and power, then try again"

    def __init__(
        self, name: str, timeout_s: float, open_part: Callable[[], None], open_timeout_s: float
    ) -> None:
        self._name, self._timeout_s = name, timeout_s
        self._watchdog: Watchdog | None = Watchdog()
        try:
            self._call(open_part, open_timeout_s)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Let go of the part. Closing twice is harmless."""
        watchdog, self._watchdog = self._watchdog, None
        if watchdog:
            watchdog.finish(self._destroy, self._timeout_s)

    def _call(self, function: Callable[[], T], timeout_s: float) -> T:
        try:
            if not self._watchdog:
                raise HardwareError("the driver is closed: open a new one")
            return self._watchdog.call(partial(self._explained, function), timeout_s)
        except Hung:
            raise HardwareError(
                f"{self._name}: it has stopped answering: unplug it, plug it in, and try again"
            ) from None
        except HardwareError as error:
            raise HardwareError(f"{self._name}: {error}") from error

    def _explained(self, function: Callable[[], T]) -> T:
        """Call it, and turn the library's own errors into `HardwareError`."""
        try:
            return function()
        except HardwareError:
            raise
        except Exception as error:  # a vendor's library may raise anything
            cause = " ".join(str(error).split())
            raise HardwareError(f"{type(error).__name__}: {cause}: {self._remedy}") from error

    @abstractmethod
    def _destroy(self) -> None:
        """Close whatever has been opened."""


class WatchedCamera(WatchedDriver):
    """What the drivers of cameras share. A subclass sets the attributes as it opens its camera."""

    _identity: tuple[str, str, str]
    _sensor_size = (0, 0)
    _region: Region
    _exposure_s: float

    def info(self) -> CameraInfo:
        return CameraInfo(*self._identity, *self._sensor_size)

    def region(self) -> Region:
        return self._region

    def set_region(self, region: Region) -> Region:
        self._region = self._call(partial(self._set_region, region), 2 * self._timeout_s)
        return self._region

    def set_exposure(self, seconds: float) -> float:
        if not 0 <= seconds < math.inf:
            raise InputError(f"{self._name}: cannot expose for {seconds} s: give a positive time")
        self._exposure_s = self._call(partial(self._set_exposure, seconds), self._timeout_s)
        return self._exposure_s

    def _begin(
        self, rows: int | None, columns: int | None, left: int | None, top: int | None, binning: int
    ) -> None:
        """Take the profile's region, at the sensor's centre unless it has a `left` or a `top`."""
        width, height = self._sensor_size
        taken = self._set_region(Region(0, 0, columns or width, rows or height, binning))
        if taken.binning != binning:
            raise HardwareError(f"it cannot bin by {binning}: set binning = {taken.binning}")
        left = (width // binning - taken.width) // 2 if left is None else left
        top = (height // binning - taken.height) // 2 if top is None else top
        self._region = self._set_region(replace(taken, left=left, top=top))
        self._exposure_s = self._set_exposure(FIRST_EXPOSURE_S)

    @abstractmethod
    def _set_region(self, region: Region) -> Region:
        """Take the nearest region that the camera allows, and return it."""

    @abstractmethod
    def _set_exposure(self, seconds: float) -> float:
        """Take the nearest exposure that the camera allows, and return it."""
