"""PV groups of the parts that move. A put completes only when the part has settled."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from caproto import SkipWrite
from caproto.server import pvproperty

from krism.errors import HardwareError, InputError
from krism.instrument.design import PanelDesign, RotatorDesign
from krism_devices import messages
from krism_devices.caproto_internals import make_room
from krism_devices.drivers import protocols
from krism_devices.iocs.part import PartGroup, bytes_pv, handles, value_pv

# A cable that is put back within this time costs no frame.
RECONNECT_S = 3.0
RETRY_S = 0.2


def require_within(name: str, value: float, low: float, high: float) -> None:
    """Refuse a value outside `low` to `high`, or NaN. `name` says what it is."""
    if not low <= value <= high:
        raise InputError(f"{name} {value:g} is outside {low:g} to {high:g}")


async def _state_limits(channel: Any, low: float, high: float) -> None:
    """For a display's slider. caproto then also refuses a put beyond them."""
    await channel.write_metadata(
        lower_ctrl_limit=low, upper_ctrl_limit=high, lower_disp_limit=low, upper_disp_limit=high
    )


Command = Callable[[Any], None]


async def _put_setpoint(group: "ActuatorGroup", _: Any, value: Any) -> None:
    if failure := await group.start_move(value):
        raise HardwareError(failure)
    # The move has stored it. By now a later move may have stored its own.
    raise SkipWrite


class ActuatorGroup(PartGroup):
    """A part with one value. Settling counts from the part's acknowledgement.

    A power cut moves a part without a word, so a frame is proven only by a reading that follows it.

    Attributes:
        doubts: Sentences on frames that were delivered, and then could not be proven.
        answering: Is clear while a part that has just stopped answering is being tried again.
    """

    settle_time = pvproperty(name="SettleTime", value=0.0, units="s", precision=3)
    busy = value_pv("Busy_RBV", "Done", ("Done", "Moving"), read_only=True)

    setpoint: Any
    readback: Any
    read_part: Callable[..., float]
    plan_move: Callable[..., tuple[float, Command]]
    limits: tuple[float, ...] = ()
    has_readback = True
    tolerance = 0.0
    deadline_s = 5.0

    def __init__(self, prefix: str, *, settle_s: float = 0.0, **options: Any) -> None:
        super().__init__(prefix, **options)
        self._initial_settle_s = settle_s
        self._value = self._target = math.nan
        self._unconfirmed = 0
        self._moves: set[asyncio.Task[Any]] = set()
        self._readings: set[asyncio.Task[None]] = set()
        self._proven_s = -math.inf
        # The moments at which the exposures ended that no reading has followed yet.
        self._unproven_s: list[float] = []
        self._is_lost = False
        self.doubts: list[str] = []
        self.answering = asyncio.Event()
        self.answering.set()
        self._mark_change()

    def differ(self, first: float, second: float) -> bool:
        """Whether two readbacks are further apart than the part's tolerance."""
        return not abs(first - second) <= self.tolerance

    @property
    def is_moving(self) -> bool:
        """Whether its value is unknown for the moment. Settling comes after this."""
        return bool(self._unconfirmed) or (self.in_use.locked() and math.isnan(self._value))

    def is_at(self, target: float) -> bool:
        """Whether it has confirmed this readback, and has been sent nowhere since."""
        return not self.differ(self.state().value, target)

    def is_bound_for(self, target: float) -> bool:
        """Whether it is at this readback, or on its way there."""
        return not self.differ(self._target if self._unconfirmed else self._value, target)

    def state(self) -> messages.PartState:
        """Its entry in `State_RBV`."""
        value = math.nan if self._unconfirmed else self._value
        age_s = time.monotonic() - self._changed_s
        return messages.PartState(value, self._changed_at, age_s, self.settle_time.value)

    async def start(self) -> None:
        """Give the PVs their first values."""
        await self.restore_settle_time()
        await _state_limits(self.settle_time, 0, messages.MAX_SETTLE_S)
        if self.limits:
            await _state_limits(self.setpoint, *self.limits)

    async def restore_settle_time(self) -> None:
        """Go back to the profile's settling time."""
        await self.settle_time.write(self._initial_settle_s)

    async def refresh(self) -> None:
        async with self.in_use:
            self._unproven_s, self.doubts, self._is_lost = [], [], False
            known, self._value = self._value, math.nan
            value = await self.drive(self.read_part, self.deadline_s, attempts=2)
            if self.differ(value, known):
                self._mark_change()
            await self._publish(value)
            if self.has_readback and math.isnan(known):
                await self.setpoint.write(value, verify_value=False)

    def read_back(self, unless_within_s: float = 0.0) -> None:
        """Start to read the part, unless that was done lately. Any later move waits its turn."""

        async def read() -> None:
            async with self.in_use:
                if self._proven_s < asked_s - unless_within_s:
                    await self._prove()

        asked_s = time.monotonic()
        # One that is under way may have begun too early, but one that waits will serve.
        if self.has_readback and len(self._readings) < 2:
            self._readings.add(task := asyncio.create_task(read()))
            task.add_done_callback(self._readings.discard)

    def vouch_for(self, exposed_s: float) -> None:
        """Take note that a frame is delivered, whose exposure ended at this moment."""
        if self.has_readback and exposed_s > self._proven_s:
            self._unproven_s.append(exposed_s)

    async def conclude(self) -> None:
        """Prove every frame so far, or else add to `doubts`."""
        async with self.in_use:
            await self._conclude()

    async def _conclude(self) -> None:
        if self._unproven_s:
            await self._prove()
        self._doubt(f"could not be read back ({self.error.value})")

    async def _prove(self) -> None:
        give_up_s = math.inf
        while not math.isnan(self._value):
            began_s = time.monotonic()
            try:
                value = await self.drive(self.read_part, self.deadline_s)
            except HardwareError as error:
                give_up_s = min(give_up_s, time.monotonic() + RECONNECT_S)
                if self._is_lost or time.monotonic() > give_up_s:
                    # It may well have stayed where it was, so the run goes on.
                    self._is_lost = True
                    await self.report(str(error))
                    break
                await asyncio.sleep(0 if self.answering.is_set() else RETRY_S)
                self.answering.clear()
                continue
            if self.differ(value, self._value):
                self._doubt(f"was found at {value:g} and not {self._value:g}, as after a power cut")
                self._mark_change()
                await self._publish(value)
            if self._is_lost:
                await self.report("")
            self._proven_s, self._is_lost = began_s, False
            self._unproven_s = [moment_s for moment_s in self._unproven_s if moment_s > began_s]
            break
        self.answering.set()

    def _doubt(self, finding: str) -> None:
        if count := len(self._unproven_s):
            self._unproven_s = []
            self.doubts.append(
                f"the {self.part} {finding}, so {count} frame{'s' * (count > 1)} may be wrong; "
                "check its power and cable, and take the run again"
            )

    def start_move(
        self, value: Any, settle_s: float | None = None, target: float | None = None
    ) -> asyncio.Task[str]:
        """Command the part, confirm the move by reading it back, and let it settle.

        Args:
            value: What a client would put to the setpoint. A wrong one raises `InputError` at once.
            settle_s: A new settling time.
            target: The readback that `value` must lead to, if the caller knows it.

        Returns:
            A task whose result is why the move failed, or nothing.
        """
        value, command = self.plan_move(value)
        self._target = self.readback_for(value) if target is None else target
        self._unconfirmed += 1
        task = asyncio.create_task(self._move(value, self._target, command, settle_s))
        self._moves.add(task)
        return task

    def readback_for(self, value: Any) -> float:
        """The readback of a part that has reached this value."""
        return value

    async def _move(
        self, value: Any, target: float, command: Command, settle_s: float | None
    ) -> str:
        try:
            await self.busy.write("Moving")
            if settle_s not in (None, self.settle_time.value):
                await self.settle_time.write(settle_s)
            await self._command(value, target, command)
            # A loop, since another move may restart the wait.
            while (remaining_s := self.settle_time.value - self.state().age_s) > 0:
                await asyncio.sleep(remaining_s)
        except HardwareError as error:
            await self.report(str(error))
            return str(error)
        finally:
            self._moves.discard(asyncio.current_task())
            if not self._moves:
                await self.busy.write("Done")
        return ""

    async def _command(self, value: Any, target: float, command: Command) -> None:
        def command_and_read(driver: Any) -> float:
            command(driver)
            self._mark_change()
            return self.read_part(driver)

        try:
            async with self.in_use:
                # The move would hide what has happened to the part.
                await self._conclude()
                self._value = math.nan
                await self._publish(await self.drive(command_and_read, self.deadline_s))
                await self.setpoint.write(value, verify_value=False)
                if self.differ(self._value, target):
                    raise HardwareError(f"sent to {target:g}, it reads {self._value:g}")
                await self.report("")
        finally:
            self._unconfirmed -= 1

    async def _publish(self, value: float) -> None:
        self._value, self._proven_s, self._is_lost = value, time.monotonic(), False
        await self.readback.write(value)

    def _mark_change(self) -> None:
        self._changed_s, self._changed_at = time.monotonic(), time.time()


class RotatorGroup(ActuatorGroup):
    """A liquid-crystal rotator, which is kept within the voltages of its design."""

    setpoint = pvproperty(name="Voltage", value=0.0, units="V", precision=3, put=_put_setpoint)
    readback = pvproperty(name="Voltage_RBV", value=0.0, units="V", precision=3, read_only=True)
    tolerance = messages.VOLTAGE_TOLERANCE_V

    def __init__(self, prefix: str, *, design: RotatorDesign, **options: Any) -> None:
        super().__init__(prefix, settle_s=design.settle_s, **options)
        self.limits = (design.min_volts, design.max_volts)

    def prepare(self, driver: protocols.RotatorDriver) -> None:
        # A controller's output may be off, or beyond the limits, until it is first set.
        low, high = self.limits
        driver.set_voltage(min(max(float(driver.voltage()), low), high))
        self._mark_change()

    def read_part(self, driver: protocols.RotatorDriver) -> float:
        return driver.voltage()

    def plan_move(self, volts: float) -> tuple[float, Command]:
        require_within("the voltage", volts, *self.limits)
        return volts, lambda driver: driver.set_voltage(float(volts))


class PolarizerGroup(ActuatorGroup):
    """A rotation mount. Its driver may allow a wider tolerance than the usual one."""

    setpoint = pvproperty(name="Angle", value=0.0, units="deg", precision=3, put=_put_setpoint)
    readback = pvproperty(name="Angle_RBV", value=0.0, units="deg", precision=3, read_only=True)
    tolerance_rbv = pvproperty(name="Tolerance_RBV", value=0.0, units="deg", read_only=True)
    tolerance = messages.ANGLE_TOLERANCE_DEG
    limits = (-360, 360)
    deadline_s = 15.0

    def prepare(self, driver: protocols.PolarizerDriver) -> None:
        self.tolerance = protocols.angle_tolerance_deg(driver)

    def read_part(self, driver: protocols.PolarizerDriver) -> float:
        return driver.angle()

    def differ(self, first: float, second: float) -> bool:
        return not messages.angle_between_deg(first, second) <= self.tolerance

    def plan_move(self, degrees: float) -> tuple[float, Command]:
        require_within("the angle", degrees, *self.limits)
        return degrees, lambda driver: driver.move_to(float(degrees))

    @handles(tolerance_rbv.getter)
    async def _get_tolerance(self, _: Any) -> float:
        return self.tolerance


class ShutterGroup(ActuatorGroup):
    """A shutter. If it fails to close, it is tried again until it does, or is told to open."""

    setpoint = pvproperty(name="Open", value=0, doc="1 opens, 0 closes", put=_put_setpoint)
    readback = pvproperty(name="Open_RBV", value=0, read_only=True)
    limits = (0, 1)
    _retry: asyncio.TimerHandle | None = None

    async def _move(self, *args: Any) -> str:
        if failure := await super()._move(*args):
            if self._retry:
                self._retry.cancel()
            self._retry = asyncio.get_running_loop().call_later(RETRY_S, self._close_again)
        return failure

    def _close_again(self) -> None:
        if self._target == 0 and not self.is_bound_for(0):
            self.start_move(0)

    def read_part(self, driver: protocols.ShutterDriver) -> float:
        return int(driver.is_open())

    def plan_move(self, is_open: float) -> tuple[float, Command]:
        require_within("the shutter's state", is_open, *self.limits)
        return int(is_open), lambda driver: driver.set_open(bool(int(is_open)))


class SelectorGroup(ActuatorGroup):
    """A filter wheel or a target holder."""

    setpoint = pvproperty(name="Slot", value=1, doc="Counts from 1", put=_put_setpoint)
    readback = pvproperty(name="Slot_RBV", value=1, read_only=True)
    deadline_s = 30.0

    def __init__(self, prefix: str, *, slots: int, **options: Any) -> None:
        super().__init__(prefix, **options)
        self.limits = (1, slots)

    def read_part(self, driver: protocols.SelectorDriver) -> float:
        return driver.slot()

    def plan_move(self, slot: float) -> tuple[float, Command]:
        require_within("slot", slot, *self.limits)
        return int(slot), lambda driver: driver.move_to(int(slot))


class PanelGroup(ActuatorGroup):
    """The LCoS panel. Nothing comes back from it, so its readback is the pattern's checksum."""

    setpoint = bytes_pv("Pattern", "Every level, row by row", put=_put_setpoint)
    readback = pvproperty(name="Checksum_RBV", value=0, read_only=True)
    rows = pvproperty(name="Rows_RBV", value=0, read_only=True)
    columns = pvproperty(name="Columns_RBV", value=0, read_only=True)
    has_readback = False

    def __init__(self, prefix: str, *, design: PanelDesign, **options: Any) -> None:
        super().__init__(prefix, settle_s=design.settle_s, **options)
        self.black = self._shown = np.zeros(design.shape, np.uint8)
        make_room(self.setpoint, self.black.size)

    async def start(self) -> None:
        await super().start()
        await self.rows.write(self.black.shape[0])
        await self.columns.write(self.black.shape[1])
        await self.setpoint.write(self.black.ravel(), verify_value=False)

    def prepare(self, driver: protocols.PanelDriver) -> None:
        if tuple(driver.shape()) != self.black.shape:
            raise HardwareError(
                f"it has {driver.shape()} rows and columns, but the profile's [panel] says "
                f"{self.black.shape}"
            )
        driver.show(self._shown)
        self._mark_change()

    def read_part(self, driver: protocols.PanelDriver) -> float:
        return messages.checksum(self._shown)

    def readback_for(self, value: np.ndarray) -> float:
        return messages.checksum(value)

    def plan_move(self, data: Any) -> tuple[Any, Command]:
        flat = np.frombuffer(data, np.uint8)
        if flat.size != self.black.size:
            raise InputError(f"a pattern has {self.black.size} levels, not {flat.size}")
        levels = flat.reshape(self.black.shape)

        def show(driver: protocols.PanelDriver) -> None:
            driver.show(levels)
            self._shown = levels

        return flat, show
