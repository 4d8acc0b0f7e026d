"""areaDetector IOCs with other habits than ours: python foreign_camera.py PORT

Their puts complete at once, their plugins lag behind, and they pad frames to a maximum. A frame's
first pixel counts the exposures, so a test can tell which one it was given.
"""

import asyncio
import os
import sys

import numpy as np
from caproto import ChannelType
from caproto.server import pvproperty, run

from krism_devices import network
from krism_devices.iocs.camera import AreaDetectorPVs, _setting

ROWS, COLUMNS = 128, 256
PLUGIN_LAG_S = 0.15
# The id of the nth frame. ADPylon, ADSpinnaker and ADVimba can pass on the camera's own number.
IDS = {
    "Counter": lambda n: n,
    "From0": lambda n: n - 1,
    "From2": lambda n: n + 1,
    "From7041": lambda n: n + 7040,
    "Wraps": lambda n: (65533 + n) % 65536,
    "Restarts": lambda n: 0,
}


class ForeignCamera(AreaDetectorPVs):
    data = pvproperty(
        name="image1:ArrayData", value=[0] * (ROWS * COLUMNS + 64), dtype=ChannelType.INT
    )

    def __init__(self, prefix, id_of=IDS["Counter"], locked=()):
        super().__init__(prefix)
        self.id_of, self.locked, self.tasks = id_of, locked, []

    async def apply(self, name, value):
        if name == "acquire":
            if value == "Acquire":
                await self.acquire_rbv.write("Acquiring")
                self.tasks.append(asyncio.create_task(self.expose()))
        elif name not in self.locked:
            await getattr(self, f"{name}_rbv").write(value)

    def pixels(self, number):
        return np.arange(self.data.max_length, dtype=np.uint16) % 4000 + number

    async def expose(self):
        await asyncio.sleep(0.02)
        number = self.array_counter_rbv.value + 1
        await self.array_counter_rbv.write(number)
        await self.acquire_rbv.write("Done")
        await asyncio.sleep(PLUGIN_LAG_S)
        await self.height.write(ROWS)
        await self.width.write(COLUMNS)
        await self.data.write(self.pixels(number).astype(np.uint16).view(np.int16))
        await self.unique_id.write(self.id_of(number))
        await self.image_counter_rbv.write(self.image_counter_rbv.value + 1)


class BrightCamera(ForeignCamera):
    """Its counts need all 16 bits."""

    def pixels(self, number):
        return super().pixels(number) * 16


class GenICamCamera(ForeignCamera):
    """As another program left it."""

    trigger_mode, trigger_mode_rbv = _setting("cam1:TriggerMode", "On", ("Off", "On"))
    automatic = ("Off", "Once", "Continuous")
    exposure_auto, exposure_auto_rbv = _setting("cam1:ExposureAuto", "Continuous", automatic)
    gain_auto, gain_auto_rbv = _setting("cam1:GainAuto", "Continuous", automatic)
    gamma, gamma_rbv = _setting("cam1:GC_Gamma", 0.45)
    pixel_format, pixel_format_rbv = _setting(
        "cam1:PixelFormat", "Mono8", ("Mono8", "Mono12p", "Mono12")
    )

    async def apply(self, name, value):
        if name != "acquire_time" or self.exposure_auto_rbv.value == "Off":
            await super().apply(name, value)

    async def expose(self):
        if self.trigger_mode_rbv.value == "Off":
            await super().expose()

    def pixels(self, number):
        return super().pixels(number) >> 4 * (self.pixel_format_rbv.value == "Mono8")


if __name__ == "__main__":
    cameras = [ForeignCamera(f"{name}:", id_of) for name, id_of in IDS.items()]
    cameras += [BrightCamera("Bright:"), GenICamCamera("GenICam:")]
    cameras += [GenICamCamera(f"{name}:", locked=[name]) for name in ("gamma", "pixel_format")]
    os.environ.update(network.server_environment(network.LOOPBACK, int(sys.argv[1])))
    pvs = {name: pv for camera in cameras for name, pv in camera.pvdb.items()}
    run(pvs, interfaces=[network.LOOPBACK])
