"""Where Channel Access looks and listens. It is configured through the environment."""

import os
import socket
from collections.abc import Iterable

LOOPBACK = "127.0.0.1"
ADDRESS_LIST, BROADCAST = "EPICS_CA_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST"
# Set while the list holds only our default, so that a child process does not take it for a choice.
IS_DEFAULT = "KRISM_CA_ADDR_LIST_IS_DEFAULT"

# The addresses that open sessions want, once for each session, and those of them that we listed.
_wanted: list[str] = []
_added: set[str] = set()


def default_to_loopback() -> None:
    """Fill in what the environment leaves open. An empty address list would broadcast."""
    _publish_search_list()


def start_searching(addresses: Iterable[str]) -> None:
    """Look for PVs at these ``host:port`` addresses too, beside those that the user listed."""
    _wanted.extend(addresses)
    _publish_search_list()


def stop_searching(addresses: Iterable[str]) -> None:
    """Undo one `start_searching` of these addresses."""
    for address in addresses:
        _wanted.remove(address)
    _publish_search_list()


def _publish_search_list() -> None:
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


def listen_only_on(interface: str, port: int) -> None:
    """Have this process's Channel Access server listen on one IPv4 address and port."""
    os.environ.update(
        EPICS_CAS_INTF_ADDR_LIST=interface,
        EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
        EPICS_CAS_BEACON_ADDR_LIST=LOOPBACK,
        EPICS_CA_SERVER_PORT=str(port),
        EPICS_CAS_SERVER_PORT=str(port),
    )


def free_port() -> int:
    """A port on loopback that nothing uses at this moment."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]
