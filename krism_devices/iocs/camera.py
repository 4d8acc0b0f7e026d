"""A camera's PV group, with the names and the order of events of areaDetector."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from caproto import ChannelType, SkipWrite
from caproto.server import PVGroup, pvproperty

from krism.errors import HardwareError, InputError
from krism.instrument.design import CameraDesign
from krism_devices.caproto_internals import make_room
from krism_devices.drivers.protocols import CameraDriver, Region, gain_of, lost_frames_of
from krism_devices.iocs.actuators import require_within
from krism_devices.iocs.part import PartGroup, fit_text, text_pv, value_pv
from krism_devices.messages import FrameFacts

CAMERA_PORT = "CAM"
SWITCH = ("Disable", "Enable")
DATA_TYPES = (
    *("Int8", "UInt8", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"),
    *("Float32", "Float64"),
)
COLOR_MODES = ("Mono", "Bayer", "RGB1", "RGB2", "RGB3", "YUV444", "YUV422", "YUV421")
DETECTOR_STATES = (
    *("Idle", "Acquire", "Readout", "Correct", "Saving", "Aborting", "Error", "Waiting"),
    *("Initializing", "Disconnected", "Aborted"),
)
# Settings that exist for clients' sake, and that this camera cannot change.
FIXED = {"trigger_mode", "num_exposures", "gain", "data_type", "color_mode", "array_port"}

CALL_DEADLINE_S = 5.0
MAX_EXPOSURE_S = 600.0
REGION_FIELDS = {
    "min_x": "left",
    "min_y": "top",
    "size_x": "width",
    "size_y": "height",
    "bin_x": "binning",
    "bin_y": "binning",
}


def _readback(name: str, value: Any, choices: tuple[str, ...] = ()) -> Any:
    return value_pv(f"{name}_RBV", value, choices, read_only=True)


def _setting(name: str, value: Any, choices: tuple[str, ...] = ()) -> tuple[Any, Any]:
    return value_pv(name, value, choices, put=_put_setting), _readback(name, value, choices)


async def _put_setting(group: "AreaDetectorPVs", channel: Any, value: Any) -> Any:
    # A client puts an enum by its index or by its name.
    if choices := getattr(channel, "enum_strings", ()):
        value = choices[choices.index(value) if isinstance(value, str) else value]
    await group.apply(channel.pvspec.attr, value)
    return value


class AreaDetectorPVs(PVGroup):
    """Those that ophyd's stock camera and image plugin need. A subclass acts on them in `apply`."""

    acquire = value_pv("cam1:Acquire", "Done", ("Done", "Acquire"), put=_put_setting)
    acquire_rbv = _readback("cam1:Acquire", "Done", ("Done", "Acquiring"))
    acquire_time, acquire_time_rbv = _setting("cam1:AcquireTime", 0.01)
    acquire_period, acquire_period_rbv = _setting("cam1:AcquirePeriod", 0.0)
    gain, gain_rbv = _setting("cam1:Gain", 0.0)
    image_mode, image_mode_rbv = _setting(
        "cam1:ImageMode", "Single", ("Single", "Multiple", "Continuous")
    )
    trigger_mode, trigger_mode_rbv = _setting(
        "cam1:TriggerMode", "Internal", ("Internal", "External")
    )
    num_images, num_images_rbv = _setting("cam1:NumImages", 1)
    num_exposures, num_exposures_rbv = _setting("cam1:NumExposures", 1)
    array_counter, array_counter_rbv = _setting("cam1:ArrayCounter", 0)
    array_callbacks, array_callbacks_rbv = _setting("cam1:ArrayCallbacks", "Enable", SWITCH)
    min_x, min_x_rbv = _setting("cam1:MinX", 0)
    min_y, min_y_rbv = _setting("cam1:MinY", 0)
    size_x, size_x_rbv = _setting("cam1:SizeX", 0)
    size_y, size_y_rbv = _setting("cam1:SizeY", 0)
    bin_x, bin_x_rbv = _setting("cam1:BinX", 1)
    bin_y, bin_y_rbv = _setting("cam1:BinY", 1)
    data_type, data_type_rbv = _setting("cam1:DataType", "UInt16", DATA_TYPES)
    color_mode, color_mode_rbv = _setting("cam1:ColorMode", "Mono", COLOR_MODES)
    num_images_counter = _readback("cam1:NumImagesCounter", 0)
    max_size_x = _readback("cam1:MaxSizeX", 0)
    max_size_y = _readback("cam1:MaxSizeY", 0)
    array_size_x = _readback("cam1:ArraySizeX", 0)
    array_size_y = _readback("cam1:ArraySizeY", 0)
    array_size_z = _readback("cam1:ArraySizeZ", 0)
    array_bytes = _readback("cam1:ArraySize", 0)
    detector_state = _readback("cam1:DetectorState", "Idle", DETECTOR_STATES)
    manufacturer = _readback("cam1:Manufacturer", "")
    model = _readback("cam1:Model", "")
    serial_number = _readback("cam1:SerialNumber", "")
    camera_port = _readback("cam1:PortName", CAMERA_PORT)
    status_message = text_pv("cam1:StatusMessage_RBV", "Why the last acquisition failed")

    width = _readback("image1:ArraySize0", 0)
    height = _readback("image1:ArraySize1", 0)
    depth = _readback("image1:ArraySize2", 0)
    dimensions = _readback("image1:NDimensions", 2)
    image_counter, image_counter_rbv = _setting("image1:ArrayCounter", 0)
    unique_id = _readback("image1:UniqueId", 0)
    time_stamp = _readback("image1:TimeStamp", 0.0)
    image_data_type = _readback("image1:DataType", "UInt16", DATA_TYPES)
    image_color_mode = _readback("image1:ColorMode", "Mono", COLOR_MODES)
    enable_callbacks, enable_callbacks_rbv = _setting("image1:EnableCallbacks", "Enable", SWITCH)
    blocking, blocking_rbv = _setting("image1:BlockingCallbacks", "Yes", ("No", "Yes"))
    array_port, array_port_rbv = _setting("image1:NDArrayPort", CAMERA_PORT)
    plugin_type = _readback("image1:PluginType", "NDPluginStdArrays")
    image_port = _readback("image1:PortName", "IMAGE1")

    async def apply(self, name: str, value: Any) -> None:
        """Take a setting that needs no hardware."""
        readback = getattr(self, f"{name}_rbv")
        if name in FIXED and value != readback.value:
            raise InputError(f"{name} is fixed at {readback.value}")
        if name == "num_images" and value < 1:
            raise InputError("num_images must be at least 1")
        if name == "acquire_period" and not 0 <= value < math.inf:
            raise InputError("acquire_period must be 0 or more seconds")
        await readback.write(value)


class Frame(NamedTuple):
    """A grab's uint16 counts, the Unix time at which it began, and its driver's retries."""

    counts: np.ndarray
    started_at: float
    retries: int


class CameraGroup(AreaDetectorPVs, PartGroup):
    """The region's PVs count binned pixels, and binning is the same in both directions."""

    array_data = pvproperty(
        name="image1:ArrayData",
        value=[0, 0],
        dtype=ChannelType.INT,
        max_length=2,
        read_only=True,
        doc="uint16 counts, sent as int16",
    )

    def __init__(self, prefix: str, *, design: CameraDesign, **options: Any) -> None:
        super().__init__(prefix, **options)
        self._design = design
        self._exposure_s = max(design.min_exposure_s, min(0.01, design.max_exposure_s))
        self._region: Region | None = None
        self._acquiring = asyncio.Lock()
        self._stop_requested = asyncio.Event()
        self._requested_s: float | None = None
        make_room(self.array_data, design.rows * design.columns)

    def prepare(self, driver: CameraDriver) -> None:
        if self._region is not None:
            driver.set_region(self._region)
        self._exposure_s = driver.set_exposure(self._exposure_s)

    async def refresh(self) -> None:
        async with self.in_use:
            info, region, gain = await self.drive(
                lambda driver: (driver.info(), driver.region(), gain_of(driver)),
                CALL_DEADLINE_S,
                attempts=2,
            )
        make_room(self.array_data, info.sensor_width * info.sensor_height)
        await self.gain_rbv.write(gain)
        await self.gain.write(gain, verify_value=False)
        await self.manufacturer.write(fit_text(info.manufacturer, 40))
        await self.model.write(fit_text(info.model, 40))
        await self.serial_number.write(fit_text(info.serial_number, 40))
        await self.max_size_x.write(info.sensor_width)
        await self.max_size_y.write(info.sensor_height)
        await self.acquire_time_rbv.write(self._exposure_s)
        if self._requested_s is None:
            await self.acquire_time.write(self._exposure_s, verify_value=False)
        await self._publish_region(region)

    async def report(self, message: str) -> None:
        await super().report(message)
        await self.status_message.write(fit_text(message))

    async def apply(self, name: str, value: Any) -> None:
        if name == "acquire":
            await self._start_or_stop(value)
        elif name == "acquire_time":
            await self._set_exposure(float(value))
        elif name in REGION_FIELDS:
            await self._change_region(REGION_FIELDS[name], int(value))
        else:
            await super().apply(name, value)

    async def _set_exposure(self, seconds: float) -> None:
        require_within("the exposure", seconds, 0, MAX_EXPOSURE_S)
        async with self.in_use:
            self._requested_s = None
            self._exposure_s = await self.drive(
                lambda driver: driver.set_exposure(seconds), CALL_DEADLINE_S
            )
            self._requested_s = seconds
        await self.acquire_time_rbv.write(self._exposure_s)

    async def _change_region(self, field: str, value: int) -> None:
        largest = max(self.max_size_x.value, self.max_size_y.value)
        require_within(f"the region's {field}", value, int(field not in ("left", "top")), largest)
        async with self.in_use:
            region = await self.drive(
                lambda driver: driver.set_region(replace(driver.region(), **{field: value})),
                CALL_DEADLINE_S,
            )
        await self._publish_region(region)

    async def _publish_region(self, region: Region) -> None:
        self._region = region
        for name, field in REGION_FIELDS.items():
            await getattr(self, name).write(getattr(region, field), verify_value=False)
            await getattr(self, f"{name}_rbv").write(getattr(region, field))
        await self.array_size_x.write(region.width)
        await self.array_size_y.write(region.height)
        await self.array_bytes.write(2 * region.width * region.height)

    async def get_ready(self, exposure_s: float | None) -> None:
        """End any free run, and set the exposure if one is given."""
        self._stop_requested.set()
        async with self._acquiring:
            if exposure_s is not None and exposure_s != self._requested_s:
                await self._set_exposure(exposure_s)
                await self.acquire_time.write(exposure_s, verify_value=False)

    @asynccontextmanager
    async def acquisition(self) -> AsyncIterator[None]:
        """Show clients an acquisition, within which frames are grabbed and published."""
        if self._acquiring.locked():
            raise InputError("it is already acquiring")
        async with self._acquiring:
            outcome = "Idle"
            try:
                await self.acquire.write("Acquire", verify_value=False)
                await self.detector_state.write("Acquire")
                await self.acquire_rbv.write("Acquiring")
                yield
                await self.report("")
            except HardwareError as error:
                outcome = "Error"
                await self.report(str(error))
                raise
            finally:
                await self.detector_state.write(outcome)
                await self.acquire.write("Done", verify_value=False)
                # Last of all: clients take this edge to mean that everything else is published.
                await self.acquire_rbv.write("Done")

    async def grab(self) -> Frame:
        """Expose once."""

        def grab(driver: CameraDriver) -> Frame:
            started_at, lost = time.time(), lost_frames_of(driver)
            counts = np.ascontiguousarray(driver.grab(), np.uint16)
            return Frame(counts, started_at, lost_frames_of(driver) - lost)

        # A driver may retry a failed grab.
        deadline_s = 4 * (self._exposure_s + self._design.readout_s) + CALL_DEADLINE_S
        async with self.in_use:
            return await self.drive(grab, deadline_s)

    async def publish_frame(self, frame: Frame) -> FrameFacts:
        """Count a frame, and give it to the image plugin's PVs."""
        frame_id = (self.array_counter_rbv.value + 1) % 2**31
        rows, columns = frame.counts.shape
        await self.array_counter_rbv.write(frame_id)
        if "Disable" not in (self.array_callbacks.value, self.enable_callbacks.value):
            await self.height.write(rows)
            await self.width.write(columns)
            flat = frame.counts.view(np.int16).ravel()
            # caproto would copy an array that can be written to.
            flat.flags.writeable = False
            await self.array_data.write(flat)
            await self.time_stamp.write(frame.started_at)
            await self.unique_id.write(frame_id)
            await self.image_counter_rbv.write((self.image_counter_rbv.value + 1) % 2**31)
        return FrameFacts(
            shape=(rows, columns),
            frame_id=frame_id,
            exposure_s=self._exposure_s,
            retries=frame.retries,
        )

    async def _start_or_stop(self, command: str) -> None:
        if command == "Done":
            self._stop_requested.set()
            return
        async with self.acquisition():
            self._stop_requested.clear()
            await self._take_frames()
        raise SkipWrite

    async def _take_frames(self) -> None:
        limits = {"Single": 1, "Multiple": self.num_images.value, "Continuous": np.inf}
        taken = 0
        while not self._stop_requested.is_set():
            next_s = time.monotonic() + self.acquire_period_rbv.value
            frame = await self.grab()
            taken += 1
            await self.num_images_counter.write(taken)
            await self.publish_frame(frame)
            if taken >= limits[self.image_mode.value]:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop_requested.wait(), next_s - time.monotonic())
