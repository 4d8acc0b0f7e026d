"""Where Channel Access looks and listens. It is configured through the environment."""

import os
import socket
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

LOOPBACK = "127.0.0.1"
ADDRESS_LIST, BROADCAST = "EPICS_CA_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST"
# Set while the list holds only our default, so that a child process does not take it for a choice.
IS_DEFAULT = "KRISM_CA_ADDR_LIST_IS_DEFAULT"

# The addresses that open sessions want, once for each session, and those of them that we listed.
_wanted: list[str] = []
_added: set[str] = set()
_reserved = ExitStack()


def start_searching(addresses: Iterable[str]) -> None:
    """Look for PVs at these ``host:port`` addresses too, beside those that the user listed."""
    _wanted.extend(addresses)
    default_to_loopback()


def stop_searching(addresses: Iterable[str]) -> None:
    """Undo one `start_searching` of these addresses."""
    for address in addresses:
        _wanted.remove(address)
    default_to_loopback()


def default_to_loopback() -> None:
    """Fill in what the environment leaves open. An empty address list would broadcast."""
    # Read afresh, since the user may have changed it after a session opened.
    ours = _added | ({LOOPBACK} if os.environ.pop(IS_DEFAULT, None) else set())
    users = [place for place in os.environ.get(ADDRESS_LIST, "").split() if place not in ours]
    _added.clear()
    _added.update(set(_wanted) - set(users))
    os.environ[ADDRESS_LIST] = " ".join(dict.fromkeys([*users, *_wanted])) or LOOPBACK
    if not (users or _wanted):
        os.environ[IS_DEFAULT] = "1"
    if not os.environ.get(BROADCAST, "").strip():
        os.environ[BROADCAST] = "NO"


def server_environment(interface: str, port: int) -> dict[str, str]:
    """The variables that have a Channel Access server listen on one IPv4 address and port."""
    return {
        "EPICS_CAS_INTF_ADDR_LIST": interface,
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
        "EPICS_CAS_BEACON_ADDR_LIST": LOOPBACK,
        "EPICS_CA_SERVER_PORT": str(port),
        "EPICS_CAS_SERVER_PORT": str(port),
    }


@contextmanager
def reserved_port() -> Iterator[int]:
    """A port on loopback, which the system gives to no other program while this lasts.

    A server that asks for it by its number can still bind it, for TCP and UDP, again and again.
    Only Linux can hold a port in that way. Elsewhere it is merely free at this moment.
    """
    with ExitStack() as held:
        while True:
            # One whose UDP twin is taken stays bound, or the system might offer it again.
            stream = held.enter_context(socket.socket())
            stream.bind((LOOPBACK, 0))
            address = stream.getsockname()
            datagrams = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            with suppress(OSError):
                datagrams.bind(address)
                break
        # Connected to itself, it takes none of the server's datagrams.
        datagrams.connect(address)
        for holder in (stream, datagrams):
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if sys.platform != "linux":
            held.close()
        yield address[1]


def free_port() -> int:
    """A port on loopback, which stays reserved for as long as this process lives."""
    return _reserved.enter_context(reserved_port())
