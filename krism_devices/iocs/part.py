"""What every part's PV group shares: a driver on its own thread, deadlines, and an error PV."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from caproto import AlarmSeverity, AlarmStatus, ChannelType
from caproto.server import PVGroup, pvproperty

from krism.errors import HardwareError
from krism_devices.drivers.protocols import Driver
from krism_devices.threads import Worker

T = TypeVar("T")
TEXT_LENGTH = 512
OPEN_DEADLINE_S = 30.0

log = logging.getLogger(__name__)


def text_pv(name: str, doc: str, *, read_only: bool = True) -> Any:
    """A line of text, as a character waveform."""
    return pvproperty(
        name=name,
        value="",
        dtype=ChannelType.CHAR,
        max_length=TEXT_LENGTH,
        read_only=read_only,
        doc=doc,
    )


def bytes_pv(name: str, doc: str, **options: Any) -> Any:
    """An array of any bytes. Its group gives it its length, with `make_room`."""
    return pvproperty(
        name=name,
        value=b"\0\0",
        dtype=bytes,
        max_length=2,
        strip_null_terminator=False,
        doc=doc,
        **options,
    )


def value_pv(name: str, value: Any, choices: tuple[str, ...] = (), **options: Any) -> Any:
    """A number, a short text or one of `choices`, which starts as `value`."""
    if isinstance(value, str):
        options["dtype"] = ChannelType.ENUM if choices else ChannelType.STRING
    options |= {"enum_strings": choices} if choices else {}
    options |= {"precision": 6} if isinstance(value, float) else {}
    return pvproperty(name=name, value=value, **options)


def handles(register: Callable[[T], Any]) -> Callable[[T], T]:
    """As a PV's `putter` or `getter`, but the method keeps a name of its own."""

    def decorate(method: T) -> T:
        register(method)
        return method

    return decorate


def fit_text(text: str, length: int = TEXT_LENGTH) -> str:
    """One line that a character waveform can hold."""
    return " ".join(text.split()).encode("ascii", "replace").decode()[: length - 1]


class _DriverThread(Worker):
    """A driver, and the one thread that calls it. A job that fails closes the driver."""

    driver: Any = None
    is_open = False

    def run(self, job: Callable[[], T]) -> T:
        try:
            return job()
        except Exception:
            # Closing can be slow, and a frame may be waiting to hear of the failure.
            self.is_open = False
            self.submit(self.close_driver)
            raise

    def close_driver(self) -> None:
        driver, self.driver = self.driver, None
        if driver is not None:
            # The part is already lost; the failure that led here is the one to report.
            with contextlib.suppress(Exception):
                driver.close()


class PartGroup(PVGroup):
    """A part whose driver is opened on demand, and opened anew after any failure.

    Args:
        prefix: The prefix of its PVs.
        part: The name of its table in the profile.
        opener: A function that opens its driver.
    """

    error = text_pv("Error_RBV", "Why the last command failed; empty after a success")
    connected = value_pv("Connected_RBV", "No", ("No", "Yes"), read_only=True)

    def __init__(self, prefix: str, *, part: str, opener: Callable[[], Driver]) -> None:
        super().__init__(prefix)
        self.part = part
        self._opener = opener
        self._worker = _DriverThread(part)
        self.in_use = asyncio.Lock()
        self.shows_refusal = False
        self._logged = ""

    def prepare(self, driver: Any) -> None:
        """Bring a newly opened driver to a known state. Runs on the driver's thread."""

    async def refresh(self) -> None:
        """Read the part again, as it may have been moved by hand."""

    async def drive(self, action: Callable[[Any], T], deadline_s: float, attempts: int = 1) -> T:
        """Run ``action(driver)`` on the driver's thread.

        A second of its `attempts` is made only if the driver was open, and so may have been stale.
        """
        worker = self._worker
        may_repeat = attempts > 1 and worker.is_open

        def open_driver() -> None:
            if not worker.is_open:
                worker.driver = self._opener()
                self.prepare(worker.driver)
                worker.is_open = True

        try:
            if not worker.is_open:
                await self._within(OPEN_DEADLINE_S, open_driver)
            result = await self._within(deadline_s, lambda: action(worker.driver))
        except Exception as error:
            if may_repeat:
                return await self.drive(action, deadline_s)
            if str(error) != self._logged:
                log.warning("%s: %s", self.part, error)
            self._logged = str(error)
            await self.connected.write("No")
            raise HardwareError(str(error) or type(error).__name__) from error
        if self.connected.value != "Yes":
            self._logged = ""
            await self.connected.write("Yes")
        return result

    async def _within(self, deadline_s: float, job: Callable[[], T]) -> T:
        future = asyncio.wrap_future(self._worker.submit(partial(self._worker.run, job)))
        done, _ = await asyncio.wait([future], timeout=deadline_s)
        if not done:
            future.cancel()
            self.close()
            self._worker = _DriverThread(self.part)
            raise HardwareError(f"no answer within {deadline_s:.3g} s; check its power and cable")
        return future.result()

    async def report(self, message: str) -> None:
        """Publish why the last command failed, or nothing after a success."""
        self.shows_refusal = False
        if (text := fit_text(message)) != self.error.value:
            await self.error.write(text)
            await self.error.alarm.write(
                status=AlarmStatus.WRITE if text else AlarmStatus.NO_ALARM,
                severity=AlarmSeverity.MAJOR_ALARM if text else AlarmSeverity.NO_ALARM,
            )

    def close(self) -> Future[None]:
        """Close the driver, once the call in progress, if any, has returned."""
        return self._worker.finish(self._worker.close_driver)
