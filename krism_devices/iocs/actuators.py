"""PV groups of the parts that move. A put completes only when the part has settled."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from caproto.server import pvproperty

from krism.errors import HardwareError, InputError
from krism.instrument.design import PanelDesign, RotatorDesign
from krism_devices import state
from krism_devices.drivers import protocols
from krism_devices.iocs.part import PartGroup, enum_pv, handles


def require_within(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InputError(f"{name} {value:g} is outside {low:g} to {high:g}")


class ActuatorGroup(PartGroup):
    """A part with one value. Settling counts from the part's acknowledgement."""

    settle_time = pvproperty(name="SettleTime", value=0.0, units="s", precision=3)
    busy = enum_pv("Busy_RBV", ("Done", "Moving"), read_only=True)

    readback: Any
    read_part: Callable[..., float]
    tolerance = 0.0
    deadline_s = 5.0

    def __init__(self, prefix: str, *, settle_s: float = 0.0, **options: Any) -> None:
        super().__init__(prefix, **options)
        self._initial_settle_s = settle_s
        self._value = math.nan
        self._moves_in_progress = 0
        self._mark_change()

    def differ(self, first: float, second: float) -> bool:
        return not abs(first - second) <= self.tolerance

    def state(self) -> state.PartState:
        age_s = time.monotonic() - self._changed_s
        return state.PartState(self._value, self._changed_at, age_s, self.settle_time.value)

    async def start(self) -> None:
        await self.restore_settle_time()

    async def restore_settle_time(self) -> None:
        await self.settle_time.write(self._initial_settle_s)

    @handles(settle_time.putter)
    async def _put_settle_time(self, _: Any, seconds: float) -> None:
        require_within("the settling time", seconds, 0, state.MAX_SETTLE_S)

    async def refresh(self) -> None:
        async with self.in_use:
            known, self._value = self._value, math.nan
            value = await self.drive(self.read_part, self.deadline_s)
            if self.differ(value, known):
                self._mark_change()
            await self._publish(value)

    async def move(self, target: float, command: Callable[[Any], None]) -> None:
        """Run ``command(driver)``, confirm the target by reading back, and let it settle."""

        def command_and_read(driver: Any) -> float:
            command(driver)
            self._mark_change()
            return self.read_part(driver)

        self._moves_in_progress += 1
        try:
            await self.busy.write("Moving")
            async with self.in_use:
                self._value = math.nan
                await self._publish(await self.drive(command_and_read, self.deadline_s))
                if self.differ(self._value, target):
                    raise HardwareError(f"sent to {target:g}, it reads {self._value:g}")
            await self._settle()
        finally:
            self._moves_in_progress -= 1
            if not self._moves_in_progress:
                await self.busy.write("Done")

    async def _settle(self) -> None:
        # A loop, since another put may restart the wait.
        while (remaining_s := self.settle_time.value - self.state().age_s) > 0:
            await asyncio.sleep(remaining_s)

    async def _publish(self, value: float) -> None:
        self._value = value
        await self.readback.write(value)

    def _mark_change(self) -> None:
        self._changed_s, self._changed_at = time.monotonic(), time.time()


class RotatorGroup(ActuatorGroup):
    voltage = pvproperty(name="Voltage", value=0.0, units="V", precision=3)
    readback = pvproperty(name="Voltage_RBV", value=0.0, units="V", precision=3, read_only=True)
    tolerance = state.VOLTAGE_TOLERANCE_V

    def __init__(self, prefix: str, *, design: RotatorDesign, **options: Any) -> None:
        super().__init__(prefix, settle_s=design.settle_s, **options)
        self._design = design

    def prepare(self, driver: protocols.RotatorDriver) -> None:
        # A controller's output may be off, or beyond the limits, until it is first set.
        limits = (self._design.min_volts, self._design.max_volts)
        driver.set_voltage(float(np.clip(driver.voltage(), *limits)))
        self._mark_change()

    def read_part(self, driver: protocols.RotatorDriver) -> float:
        return driver.voltage()

    @handles(voltage.putter)
    async def _put_voltage(self, _: Any, volts: float) -> None:
        require_within("the voltage", volts, self._design.min_volts, self._design.max_volts)
        await self.move(volts, lambda driver: driver.set_voltage(float(volts)))


class PolarizerGroup(ActuatorGroup):
    angle = pvproperty(name="Angle", value=0.0, units="deg", precision=3)
    readback = pvproperty(name="Angle_RBV", value=0.0, units="deg", precision=3, read_only=True)
    deadline_s = 15.0

    def read_part(self, driver: protocols.PolarizerDriver) -> float:
        return driver.angle()

    def differ(self, first: float, second: float) -> bool:
        return not state.angle_between_deg(first, second) <= state.ANGLE_TOLERANCE_DEG

    @handles(angle.putter)
    async def _put_angle(self, _: Any, degrees: float) -> None:
        require_within("the angle", degrees, -360, 360)
        await self.move(degrees, lambda driver: driver.move_to(float(degrees)))


class ShutterGroup(ActuatorGroup):
    open = pvproperty(name="Open", value=0, doc="1 opens, 0 closes")
    readback = pvproperty(name="Open_RBV", value=0, read_only=True)

    def read_part(self, driver: protocols.ShutterDriver) -> float:
        return int(driver.is_open())

    @handles(open.putter)
    async def _put_open(self, _: Any, is_open: int) -> None:
        require_within("the shutter's state", is_open, 0, 1)
        await self.move(is_open, lambda driver: driver.set_open(bool(is_open)))


class SelectorGroup(ActuatorGroup):
    """A filter wheel or a target holder."""

    slot = pvproperty(name="Slot", value=1, doc="Counts from 1")
    readback = pvproperty(name="Slot_RBV", value=1, read_only=True)
    deadline_s = 30.0

    def __init__(self, prefix: str, *, slots: int, **options: Any) -> None:
        super().__init__(prefix, **options)
        self._slots = slots

    def read_part(self, driver: protocols.SelectorDriver) -> float:
        return driver.slot()

    @handles(slot.putter)
    async def _put_slot(self, _: Any, slot: int) -> None:
        require_within("slot", slot, 1, self._slots)
        await self.move(slot, lambda driver: driver.move_to(int(slot)))


class PanelGroup(ActuatorGroup):
    """The LCoS panel. Nothing comes back from it, so its readback is the pattern's checksum."""

    pattern = pvproperty(
        name="Pattern",
        value=b"\0\0",
        dtype=bytes,
        max_length=2,
        strip_null_terminator=False,
        doc="Every level, row by row",
    )
    readback = pvproperty(name="Checksum_RBV", value=0, read_only=True)
    rows = pvproperty(name="Rows_RBV", value=0, read_only=True)
    columns = pvproperty(name="Columns_RBV", value=0, read_only=True)

    def __init__(self, prefix: str, *, design: PanelDesign, **options: Any) -> None:
        super().__init__(prefix, settle_s=design.settle_s, **options)
        self._black = np.zeros(design.shape, np.uint8)
        self._shown = self._black
        # A pvproperty's length is fixed with its class, and a panel's size by its profile.
        self.pattern._max_length = self._black.size

    async def start(self) -> None:
        await super().start()
        await self.rows.write(self._black.shape[0])
        await self.columns.write(self._black.shape[1])
        await self.pattern.write(self._black.ravel(), verify_value=False)

    def prepare(self, driver: protocols.PanelDriver) -> None:
        if tuple(driver.shape()) != self._black.shape:
            raise HardwareError(
                f"it has {driver.shape()} rows and columns, but the profile's [panel] says "
                f"{self._black.shape}"
            )
        driver.show(self._shown)
        self._mark_change()

    def read_part(self, driver: protocols.PanelDriver) -> float:
        return state.checksum(self._shown)

    async def blank(self) -> None:
        await self.pattern.write(self._black.ravel())

    @handles(pattern.putter)
    async def _put_pattern(self, _: Any, data: Any) -> None:
        flat = np.frombuffer(data, np.uint8)
        if flat.size != self._black.size:
            raise InputError(f"a pattern has {self._black.size} levels, not {flat.size}")
        levels = flat.reshape(self._black.shape)

        def show(driver: protocols.PanelDriver) -> None:
            driver.show(levels)
            self._shown = levels

        await self.move(state.checksum(levels), show)
