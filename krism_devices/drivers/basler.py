"""Basler cameras, through pypylon."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import Field

from krism.errors import HardwareError, InputError
from krism_devices.drivers.basler_features import Features, FeatureValue, first_sentence
from krism_devices.drivers.extras import require
from krism_devices.drivers.keys import Count, Index, Seconds, Text
from krism_devices.drivers.pixels import centred, right_justified
from krism_devices.drivers.protocols import CameraInfo, Region
from krism_devices.drivers.watchdog import WatchedDriver

T = TypeVar("T")

TRANSPORTS = {"usb": "BaslerUsb", "gige": "BaslerGigE", "emulator": "BaslerCamEmu"}
FIRST_EXPOSURE_S = 0.01
UNPLUGGED = "it was unplugged: check its cable and power, then try again"


class GrabFailed(Exception):
    """One frame was lost. The next may come."""


class BaslerCamera(WatchedDriver):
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
            self._place_region(rows, columns, left, top, binning)
            self._exposure_s = self._features.set_exposure(FIRST_EXPOSURE_S)

        super().__init__(
            f"Basler camera {serial_number}", timeout_s, open_and_configure, open_timeout_s
        )

    def info(self) -> CameraInfo:
        return CameraInfo(*self._identity, *self._sensor_size)

    def region(self) -> Region:
        return self._region

    def set_region(self, region: Region) -> Region:
        self._call(partial(self._set_region, region), 2 * self._timeout_s)
        return self._region

    def set_exposure(self, seconds: float) -> float:
        if not 0 <= seconds < math.inf:
            raise InputError(f"{self._name}: cannot expose for {seconds} s: give a positive time")
        self._exposure_s = self._call(
            partial(self._features.set_exposure, seconds), self._timeout_s
        )
        return self._exposure_s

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
                message = f"{first_sentence(error)}: check its cable and power, then try again"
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

    def _place_region(
        self, rows: int | None, columns: int | None, left: int | None, top: int | None, binning: int
    ) -> None:
        width, height = self._sensor_size
        self._set_region(Region(0, 0, columns or width, rows or height, binning))
        taken = self._region
        if taken.binning != binning:
            raise HardwareError(f"it cannot bin by {binning}: set binning = {taken.binning}")
        self._set_region(centred(taken, self._sensor_size, left, top))

    def _set_region(self, region: Region) -> None:
        self._camera.StopGrabbing()  # which locks the size
        self._region = self._features.set_region(region, self._sensor_size)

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
