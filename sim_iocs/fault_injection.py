"""The PV through which a test, or a user, makes the simulated bench misbehave."""

import asyncio
import os
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from caproto.server import PVGroup

from krism.errors import HardwareError, InputError
from krism_devices.caproto_internals import intercept
from krism_devices.iocs.instrument import InstrumentGroup
from krism_devices.iocs.part import handles, text_pv
from krism_devices.messages import Goal, Request
from krism_devices.state import PART_SUFFIXES
from sim_iocs.bench import OpticalBench
from sim_iocs.parts import SimulatedParts

DRIVER_FAULTS = ("fail", "hang", "die")
NETWORK_FAULTS = ("lose_put", "lose_completion", "lose_monitor")
COMMANDS = ("grab", "show", "set_voltage", "move_to", "set_open")


class _FaultyDriver:
    def __init__(self, driver: Any, before_command: Callable[[], None]) -> None:
        self._driver, self._before_command = driver, before_command

    def __getattr__(self, name: str) -> Any:
        if name in COMMANDS:
            self._before_command()
        return getattr(self._driver, name)


class FaultGroup(PVGroup):
    """Put "NAME=NUMBER" for a fault of the scene, or "PART.KIND=COUNT" for a part's next commands.

    fail: the driver reports an error. hang: it never returns. die: the IOC's process ends.
    lose_put: the put never arrives. lose_completion: its answer never does.
    lose_monitor: the part's monitor updates are not sent.
    power_cut: at once, a serial part goes back to the state in which it wakes.
    unplug: a serial part's cable is out for this many seconds.
    """

    fault = text_pv("Fault", "The fault to inject", read_only=False)

    def __init__(self, prefix: str, *, bench: OpticalBench) -> None:
        super().__init__(prefix)
        self._bench, self._parts = bench, SimulatedParts(bench)
        self.openers = {part: partial(self._open, part) for part in self._parts.openers}
        self._pending: Counter[tuple[str, str]] = Counter()

    @handles(fault.putter)
    async def _put_fault(self, _: Any, text: str) -> None:
        name, _, number = text.partition("=")
        part, _, kind = name.partition(".")
        if not kind:
            self._bench.set_fault(name, float(number), time.monotonic())
        elif part in self._parts.emulators and kind == "power_cut":
            if int(number or 1):
                self._parts.emulators[part].cut_power()
        elif part in self._parts.servers and kind == "unplug":
            server, seconds = self._parts.servers[part], float(number)
            await asyncio.to_thread(server.unplug)
            asyncio.get_running_loop().call_later(seconds, server.plug)
        elif part in PART_SUFFIXES and kind in DRIVER_FAULTS + NETWORK_FAULTS:
            self._pending[part, kind] = int(number)
        else:
            raise InputError(f"there is no fault {name!r}")

    def tamper_with(self, instrument: InstrumentGroup) -> None:
        """Let the faults of the network strike each part's own PVs, and the requests for it."""
        for part, group in instrument.parts.items():
            for channel in group.pvdb.values():
                channel.publish = partial(self._publish, part, channel.publish)
                if not channel.pvspec.read_only:
                    intercept(channel, "write", partial(partial, self._put, part))
        intercept(instrument.request, "write", partial(partial, self._put_request))
        sequencer = instrument.sequencer
        sequencer.start_move = partial(self._start_move, sequencer.start_move)  # type: ignore

    def _open(self, part: str) -> Any:
        return _FaultyDriver(self._parts.openers[part](), partial(self._before_command, part))

    def _strikes(self, part: str, kind: str) -> bool:
        if self._pending[part, kind] <= 0:
            return False
        self._pending[part, kind] -= 1
        return True

    def _before_command(self, part: str) -> None:
        if self._strikes(part, "die"):
            os._exit(1)
        if self._strikes(part, "hang"):
            threading.Event().wait()
        if self._strikes(part, "fail"):
            raise HardwareError("an injected fault")

    async def _put(self, part: str, put: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if self._strikes(part, "lose_put"):
            return None
        result = await put(*args, **options)
        if self._strikes(part, "lose_completion"):
            await asyncio.Event().wait()
        return result

    async def _put_request(
        self, put: Callable[..., Any], host: str, user: str, data: Any, *args: Any, **options: Any
    ) -> Any:
        request = Request.decode(data)
        put_request = partial(put, host, user, data, *args, **options)
        if request.camera and request.expose:
            return await self._put(request.camera, put_request)
        result = await put_request()
        if any(self._strikes(part, "lose_completion") for part in request.goals):
            await asyncio.Event().wait()
        return result

    def _start_move(self, start: Callable[[str, Goal], None], part: str, goal: Goal) -> None:
        if not self._strikes(part, "lose_put"):
            start(part, goal)

    async def _publish(self, part: str, publish: Callable[..., Any], flags: int) -> None:
        if not self._strikes(part, "lose_monitor"):
            await publish(flags)
