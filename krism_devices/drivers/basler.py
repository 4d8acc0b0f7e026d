"""Basler cameras, through pypylon, under either generation of their features' names."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar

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

FeatureValue = bool | int | float | str

# Counts must be proportional to light. Each is applied if the camera has it.
LINEAR_RESPONSE: Mapping[str, FeatureValue] = {
    "ExposureMode": "Timed",
    "ExposureAuto": "Off",
    "GainAuto": "Off",
    "GammaEnable": False,
    "Gamma": 1.0,
    "LUTEnable": False,
    "DigitalShift": 0,
    # On ace 2 and on dart, sRGB is a second gamma on top of Gamma.
    "BslColorSpace": "Off",
    "BslColorSpaceMode": "RGB",
    "BslBrightness": 0.0,
    "BslContrast": 0.0,
    # These replace a pixel by its neighbours, and would erase a pinhole's image.
    "BslDefectPixelCorrectionMode": "Off",
    "BslStaticDefectPixelCorrectionMode": "Off",
    "DefectPixelCorrectionMode": "Off",
    "BslNoiseReduction": 0.0,
    "BslSharpnessEnhancement": 1.0,
    "PgiMode": "Off",
    "AcquisitionFrameRateEnable": False,
    "CenterX": False,
    "CenterY": False,
}
# A sum clips when any of its pixels does. An average would hide that.
BINNING_MODES: Mapping[str, FeatureValue] = {
    "BinningHorizontalMode": "Sum",
    "BinningVerticalMode": "Sum",
    "BinningModeHorizontal": "Summing",
    "BinningModeVertical": "Summing",
}
# A camera has one generation of names. The emulator has both, and obeys only the older.
EXPOSURE_FEATURES = ("ExposureTimeAbs", "ExposureTime", "ExposureTimeRaw")

T = TypeVar("T")

TRANSPORTS = {"usb": "BaslerUsb", "gige": "BaslerGigE", "emulator": "BaslerCamEmu"}
UNPLUGGED = "it was unplugged: check its cable and power, then try again"


class Features:
    """Wraps a GenICam node map. A missing feature is None, in every pypylon release."""

    def __init__(self, node_map: Any) -> None:
        from pypylon import genicam

        self._genicam = genicam
        self._node_map = node_map

    def _node(self, name: str) -> Any:
        try:
            return self._node_map.GetNode(name)
        except self._genicam.LogicalErrorException:
            return None

    def writable(self, name: str) -> Any:
        """The feature of this name, or None unless it can be written now."""
        node = self._node(name)
        return node if node is not None and self._genicam.IsWritable(node) else None

    def required(self, *names: str) -> Any:
        """The first of these that the camera lets us write."""
        for name in names:
            if (node := self.writable(name)) is not None:
                return node
        raise HardwareError(
            f"it has no writable feature {' or '.join(names)}: check the name in pylon Viewer"
        )

    def set(self, name: str, value: FeatureValue) -> None:
        node = self.required(name)
        try:
            node.FromString(str(int(value) if isinstance(value, bool) else value))
        except self._genicam.GenericException as error:
            raise HardwareError(
                f"it refuses {name} = {value!r} ({first_sentence(error)}): correct the profile"
            ) from error

    def load_factory_settings(self) -> None:
        """Settings outlive a program, so a gain left by another would spoil the calibration."""
        if self.writable("UserSetSelector") is not None:
            self.set("UserSetSelector", "Default")
            if (load := self.writable("UserSetLoad")) is not None:
                load.Execute()

    def make_linear(self) -> None:
        """Switch off whatever would bend the response, or hide that a pixel has clipped."""
        for name, value in LINEAR_RESPONSE.items():
            if self.writable(name) is not None:
                self.set(name, value)
        for name, value in BINNING_MODES.items():
            if (node := self.writable(name)) is not None and value in node.Symbolics:
                self.set(name, value)

    def gain(self) -> float:
        """In dB, or in the model's own steps on a classic GigE camera."""
        for name in ("Gain", "GainRaw"):
            if (node := self._node(name)) is not None and self._genicam.IsReadable(node):
                return float(node.Value)
        return 0.0

    def use_software_trigger(self) -> None:
        selector = self.required("TriggerSelector")
        for trigger in selector.Symbolics:
            selector.Value = trigger
            if self.writable("TriggerMode") is not None:
                self.set("TriggerMode", "Off")
        # The oldest GigE cameras call the start of a frame AcquisitionStart.
        selector.Value = "FrameStart" if "FrameStart" in selector.Symbolics else "AcquisitionStart"
        self.set("TriggerMode", "On")
        self.set("TriggerSource", "Software")
        self.set("AcquisitionMode", "Continuous")

    def choose_pixel_format(self, bits: int, wanted: str | None) -> str:
        node = self.required("PixelFormat")
        offered = [name for name in node.Symbolics if name.startswith("Mono")]
        suited = [f"Mono{bits}", f"Mono{bits}p", f"Mono{bits}Packed", "Mono16"]
        usable = [name for name in suited if name in offered and wanted in (None, name)]
        if not usable:
            raise HardwareError(
                f"it cannot send {bits}-bit data as {wanted or 'monochrome'}; it offers "
                f"{', '.join(offered) or 'only colour'}: correct bits or pixel_format"
            )
        node.Value = usable[0]
        return usable[0]

    def sensor_size(self) -> tuple[int, int]:
        """(width, height) of the largest unbinned frame. It leaves the region at the origin."""
        self._start_region(binning=1)
        return self.required("Width").Max, self.required("Height").Max

    def set_region(self, region: Region, sensor_size: tuple[int, int]) -> Region:
        binning = self._start_region(region.binning)
        across, down = (pixels // binning for pixels in sensor_size)
        width = self._set_snapped("Width", region.width, across)
        height = self._set_snapped("Height", region.height, down)
        left = self._set_snapped("OffsetX", region.left, across - width)
        top = self._set_snapped("OffsetY", region.top, down - height)
        return Region(left, top, width, height, binning)

    def set_exposure(self, seconds: float) -> float:
        node = self.required(*EXPOSURE_FEATURES)
        if node.Node.Name == "ExposureTimeRaw":
            base = self.writable("ExposureTimeBaseAbs")
            unit_s = 1e-6 * (1.0 if base is None else base.Value)
            return self._set_snapped("ExposureTimeRaw", seconds / unit_s) * unit_s
        step = node.Inc if node.HasInc() else None
        node.Value = snap(seconds * 1e6, node.Min, node.Max, step)
        return float(node.GetValue(False, True)) / 1e6  # not from the cache, which has our request

    def _start_region(self, binning: int) -> int:
        """With the offsets at their least, every size fits. Returns the binning taken."""
        for name in ("OffsetX", "OffsetY"):
            self._set_snapped(name, 0)
        names = ("BinningHorizontal", "BinningVertical")
        if any(self.writable(name) is None for name in names):
            return 1
        binning = min(binning, *(self.required(name).Max for name in names))
        across, down = (self._set_snapped(name, binning) for name in names)
        if across != down:
            raise HardwareError(f"it cannot bin {binning} by {binning}: choose another binning")
        return across

    def _set_snapped(self, name: str, value: float, most: float = np.inf) -> int:
        node = self.required(name)
        node.Value = int(snap(value, node.Min, min(node.Max, most), node.Inc))
        return int(node.Value)


def snap(value: float, least: float, most: float, step: float | None) -> float:
    """The nearest value within the limits that lies a whole number of steps above `least`."""
    value = min(max(value, least), most)
    if not step:
        return value
    steps = min(round((value - least) / step), int((most - least) / step + 1e-9))
    return min(least + steps * step, most)


def first_sentence(error: Exception) -> str:
    """pylon ends its messages with the C++ source line that threw them."""
    return " ".join(str(error).split(" : ")[0].split()).rstrip(".") or type(error).__name__


class GrabFailed(Exception):
    """One frame was lost. The next may come."""


class BaslerCamera(WatchedCamera):
    """One software trigger for each frame. Only the named transport is ever searched.

    Args:
        serial_number: As on its label.
        transport: Where to look for it. "gige" broadcasts.
        rows: The region's height in binned pixels. The whole sensor by default.
        columns: Its width.
        left: Its first column. It is centred by default.
        top: Its first row.
        binning: In both directions.
        bits: The depth of its counts.
        pixel_format: Such as "Mono12p". The first that suits `bits` by default.
        left_justified: Whether Mono16 holds those bits at the top.
        factory_settings: First load its default user set.
        features: GenICam features to write, in order.
        attempts: Triggers for one frame, before giving up.
        timeout_s: For a setting; and for a frame, beyond its exposure.
        open_timeout_s: For finding and setting up the camera.
    """

    def __init__(
        self,
        serial_number: Text | Index,
        transport: Literal["usb", "gige", "emulator"],
        *,
        rows: Count | None = None,
        columns: Count | None = None,
        left: Index | None = None,
        top: Index | None = None,
        binning: Count = 1,
        bits: Annotated[int, Field(ge=8, le=16)] = 12,
        pixel_format: Text | None = None,
        left_justified: bool | None = None,
        factory_settings: bool = True,
        features: dict[str, FeatureValue] | None = None,
        attempts: Count = 3,
        timeout_s: Seconds = 1.5,
        open_timeout_s: Seconds = 15.0,
    ) -> None:
        if transport not in TRANSPORTS:
            raise InputError(f"unknown transport {transport!r}: use {', '.join(TRANSPORTS)}")
        self._pylon = _import_pylon(transport)
        self._bits, self._attempts = bits, attempts
        self._camera: Any = None
        self._lost_frames = 0

        def open_and_configure() -> None:
            self._open(str(serial_number), transport)
            if factory_settings:
                self._features.load_factory_settings()
            self._features.make_linear()
            self._features.use_software_trigger()
            self._choose_pixels(pixel_format, left_justified)
            self._sensor_size = self._features.sensor_size()
            for name, value in (features or {}).items():
                self._features.set(name, value)
            self._begin(rows, columns, left, top, binning)

        super().__init__(
            f"Basler camera {serial_number}", timeout_s, open_and_configure, open_timeout_s
        )

    def grab(self) -> np.ndarray:
        for _ in range(self._attempts):
            try:
                return self._call(self._grab_once, self._exposure_s + 3 * self._timeout_s)
            except GrabFailed as failure:
                reason = failure
                self._lost_frames += 1
        raise HardwareError(
            f"{self._name}: no frame in {self._attempts} attempts ({reason}): check the cable; "
            "on GigE, lower GevSCPSPacketSize or raise GevSCPD under features"
        )

    def read_gain(self) -> float:
        """In dB, or in the model's own steps on a classic GigE camera."""
        return self._call(self._features.gain, self._timeout_s)

    def count_lost_frames(self) -> int:
        """The triggers that gave no frame since it was opened."""
        return self._lost_frames

    def _explained(self, function: Callable[[], T]) -> T:
        try:
            if self._was_removed():
                raise HardwareError(UNPLUGGED)
            return function()
        except (HardwareError, GrabFailed, self._pylon.GenericException) as error:
            if self._was_removed():
                message = UNPLUGGED
            elif isinstance(error, GrabFailed):
                raise
            elif isinstance(error, HardwareError):
                message = str(error)
            else:
                message = f"{first_sentence(error)}: {self._remedy}"
            raise HardwareError(message) from error

    def _was_removed(self) -> bool:
        return self._camera is not None and self._camera.IsCameraDeviceRemoved()

    def _open(self, serial_number: str, transport: str) -> None:
        layer = self._pylon.TlFactory.GetInstance().CreateTl(TRANSPORTS[transport])
        if layer is None:
            raise HardwareError(f"pylon has no {transport} transport here: reinstall pypylon")
        found = {device.GetSerialNumber(): device for device in layer.EnumerateDevices()}
        if serial_number not in found:
            raise HardwareError(
                f"not found on {transport} (found: {', '.join(found) or 'none'}): "
                "plug it in, or correct serial_number and transport in the profile"
            )
        device = found[serial_number]
        self._identity = device.GetVendorName(), device.GetModelName(), serial_number
        try:
            self._camera = self._pylon.InstantCamera(layer.CreateDevice(device))
            self._camera.Open()
        except self._pylon.GenericException as error:
            raise HardwareError(
                f"it cannot be opened ({first_sentence(error)}): "
                "close pylon Viewer, or whichever program is using it"
            ) from error
        self._features = Features(self._camera.GetNodeMap())

    def _choose_pixels(self, wanted: str | None, left_justified: bool | None) -> None:
        chosen = self._features.choose_pixel_format(self._bits, wanted)
        # Models differ, and a dim frame looks plausible either way.
        if chosen == "Mono16" and self._bits < 16 and left_justified is None:
            raise HardwareError(
                f"Mono16 may hold its {self._bits} bits at either end: set left_justified to "
                "true if a saturated frame reads near 65535, and otherwise to false"
            )
        self._left_justified = bool(left_justified)

    def _set_region(self, region: Region) -> Region:
        self._camera.StopGrabbing()  # which locks the size
        return self._features.set_region(region, self._sensor_size)

    def _set_exposure(self, seconds: float) -> float:
        return self._features.set_exposure(seconds)

    def _grab_once(self) -> np.ndarray:
        camera = self._camera
        if camera.IsGrabbing() and camera.GetGrabResultWaitObject().Wait(0):
            camera.StopGrabbing()  # a frame that no trigger of ours asked for
        if not camera.IsGrabbing():
            camera.StartGrabbing(self._pylon.GrabStrategy_OneByOne)
        try:
            pixels = self._trigger_and_fetch()
        except BaseException:
            camera.StopGrabbing()  # or a late frame would answer the next trigger
            raise
        return right_justified(pixels, self._bits, self._left_justified)

    def _trigger_and_fetch(self) -> np.ndarray:
        camera, no_exception = self._camera, self._pylon.TimeoutHandling_Return
        if camera.CanWaitForFrameTriggerReady() and not camera.WaitForFrameTriggerReady(
            math.ceil(1000 * self._timeout_s), no_exception
        ):
            raise GrabFailed("it was not ready for a trigger")
        camera.ExecuteSoftwareTrigger()
        wait_s = self._exposure_s + self._timeout_s
        result = camera.RetrieveResult(math.ceil(1000 * wait_s), no_exception)
        try:
            if not result.IsValid():
                raise GrabFailed(f"nothing came within {wait_s:.3g} s")
            if not result.GrabSucceeded():
                raise GrabFailed(" ".join(result.GetErrorDescription().split()).rstrip("."))
            return np.asarray(result.Array)
        finally:
            result.Release()

    def _destroy(self) -> None:
        if self._camera is not None:
            self._camera.DestroyDevice()


def _import_pylon(transport: str) -> Any:
    if transport == "emulator":
        os.environ.setdefault("PYLON_CAMEMU", "2")
    return require("pypylon.pylon", "basler")


def find_cameras(transport: str) -> list[tuple[str, str]]:
    """The model and serial number of each camera on "usb", "gige" (a broadcast) or "emulator"."""
    pylon = _import_pylon(transport)
    layer = pylon.TlFactory.GetInstance().CreateTl(TRANSPORTS[transport])
    devices = () if layer is None else layer.EnumerateDevices()
    return [(device.GetModelName(), device.GetSerialNumber()) for device in devices]
