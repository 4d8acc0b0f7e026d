"""An areaDetector IOC with other habits than ours.

Its put completes at once, its plugin lags behind its camera, and it pads frames to a maximum.
"""

import asyncio
import sys

import numpy as np
from caproto import ChannelType
from caproto.server import pvproperty, run

from krism_devices import network
from krism_devices.iocs.area_detector import AreaDetectorPVs

ROWS, COLUMNS = 3, 5


class ForeignCamera(AreaDetectorPVs):
    data = pvproperty(name="image1:ArrayData", value=[0] * 64, dtype=ChannelType.INT)

    async def apply(self, name, value):
        if name != "acquire":
            await super().apply(name, value)
        elif value == "Acquire":
            await self.acquire_rbv.write("Acquiring")
            self.exposing = asyncio.create_task(self.expose())

    async def expose(self):
        await asyncio.sleep(0.05)
        frame_id = self.array_counter_rbv.value + 1
        await self.array_counter_rbv.write(frame_id)
        await self.acquire_rbv.write("Done")
        await asyncio.sleep(0.1)
        await self.height.write(ROWS)
        await self.width.write(COLUMNS)
        await self.data.write((np.arange(64, dtype=np.uint16) + 20_000 * frame_id).view(np.int16))
        await self.unique_id.write(frame_id)


if __name__ == "__main__":
    network.listen_only_on(network.LOOPBACK, int(sys.argv[1]))
    run(ForeignCamera("FOREIGN:").pvdb, interfaces=[network.LOOPBACK])
