"""Where Channel Access looks and listens. It is configured through the environment."""

import os
import socket
from collections.abc import Iterable

LOOPBACK = "127.0.0.1"
ADDRESS_LIST, BROADCAST = "EPICS_CA_ADDR_LIST", "EPICS_CA_AUTO_ADDR_LIST"
# Which entries of the list are ours. It is in the environment, as child processes inherit the list.
ADDED = "KRISM_CA_ADDED"

# The addresses that open sessions want, once for each session.
_wanted: list[str] = []


def default_to_loopback() -> None:
    """Fill in what the environment leaves open. An empty address list would broadcast."""
    if not os.environ.get("OPHYD_CONTROL_LAYER", "").strip():
        os.environ["OPHYD_CONTROL_LAYER"] = "caproto"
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
    added = os.environ.get(ADDED, "").split()
    users = [place for place in os.environ.get(ADDRESS_LIST, "").split() if place not in added]
    listed = list(dict.fromkeys([*users, *_wanted])) or [LOOPBACK]
    os.environ[ADDRESS_LIST] = " ".join(listed)
    os.environ[ADDED] = " ".join(place for place in listed if place not in users)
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
