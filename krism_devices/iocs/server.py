"""Serve an instrument's PV groups over Channel Access."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import partial
from typing import Any

from caproto import CAStatus
from caproto.asyncio.server import Context, VirtualCircuit
from caproto.server import PVGroup

from krism.errors import HardwareError, KrismError
from krism_devices import caproto_internals, network
from krism_devices.iocs.instrument import CLIENT, Address, InstrumentGroup
from krism_devices.iocs.part import PartGroup

PARK_DEADLINE_S = 5.0
CLOSE_DEADLINE_S = 3.0
SWITCH_INTERVAL_S = 0.0005
WAKE_S = 0.5

log = logging.getLogger(__name__)


class _Circuit(VirtualCircuit):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        caproto_internals.tune_circuit(self)


class _Server(Context):
    CircuitClass = _Circuit

    def __init__(self, instrument: InstrumentGroup, pvdb: dict[str, Any], interface: str) -> None:
        super().__init__(pvdb, [interface])
        self._instrument = instrument

    async def tcp_handler(self, client: Any, addr: Address) -> None:
        await super().tcp_handler(client, addr)
        await self._instrument.client_left(addr)


def serve(
    instrument: InstrumentGroup,
    *,
    interface: str,
    port: int,
    extra_groups: Sequence[PVGroup] = (),
    on_ready: Callable[[], None] = lambda: None,
    is_private: bool = False,
) -> None:
    """Serve until interrupted or terminated; then park the instrument and close its drivers.

    Args:
        instrument: The instrument's PV group.
        interface: The address of the one network interface to listen on.
        port: The port, for both TCP and UDP.
        extra_groups: Other PV groups to serve with it.
        on_ready: Is called once clients can connect.
        is_private: No other IOC can have these PVs. If another program has the TCP port, any
            other will then do, since the answer to a client's search names it.
    """
    if not is_private:
        _require_free(interface, port)
    # A frame passes between threads several times, and each could wait 5 ms for a busy driver.
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    os.environ.update(network.server_environment(interface, port))
    # With no repeater to hear them, every beacon would log a traceback.
    logging.getLogger("caproto.ctx").addFilter(lambda entry: "send beacon" not in str(entry.msg))
    pvdb: dict[str, Any] = {}
    groups: list[PVGroup] = [instrument, *instrument.parts.values(), *extra_groups]
    for group in groups:
        pvdb.update(group.pvdb)
        for name, channel in group.pvdb.items():
            guard = partial(_answering_every_put, name, group, instrument)
            caproto_internals.intercept(channel, "write", guard)
    caproto_internals.intercept(instrument.reply, "read", _knowing_the_client)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(_run(instrument, pvdb, interface, on_ready))
    finally:
        wait([part.close() for part in instrument.parts.values()], CLOSE_DEADLINE_S)


async def _run(
    instrument: InstrumentGroup, pvdb: dict[str, Any], interface: str, on_ready: Callable[[], None]
) -> None:
    async def announce(_: Any) -> None:
        on_ready()
        # A signal that the system gives to another thread is handled only once this one wakes.
        while True:
            await asyncio.sleep(WAKE_S)

    await instrument.start()
    serving = asyncio.create_task(_Server(instrument, pvdb, interface).run(startup_hook=announce))
    loop = asyncio.get_running_loop()
    # A terminal that closes sends SIGHUP, and on Windows SIGBREAK.
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        # Under nohup it is ignored, and must stay so.
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(serving.cancel))
    try:
        await serving
    finally:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(instrument.park(persist=True), PARK_DEADLINE_S)


def _require_free(interface: str, port: int) -> None:
    # caproto would share the search port with the other server, and answer for the same PVs.
    try:
        socket.create_server((interface, port)).close()
    except OSError as error:
        raise KrismError(
            f"cannot listen on {interface}:{port} ({error.strerror}); stop the IOC that runs "
            "there, or change the profile's [ioc] table"
        ) from error


def _knowing_the_client(read: Callable[..., Any]) -> Callable[..., Any]:
    async def read_for_client(*args: Any, user_address: Address, **options: Any) -> Any:
        CLIENT.set(user_address)
        return await read(*args, user_address=user_address, **options)

    return read_for_client


def _answering_every_put(
    name: str, group: PVGroup, instrument: InstrumentGroup, write: Callable[..., Any]
) -> Callable[..., Any]:
    """Turn a refusal into a failed completion and a message. Left alone, it gets no answer."""
    part = group if isinstance(group, PartGroup) else None

    async def guarded_write(*args: Any, user_address: Address, **options: Any) -> Any:
        CLIENT.set(user_address)
        try:
            if part:
                instrument.require_access()
            await write(*args, user_address=user_address, **options)
        except Exception as error:
            message = caproto_internals.refusal(error, group.pvdb[name])
            # A part's own failures are logged where they happen.
            if is_refusal := not isinstance(error, HardwareError):
                log.warning("%s refused: %s", name, message)
            if part:
                await part.report(message)
                part.shows_refusal = is_refusal
            return CAStatus.ECA_PUTFAIL
        if part:
            await part.report("")
        return CAStatus.ECA_NORMAL

    return guarded_write
