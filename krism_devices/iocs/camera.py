"""A camera's PV group, with the names and the order of events of areaDetector."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from caproto import ChannelType, SkipWrite
from caproto.server import pvproperty

from krism.errors import HardwareError, InputError
from krism.instrument.design import CameraDesign
from krism_devices.drivers.protocols import CameraDriver, Region
from krism_devices.iocs.actuators import require_within
from krism_devices.iocs.area_detector import AreaDetectorPVs
from krism_devices.iocs.part import PartGroup, fit_text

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
        self._acquiring = False
        self._stop_requested = False
        # A pvproperty's length is fixed with its class, and a frame's size by the profile.
        self.array_data._max_length = design.rows * design.columns

    def prepare(self, driver: CameraDriver) -> None:
        if self._region is not None:
            driver.set_region(self._region)
        self._exposure_s = driver.set_exposure(self._exposure_s)

    async def refresh(self) -> None:
        async with self.in_use:
            info, region = await self.drive(
                lambda driver: (driver.info(), driver.region()), CALL_DEADLINE_S
            )
        self.array_data._max_length = max(
            self.array_data.max_length, info.sensor_width * info.sensor_height
        )
        await self.manufacturer.write(fit_text(info.manufacturer, 40))
        await self.model.write(fit_text(info.model, 40))
        await self.serial_number.write(fit_text(info.serial_number, 40))
        await self.max_size_x.write(info.sensor_width)
        await self.max_size_y.write(info.sensor_height)
        await self.acquire_time_rbv.write(self._exposure_s)
        await self._publish_region(region)

    async def report(self, message: str) -> None:
        await super().report(message)
        await self.status_message.write(fit_text(message))

    async def apply(self, name: str, value: Any) -> None:
        if name == "acquire":
            await self._start_or_stop(value)
        elif name == "acquire_time":
            require_within("the exposure", value, 0, MAX_EXPOSURE_S)
            async with self.in_use:
                self._exposure_s = await self.drive(
                    lambda driver: driver.set_exposure(float(value)), CALL_DEADLINE_S
                )
            await self.acquire_time_rbv.write(self._exposure_s)
        elif name in REGION_FIELDS:
            await self._change_region(REGION_FIELDS[name], int(value))
        else:
            await super().apply(name, value)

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
            await getattr(self, f"{name}_rbv").write(getattr(region, field))
        await self.array_size_x.write(region.width)
        await self.array_size_y.write(region.height)
        await self.array_bytes.write(2 * region.width * region.height)

    async def _start_or_stop(self, command: str) -> None:
        self._stop_requested = command == "Done"
        if self._stop_requested:
            return
        if self._acquiring:
            raise InputError("it is already acquiring")
        self._acquiring = True
        outcome = "Idle"
        try:
            await self.acquire.write("Acquire", verify_value=False)
            await self.detector_state.write("Acquire")
            await self.acquire_rbv.write("Acquiring")
            await self._take_frames()
        except HardwareError as error:
            outcome = "Error"
            await self.report(str(error))
            raise
        finally:
            await self.detector_state.write(outcome)
            await self.acquire.write("Done", verify_value=False)
            self._acquiring = False
            # Last of all: clients take this edge to mean that everything else is published.
            await self.acquire_rbv.write("Done")
        raise SkipWrite

    async def _take_frames(self) -> None:
        limits = {"Single": 1, "Multiple": self.num_images.value, "Continuous": np.inf}
        taken = 0
        while taken < limits[self.image_mode.value] and not self._stop_requested:
            # A driver may retry a failed grab.
            deadline_s = 4 * (self._exposure_s + self._design.readout_s) + CALL_DEADLINE_S
            async with self.in_use:
                started_at = time.time()
                counts = await self.drive(lambda driver: driver.grab(), deadline_s)
            taken += 1
            await self.num_images_counter.write(taken)
            await self._publish_frame(counts, started_at)

    async def _publish_frame(self, counts: np.ndarray, started_at: float) -> None:
        frame_id = self.array_counter_rbv.value + 1
        await self.array_counter_rbv.write(frame_id)
        if "Disable" in (self.array_callbacks.value, self.enable_callbacks.value):
            return
        await self.height.write(counts.shape[0])
        await self.width.write(counts.shape[1])
        await self.array_data.write(np.ascontiguousarray(counts, np.uint16).view(np.int16).ravel())
        await self.time_stamp.write(started_at)
        await self.unique_id.write(frame_id)
        await self.image_counter_rbv.write(self.image_counter_rbv.value + 1)
