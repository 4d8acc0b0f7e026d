"""Every use of what caproto does not document. Each says so clearly if a release has changed it."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

import caproto

from krism.errors import KrismError

TESTED_SERIES = "1.3"
READ_BYTES = 2**20
# The frame that is being sent to a slow viewer, and the newest.
ARRAY_BACKLOG = 2
UPDATE_BACKLOG = 1000


def _attribute(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        raise KrismError(
            f"caproto {caproto.__version__} has no {name}, which KRISM relies on; "
            f'run pip install "caproto=={TESTED_SERIES}.*"'
        ) from None


def _replace(owner: Any, name: str, value: Any) -> None:
    _attribute(owner, name)
    setattr(owner, name, value)


def register_repeater_at(address: str) -> None:
    """With netifaces installed, caproto would look for its repeater on an outside interface."""
    _replace(caproto, "get_local_address", lambda: address)


def _client_context() -> Any:
    from caproto.threading.pyepics_compat import PV

    return _attribute(PV, "default_context")()


def plain_pv(name: str) -> Any:
    """The PV of caproto's own client that lies beneath an ophyd signal."""
    return _client_context().get_pvs(name)[0]


def length_of(pv: Any) -> int:
    """The elements that a connected PV can hold. Its `nelm` would read it, and may time out."""
    return int(_attribute(pv, "_args")["nelm"])


def search_now() -> None:
    """Search again for every PV that is not connected. Left alone, caproto backs off to 5 s."""
    _attribute(_client_context().broadcaster, "search_now")()


def forget_server(port: int, prefix: str | None = None) -> None:
    """Drop the connection to a server for good, so that its PVs are not searched for again.

    The server is the one on this TCP `port`, or the one whose PVs have this `prefix`.
    """
    for (address, _), circuit in list(_attribute(_client_context(), "circuit_managers").items()):
        names = (pv.name for pv in list(_attribute(circuit, "pvs").values()))
        if address[1] == port or (prefix and any(name.startswith(prefix) for name in names)):
            circuit.disconnect()


def make_room(channel: Any, length: int) -> None:
    """Let an array PV hold `length` elements, and keep few of its updates for a slow viewer.

    A pvproperty's length is fixed with its class, and that of a frame or a pattern by the profile.
    """
    _replace(channel, "_max_length", max(channel.max_length, length))
    _replace(channel, "max_subscription_backlog", ARRAY_BACKLOG)


def intercept(channel: Any, access: str, wrap: Callable[[Any], Any]) -> None:
    """Wrap the coroutine that answers each client's "read" or "write" of a PV.

    It is called with the keyword `user_address`, which tells one client from another.
    """
    _replace(channel, f"auth_{access}", wrap(_attribute(channel, f"auth_{access}")))


def refusal(error: Exception, channel: Any) -> str:
    """Why a put to `channel` failed. caproto checks its control limits before any putter can."""
    if type(error).__name__ != "CannotExceedLimits":
        return str(error)
    return f"the value is outside {channel.lower_ctrl_limit:g} to {channel.upper_ctrl_limit:g}"


class _DroppingQueue(asyncio.Queue[Any]):
    async def put(self, item: Any) -> None:
        if self.full():
            self.get_nowait()
        self.put_nowait(item)


def tune_circuit(circuit: Any) -> None:
    """Make a server's connection to one client fast, and harmless if that client stalls."""
    client = _attribute(circuit, "client")
    # Without this, two replies in quick succession wait 40 ms for an acknowledgement.
    connection = _attribute(client, "writer").get_extra_info("socket")
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # caproto reads 4 kB at a time, so a pattern would take 500 turns of the loop.
    receive = _attribute(client, "recv")
    _replace(client, "recv", lambda _: receive(READ_BYTES))
    # A full queue would hold up every client's updates, and those would pile up without limit.
    _replace(circuit, "subscription_queue", _DroppingQueue(UPDATE_BACKLOG))
