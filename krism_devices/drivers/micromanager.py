"""Any camera that Micro-Manager has a device adapter for, through pymmcore."""

import os
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from krism.errors import HardwareError, InputError
from krism_devices.drivers.common import (
    Count,
    Index,
    Seconds,
    Text,
    WatchedCamera,
    require,
    right_justified,
)
from krism_devices.drivers.protocols import Region

LABEL = "Camera"
# Adapters name their properties freely. These are the names that several of them share.
AUTOMATIC = ("ExposureAuto", "Exposure Auto", "GainAuto", "Gain Auto", "Auto Exposure")
# The Spinnaker adapter offers some cameras' video modes in place of factors.
UNBINNED = ("Mode0", "No Binning")


class MicroManagerCamera(WatchedCamera):
    """One snap for each frame. Name the camera by `config`, or by `adapter` and `device`.

    Args:
        adapter_path: The folder of Micro-Manager's device adapters.
        config: A Micro-Manager configuration file that sets the core's camera.
        adapter: A device adapter's name, such as "DemoCamera".
        device: A camera of that adapter, such as "DCam".
        pre_init: Properties to set before that camera is initialised.
        properties: Properties to set afterwards, in order.
        rows: The region's height in binned pixels. The whole sensor by default.
        columns: Its width.
        left: Its first column. It is centred by default.
        top: Its first row.
        binning: In both directions.
        bits: The depth that its counts must have.
        left_justified: Whether it puts those bits at the top of 16.
        timeout_s: For a setting; and for a frame, beyond its exposure.
        open_timeout_s: For loading and setting up the camera.
    """

    _remedy = "try the same in Micro-Manager itself"

    def __init__(
        self,
        adapter_path: Path,
        *,
        config: Path | None = None,
        adapter: Text | None = None,
        device: Text | None = None,
        pre_init: dict[str, int | float | str] | None = None,
        properties: dict[str, int | float | str] | None = None,
        rows: Count | None = None,
        columns: Count | None = None,
        left: Index | None = None,
        top: Index | None = None,
        binning: Count = 1,
        bits: Annotated[int, Field(ge=8, le=16)] = 12,
        left_justified: bool = False,
        timeout_s: Seconds = 4.0,
        open_timeout_s: Seconds = 25.0,
    ) -> None:
        if (config is None) == (adapter is None) or (adapter is None) != (device is None):
            raise InputError("a Micro-Manager camera needs config, or else adapter and device")
        self._pymmcore = require("pymmcore", "micromanager")
        self._bits, self._left_justified = bits, left_justified
        self._core: Any = None

        def open_and_configure() -> None:
            self._load(Path(adapter_path).expanduser(), config, adapter, device, pre_init or {})
            self._configure(properties or {})
            self._begin(rows, columns, left, top, binning)

        super().__init__(
            f"Micro-Manager camera {device or config}",
            timeout_s,
            open_and_configure,
            open_timeout_s,
        )

    def grab(self) -> np.ndarray:
        return self._call(self._snap, self._exposure_s + self._timeout_s)

    def read_gain(self) -> float:
        """The property Gain, or 0 if it has none that is a number."""
        with suppress(ValueError):
            return float(self._call(partial(self._property, "Gain"), self._timeout_s))
        return 0.0

    def _destroy(self) -> None:
        if self._core is not None:
            self._core.unloadAllDevices()

    def _load(
        self,
        folder: Path,
        config: Path | None,
        adapter: str | None,
        device: str | None,
        pre_init: dict[str, Any],
    ) -> None:
        if not folder.is_dir():
            raise HardwareError(f"{folder} is no folder: correct adapter_path")
        core = self._core = self._pymmcore.CMMCore()
        core.setDeviceAdapterSearchPaths([os.fspath(folder)])
        if os.name == "nt":
            # An adapter finds its vendor's libraries beside it.
            os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ.get('PATH', '')}"
        if config is not None:
            core.loadSystemConfiguration(os.fspath(Path(config).expanduser()))
        else:
            core.loadDevice(LABEL, adapter, device)
            for name, value in pre_init.items():
                core.setProperty(LABEL, name, str(value))
            core.initializeDevice(LABEL)
            core.setCameraDevice(LABEL)
        self._label = core.getCameraDevice()
        if not self._label:
            raise HardwareError("that configuration has no camera: set Core-Camera in it")
        # The shutter is KRISM's to move.
        core.setAutoShutter(False)

    def _configure(self, properties: dict[str, Any]) -> None:
        core, bits = self._core, self._bits
        for name in AUTOMATIC:
            self._choose(name, "Off", "OFF")
        self._choose("PixelType", f"Mono{bits}", f"{bits}bit", "16bit", "Mono16")
        self._choose("BitDepth", str(bits))
        for name, value in properties.items():
            core.setProperty(self._label, name, str(value))
        depth = core.getImageBitDepth()
        if core.getNumberOfComponents() != 1 or core.getBytesPerPixel() > 2 or depth < bits:
            raise HardwareError(
                f"it sends {self._property('PixelType') or 'its pixels'} at {depth} bits, not "
                f"monochrome at {bits}: set its pixel type under properties, or correct bits"
            )
        model = self._property("CameraName") or core.getDeviceName(self._label)
        self._identity = core.getDeviceLibrary(self._label), model, self._property("CameraID")
        self._bin(1)
        self._sensor_size = core.getImageWidth(), core.getImageHeight()

    def _property(self, name: str) -> str:
        known = self._core.hasProperty(self._label, name)
        return str(self._core.getProperty(self._label, name)) if known else ""

    def _choose(self, name: str, *values: str) -> bool:
        """Set the first of these values that the camera offers, if it has the property."""
        core = self._core
        if not core.hasProperty(self._label, name) or core.isPropertyReadOnly(self._label, name):
            return False
        offered = core.getAllowedPropertyValues(self._label, name)
        for value in values:
            if value in offered or (name == "Binning" and not offered):
                core.setProperty(self._label, name, value)
                return True
        return False

    def _bin(self, binning: int) -> int:
        """Leaves the whole sensor as the region. Returns the binning that it took."""
        self._core.clearROI()
        self._choose("Binning", str(binning), f"{binning}x{binning}", *UNBINNED * (binning == 1))
        self._core.clearROI()
        if factor := re.match(r"\d+", self._property("Binning")):
            return int(factor[0])
        return max(1, round(self._sensor_size[0] / self._core.getImageWidth()))

    def _set_region(self, region: Region) -> Region:
        binning = self._bin(region.binning)
        across, down = self._core.getImageWidth(), self._core.getImageHeight()
        width, height = min(region.width, across), min(region.height, down)
        self._core.setROI(
            min(region.left, across - width), min(region.top, down - height), width, height
        )
        left, top, width, height = self._core.getROI()
        return Region(left, top, width, height, binning)

    def _set_exposure(self, seconds: float) -> float:
        core, wanted_ms = self._core, 1000 * seconds
        if core.hasProperty(self._label, "Exposure") and core.hasPropertyLimits(
            self._label, "Exposure"
        ):
            least = core.getPropertyLowerLimit(self._label, "Exposure")
            wanted_ms = min(
                max(wanted_ms, least), core.getPropertyUpperLimit(self._label, "Exposure")
            )
        core.setExposure(wanted_ms)
        return core.getExposure() / 1000

    def _snap(self) -> np.ndarray:
        self._core.snapImage()
        return right_justified(np.array(self._core.getImage()), self._bits, self._left_justified)
