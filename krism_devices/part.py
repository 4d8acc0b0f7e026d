"""What every ophyd device here shares: one action at a time, each with a deadline."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import caproto
import ophyd
from caproto.threading.pyepics_compat import PV
from ophyd import Component, Device, EpicsSignal, EpicsSignalRO
from ophyd.status import DeviceStatus
from ophyd.utils import InvalidState

from krism.errors import HardwareError
from krism_devices.network import LOOPBACK

# With netifaces installed, caproto would look for its repeater on an outside interface.
caproto.get_local_address = lambda: LOOPBACK
if ophyd.get_cl().name != "caproto":
    ophyd.set_cl("caproto")

READ_DEADLINE_S = 5.0
RECONNECT_DEADLINE_S = 10.0
POLL_S = 0.1


def writable_pv(suffix: str, kind: str = "omitted", **options: Any) -> Any:
    return Component(EpicsSignal, suffix, kind=kind, timeout=READ_DEADLINE_S, **options)


def read_only_pv(suffix: str, kind: str = "omitted", **options: Any) -> Any:
    return Component(EpicsSignalRO, suffix, kind=kind, timeout=READ_DEADLINE_S, **options)


def forget_server(port: int) -> None:
    """Drop the connection to a server for good, so that its PVs are not searched for again."""
    for (address, _), circuit in list(PV.default_context().circuit_managers.items()):
        if address[1] == port:
            circuit.disconnect()


class Part(Device):
    """A device that reads what it needs afresh. It uses no monitors, so it cannot miss one."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._actions = ThreadPoolExecutor(1, thread_name_prefix=self.name)

    def act(self, action: Callable[[], Any], deadline_s: float) -> DeviceStatus:
        """Run the action after those before it. Its own waits should end before `deadline_s`."""
        status, run = self.job(action, deadline_s + RECONNECT_DEADLINE_S + READ_DEADLINE_S)
        self._actions.submit(run)
        return status

    def job(
        self, action: Callable[[], Any], timeout_s: float
    ) -> tuple[DeviceStatus, Callable[[], None]]:
        """A status, and the function that runs the action and finishes it."""
        status = DeviceStatus(self, timeout=timeout_s)

        def run() -> None:
            if status.done:
                return
            # The status may have timed out meanwhile.
            with suppress(InvalidState):
                try:
                    with self.naming_failures():
                        action()
                except Exception as error:
                    status.set_exception(error)
                else:
                    status.set_finished()

        return status, run

    def failure(self, cause: str) -> HardwareError:
        return HardwareError(f"{self.name}: {cause}")

    @contextmanager
    def naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (OSError, caproto.CaprotoError) as error:
            raise self._no_answer() from error

    def await_connection(self, signal: Any, deadline_s: float = RECONNECT_DEADLINE_S) -> None:
        give_up_s = time.monotonic() + deadline_s
        while not signal.connected:
            if time.monotonic() > give_up_s:
                raise self._no_answer()
            # Left alone, caproto backs off to one search in 5 s.
            PV.default_context().broadcaster.search_now()
            time.sleep(POLL_S)

    def put_and_wait(
        self,
        signal: EpicsSignal,
        value: Any,
        deadline_s: float,
        arrived: Callable[[], bool] = lambda: False,
    ) -> None:
        """Put, and wait for the IOC's completion. Should that be lost, `arrived` is polled too."""
        self.await_connection(signal)
        completed = threading.Event()
        give_up_s = time.monotonic() + deadline_s
        signal.put(value, callback=lambda *_: completed.set(), timeout=deadline_s)
        while not completed.wait(POLL_S * 5):
            if not signal.connected:
                raise self._no_answer()
            if arrived():
                return
            if time.monotonic() > give_up_s:
                raise self.failure(f"not done after {deadline_s:.3g} s; check its power and cable")

    def destroy(self) -> None:
        self._actions.shutdown(wait=False, cancel_futures=True)
        super().destroy()

    def _no_answer(self) -> HardwareError:
        return self.failure(f"the IOC does not answer at {self.prefix}; see that `krism ioc` runs")
