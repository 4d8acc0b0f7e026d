"""What every ophyd device here shares: one action at a time, each with a deadline."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from typing import Any

import caproto
import ophyd
from ophyd import Component, Device, EpicsSignal, EpicsSignalRO, Signal, _caproto_shim
from ophyd.status import DeviceStatus
from ophyd.utils import InvalidState, StatusTimeoutError

from krism.errors import HardwareError
from krism_devices import caproto_internals
from krism_devices.network import LOOPBACK
from krism_devices.threads import in_background

READ_DEADLINE_S = 5.0
RECONNECT_DEADLINE_S = 10.0
SEARCH_PERIOD_S = 0.1
LOST_COMPLETION_S = 0.5


class _PV(_caproto_shim.PV):
    def get_all_metadata_callback(self, callback: Callable[..., None], *, timeout: float) -> None:
        """ophyd asks on connecting, and counts a signal as connected once it is answered.

        Its own way queues a read on four threads that the whole process shares. If the IOC goes
        first, each read holds one of them for 10 s, and no other signal can connect meanwhile.
        """
        if caproto_internals.length_of(self) > 1:
            # An array's limits and units are of no use, and would come with all of its data.
            callback(self.pvname, {})
            return

        def fetch() -> None:
            # If the PV connects again, ophyd asks again.
            with suppress(OSError, caproto.CaprotoError):
                callback(self.pvname, self.get_all_metadata_blocking(timeout=timeout))

        in_background(fetch, "metadata")


def _get_pv(name: str, **options: Any) -> _PV:
    pv = _PV(name, **options)
    pv._reference_count = 0
    return pv


def _control_layer() -> SimpleNamespace:
    """The Channel Access client of our signals. The user's other devices keep their own.

    It is caproto, as pyepics takes 200 ms over a pattern and hides a put that failed.
    """
    caproto_internals.register_repeater_at(LOOPBACK)
    theirs = ophyd.get_cl()
    ophyd.set_cl("caproto")
    ours, ophyd.cl = ophyd.get_cl(), theirs
    ours.get_pv = _get_pv
    return ours


CONTROL_LAYER = _control_layer()


def writable_pv(suffix: str, kind: str = "omitted", **options: Any) -> Any:
    """A component for the PV `suffix`, of this ophyd `kind`. `options` go to its signal."""
    return _component(EpicsSignal, suffix, kind=kind, **options)


def read_only_pv(suffix: str, kind: str = "omitted", **options: Any) -> Any:
    """As `writable_pv`, for a readback."""
    return _component(EpicsSignalRO, suffix, kind=kind, **options)


def _component(*args: Any, **options: Any) -> Any:
    return Component(*args, timeout=READ_DEADLINE_S, cl=CONTROL_LAYER, **options)


class Derived(Signal):
    """A signal that a subclass works out afresh in `derive`. A put waits for its `set`."""

    derive: Callable[..., Any]

    def get(self, **_: Any) -> Any:
        self._metadata["timestamp"] = time.time()
        return self.derive()

    def put(self, value: Any, **_: Any) -> None:
        self.set(value).wait()


class _Status(DeviceStatus):
    """If it fails, even by running out of time, it says so in one line that names its part."""

    _exception: Exception | None

    def _settled(self) -> None:
        if isinstance(self._exception, StatusTimeoutError):
            self._exception = self.device.failure(
                f"not done after {self.timeout:.3g} s; see that `krism ioc` runs and answers"
            )
            self._externally_initiated_completion = True
        super()._settled()

    def __str__(self) -> str:
        return str(self._exception) if self._exception else super().__str__()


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
        status = _Status(self, timeout=timeout_s)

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
        """An error that names this part, and then `cause`."""
        return HardwareError(f"{self.name}: {cause}")

    @contextmanager
    def naming_failures(self) -> Iterator[None]:
        """Turn a failure of Channel Access into an error that names this part."""
        try:
            yield
        except (OSError, caproto.CaprotoError) as error:
            raise self._no_answer() from error

    def await_connection(self, signal: Any, deadline_s: float | None = None) -> None:
        """Wait until `signal` is connected, by default for as long as an IOC takes to restart."""
        deadline_s = RECONNECT_DEADLINE_S if deadline_s is None else deadline_s
        give_up_s, search_s = time.monotonic() + deadline_s, 0.0
        while not signal.connected:
            if (now_s := time.monotonic()) > give_up_s:
                raise self._no_answer()
            if now_s > search_s:
                caproto_internals.search_now()
                search_s = now_s + SEARCH_PERIOD_S
            time.sleep(0.005)

    def connect_signals(self, deadline_s: float | None = None) -> None:
        """Wait up to `deadline_s` for each of its own PVs."""
        for walk in self.walk_signals():
            self.await_connection(walk.item, deadline_s)

    def put_and_wait(
        self,
        signal: EpicsSignal,
        value: Any,
        deadline_s: float,
        arrived: Callable[[], bool] = lambda: False,
    ) -> None:
        """Put, and wait for the IOC's completion.

        Args:
            signal: The PV.
            value: What to put.
            deadline_s: How long to wait.
            arrived: Whether the put has had its effect. It is polled in case no completion comes.
        """
        self.await_connection(signal)
        self.start_put(signal, value, deadline_s, arrived)()

    def start_put(
        self,
        signal: Any,
        value: Any,
        deadline_s: float,
        arrived: Callable[[], bool],
        completion: threading.Event | None = None,
    ) -> Callable[[], None]:
        """The first half of `put_and_wait`. It returns the function that waits.

        An event that is given as `completion` is set if the put ever completes.
        """
        completed = completion or threading.Event()
        give_up_s = time.monotonic() + deadline_s
        signal.put(value, callback=lambda *_: completed.set(), timeout=deadline_s)

        def wait() -> None:
            while not completed.wait(LOST_COMPLETION_S):
                if not signal.connected:
                    raise self._no_answer()
                if arrived():
                    return
                if time.monotonic() > give_up_s:
                    raise self.failure(
                        f"not done after {deadline_s:.3g} s; check its power and cable"
                    )

        return wait

    def destroy(self) -> None:
        self._actions.shutdown(wait=False, cancel_futures=True)
        super().destroy()

    def _no_answer(self) -> HardwareError:
        return self.failure(f"the IOC does not answer at {self.prefix}; see that `krism ioc` runs")
